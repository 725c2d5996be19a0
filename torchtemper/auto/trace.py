"""What an attempt of `sample` set out to do and what it did, from which the notes are written."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchtemper.auto.budget import Preset
from torchtemper.auto.estimators.base import Estimate, Estimator
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals import peaks
from torchtemper.auto.proposals.base import Proposal, outsize_draw
from torchtemper.auto.proposals.trials import Fit, Trials
from torchtemper.diagnostics.model import roughness
from torchtemper.families.mixture import scales_of
from torchtemper.priors.coupling import CoupledSpace
from torchtemper.search.past_posterior import Look
from torchtemper.utils.precision import to_like

_SURE_VISITS = 5  # draws expected in a basin, of which one arrives 99 times in 100
_NEAR_A_SPIKE = 0.9999, 1.0001, 32  # multiples of its centre, which differ in their rounding
_LOG_MAX_FLOAT = 700


@dataclass(frozen=True)
class Attempt:
    preset: Preset
    proposals: Sequence[Fit]
    estimators: Sequence[Estimator]

    def with_preset(self, **changes: Any) -> Self:
        return replace(self, preset=replace(self.preset, **changes))


@dataclass(frozen=True, eq=False)
class Trace:
    """One attempt.

    Attributes:
        exploring_cost: The evaluations of the whole call, when this exploring ended.
        trials: None if no proposal was fitted.
        declined: The estimators that applied, but whose pilot or run gave up.
        estimate: None if they all did.
        look: Past β = 1. Any spike in it is one that the estimate lacks.
    """

    found: Findings
    exploring_cost: int
    trials: Trials | None = None
    declined: tuple[Estimator, ...] = ()
    estimator: Estimator | None = None
    estimate: Estimate | None = None
    estimate_cost: int = 0
    look: Look = Look()

    @property
    def proposal(self) -> Proposal | None:
        return self.trials.best if self.trials else None

    @property
    def doubts_of_look(self) -> list[str]:
        """A spike may be nothing but rounding, and is then named as that."""
        call, spike = self.found.call, self.look.spike
        if spike and call.smooth:
            centre = to_like(spike.mode.loc, call.target.space.like)
            shares = torch.linspace(*_NEAR_A_SPIKE, dtype=centre.dtype, device=centre.device)
            if rough := roughness(call.target, shares.outer(centre)):
                return rough
        return self.look.warnings("Try NestedSampling, or raise max_evaluations.")

    @cached_property
    def peak(self) -> Tensor | None:
        """A `[1, dim]` point on a narrow peak that exploring passed by, if any draw showed one."""
        made, space = self.estimate, self.found.call.target.space
        if self.look.spike:
            return to_like(self.look.spike.mode.loc[None], space.like)
        if made and (heaviest := outsize_draw(made.z, made.log_weights)) is not None:
            return heaviest
        if self.trials and any(fit is peaks for fit, *_ in self.trials.history):
            best = self.trials.best
            return best.z[int((best.log_weights + best.log_prob(best)).argmax()), None]
        return None


def notes_on(traces: Sequence[Trace], doubted: bool = False) -> Iterator[str]:
    """Sentences for the result's summary: why any attempt was given up, and what the last did."""
    *earlier, last = traces
    for trace in earlier:
        if trace.found.call.preset.assumes_one_mode:
            yield "A try with few particles could not confirm a single mode, so it began again."
        else:
            yield "Its independent estimates disagreed, so it began again with more exploring."
    yield from _notes_on_exploring(last.found)
    if proposal := last.proposal:
        fit, kind = proposal.mixture, type(proposal.density).__name__
        mixture = f"{scales_of(fit).name} Student-t mixture of {len(fit)}"
        name = {"Mixture": mixture, "Warped": f"{mixture}, with a skew for each coordinate"}
        yield (
            f"Fitted a {name.get(kind, kind)}, and added a share of the prior; "
            f"{proposal.efficiency:.0%} of its draws are effective."
        )
    if last.estimate:
        yield last.estimate.note
        if second := last.found.second:
            yield "Annealed from the prior again, to log Z = {:.2f} ± {:.2f}.".format(*second)
        yield last.look.note
        if last.found.call.preset.assumes_one_mode:
            yield "Found no valley and no outsize weight, and so stopped early."
        else:
            sign = "a sign" if doubted else "no sign"
            yield f"Compared its independent estimates and found {sign} of missed mass."


def _notes_on_exploring(found: Findings) -> Iterator[str]:
    run, symmetry = found.pilot.run, found.symmetry
    if found.recentred:
        yield f"Learned how far to centre each element of {', '.join(found.recentred)}."
    end = f"in {len(run.lengths)} levels, to a rough log Z of {run.log_z[-1]:.1f}"
    end = end if found.pilot.finished else f"as far as beta = {run.betas[-1]:.3g}"
    yield f"Annealed {len(run.population)} particles from {found.origin} {end}."
    if found.starts:
        count = len(found.modes) - sum(found.hidden.values())
        copies = (
            f", each with {math.exp(min(_LOG_MAX_FLOAT, symmetry.log_size)):.4g} symmetric copies"
        )
        modes = f"{count} high mode{'s' * (count != 1)}{copies * bool(symmetry.layers)}"
        yield f"Optimised from {found.starts} starts and found {modes}."
    for source, count in found.hidden.items():
        yield f"{source} led to {count} more mode{'s' * (count > 1)}."
    yield (
        f"Searched from {found.searched:,} draws, so a mode whose basin holds less than about "
        f"{_SURE_VISITS / found.searched:.1g} of the prior could have been missed."
    )
    if isinstance(space := found.call.target.space, CoupledSpace):
        shapes = dict.fromkeys(layer.straightens for layer in space.layers)
        yield f"Learned a map that straightens {' and '.join(shapes)}."
