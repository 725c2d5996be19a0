"""Bridged AIS and LIS.

Forward runs from the reference estimate Z, and reverse runs from posterior draws estimate 1/Z.
Bridge sampling, with each whole run as one draw, joins the two sets.

Section 2.3 of Neal (2005), Estimating ratios of normalizing constants using linked importance
sampling, https://arxiv.org/abs/math/0511216
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtemper import diagnostics
from torchtemper.annealing.chains import chains_at
from torchtemper.annealing.pilot import make_plan
from torchtemper.annealing.step import begin
from torchtemper.annealing.two_way import join
from torchtemper.annealing.walk import Arrival, WalkPlan, backwards, to_reference, visit
from torchtemper.distributed import Group
from torchtemper.engine.context import RunContext
from torchtemper.engine.run_io import Callback, CheckpointLike
from torchtemper.engine.sampler import Row
from torchtemper.paths.particles import Particles
from torchtemper.result import Result
from torchtemper.samplers.ais.sampler import AIS
from torchtemper.samplers.base import CheckedSampler
from torchtemper.samplers.linked.sampler import LIS
from torchtemper.serialization.records import record
from torchtemper.stats.bridge import BRIDGES, Bridge
from torchtemper.stats.resampling import systematic
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.utils import checks
from torchtemper.utils.precision import to_float64
from torchtemper.utils.trees import Points


def bridged(
    sampler: AIS | LIS,
    draws: Points | WeightedSamples,
    n: int | None = None,
    *,
    bridge: Bridge = "optimal",
    seed: int | None = None,
    checkpoint: CheckpointLike = None,
    callback: Callback = None,
    group: Group = None,
) -> Result:
    """Estimate and bound log Z by annealing both ways: from the prior, and from posterior draws.

    A forward run's weight r̂ estimates Z, and a reverse run's weight ŝ estimates 1/Z. Bridge
    sampling joins the two sets into one estimate. They also bound it: E log r̂ ≤ log Z ≤ -E log ŝ.
    The upper bound, the reverse estimate and the bridged one all need true posterior draws.

    Section 2.3 of Neal (2005), *Estimating ratios of normalizing constants using linked importance
    sampling*, https://arxiv.org/abs/math/0511216

    Args:
        sampler: An `AIS` or `LIS`, which gives the target, kernel, path and schedule.
        draws: A batch of independent posterior draws, one for each reverse run. A `Result` or other
            `WeightedSamples` is resampled to `n` draws, and the standard errors allow for their
            dependence. For a `PosteriorBatch`, which needs an `AIS`, one exact draw of each
            problem, such as the parameters that its data were simulated from.
        n: The number of forward runs; by default, that of the draws. A `PosteriorBatch` needs it,
            and has as many reverse runs from each draw.
        bridge: `"optimal"` or `"geometric"`, as in `bridge_ratio`.
        seed, checkpoint, callback, group: As in `Sampler.forward`.

    Returns:
        A `Result` with the bridged log Z, whose samples are the draws. Its `details` hold
        `"lower_bound"`, `"upper_bound"` and their `"gap"`; the one-way estimates `"forward_log_z"`
        and `"reverse_log_z"`, each with its `_se`; and every run's log r̂ and log ŝ, as `"forward"`
        and `"reverse"`. For a `PosteriorBatch` it is a `BatchResult` of the forward runs, whose
        `details` hold the bounds, the gap and the two one-way estimates.

    Example:
        >>> from torchtemper import Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -0.5 * x**2)
        >>> details = bridged(AIS(target), torch.randn(512) * 0.5**0.5, seed=0).details
        >>> bool(details["lower_bound"] < -0.3466 < details["upper_bound"])
        True
    """
    if not isinstance(sampler, AIS | LIS):
        raise TypeError(f"sampler must be an AIS or an LIS, such as LIS(target), not {sampler!r}.")
    if draws is None:
        raise TypeError("draws must be posterior draws or a Result, not None.")
    if isinstance(sampler.target, PosteriorBatch) and isinstance(sampler, AIS):
        return sampler._on_batch()(  # type: ignore[return-value]
            n, seed=seed, exact=draws, checkpoint=checkpoint, callback=callback, group=group
        )
    if isinstance(draws, Result) and draws.beta != 1:
        raise ValueError(f"draws is a result at beta = {draws.beta:.4g}, not the posterior.")
    weighted = draws if isinstance(draws, WeightedSamples) else None
    both = Bridged(sampler, weighted, checks.one_of("bridge", bridge, BRIDGES))
    start = draws if weighted is None else weighted.samples
    return both(n, seed=seed, start=start, checkpoint=checkpoint, callback=callback, group=group)


@record("bridged")
@dataclass(frozen=True, eq=False)
class _State:
    """`groups` labels the `draws`, and `level` counts the levels done in each direction."""

    ladder: WalkPlan
    draws: Particles
    groups: Tensor
    forward: Arrival
    reverse: Arrival
    level: int = 0


class Bridged(CheckedSampler[_State]):
    """Both directions, a level at a time. The start points are the posterior draws."""

    def __init__(
        self, sampler: AIS | LIS, weighted: WeightedSamples | None, bridge: Bridge
    ) -> None:
        super().__init__(
            sampler.target,
            kernel=sampler.kernel,
            path=sampler.path,
            check_mass=sampler.check_mass,
            compile=sampler.compile_setting,
            progress=sampler.progress,
        )
        self.sampler, self.weighted, self.bridge = sampler, weighted, bridge

    def _settings(self) -> dict[str, Any]:
        weighted = self.weighted and [self.weighted.log_weights, self.weighted.groups]
        return {**super()._settings(), "weighted": weighted}

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> _State:
        assert start is not None
        checks.whole("The number of draws", len(start), 2)
        context.kernel.reversed()  # a kernel that has no reversal is refused before the pilots
        context.reserve(n + (len(start) if self.weighted is None else n))
        groups = torch.arange(len(start), device=start.device)
        if self.weighted is not None:
            picks = systematic(self.weighted.weights, n, context.generator)
            start = start[picks]
            groups = picks if self.weighted.groups is None else self.weighted.groups[picks]
        last = chains_at(context, start, len(start))
        if isinstance(self.sampler, LIS):
            plan = self.sampler._walk_plan(context, n)[0]
        else:
            tuned = make_plan(context, self.sampler.schedule, n)
            plan = WalkPlan.annealed(tuned.betas, tuned.table)
        if plan.betas[-1] < 1:
            raise ValueError("The schedule ran out of levels before beta = 1. Allow it more.")
        first = begin(context, n)
        return _State(
            plan, last, groups, Arrival(first.particles, first.log_weights), Arrival.of(last)
        )

    def _advance(self, context: RunContext, state: _State) -> tuple[_State, Row]:
        plan, level = state.ladder, state.level
        forward = visit(context, plan, level, state.forward)
        reverse = visit(backwards(context), plan.reversed(), level, state.reverse)
        row: Row = {"beta": plan.betas[level], "acceptance": forward.acceptance.mean()}
        return replace(state, forward=forward.onward, reverse=reverse.onward, level=level + 1), row

    def _share_done(self, state: _State) -> float:
        return state.level / len(state.ladder)

    def _result(
        self, context: RunContext, state: _State, history: dict[str, list[float]]
    ) -> Result:
        forward, reverse = state.forward.log_weights, to_reference(context, state.reverse)
        alone = -1 - torch.arange(len(forward), device=state.groups.device) + state.groups.min()
        joined = join(forward, reverse, alone, state.groups, self.bridge)
        sizes = to_float64(state.groups.unique(return_counts=True)[1])
        result = self._assemble(
            state.draws.z,
            torch.zeros_like(reverse),
            log_z=joined.log_z,
            log_z_se=joined.log_z_se,
            ess=sizes.sum().square() / sizes.square().sum(),
            groups=state.groups,
            details={**joined.details, "forward": forward, "reverse": reverse},
        )
        result.method = f"Bridged {type(self.sampler).__name__}"
        result.warnings += joined.warnings
        if self.weighted is not None:
            result.warnings += diagnostics.collapsed_ancestry(result.ess, len(reverse))
        result.warnings += diagnostics.lost_precision(context.path, state.draws)
        return result
