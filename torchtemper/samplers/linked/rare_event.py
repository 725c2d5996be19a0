"""The probability of a rare event.

A pilot chooses rising thresholds of a score. Linked importance sampling then runs through the prior
cut off at each in turn, and multiplies the shares of mass that each threshold keeps.

Section 6 of Neal (2005), Estimating ratios of normalizing constants using linked importance
sampling, https://arxiv.org/abs/math/0511216
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtemper.annealing.pilot import Plan
from torchtemper.annealing.step import begin
from torchtemper.annealing.thresholds import mixed, mixed_above, threshold_keeping
from torchtemper.distributed import Group
from torchtemper.engine.context import RunContext
from torchtemper.engine.run_io import Callback, CheckpointLike
from torchtemper.engine.sampler import Row
from torchtemper.kernels.base import Kernel, Tuning
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.kernels.hamiltonian import MALA
from torchtemper.kernels.table import TuningTable
from torchtemper.paths.base import Path
from torchtemper.paths.constrained import ConstraintPath
from torchtemper.paths.particles import Particles
from torchtemper.result import Result
from torchtemper.samplers.linked.sampler import LIS, LISState
from torchtemper.serialization.records import record
from torchtemper.targets.functions import Posterior
from torchtemper.utils.trees import Points, map_leaves

_SHARE = 0.25  # of each level's mass that the next keeps; the variance is least near 0.2
_PILOT = 1024
_MOST_LEVELS = 200

_Pilot = tuple[Particles, list[Tensor], list[Tuning], list[int]]
"""With the thresholds so far, and the tuning and the moves below the first and at each."""


def rare_event(
    prior: Any,
    score: Callable[[Points], Any],
    threshold: float,
    n: int = 2048,
    *,
    kernel: Kernel | None = None,
    moves: int | None = None,
    batched: bool = True,
    seed: int | None = None,
    progress: bool = True,
    checkpoint: CheckpointLike = None,
    callback: Callback = None,
    group: Group = None,
) -> Result:
    """Estimate the probability that `score(x) > threshold`, however small, for x from `prior`.

    A pilot chooses rising thresholds, each of which keeps a quarter of the mass above the last.
    They are then fixed, and linked importance sampling runs through the prior cut off at each in
    turn. The estimate of the probability is unbiased.

    Section 6 of Neal (2005), *Estimating ratios of normalizing constants using linked importance
    sampling*, https://arxiv.org/abs/math/0511216

    Args:
        prior: The distribution of x, in any form that `Posterior` takes.
        score: Maps points `[n, *shape]`, or a dict of them, to `[n]`. It needs no gradient, but
            should rise steadily towards the event.
        threshold: The value that the score must exceed.
        n: The number of independent runs.
        kernel: The Markov move. By default `MALA` on the prior's gradient, where there is one.
        moves: The kernel steps at each threshold. By default a pilot chooses them.
        batched: False if `score` is written for one point.
        seed: As in `Sampler.forward`.
        progress: As in `Sampler`.
        checkpoint, callback, group: As in `Sampler.forward`.

    Returns:
        A `Result` whose `log_z` is the log of the probability, and whose samples are draws of x
        given the event. `history["threshold"]` and `history["log_z"]` trace the whole tail.

    Example:
        >>> result = rare_event(torch.distributions.Normal(0.0, 1.0), lambda x: x, 2.0, seed=0)
        >>> bool(abs(result.log_z - math.log(0.02275)) < 3 * result.log_z_se)
        True
    """
    if not callable(score):
        raise TypeError(f"score must be a function of the points, not {score!r}.")
    if isinstance(threshold, str) or not math.isfinite(threshold):
        raise ValueError(f"threshold must be a finite number, not {threshold!r}.")

    def detached(points: Points) -> Any:
        with torch.no_grad():
            return score(map_leaves(Tensor.detach, points))

    target = Posterior(prior, detached, batched)
    target.role = "score"
    sampler = RareEvent(
        target,
        kernel=kernel,
        path=ConstraintPath(),
        moves=moves,
        bridge="geometric",  # on nested supports every bridge is the inner density
        check_mass=False,  # the score is no likelihood, and has no modes to look for
        compile=False,
        progress=progress,
    )
    sampler.threshold = float(threshold)
    return sampler(n, seed=seed, checkpoint=checkpoint, callback=callback, group=group)


@record("rare_event")
@dataclass(frozen=True, eq=False)
class _State(LISState):
    thresholds: Tensor


class RareEvent(LIS):
    """LIS on a `ConstraintPath`, whose thresholds its pilot sets."""

    threshold: float
    _samples_target = False
    _variance = 2.0  # the factors are bounded, so the weights have no heavy tail to fear

    def _bind(self) -> tuple[Path, Kernel]:
        path, kernel = super()._bind()
        if (
            self.kernel is None
            and path.target.space.continuous
            and not path.gradient_support.obstacle
        ):
            # A trajectory that crosses the constraint is rejected, so long ones do not pay.
            kernel = bind_kernel(MALA(), path)
        return path, kernel

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "threshold": self.threshold}

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> LISState:
        assert isinstance(context.path, ConstraintPath)
        state = super()._begin(context, n, start)
        return _State(**vars(state), thresholds=context.path.thresholds)

    def _plan(self, context: RunContext, n: int) -> Plan:
        path, kernel = context.path, context.kernel
        assert isinstance(path, ConstraintPath)

        def first() -> _Pilot:
            particles = begin(context, _PILOT).particles
            particles, tuning, count = mixed(context, particles, kernel.initial_tuning(particles.z))
            return particles, [], [tuning], [count]

        def step(state: _Pilot, done: int) -> _Pilot | None:
            particles, thresholds, tunings, counts = state
            if thresholds and thresholds[-1] >= self.threshold:
                return None
            threshold = self._next_threshold(particles.terms[:, 1], done)
            particles, tuning, count = mixed_above(context, particles, tunings[-1], threshold)
            context.report("pilot 1", (done + 1) / _MOST_LEVELS, {"threshold": threshold})
            return particles, [*thresholds, threshold], [*tunings, tuning], [*counts, count]

        _, thresholds, tunings, counts = context.loop("thresholds", first, step)
        path.thresholds = torch.stack(thresholds)
        betas = [number / len(thresholds) for number in range(len(thresholds) + 1)]
        return Plan(betas, TuningTable(betas, tunings, counts), [])

    def _next_threshold(self, scores: Tensor, found: int) -> Tensor:
        """The upper quartile, lowered if need be so that some scores exceed it despite ties."""
        goal, top = scores.new_full((), self.threshold), scores.max()
        if top > goal and (scores >= goal).sum() > _SHARE * len(scores):
            return goal
        if found == _MOST_LEVELS or scores.min() == top:
            why = "stopped rising" if found < _MOST_LEVELS else f"took {found} levels to get"
            raise ValueError(
                f"The score {why} at {top:.6g}, and never exceeded the threshold "
                f"{self.threshold:.6g}. The event may be impossible; otherwise use a score that "
                "rises steadily towards it."
            )
        return threshold_keeping(scores, _SHARE)

    def _advance(self, context: RunContext, state: Any) -> tuple[Any, Row]:
        assert isinstance(context.path, ConstraintPath)
        context.path.thresholds = state.thresholds
        threshold = state.thresholds[state.level - 1] if state.level else -math.inf
        state, row = super()._advance(context, state)
        return state, {**row, "threshold": threshold}
