"""Nested sampling by sequential Monte Carlo.

Draw n particles from the prior. At each of some rising thresholds of the likelihood, drop those
that do not exceed it, each with the weight L X / n, where X is the prior mass that all n stood for.
Multiply X by the share that is left. Copy those back up to n, and move them under the prior cut off
at the threshold. The weights add up to an unbiased estimate of Z.

Skilling (2006), Nested sampling for general Bayesian computation, https://doi.org/10.1214/06-BA127

Salomone, South, Drovandi, Kroese and Johansen, Unbiased and consistent nested sampling via
sequential Monte Carlo, https://arxiv.org/abs/1805.03924
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtemper import diagnostics
from torchtemper.annealing.step import begin, no_support_error, share_moved
from torchtemper.diagnostics.mass import MassCheck
from torchtemper.engine.context import RunContext
from torchtemper.engine.sampler import Row, one_start_each
from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Kernel
from torchtemper.kernels.crank_nicolson import CrankNicolson
from torchtemper.kernels.defaults import bind_kernel, walk_steps
from torchtemper.paths.base import Path
from torchtemper.paths.constrained import ContourPath
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.samplers.base import CheckedSampler
from torchtemper.samplers.nested.pilot import HEAVY, MOST_LEVELS, NestedPlan, plan_thresholds
from torchtemper.samplers.nested.shells import Shell, variances
from torchtemper.serialization.records import record
from torchtemper.stats.resampling import rejection_control, systematic
from torchtemper.stats.weights import effective_size, normalize, sum_by_group
from torchtemper.targets.base import Target
from torchtemper.utils import checks
from torchtemper.utils.precision import to_float64

_DEPTH, _DEPTH_A_DIMENSION = 10.0, 4.0  # nats, in which every axis shrinks fiftyfold or more
_MOST_DEPTH = 100.0  # or in many dimensions the pilot would far outlast the run
_PILOT_RANGE, _PILOT_A_DIMENSION = (256, 2048), 24  # particles, of which half must fit a covariance
_MOST_DENSE = 128  # continuous dimensions, up to which the default kernel fits a covariance
_SLIGHT_WEIGHT = 0.01  # of the mean weight, below which draws are thinned
_FEWEST_FAMILIES, _USUAL_FAMILIES = 8, 0.4  # in all, and of those that perfect mixing would leave


@record("nested")
@dataclass(frozen=True, eq=False)
class NestedState:
    """The live `particles` stand for the prior mass exp(`log_volume`), which at the end is none."""

    plan: NestedPlan
    particles: Particles
    ancestors: Tensor
    shells: list[Shell]
    log_volume: float = 0.0
    log_z: float = -math.inf


class NestedSampling(CheckedSampler[NestedState]):
    """Nested sampling: particles that climb the likelihood's contours, and not a ladder of β.

    Use it where tempering meets a first-order phase transition, as at a narrow spike on a broad
    slab. It needs no gradient. A pilot chooses thresholds that each keep half of the prior mass,
    and tunes the kernel at each. Both are then frozen, so the estimate of Z is unbiased, on
    plateaus of the likelihood too. Its standard error is about √(1.5 H / n), for a posterior that
    is H nats narrower than its prior.

    In the call, `n` is the number of live particles. Start points stand for independent draws from
    the prior. The result holds the dropped particles of every level. Its `history` has each level's
    `"threshold"` and the `"log_volume"` of the prior above it, and `"beta"` is the share of the
    levels that is done. `details["families"]` is as in `SMC`.

    Salomone and others, *Unbiased and consistent nested sampling via sequential Monte Carlo*,
    https://arxiv.org/abs/1805.03924

    Args:
        target: As in `Sampler`.
        kernel: The move under the prior cut off at a threshold. By default, Crank-Nicolson steps
            that are fitted to the particles; above 128 dimensions, the default of `Sampler`.
        moves: Kernel steps at each level. By default, as many as the pilot's particles needed to
            mix.
        depth: How far the pilot goes on after the mass seems complete, in nats of prior volume, in
            case a spike lies beyond. By default 10 + 4d, for d coordinates, up to 100. It ends
            sooner where the likelihood is flat.
        check_mass, compile, progress: As in `Sampler`.

    Example:
        >>> from torchtemper import Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -x**2)
        >>> result = NestedSampling(target)(1024, seed=0)
        >>> bool(abs(result.log_z + 0.5 * math.log(3)) < 4 * result.log_z_se)
        True
    """

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        moves: int | None = None,
        depth: float | None = None,
        check_mass: bool = True,
        compile: Compile = "auto",
        progress: bool = True,
    ) -> None:
        super().__init__(
            target,
            kernel=kernel,
            path=ContourPath(),
            check_mass=check_mass,
            compile=compile,
            progress=progress,
        )
        self.moves = None if moves is None else checks.whole("moves", moves)
        self.depth = None if depth is None else checks.positive("depth", depth)

    def _bind(self) -> tuple[Path, Kernel]:
        path, kernel = super()._bind()
        if self.kernel is None and 0 < (size := len(self.target.space.continuous)) <= _MOST_DENSE:
            kernel = bind_kernel(CrankNicolson(walk_steps(size)), path)
        return path, kernel

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> NestedState:
        one_start_each(n, start)
        dim = self.target.dim
        wanted = max(n // 4, min(n, _PILOT_A_DIMENSION * dim))
        size = max(_PILOT_RANGE[0], min(_PILOT_RANGE[1], wanted))
        context.reserve(n)
        population = begin(context, n, start)
        depth = self.depth or min(_MOST_DEPTH, _DEPTH + _DEPTH_A_DIMENSION * dim)
        plan = plan_thresholds(context, size, depth)
        context.reserve(n, n * len(plan.thresholds) // 2)
        return NestedState(plan, population.particles, population.ancestors, [])

    def _advance(self, context: RunContext, state: NestedState) -> tuple[NestedState, Row]:
        path, plan, level, n = context.path, state.plan, len(state.shells), len(state.particles)
        assert isinstance(path, ContourPath)
        last = level == len(plan.thresholds)
        threshold = state.particles.terms.new_full((), math.inf) if last else plan.thresholds[level]
        shell = Shell.below(threshold, state.particles, state.ancestors, state.log_volume)
        log_z = float(np.logaddexp(state.log_z, float(shell.log_weights.logsumexp(0))))
        state, left = (
            replace(state, shells=[*state.shells, shell], log_z=log_z),
            n - len(shell.dead),
        )
        row: Row = {"beta": 1.0, "threshold": threshold, "ess": left, "log_z": log_z}
        if not left:
            if log_z == -math.inf:
                raise no_support_error(path, n, 0.0)
            row |= {"log_volume": -math.inf, "acceptance": 1.0, "moved": 1.0, "moves": 0}
            return replace(state, log_volume=-math.inf), row

        path.thresholds, moves = threshold[None], self.moves or plan.moves[level]
        picks = systematic(~shell.dropped, n, context.generator)
        copies = path.shift(state.particles[picks], 1.0)[0]
        move = context.move(copies, plan.tunings[level], moves)
        state = replace(
            state,
            particles=move.particles,
            ancestors=state.ancestors[picks],
            log_volume=state.log_volume + math.log(left / n),
        )
        return state, row | {
            "beta": self._share_done(state),
            "log_volume": state.log_volume,
            "acceptance": move.acceptance.mean(),
            "moved": share_moved(path, copies, move.particles, torch.full_like(copies.beta, 1 / n)),
            "moves": moves,
        }

    def _check_mass(self, context: RunContext, state: NestedState, result: Result) -> MassCheck:
        if self.target.space.discrete:  # the independent pilot tempers
            path = GeometricPath().bind(self.target, inspected=context.path.gradient_support)
            path.stats, path.executor.ranks = context.path.stats, context.ranks
            context = replace(context, path=path)
        return super()._check_mass(context, state, result)

    def _share_done(self, state: NestedState) -> float:
        levels = len(state.plan.thresholds) + 1
        return 1.0 if state.log_volume == -math.inf else len(state.shells) / levels

    def _result(
        self, context: RunContext, state: NestedState, history: dict[str, list[float]]
    ) -> Result:
        shells, n, beta = state.shells, len(state.particles), self._share_done(state)
        if beta < 1:
            equal = to_float64(torch.zeros_like(state.particles.beta))
            return self._assemble(state.particles.z, equal, groups=state.ancestors, beta=beta)
        dead = concatenate([shell.dead for shell in shells])
        log_weights = torch.cat([shell.log_weights for shell in shells])
        ancestors = torch.cat([shell.ancestors[shell.dropped] for shell in shells])
        log_z, weights = log_weights.logsumexp(0), normalize(log_weights)
        by_family, if_mixed = variances(shells, log_z)
        families = sum_by_group(weights, ancestors).square().sum().reciprocal()
        kept, thinned = rejection_control(log_weights, _SLIGHT_WEIGHT, context.generator)
        result = self._assemble(
            dead.z[kept],
            thinned,
            log_z=log_z,
            log_z_se=torch.maximum(by_family, if_mixed).sqrt(),
            ess=effective_size(log_weights),
            groups=ancestors[kept],
            # A pilot that ran out of levels left mass above the last.
            beta=min(1.0, MOST_LEVELS / max(1, state.plan.needed)),
            details={"families": families},
        )
        # Even perfect mixing leaves only about 1 / variance families.
        if families < max(_FEWEST_FAMILIES, _USUAL_FAMILIES / (float(if_mixed) + 1 / n)):
            result.warnings += diagnostics.collapsed_ancestry(families, n)
        if len(shells) <= state.plan.heavy:
            result.warnings.append(
                "The run has missed mass: none of its particles passed a likelihood above which "
                "the pilot found more. Use a larger n or more moves."
            )
        result.warnings += _few_particles(history, result.ess, n)
        result.warnings += diagnostics.stuck_kernel(history["moved"], history["beta"])
        result.warnings += diagnostics.lost_precision(context.path, dead[kept], thinned)
        return result


def _few_particles(history: dict[str, list[float]], ess: Tensor, n: int) -> list[str]:
    """At the edge of a plateau a threshold can leave very few, and copying them hides that."""
    most = history["log_z"][-1] + math.log1p(-HEAVY)
    left = [k for k, log_z in zip(history["ess"], history["log_z"], strict=True) if log_z < most]
    fewest = min(left, default=n)
    return diagnostics.low_ess(ess.new_full((), fewest), n, fewest) or diagnostics.low_ess(ess, n)
