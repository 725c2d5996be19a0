"""Systematic resampling, and the thinning of slight weights."""

import math

import torch
from torch import Generator, Tensor

from torchtemper.stats.weights import log_mean_exp
from torchtemper.utils.precision import to_float64, to_like


def systematic(weights: Tensor, n: int, generator: Generator) -> Tensor:
    """`n` sorted indices on the generator's device; index `i` appears `n wᵢ` times on average.

    The running sum is in float64, so any number of weights of any dtype is safe. Axes before the
    last are separate problems.
    """
    edges = to_float64(weights).cumsum(-1)
    shape = *weights.shape[:-1], 1
    offset = to_float64(torch.rand(shape, generator=generator, device=generator.device))
    offset = offset.to(edges.device)
    # Marks lie in (0, total], so a draw of weight zero is never the first to reach one.
    marks = (torch.arange(1, n + 1, dtype=edges.dtype, device=edges.device) - offset) / n
    return torch.searchsorted(edges, marks * edges[..., -1:]).to(generator.device)


def rejection_control(
    log_weights: Tensor, least: float, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The indices and new log weights of the draws that stay (Liu, Chen and Wong 1998).

    A draw below `least` times the mean weight is raised to that or dropped, with the chances that
    leave its expected weight as it was.
    """
    floor = log_mean_exp(log_weights) + math.log(least)
    chance = torch.rand(len(log_weights), generator=generator, device=generator.device)
    kept = (to_float64(chance) < (log_weights - floor).exp()).nonzero()[:, 0]
    return kept.to(generator.device), log_weights[kept].maximum(floor)


def evenly(weights: Tensor, n: int) -> Tensor:
    """The `[..., n]` rows at evenly spaced shares of `[..., m]` weights, with no randomness."""
    shares = to_like((torch.arange(n, device=weights.device) + 0.5) / n, weights)
    rows = torch.searchsorted(
        weights.cumsum(-1), shares.expand(*weights.shape[:-1], n).contiguous()
    )
    return rows.clamp(max=weights.shape[-1] - 1)
