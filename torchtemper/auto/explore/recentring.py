"""Anneal from a hierarchical prior, and learn on the way how far to centre each element.

The prior alone is easiest non-centred. As β rises the data pin some elements down, and those are
easier centred. So every few levels the particles and their gradients choose new coordinates, in the
partial non-centring of Papaspiliopoulos, Roberts and Sköld (2007),
https://doi.org/10.1214/088342307000000014.
"""

from dataclasses import dataclass, replace
from functools import partial

from torchtemper.annealing.pilot import PilotRun, explore, mix
from torchtemper.annealing.step import reweight_population, step_length
from torchtemper.auto.call import SampleCall
from torchtemper.auto.explore.pilots import Pilot
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.kernels.table import TuningTable
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import AdaptiveSchedule
from torchtemper.priors.centring import Centrings, RecentredSpace
from torchtemper.serialization.records import record

_SCHEDULE = AdaptiveSchedule(ess=0.5)  # long steps, as this run only explores
_MOVES = 2  # a level; in good coordinates that nearly forgets the start
_GROWTH = 4.0  # of β between refits; the data's precision grows likewise, and halves a width
_FINAL_ROUNDS = 3  # of moving and refitting at β = 1, for particles that lag behind the levels


@record("recentring")
@dataclass(frozen=True, eq=False)
class _State:
    """A run whose particles are in the coordinates of `centrings`, fitted at β = `fitted_at`."""

    run: PilotRun
    centrings: Centrings
    fitted_at: float
    final_rounds: int = 0


def anneal_recentring(
    call: SampleCall, centrings: Centrings, size: int
) -> tuple[SampleCall, Pilot]:
    """An adaptive SMC run, and the call in the coordinates that it learned."""
    before = call.spent
    annealer = _Annealer(call, centrings, before + call.preset.annealing_share * call.left)
    annealer.context.reserve(size)
    state = annealer.context.loop("recentring", partial(annealer.first, size), annealer.step, size)
    annealer.enter(state.centrings)
    return annealer.call, Pilot(None, state.run, call.spent - before)


class _Annealer:
    """The steps of the run. It keeps its `call` and `context` in the coordinates of the state."""

    def __init__(self, call: SampleCall, centrings: Centrings, limit: float) -> None:
        self.call, self.written, self.limit = call, call.target.space.written, limit
        self._bind(centrings)

    def enter(self, centrings: Centrings) -> None:
        """Take up the coordinates of a state that a checkpoint restored, with its tally."""
        if centrings is not self.space.centrings:
            examples = self.call.path.stats.examples
            self._bind(centrings)
            self.call.path.stats.examples = examples

    def first(self, size: int) -> _State:
        run = explore(self.context, size, _SCHEDULE, stop=lambda _: True, most_moves=_MOVES)
        return _State(run, self.space.centrings, 0.0)

    def step(self, state: _State, done: int) -> _State | None:
        run, beta = state.run, state.run.betas[-1]
        exhausted = done >= _SCHEDULE.max_levels or self.call.spent > self.limit
        if exhausted or state.final_rounds == _FINAL_ROUNDS:
            return None
        self.enter(state.centrings)
        population = run.population
        if beta > _GROWTH * state.fitted_at or beta == 1:
            population = self._refitted(population, beta)
            state = replace(state, centrings=self.space.centrings, fitted_at=beta)
        if beta == 1:
            settled = self._moved(run, population).population
            run = replace(run, population=settled)
            return replace(state, run=run, final_rounds=state.final_rounds + 1)
        path = self.context.path
        beta = _SCHEDULE.next_beta(path, population.particles, population.log_weights, beta)
        reweighted, increments, _ = reweight_population(path, population, beta)
        length = float(step_length(population, increments))
        run = replace(run, betas=[*run.betas, beta], lengths=[*run.lengths, length])
        population = reweighted.resampled(self.context.generator)
        return replace(state, run=self._moved(run, population))

    def _refitted(self, population: Population, beta: float) -> Population:
        """The same points, in the coordinates that suit them."""
        old, particles = self.space, population.particles
        assert particles.gradient is not None
        centrings = old.fit_centrings(particles.z, particles.gradient)
        self._bind(centrings)
        z = old.recentre(particles.z, centrings)
        return population.moved_to(self.context.path.evaluate(z, beta, gradient=True))

    def _moved(self, run: PilotRun, population: Population) -> PilotRun:
        """`run`, with the kernel tuned on the equally weighted `population` at its last level."""
        context, particles, beta = self.context, population.particles, run.betas[-1]
        tuning = context.kernel.calibrate(
            context.path, run.table.tunings[-1], particles, population.weights
        )
        particles, tuning, count = mix(context, particles, tuning, _MOVES)
        context.path.stats.refuse_infinity(context.path.target.role, self.space)
        log_z, table = float(population.log_z), run.table
        context.report("exploring", beta, {"beta": beta, "log_z": log_z})
        return replace(
            run,
            log_z=[*run.log_z, log_z],
            table=TuningTable(run.betas, [*table.tunings, tuning], [*table.moves, count]),
            population=population.moved_to(particles),
        )

    def _bind(self, centrings: Centrings) -> None:
        self.space = RecentredSpace(self.written, centrings)
        self.call = call = self.call.in_space(self.space)
        self.context = call.context(kernel=HMC(max_steps=call.trajectory), stage="exploring")
