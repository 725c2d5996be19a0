"""Go on from a checkpoint of `sample` that release b6991c2 or 1797777 left unfinished.

Their exploring has today's stages, and is replayed as it is. So is any last run that needs no fit.
The stages between are cut from the log. The best of their draws give a proposal, and their finished
batches are pooled with the new ones, since the mean weight of each estimates Z whatever its route.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtemper.auto.call import SampleCall
from torchtemper.auto.estimators import from_prior
from torchtemper.auto.estimators.base import Estimate, Estimator
from torchtemper.auto.estimators.batches import Replicate, Route
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import Proposal
from torchtemper.auto.proposals.mixtures import defensive, refitted
from torchtemper.auto.proposals.trials import Trials
from torchtemper.auto.trace import Attempt
from torchtemper.engine.fingerprint import path_values
from torchtemper.families.mixture import Mixture
from torchtemper.serialization.descriptions import difference
from torchtemper.serialization.records import pack
from torchtemper.stats.weights import effective_size

Stage = dict[str, Any]

_FIRST = "attempts"  # the stage by which a log is known to be of today's kind
_ANNEALINGS = ("exploring: survey", "exploring: recentring")
_FITS = ("mode average", "cloud average", "trial draws")
_CHAINS = ("warming up: warm-up", "ensemble")


def from_first_release(call: SampleCall) -> bool:
    """That one tried for every log Z, and explored by annealing and optimisation alone."""
    return call.run_io.predates("evidence")


def migrated(call: SampleCall, attempts: Sequence[Attempt]) -> Sequence[Attempt]:
    """The attempts that are still to be made. The first has what a released checkpoint holds."""
    context = call.context()
    if (log := context.replay_log) and log.upcoming in _ANNEALINGS:
        stage = {"__record__": "stage", "name": _FIRST, "given": context.marks(None), "steps": 0}
        head = stage | {"done": True, "memory": pack(context.remember())}
        log.rewrite(lambda stages: _rewritten(head, stages, call.gradient_free))
    if from_first_release(call):
        attempts = [
            each.with_preset(basic=True) for each in attempts if not each.preset.assumes_one_mode
        ]
    if not (held := context.once(_FIRST, dict[str, Any])):
        return attempts
    attempt, *later = attempts[min(held["ended"], len(attempts) - 1) :]
    if held["last run"]:
        estimators: list[Estimator] = [from_prior] * (held["last run"] not in _CHAINS)
        return [Attempt(attempt.preset, [], estimators), *later]
    saved, (first, *others) = (
        _Saved(held["draws"], held["batches"], held["mark"]),
        attempt.proposals,
    )
    estimators = [_Pooling(each, saved) for each in attempt.estimators]
    return [Attempt(attempt.preset, [first, saved, *others], estimators), *later]


def _rewritten(head: Stage, stages: list[Stage], gradient_free: bool) -> list[Stage]:
    """`head` with what the cut stages held, then those of the last attempt that stay."""
    names = [stage["name"] for stage in stages]
    starts = [
        i
        for i, name in enumerate(names)
        if name in _ANNEALINGS
        and (not i or gradient_free or names[i - 1].endswith(("batch", "chains")))
    ]
    if start := starts[-1]:
        head = head | {"memory": stages[start - 1]["memory"]}
    places = range(start, len(stages))
    fit = next((i for i in places if names[i] in _FITS), len(stages))
    end = next((i for i in places if i > fit and _needs_no_fit(stages[i])), len(stages))
    explored, cut, last = stages[start:fit], stages[fit:end], stages[end:]
    if memories := [stage["memory"] for stage in cut if stage["memory"]]:
        explored[-1] = explored[-1] | {"memory": memories[-1]}  # the count, and unused randomness
    held = {
        "ended": len(starts) - 1,
        "last run": last[0]["name"] if last else None,
        "draws": max(_draws(cut), key=lambda d: effective_size(d[1]).nan_to_num(), default=None),
        "batches": [stage["state"] for stage in cut if stage["name"] == "batch" and stage["done"]],
        "mark": cut[0]["given"][-1][-1] if cut else None,
    }
    kept = [*map(_with_layers, explored), *last]
    if kept[-1]["name"] == "sampling: chains":
        kept[-1] = _as_chains(kept[-1], kept[-2]["state"][1])
    return [head | {"state": held}, *kept]


def _needs_no_fit(stage: Stage) -> bool:
    """A path from the prior has two terms, and one from a fit three."""
    on_prior_path = stage["name"] == "batch" and len(stage["given"][-1]) == 2
    return on_prior_path or stage["name"] in _CHAINS + _ANNEALINGS


def _draws(stages: list[Stage]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each set of posterior draws that the stages hold, with its log weights."""
    for name, state in (
        (stage["name"], stage["state"]) for stage in stages if stage["steps"] is not None
    ):
        if name == "trial draws":
            yield state[0], state[1]
        elif name == "batch":
            yield state["z"], state["log_weights"]
        elif name == "fitting: survey" and state["betas"][-1] == 1:
            yield state["population"]["particles"]["z"], state["population"]["log_weights"]
        elif isinstance(state, dict) and "reverse" in state and state["z"]:
            yield torch.cat(state["z"]), torch.zeros_like(torch.cat(state["reverse"]))


def _with_layers(stage: Stage) -> Stage:
    """A learned map was a single coupling."""
    if stage["name"] != "fitting: coupling":
        return stage
    return stage | {"name": "fitting: map", "state": stage["state"] and [stage["state"]]}


def _as_chains(stage: Stage, tuning: Any) -> Stage:
    if stage["state"] is None:
        return stage
    particles, draws, *flags = stage["state"]
    flags = flags if len(flags) == len(draws) else [None] * len(draws)
    state = {"particles": particles, "tuning": tuning, "kept": [*zip(draws, flags, strict=True)]}
    return stage | {"state": {"__record__": "posterior chains", **state}}


@dataclass(frozen=True, eq=False)
class _Saved:
    """Draws and batches, in coordinates that are known by the `mark` of the likelihood."""

    draws: Sequence[Tensor] | None
    batches: list[Replicate]
    mark: Tensor | None

    def suit(self, found: Findings) -> bool:
        """Exploring that had to be done again may have chosen other coordinates."""
        if self.mark is None or (probes := found.call.context().probes) is None:
            return False
        return not difference(self.mark.cpu(), path_values(found.call.path, probes)[-1], 1e-4)

    def propose(self, found: Findings, trials: Trials) -> Iterator[Mixture]:
        if self.draws and self.suit(found) and effective_size(self.draws[1]) > trials.best.ess:
            first = trials.best.mixture
            yield defensive(refitted(first, *self.draws), first)


@dataclass(frozen=True, eq=False)
class _Pooling:
    """An estimator whose batches start with the saved ones."""

    estimator: Estimator
    saved: _Saved

    def applies(self, found: Findings, proposal: Proposal | None) -> bool:
        return self.estimator.applies(found, proposal)

    def pilot(self, found: Findings, proposal: Proposal | None) -> Any:
        plan = self.estimator.pilot(found, proposal)
        pools = isinstance(plan, Route) and self.saved.suit(found)
        return replace(plan, earlier=self.saved.batches) if pools else plan

    def run(self, found: Findings, plan: Any) -> Estimate | None:
        return self.estimator.run(found, plan)
