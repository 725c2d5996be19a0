"""Transitional Markov chain Monte Carlo, as in Remark 8 of Beck and Zuev (2012).

At each level, choose the next β so that the weights have a set coefficient of variation, resample
by those weights, and move the copies by random-walk Metropolis. The product of the levels' mean
weights estimates Z.

Ching and Chen (2007), Transitional Markov chain Monte Carlo method for Bayesian model updating,
model class selection, and model averaging, https://doi.org/10.1061/(ASCE)0733-9399(2007)133:7(816)
"""

from functools import partial

import torch
from torch import Generator, Tensor

from torchtemper.annealing.fixed_scale import check_fixed_scale
from torchtemper.annealing.pilot import make_plan
from torchtemper.annealing.step import (
    Level,
    begin,
    evidence,
    reweight_population,
    share_moved,
    support_row,
)
from torchtemper.engine.context import RunContext
from torchtemper.engine.sampler import Row, one_start_each
from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Move
from torchtemper.kernels.defaults import repeated_walk
from torchtemper.kernels.user import MetropolisHastings
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.paths.schedules import AdaptiveSchedule
from torchtemper.result import Result
from torchtemper.samplers.smc import SMC, SMCState
from torchtemper.stats.resampling import systematic
from torchtemper.targets.base import Target
from torchtemper.utils import checks
from torchtemper.utils.randomness import normal
from torchtemper.utils.trees import Points, map_leaves


class TMCMC(SMC):
    """Transitional MCMC: `SMC` with random-walk moves and resampling at every level.

    It needs no gradient. Each β is chosen so that the weights have a set coefficient of variation.
    The call and the result are as for `SMC`.

    As Beck and Zuev describe the method, a point that is resampled k times starts one chain of k
    steps. Heavy points then move further than light ones, a bias that no `n` removes. So by default
    each copy has its own chain, of a tuned random walk.

    Ching and Chen (2007), *Transitional Markov chain Monte Carlo method for Bayesian model
    updating, model class selection, and model averaging*,
    https://doi.org/10.1061/%28ASCE%290733-9399%282007%29133:7%28816%29

    Remark 8 of Beck and Zuev (2012), https://arxiv.org/abs/1110.1880

    Args:
        target: As in `Sampler`.
        variation: The coefficient of variation δ of each level's weights. A step keeps the share 1
            / (1 + δ²) of the effective sample size, so a smaller δ takes more levels.
        scale: Give it to run the biased version, with a warning. It is the standard deviation of
            the steps, in the model's own parameters.
        path: As in `Sampler`.
        max_levels: A run stops after this many levels, and says that it is unfinished.
        check_mass, compile, progress: As in `Sampler`.
    """

    schedule: AdaptiveSchedule

    _goes_on = False

    def __init__(
        self,
        target: Target,
        *,
        variation: float = 1.0,
        scale: float | None = None,
        path: Path | None = None,
        max_levels: int = 1000,
        check_mass: bool = True,
        compile: Compile = "auto",
        progress: bool = True,
    ) -> None:
        ess = 1 / (1 + checks.positive("variation", variation) ** 2)
        super().__init__(
            target,
            path=path,
            schedule=AdaptiveSchedule(ess, max_levels),
            resample="always",
            check_mass=check_mass,
            compile=compile,
            progress=progress,
        )
        self._chained = scale is not None
        if scale is not None:
            check_fixed_scale(target.space)
            self.kernel = MetropolisHastings(
                partial(_gaussian_step, checks.positive("scale", scale))
            )
        elif size := len(target.space.continuous):
            self.kernel = repeated_walk(size)

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> SMCState:
        if not self._chained:
            return super()._begin(context, n, start)
        one_start_each(n, start)
        context.reserve(n)
        return SMCState(make_plan(context, [0.0, 1.0], n), begin(context, n, start))

    def _advance(self, context: RunContext, state: SMCState) -> tuple[SMCState, Row]:
        if not self._chained:
            return super()._advance(context, state)
        old = state.population
        beta = self.schedule.next_beta(context.path, old.particles, old.log_weights, state.beta)
        reweighted, increments, ess = reweight_population(context.path, old, beta)
        picks = systematic(reweighted.log_weights.softmax(0), len(old), context.generator)
        copies = reweighted.copied(picks)
        move = _chain_copies(context, copies.particles, picks)
        moved = share_moved(context.path, copies.particles, move.particles, copies.weights)
        population = copies.moved_to(move.particles)
        acceptance = move.acceptance.mean()
        level = Level(population, ess, increments, acceptance, moved, True, evidence(population))
        row = {"beta": beta, **level.row(), "moves": 1, "resampled": True}
        row |= support_row(context.path, population, state.beta)
        return SMCState(state.plan, population, beta, state.level + 1), row

    def _result(
        self, context: RunContext, state: SMCState, history: dict[str, list[float]]
    ) -> Result:
        result = super()._result(context, state, history)
        if self._chained:
            result.warnings.append(
                "With a fixed scale, TMCMC runs longer chains from heavier points, a bias that "
                "the standard errors leave out. Leave scale out, except to reproduce the paper."
            )
        return result


def _chain_copies(context: RunContext, copies: Particles, picks: Tensor) -> Move:
    """Replace the k copies of each point by k successive states of one chain. `picks` is sorted."""
    depth = torch.arange(len(picks), device=picks.device) - torch.searchsorted(picks, picks)
    lengths = picks.bincount()[picks[depth == 0]]
    heads, moves = copies[depth == 0], []
    for step in range(1, int(lengths.max()) + 1):
        moves.append(context.move(heads, {}))
        heads, lengths = moves[-1].particles[lengths > step], lengths[lengths > step]
    places = depth.argsort(stable=True).argsort()
    acceptance = torch.cat([move.acceptance for move in moves])
    return Move(concatenate([move.particles for move in moves])[places], acceptance[places])


def _gaussian_step(scale: float, points: Points, beta: Tensor, generator: Generator) -> Points:
    return map_leaves(lambda x: x + scale * normal(x, generator), points)
