"""What the samplers that run Markov chains share."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.runtime.precision import wide
from torchtemper.samplers import diagnostics
from torchtemper.stats.chains import autocorrelation_time, batch_labels, ranks, split_r_hat, watched
from torchtemper.walks.annealing import share_moved
from torchtemper.walks.pilot import Survey
from torchtemper.walks.walker import Row, Walker

_LEAST_STEPS = 8


def count_chains(chains: int | None, n: int, start: Tensor | None) -> int:
    """The number asked for, else one for each start point, else 8 to 256 of at least 32 draws."""
    if start is not None and chains is not None and len(start) not in (1, chains):
        raise ValueError(
            f"start holds {len(start)} points for {chains} chains. Give one each, or just one."
        )
    return chains or (len(start) if start is not None else min(n, 256, max(8, n // 64)))


def chains_at(walker: Walker, start: Tensor, chains: int) -> Particles:
    """Chains at β = 1 on the user's start points."""
    particles = walker.path.evaluate(start.expand(chains, -1), 1.0, walker.kernel.needs_gradient)
    if len(dead := particles.log_density.isinf().nonzero()):
        raise ValueError(f"The target's density is zero or NaN at start point {int(dead[0])}.")
    return particles


def chains_from(walker: Walker, survey: Survey, chains: int) -> Particles:
    """Chains at β = 1 on particles picked at random from the end of a pilot."""
    found = survey.population.particles
    picks = torch.randperm(len(found), generator=walker.generator, device=found.z.device)
    return walker.path.shift(found[picks[:chains]], 1.0)[0]


def chain_row(path: Path, before: Particles, after: Particles, acceptance: Tensor) -> Row:
    """The history's entry for one update of chains at β = 1."""
    weights = torch.full_like(before.beta, 1 / len(before))
    moved = share_moved(path, before, after, weights)
    return {"beta": 1.0, "acceptance": acceptance.mean(), "moved": moved}


@dataclass(frozen=True, eq=False)
class ChainReport:
    """The first `n` of some `[steps, chains, dim]` draws, with their diagnostics."""

    z: Tensor
    groups: Tensor
    ess: Tensor
    details: dict[str, Tensor]
    warnings: list[str]


def report_chains(draws: Tensor, n: int) -> ChainReport:
    """ESS and R-hat are the worst over the `watched` coordinates."""
    steps, chains, _ = draws.shape
    z = draws.flatten(0, 1)[:n]
    groups = batch_labels(steps, chains, draws.device).flatten()[:n]
    details = {"chains": groups.new_full((), chains)}
    if steps < _LEAST_STEPS:
        unknown = wide(z.new_full((), math.nan))
        sentence = (
            f"Each chain has only {steps} draws, too few to check its mixing. "
            "Use a larger n or fewer chains."
        )
        ess = torch.full_like(unknown, min(chains, len(z)))
        return ChainReport(z, groups, ess, {"r_hat": unknown, **details}, [sentence])
    ranked = ranks(watched(draws))
    ess = len(z) / autocorrelation_time(ranked).max()
    # Ranks withstand heavy tails, but hide a far mode that only a few chains are in.
    r_hat = torch.maximum(split_r_hat(ranked).max(), split_r_hat(watched(draws)).max())
    return ChainReport(
        z,
        groups,
        ess,
        {"r_hat": r_hat, **details},
        diagnostics.low_ess(ess, len(z)) + diagnostics.chains_disagree(r_hat, steps),
    )
