"""Learn from its values at the prior's draws how a function marks zero density, and its noise."""

import math

import torch
from torch import Tensor

from torchtemper.targets.base import Target
from torchtemper.utils.precision import host_float64
from torchtemper.utils.randomness import seeded

NOISE = 0.05
"""Nats between two calls at one point. Less than this moves log Z by under 0.001."""

_FEW = 16  # points, where the function is costly or is called many times
_CLIFF = 1e3  # times lower than all the values above it, which is how a stand-in for -inf shows
_LONE_CLIFF = 1e10  # the same for a value that is seen only once
_SHALLOWEST_CLIFF = 1e4  # nats
_PLATEAU = 1e-3  # the relative change that a finite term may add to such a value
_GENERATIONS = 40


def survey(target: Target) -> None:
    """Set the target's `floor`; raise if its function always fails, or is noisy.

    It is done once, and again only if a floor rests on values that have since changed.
    """
    examples = target.space.examples
    if target.surveyed is not None and (
        target.floor is None
        or own_values(target, examples[:_FEW]).allclose(target.surveyed, _PLATEAU, equal_nan=True)
    ):
        return
    z = examples if target.points_at_once >= len(examples) else examples[:_FEW]
    values = own_values(target, z)
    if target.failures.first is not None and not (values > -math.inf).any():
        raise ValueError(
            f"{target.role} failed at every one of {len(z)} draws from the prior. Check the data "
            f"against the distribution's support. It raised {target.failures.first}"
        )
    target.floor = _floor(values)
    best = z[values.nan_to_num(-math.inf, neginf=-math.inf).topk(min(_FEW, len(z))).indices]
    if (first := noise_at(target, best)) > NOISE:
        with seeded(0, 0, target.device):
            last = noise_at(target, _climb(target, best))
        if last > first / 2:  # noise that fades on the way is judged at the end of the run
            refuse_noise(target, last)
    target.surveyed = values[:_FEW]


def own_values(target: Target, z: Tensor) -> Tensor:
    """The function's values with validation applied, on the first chunk of any data."""
    rows = target.row_chunks()[0]

    def of_part(z: Tensor) -> Tensor:
        located = target.space.locate(z)
        target.try_validation(located.points)
        return target.raw_value(located, *rows)

    return target.in_parts(of_part, z)


def log_target(target: Target, z: Tensor) -> Tensor:
    """The log density on all the data, NaN included, outside any run's count."""

    def of_part(z: Tensor) -> Tensor:
        chunks = [target.terms(z, *rows) for rows in target.row_chunks()]
        return chunks[0].log_prior + sum(chunk.log_likelihood for chunk in chunks)

    return target.in_parts(of_part, z)


def noise_at(target: Target, z: Tensor, values: Tensor | None = None) -> float:
    """The standard deviation, beyond rounding, of repeated calls. `values` are those of one."""
    values = own_values(target, z) if values is None else values
    rounding = 8 * torch.finfo(values.dtype).eps * values.abs()
    gaps = ((own_values(target, z) - values).abs() - rounding).clamp(min=0)
    gaps = gaps[gaps.isfinite()]
    return float(gaps.square().mean() / 2) ** 0.5 if len(gaps) else 0.0


def refuse_noise(target: Target, noise: float) -> None:
    """Raise if `noise`, measured where the posterior lies, is enough to matter."""
    if noise > NOISE:
        raise ValueError(
            f"{target.role} gave different values for the same points in two calls: near the "
            f"posterior its noise is about {noise:.2g}. It must be deterministic, since annealing "
            "seeks out the lucky values and log Z comes out too high. Draw its random numbers "
            "once, outside the function, or make them parameters with a prior."
        )


def _floor(values: Tensor) -> float | None:
    """A level just above a huge constant, such as -1e30, that stands in for -inf.

    No level is fixed beforehand, since a wide prior can have real values of any size.
    """
    depths = (-host_float64(values[values.isfinite()])).sort().values
    if not len(depths):
        return None
    above = torch.cat([depths.new_zeros(1), depths[:-1]]).clamp(min=max(1, -float(depths[0])))
    repeated = torch.cat([depths[1:], depths.new_full((1,), math.inf)]) <= depths * (1 + _PLATEAU)
    lone = (depths >= above * _LONE_CLIFF) & (above < _LONE_CLIFF)  # else it is a heavy tail's end
    cliffs = (lone | repeated & (depths >= above * _CLIFF)) & (depths >= _SHALLOWEST_CLIFF)
    # With nothing above it, a value is a stand-in only if it is far beyond any real constant.
    cliffs[0] = depths[0] == depths[-1] and depths[0] >= _LONE_CLIFF**2
    return -float(depths[cliffs][0]) / 2 if cliffs.any() else None


def _climb(target: Target, z: Tensor) -> Tensor:
    """Move the points towards the posterior by differential evolution, which noise cannot stop."""

    def log_density(z: Tensor) -> Tensor:
        total = target.in_parts(lambda z: torch.add(*target.terms(z, *rows)[:2]), z)
        return total.nan_to_num(-math.inf, neginf=-math.inf)

    rows = target.row_chunks()[0]
    density = log_density(z)
    for _ in range(_GENERATIONS):
        a, b = (z[torch.randperm(len(z), device=z.device)] for _ in range(2))
        trial = z + 0.7 * (z[density.argmax()] - z + a - b)
        trial = torch.where(target.space.is_discrete, trial.round(), trial)
        better = (tried := log_density(trial)) > density
        z, density = torch.where(better[:, None], trial, z), torch.where(better, tried, density)
    return z
