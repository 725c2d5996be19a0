"""The path from the reference to the target, and the weight of a step along it."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchtemper.compilation.compiler import Compiler
from torchtemper.evaluation.evaluator import Compile, Evaluator, chunk_for
from torchtemper.evaluation.executor import Executor, with_compiling
from torchtemper.evaluation.stats import EvaluationStats
from torchtemper.paths.particles import Particles
from torchtemper.targets.base import Rows, Target
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.targets.inspection import (
    GradientSupport,
    inspect_target,
    probe_points,
    work_per_point,
)
from torchtemper.targets.survey import log_target
from torchtemper.utils.precision import to_float64


class Path(ABC):
    """The base of all paths: densities p_β that lead from the reference (β = 0) to the target (1).

    The log density is a sum of terms, each times a coefficient that depends on β. By default the
    terms are the log prior and the log likelihood, and a subclass supplies only `coefficients`. The
    terms are kept with each point, so a change of β costs no evaluation. For densities of any other
    form, use `CustomPath`.

    Example:
        >>> class Squared(Path):
        ...     def coefficients(self, beta):
        ...         return torch.ones_like(beta), beta**2
    """

    cached = True
    """The terms do not depend on β, so changing β needs no new evaluation."""

    nested = False
    """No level has mass where the one before it has none, so runs need not watch for that."""

    depends_on_chains = False
    """Its densities change with the state of the chains, so a checkpoint cannot compare them."""
    known_to_user = True
    """The user chose its densities, and so can write a Gibbs update that keeps them invariant."""
    starts_normalized = False
    """p₀ is known to be the very density that `draw` samples."""
    _ends_at_target = False  # p₁ is known to be the target, so `bind` need not check it
    _stateless = True  # nothing that `_temper` reads changes during a run, so it can be compiled
    _inspected: GradientSupport | None = None

    target: Target
    stats: EvaluationStats
    gradient_support: GradientSupport
    executor: Executor

    @abstractmethod
    def coefficients(self, beta: Tensor) -> Sequence[Tensor]:
        """The multipliers of the terms: by default, the powers of the prior and the likelihood.

        Args:
            beta: Each particle's β, as a tensor `[n]`.

        Returns:
            A tensor `[n]` for each term. At β = 1 they must give the target, which is checked.
        """

    def terms(self, z: Tensor, beta: Tensor, *rows: Tensor) -> Sequence[Tensor]:
        """`[n]` terms, the likelihood last. Pass `rows`, a chunk of the data, on to the target."""
        return self.target.terms(z, *rows)[:2]

    def evaluate(self, z: Tensor, beta: Tensor | float, gradient: bool = False) -> Particles:
        """Evaluate the density at new points, as a kernel does for its proposals.

        It works on the path that a sampler hands to a kernel, which knows its target.

        Args:
            z: `[n, dim]` flat coordinates.
            beta: One β for all the points, or a tensor `[n]`.
            gradient: Compute the gradient of the log density too.

        Returns:
            `Particles` at those points. Where a term is NaN, the density is zero.
        """
        arguments = (z, self._each(beta, z), gradient)
        return self.executor.run(self, Path._evaluate, arguments, evaluates=True)

    def evaluate_at_fixed_beta(self, z: Tensor, beta: Tensor) -> Particles:
        """Particles with a gradient that took one backward pass, and that cannot change β."""
        if len(self.executor.evaluator.row_chunks) > 1:
            return self.evaluate(z, beta, gradient=True)
        terms, gradient = self._execute(z, beta, True, self.stacked_coefficients(beta))
        return replace(self._finish(z, beta, [terms], None), gradient=gradient.squeeze(1))

    def evaluate_on_trajectory(self, z: Tensor, beta: Tensor, multipliers: Tensor) -> Particles:
        """The same, given the `stacked_coefficients`, and without noting any NaN or +inf.

        A trajectory stops at such a point, and its end is evaluated in full.
        """
        whole = len(self.executor.evaluator.row_chunks) == 1
        terms, gradients = self._execute(z, beta, True, multipliers if whole else None)
        self.stats.evaluations += len(z)
        terms = terms.nan_to_num(-math.inf, -math.inf, -math.inf)
        if not whole:
            return self._temper(z, beta, terms, gradients, multipliers)
        here = self._temper(z, beta, terms, None, multipliers)
        return replace(here, gradient=gradients.squeeze(1))

    def with_gradient(self, particles: Particles) -> Particles:
        """The same particles, evaluated again if they lack their gradient."""
        if particles.gradient is not None:
            return particles
        return self.evaluate(particles.z, particles.beta, gradient=True)

    def increment(self, particles: Particles, beta: Tensor | float) -> Tensor:
        """log p_β(z) - log p_(own β)(z) in float64; -inf for a particle of zero density."""
        beta = self._each(beta, particles.z)
        return self._log_ratio(
            particles, beta, None if self.cached else self.evaluate(particles.z, beta)
        )

    def shift(self, particles: Particles, beta: Tensor | float) -> tuple[Particles, Tensor]:
        """The same points at `beta`, and the `increment` of that step."""
        beta = self._each(beta, particles.z)
        if self.cached:
            moved = self._temper(particles.z, beta, particles.terms, particles.term_gradients)
            return moved, self._log_ratio(particles, beta, None)
        moved = self.evaluate(particles.z, beta, particles.gradient is not None)
        return moved, self._log_ratio(particles, beta, moved)

    def draw(self, n: int) -> Tensor:
        """Coordinates of `n` draws from the reference, by the global generator."""
        return self.target.space.draw(n)

    def to_target(self, z: Tensor) -> Tensor:
        """The target's own flat coordinates of particles at `z`. It may use the global generator.

        They differ only on a path that works in other coordinates, as that of `fit_path` can.
        """
        return z

    def from_target(self, z: Tensor) -> Tensor:
        """The path's coordinates of the target's own."""
        return z

    def start(self, z: Tensor, gradient: bool = False) -> tuple[Particles, Tensor]:
        """Draws from the reference as particles at β = 0, and their log weights."""
        # This is done once, or for a few fresh draws, so a graph for it would never be repaid.
        particles = with_compiling(self, False).evaluate(z, 0.0, gradient)
        log_density = to_float64(particles.log_density)
        if self.starts_normalized:
            return particles, torch.zeros_like(log_density).masked_fill(
                log_density.isinf(), -math.inf
            )
        log_weights = log_density - to_float64(self.target.space.locate(z).log_prior)
        return particles, log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)

    def bind(
        self,
        target: Target,
        compile: Compile = False,
        compiler: Compiler | None = None,
        long_run: bool = False,
        inspected: GradientSupport | None = None,
        work: int | None = None,
    ) -> Self:
        """A copy that runs on `target`, which is first tried on a few draws.

        `long_run` tells `compile="auto"` that the path will see very many batches. `inspected` is
        what such a trial has already found, and `work` what a path of the same terms has.
        """
        if isinstance(target, PosteriorBatch):
            raise TypeError(
                "A PosteriorBatch is run whole, by sample, AIS, SMC or bridged. For anything else, "
                "take one of its problems, as targets[i]."
            )
        path = copy.copy(self)
        path._inspected = inspected
        path.target, path.stats = target, EvaluationStats.empty(target.space)
        path.gradient_support = path._inspect()
        chunks = path.row_chunks()
        work = work // len(chunks) if work else target.work_per_point()
        work = work or work_per_point(
            lambda z: path.terms(z, z.new_ones(len(z)), *chunks[0]),
            target.space,
            target.points_at_once,
        )
        chunk = target.chunk_size or chunk_for(work, target.device)
        path.executor = Executor(
            Evaluator(path.terms, chunks, work, chunk),
            target,
            compile,
            compiler,
            long_run=long_run,
            stateless=path._stateless,
            bookkeeping=compile is True and path.cached,
        )
        if not path._ends_at_target:
            path._check_end()
        return path

    @property
    def work(self) -> int:
        """Tensor elements computed in evaluating one point."""
        return self.executor.evaluator.work

    def _execute(
        self, z: Tensor, beta: Tensor, gradient: bool, multipliers: Tensor | None = None
    ) -> Sequence[Tensor]:
        return self.executor.evaluate(z, beta, gradient, multipliers, self.stats.evaluations)

    def _evaluate(self, z: Tensor, beta: Tensor, gradient: bool, _: None) -> Particles:
        values = tuple(self._execute(z, beta, gradient))
        return self.executor.run(self, Path._finish, (z, beta, values))

    def _finish(self, z: Tensor, beta: Tensor, values: Sequence[Tensor], _: None) -> Particles:
        terms, *gradients = values
        self.stats.add(z, terms[:, -1], self.executor.may_look)
        return self._temper(z, beta, terms.nan_to_num(-math.inf, -math.inf, -math.inf), *gradients)

    def _inspect(self) -> GradientSupport:
        return self._inspected or inspect_target(self.target)

    def row_chunks(self) -> Sequence[Rows]:
        """The parts of the data that `terms` is called on in turn."""
        return self.target.row_chunks()

    def _check_end(self) -> None:
        z = probe_points(self.target.space)[1]
        wanted = to_float64(log_target(self.target, z))
        beta = z.new_ones(len(z))
        terms = self.executor.evaluator(z, beta, False, None)[0]
        terms = terms.nan_to_num(-math.inf, neginf=-math.inf)
        seen = to_float64(_combine(self.stacked_coefficients(beta), terms))
        known = wanted.isfinite()
        if (~torch.isclose(seen, wanted, 1e-3, 1e-3) & known).sum() > known.sum() / 5:
            raise ValueError(
                "At beta = 1 a path must be the target, constants included, but "
                f"{type(self).__name__} gives {seen[known][0]:.6g} where the target gives "
                f"{wanted[known][0]:.6g}."
            )

    def stacked_coefficients(self, beta: Tensor) -> Tensor:
        """The `[n, k]` multipliers of the terms."""
        return torch.stack(tuple(self.coefficients(beta)), 1)

    def _temper(
        self,
        z: Tensor,
        beta: Tensor,
        terms: Tensor,
        gradients: Tensor | None = None,
        multipliers: Tensor | None = None,
    ) -> Particles:
        multipliers = self.stacked_coefficients(beta) if multipliers is None else multipliers
        gradient = None
        if gradients is not None:
            gradient = gradients[:, 0] * multipliers[:, :1]
            for k in range(1, terms.shape[1]):
                gradient.addcmul_(gradients[:, k], multipliers[:, k : k + 1])
        return Particles(z, beta, _combine(multipliers, terms), terms, gradient, gradients)

    def _log_ratio(self, particles: Particles, beta: Tensor, evaluated: Particles | None) -> Tensor:
        if evaluated is None:  # differencing the multipliers keeps a tiny step exact
            change = self.stacked_coefficients(to_float64(beta)) - self.stacked_coefficients(
                to_float64(particles.beta)
            )
            ratio = _combine(change, to_float64(particles.terms))
        else:
            ratio = to_float64(evaluated.log_density) - to_float64(particles.log_density)
        return torch.where(to_float64(particles.log_density) > -math.inf, ratio, -math.inf)

    @staticmethod
    def _each(beta: Tensor | float, z: Tensor) -> Tensor:
        return (
            beta.to(z).expand(len(z)) if isinstance(beta, Tensor) else z.new_full((len(z),), beta)
        )


def _combine(multipliers: Tensor, terms: Tensor) -> Tensor:
    """Σ c × term with 0 × inf = 0. A term of -inf with any other multiplier gives -inf."""
    return (multipliers * terms).nan_to_num(0.0, -math.inf, -math.inf).sum(1)
