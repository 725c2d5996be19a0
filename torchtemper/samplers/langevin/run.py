"""A whole run, level by level, for `LangevinEnsemble` and for `sample`."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchtemper.engine.assembly import assemble
from torchtemper.engine.context import Row, RunContext
from torchtemper.result import Result
from torchtemper.samplers.langevin.chains import FITTED_GRADIENTS, Conditions, advance
from torchtemper.samplers.langevin.metric import SKETCH_ROWS
from torchtemper.samplers.langevin.mixing import report_mixing, steps_undone
from torchtemper.samplers.langevin.plan import EnsemblePlan
from torchtemper.samplers.langevin.temperature import TEMPERATURES
from torchtemper.samplers.langevin.warmup import WarmupState, warm_up
from torchtemper.serialization.records import record
from torchtemper.utils.precision import host_float64, to_float64

_POINTS_A_CHAIN = 3 * (FITTED_GRADIENTS + SKETCH_ROWS)  # held while a metric is fitted


@record("langevin")
@dataclass(frozen=True, eq=False)
class Ensemble:
    """A run after its warm-up. `draws` has a `[steps, chains, d]` tensor for each level so far."""

    plan: EnsemblePlan
    warm: WarmupState
    draws: list[Tensor] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def share_done(self) -> float:
        return len(self.draws) / self.plan.levels


def begin(
    context: RunContext, plan: EnsemblePlan, temperature: float | None, start: Tensor | None
) -> Ensemble:
    """Optimise and warm up. A `temperature` of None is chosen on held-out rows."""
    reserve(context, plan)
    return Ensemble(plan, warm_up(context, plan, temperature, start))


def reserve(context: RunContext, plan: EnsemblePlan) -> None:
    context.reserve(plan.chains, plan.n + plan.chains * _POINTS_A_CHAIN // 2)


def sample_level(context: RunContext, state: Ensemble) -> tuple[Ensemble, Row]:
    plan, warm = state.plan, state.warm
    conditions = Conditions(warm.temperature, plan.energy_variance, warming=False)
    kept = plan.kept_steps(len(state.draws))
    chains, draws, row = advance(context, plan, warm.chains, conditions, kept)
    state = replace(state, warm=replace(warm, chains=chains), draws=[*state.draws, draws])
    return state, {"beta": 1.0, **row}


def result_of(
    context: RunContext, state: Ensemble, method: str, history: dict[str, list[float]]
) -> Result:
    """The draws so far or, before the first, where the chains stand."""
    plan, warm, target = state.plan, state.warm, context.path.target
    parts = [part for part in state.draws if len(part)] or [warm.chains.z[None]]
    draws, levels = torch.cat(parts)[..., : target.dim], history.get("log_density", [])
    report = report_mixing(context, draws, plan, warm.temperature, levels)
    details = {
        **report.details,
        "approximate": host_float64(1.0),
        "temperature": host_float64(warm.temperature),
    }
    if warm.scores:
        details["temperatures"] = host_float64(TEMPERATURES)
        details["held_out_scores"] = host_float64(warm.scores)
    equal = to_float64(report.z.new_zeros(len(report.z)))
    result = assemble(
        target, method, report.z, equal, ess=report.ess, groups=report.groups, details=details
    )
    result.warnings += report.warnings + steps_undone(history.get("undone", []))
    result.notes += state.notes + _notes(plan, warm)
    return result


def _notes(plan: EnsemblePlan, warm: WarmupState) -> list[str]:
    batches = f" on minibatches of {plan.batch_size:,} rows" if plan.batch_size else ""
    notes = [
        f"Ran {plan.chains} microcanonical Langevin chains for {plan.steps:,} steps{batches}. They "
        "have no accept step, so the draws are approximate and give no log Z."
    ]
    if plan.adam_steps:
        notes.insert(0, f"Optimised {plan.chains} networks for {plan.adam_steps:,} steps of Adam.")
    if warm.restarted:
        notes.append(f"Restarted {warm.restarted} that fitted far worse than the best from others.")
    if warm.scores:
        notes.append(f"Chose a temperature of {warm.temperature:g} on held-out rows.")
    if warm.temperature != 1:
        notes.append(f"At temperature {warm.temperature:g} this is not the Bayesian posterior.")
    return notes
