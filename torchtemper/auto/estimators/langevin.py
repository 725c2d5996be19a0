"""Where a network's log Z is out of reach, spend the budget on a Langevin ensemble."""

import time
from dataclasses import replace

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.call import SampleCall
from torchtemper.engine.run_io import on_host
from torchtemper.engine.start import Earlier
from torchtemper.nn.module import ModulePosterior
from torchtemper.result import Result
from torchtemper.samplers.langevin import run
from torchtemper.samplers.langevin.chains import Conditions, advance
from torchtemper.samplers.langevin.density import EnsemblePath
from torchtemper.samplers.langevin.plan import CHAINS, EnsemblePlan, make_plan
from torchtemper.samplers.langevin.restart import go_on
from torchtemper.samplers.langevin.starts import chains_at_prior_scale
from torchtemper.utils.precision import host_float64, to_device
from torchtemper.utils.randomness import seeded

_DRAWS = 1024
_LEAST_DRAWS = 128
_MOST_KEPT_ELEMENTS = 2**27  # half a gigabyte of float32
_TIMED_SECONDS = 0.7
_FIRST_TIMED_STEPS = 2

_State = tuple[run.Ensemble, list[dict[str, float]]]


def suits_ensemble(call: SampleCall) -> bool:
    """Exact chains do as well on a module with few weights, and have no bias."""
    large = isinstance(call.target, ModulePosterior) and call.target.dim > FEW_DIMENSIONS
    return large and call.smooth


def ensemble_rate(call: SampleCall) -> float:
    """Evaluations a second, from steps that are thrown away and leave the run's streams alone."""
    target, path = call.target, call.bind(EnsemblePath(), compiled=True)
    path.stats = replace(path.stats, evaluations=0)
    plan = make_plan(target, _DRAWS, CHAINS)
    with seeded(0, 0, target.device) as generator:
        context = replace(call.context(path), generator=generator)
        chains = chains_at_prior_scale(context, target.space.examples[:CHAINS], 1.0)

        def level(window: int) -> tuple[int, float]:
            """Its evaluations and seconds. The plan stays as long, which decides on compiling."""
            short = replace(plan, window=window, levels=plan.steps // window)
            began, before = time.perf_counter(), path.stats.evaluations
            on_host(advance(context, short, chains, Conditions(1.0, plan.energy_variance))[2])
            return path.stats.evaluations - before, time.perf_counter() - began

        with context.ranks.apart():
            level(_FIRST_TIMED_STEPS)  # compiles
            window, total = _FIRST_TIMED_STEPS, 0.0
            while total < _TIMED_SECONDS:  # whole levels if there is time, as each has a fixed cost
                window = min(4 * window, plan.window)
                evaluations, seconds = level(window)
                total += seconds
    return evaluations / seconds


def run_ensemble(call: SampleCall, earlier: Earlier | None = None) -> Result:
    """Approximate draws, from any start points and fresh weights, or from an `earlier` result.

    It takes what is left of a given budget, or else no more than `LangevinEnsemble` would.
    """
    usual = CHAINS * make_plan(call.target, _DRAWS, CHAINS).gradients
    budget = call.left if call.budget_is_given else min(call.left, usual)
    start = None if call.start is None else call.target.space.from_written(call.start)
    context = call.context(call.bind(EnsemblePath(), compiled=True))
    plan = _plan_within(call, budget)

    def first() -> _State:
        if earlier is not None:
            return go_on(context, plan, 1.0, earlier), []
        return run.begin(context, plan, 1.0, start), []

    def level(state: _State, done: int) -> _State | None:
        if done == state[0].plan.levels:
            return None
        ensemble, row = run.sample_level(context, state[0])
        context.report("sampling", ensemble.share_done, row)
        return ensemble, [*state[1], on_host(row)]

    ensemble, rows = context.loop("ensemble", first, level, [plan.steps, plan.n])
    history = {name: [row[name] for row in rows] for name in rows[0]}
    result = run.result_of(context, ensemble, "sample", history)
    device = call.target.device
    result.history = {name: to_device(host_float64(row), device) for name, row in history.items()}
    return result


def _plan_within(call: SampleCall, budget: int) -> EnsemblePlan:
    """The longest plan that the budget pays for, or else the shortest that there is."""
    draws = max(_LEAST_DRAWS, min(_DRAWS, _MOST_KEPT_ELEMENTS // call.target.dim))
    steps = max(1, budget // (2 * CHAINS))
    while True:
        plan = make_plan(call.target, min(draws, CHAINS * max(1, steps // 4)), CHAINS, steps)
        if CHAINS * plan.gradients <= budget or steps == 1:
            return plan
        steps = steps * 99 // 100
