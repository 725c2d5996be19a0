"""Go on from an earlier result: a module's chains from where they ended, for a much shorter run."""

import math
from dataclasses import replace

from torchtemper.diagnostics.drift import moved_far
from torchtemper.engine.context import RunContext
from torchtemper.engine.start import MOVED_FAR, REFIT_PARTS, Earlier, full_run_note
from torchtemper.nn.module import ModulePosterior
from torchtemper.samplers.langevin.density import LEAST_DIMENSIONS
from torchtemper.samplers.langevin.plan import EnsemblePlan
from torchtemper.samplers.langevin.run import Ensemble, begin, reserve
from torchtemper.samplers.langevin.starts import chains_at_prior_scale
from torchtemper.samplers.langevin.warmup import WarmupState, settle
from torchtemper.search.restart import PILOT_SIZE, restart_sampler

_WARMUP_PARTS, _LEAST_WARMUP_LEVELS = 4, 4  # which bring a cautious step to its size
_LONGER_STEPS = 10  # times the final energy variance at first; longer would undo the arrival
_NOTE = "Went on from the earlier result."


def go_on(
    context: RunContext, plan: EnsemblePlan, temperature: float | None, earlier: Earlier
) -> Ensemble:
    """As `begin`. The `plan` is that of a full run, which is made if a short one will not do."""
    reserve(context, plan)
    target = context.path.target
    if isinstance(target, ModulePosterior):
        made = _of_module(context, target, plan, temperature, earlier)
    else:
        made = _of_function(context, plan, temperature, earlier)
    if isinstance(made, str):
        return replace(begin(context, plan, temperature, None), notes=[full_run_note(made)])
    return replace(made, notes=[_NOTE])


def _of_module(
    context: RunContext,
    target: ModulePosterior,
    plan: EnsemblePlan,
    temperature: float | None,
    earlier: Earlier,
) -> Ensemble | str:
    details = earlier.result.details
    heat = math.nan if "cool" in details else float(details.get("temperature", 1.0))
    scores = details["held_out_scores"].tolist() if "held_out_scores" in details else []
    if heat != temperature and not (temperature is None and scores):
        return "its temperature was not this one"
    if isinstance(z := earlier.chain_starts(plan.chains), str):
        return z
    if target.dim < LEAST_DIMENSIONS:
        return "there is only one weight"
    total = plan.steps // REFIT_PARTS // plan.window
    warmup = max(_LEAST_WARMUP_LEVELS, total // _WARMUP_PARTS)
    window = min(plan.window, max(plan.window // 2, plan.steps // REFIT_PARTS // (2 * warmup)))
    levels = max(plan.steps // REFIT_PARTS // window - warmup, plan.n / plan.chains / window, 1)
    short = replace(
        plan,
        adam_steps=0,
        window=window,
        warmup_levels=warmup,
        levels=math.ceil(levels),
        full_gradients=plan.gradients,
    )
    warm = WarmupState(chains_at_prior_scale(context, z, heat), heat, scores * (not temperature))
    warm = settle(context, short, warm, warmup, _LONGER_STEPS * plan.energy_variance)
    before, after = (target.space.points(each) for each in (z, warm.chains.z))
    return MOVED_FAR if moved_far(target, before, after) else Ensemble(short, warm)


def _of_function(
    context: RunContext, plan: EnsemblePlan, temperature: float | None, earlier: Earlier
) -> Ensemble | str:
    """Its draws must be as many and as well mixed as ever, so only the warm-up is shorter."""
    if temperature != 1:
        return "the temperature is not 1"
    made = restart_sampler(context, earlier, None, max(PILOT_SIZE, plan.chains))
    if isinstance(made, str):
        return made
    z = made.run.population.particles.z
    warmup = min(plan.warmup_levels, max(_LEAST_WARMUP_LEVELS, plan.warmup_levels // 2))
    starts = z[:: len(z) // plan.chains][: plan.chains]
    return begin(context, replace(plan, warmup_levels=warmup), temperature, starts)
