"""Summaries of the posterior predictive distribution."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.runtime.trees import along_draws
from torchtemper.stats.spread import weighted_quantile

_BISECTIONS = 40


@dataclass(frozen=True, eq=False)
class Prediction:
    """A prediction for each row, in the shape of the module's output.

    For a Gaussian likelihood it describes a new y; for a Bernoulli or categorical one, the class
    probabilities; for the user's own, the module's output.

    Attributes:
        mean, std: The posterior predictive mean and standard deviation.
        lower, upper: The ends of the central interval.
        log_density: `[rows]` log predictive densities of the `y` that was given, else None.
    """

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor
    log_density: Tensor | None = None

    @property
    def log_score(self) -> Tensor | None:
        """The mean of `log_density`; higher is better."""
        return None if self.log_density is None else self.log_density.mean()


def summarize(means: Tensor, noise: Tensor | None, weights: Tensor, level: float) -> list[Tensor]:
    """Mean, spread and interval of the mixture Σ wᵢ N(meansᵢ, noiseᵢ²), or of bare points."""
    shares = along_draws(weights, means)
    mean = (shares * means).sum(0)
    variance = (means - mean).square() + (0 if noise is None else noise.square())
    tails = [(1 - level) / 2, (1 + level) / 2]
    if noise is None:
        ends = list(weighted_quantile(means, weights, weights.new_tensor(tails)))
    else:
        ends = [_mixture_quantile(means, noise, shares, tail) for tail in tails]
    return [mean, (shares * variance).sum(0).sqrt(), *ends]


def _mixture_quantile(means: Tensor, noise: Tensor, shares: Tensor, level: float) -> Tensor:
    own = means + noise * torch.special.ndtri(means.new_tensor(level))
    low, high = own.amin(0), own.amax(0)  # the mixture's quantile lies among its components'
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = (shares * torch.special.ndtr((middle - means) / noise)).sum(0) < level
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return (low + high) / 2
