"""What each draw of the weights says about y, and summaries of the mixture over the draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import torch
from torch import Tensor
from torch.special import entr

from torchtemper.stats.resampling import systematic
from torchtemper.stats.spread import weighted_quantile
from torchtemper.utils.trees import along_draws

SIMULATIONS = 2**13
"""Draws of y for an interval with no formula. A 5% tail then holds 5% ± 0.24%."""

_NEWTON_STEPS = 10
_MOST_STEPS = 60

Kind = Literal["output", "normal", "binary", "classes", "other", "no moments"]


@dataclass(frozen=True, eq=False)
class Predictive:
    """The distributions of y at some rows, one for each of `n` draws.

    Attributes:
        kind: "output" knows nothing of y, and describes the module's output in its place.
        means: `[n, rows, ...]` means of y, or probabilities of its classes.
        stds: Standard deviations that broadcast against `means`.
        simulate: Maps the numbers of `m` draws to `[m, rows, ...]` values of y.
        dim: The axis of `means` that runs over the classes, counted from the end.
    """

    kind: Kind
    means: Tensor
    stds: Tensor | None = None
    simulate: Callable[[Tensor], Tensor] | None = None
    dim: int = -1

    @property
    def is_of_classes(self) -> bool:
        return self.kind in ("binary", "classes")

    def moments(self, weights: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """The mixture's mean and standard deviation."""
        shares = along_draws(weights, self.means)
        mean = (shares * self.means).sum(0)
        within = self.stds.square() if noise and self.stds is not None else 0
        return mean, (shares * ((self.means - mean).square() + within)).sum(0).sqrt()

    def summary(self, weights: Tensor, level: float, noise: bool) -> dict[str, Tensor]:
        """The fields of a `Prediction`. It draws from the global generator."""
        mean, std = self.moments(weights, noise)
        fields = {"mean": mean, "std": std, **self._uncertainty(weights, mean)}
        tail = (1 - level) / 2
        if self.stds is None or not noise:
            ends = weighted_quantile(self.means, weights, weights.new_tensor([tail, 1 - tail]))
        elif self.kind == "normal":
            shares, offsets = along_draws(weights, self.means), self.means - mean
            below, above = (_lower_end(s * offsets, self.stds, shares, tail, std) for s in (1, -1))
            ends = torch.stack([mean + below, mean - above])
        else:
            return fields | self._simulated(weights, tail)
        return fields | {"lower": ends[0], "upper": ends[1]}

    def _uncertainty(self, weights: Tensor, mean: Tensor) -> dict[str, Tensor]:
        """Variances for numbers and entropies for classes. Either pair adds up to the total."""
        if self.is_of_classes:
            within = _average(self._entropy(self.means), weights)
            return {"epistemic": (self._entropy(mean) - within).clamp(min=0), "aleatoric": within}
        split = {"epistemic": _average((self.means - mean).square(), weights)}
        if self.stds is not None:
            split["aleatoric"] = _average(self.stds.square().expand_as(self.means), weights)
        return split

    def _entropy(self, p: Tensor) -> Tensor:
        return entr(p) + entr(1 - p) if self.kind == "binary" else entr(p).sum(self.dim)

    def _simulated(self, weights: Tensor, tail: float) -> dict[str, Tensor]:
        """The interval, and any moments that have no formula, from draws of y."""
        assert self.simulate is not None
        picks = systematic(weights, SIMULATIONS, torch.Generator(weights.device).manual_seed(0))
        try:
            y = self.simulate(picks).to(self.means.dtype)
        except NotImplementedError:  # the distribution has only a density
            return dict.fromkeys(("lower", "upper"), torch.full_like(self.means[0], math.nan))
        count = max(1, round(tail * SIMULATIONS))
        lower, upper = (y.topk(count, 0, largest).values[-1] for largest in (False, True))
        if self.kind != "no moments":
            return {"lower": lower, "upper": upper}
        # Two values from one draw of the weights differ by noise alone.
        aleatoric = (y - self.simulate(picks)).square().mean(0) / 2
        variance = y.var(0).maximum(aleatoric)
        moments = {"mean": y.mean(0), "std": variance.sqrt(), "epistemic": variance - aleatoric}
        return {"lower": lower, "upper": upper, "aleatoric": aleatoric, **moments}


def _average(values: Tensor, weights: Tensor) -> Tensor:
    return (along_draws(weights, values) * values).sum(0)


def _lower_end(means: Tensor, noise: Tensor, shares: Tensor, tail: float, spread: Tensor) -> Tensor:
    """The quantile of a mixture with mean zero, by Newton's method inside a shrinking bracket."""
    score = NormalDist().inv_cdf(tail)
    low, high = (means + score * noise).aminmax(dim=0)  # it lies among the components' quantiles
    guess, tolerance = (score * spread).clamp(low, high), tail * torch.finfo(means.dtype).eps ** 0.6
    for count in range(_MOST_STEPS):
        gaps = (means - guess) / (math.sqrt(2) * noise)
        excess = (shares * gaps.erfc()).sum(0) / 2 - tail
        density = (shares / noise * gaps.square().neg().exp()).sum(0) / math.sqrt(2 * math.pi)
        low, high = torch.where(excess < 0, guess, low), torch.where(excess < 0, high, guess)
        newton = guess - excess / density
        trusted = (low <= newton) & (newton <= high) & (count < _NEWTON_STEPS)
        settled = excess.abs() <= tolerance
        previous, guess = guess, guess.where(settled, newton.where(trusted, (low + high) / 2))
        if torch.equal(guess, previous):
            break
    return guess
