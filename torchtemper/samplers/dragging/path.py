"""The path of the fast variables between two values of the slow ones (Neal 2005, section 5.3)."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchtemper.compilation.compiler import Compiler
from torchtemper.evaluation.evaluator import Compile, Evaluator
from torchtemper.evaluation.executor import Executor
from torchtemper.evaluation.stats import EvaluationStats
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.targets.base import Target
from torchtemper.targets.fast_slow import Cache, FastSlowDensity
from torchtemper.targets.inspection import (
    GradientSupport,
    check_function,
    gradient_support_of,
    probe_points,
)

End = tuple[Tensor, Cache]
"""`[n, dim]` coordinates, of which only the slow columns count, and their cache."""


class DraggingPath(Path):
    """p_β(x) = p(x, y₀)^(1 - β) p(x, y₁)^β, where each particle has its own y₀ and y₁.

    With one end it is p(x, y₀) at every β. It never calls the slow function.
    """

    depends_on_chains = True
    target: FastSlowDensity
    ends: list[End]

    def between(self, *ends: End) -> Self:
        """A copy with these ends, which adds to the same counts."""
        path = copy.copy(self)
        path.ends = list(ends)
        path.executor = _undivided(path, len(ends[0][0]))
        return path

    def terms(self, z: Tensor, beta: Tensor, *rows: Tensor) -> Sequence[Tensor]:
        return [self.target.log_density(self.with_slow(z, y), cache) for y, cache in self.ends]

    def coefficients(self, beta: Tensor) -> Sequence[Tensor]:
        return (1 - beta, beta) if len(self.ends) == 2 else (torch.ones_like(beta),)

    def evaluate(self, z: Tensor, beta: Tensor | float, gradient: bool = False) -> Particles:
        """The counts watch the last term, so they must see the last end's slow columns."""
        return replace(super().evaluate(self.with_slow(z, self.ends[-1][0]), beta, gradient), z=z)

    def with_slow(self, z: Tensor, other: Tensor) -> Tensor:
        """`z` with the slow columns of `other`."""
        return torch.where(self._is_slow, other, z)

    def bind(
        self,
        target: Target,
        compile: Compile = False,
        compiler: Compiler | None = None,
        long_run: bool = False,
        inspected: GradientSupport | None = None,
        work: int | None = None,
    ) -> Self:
        assert isinstance(target, FastSlowDensity)
        path, space = copy.copy(self), target.space
        path.target, path.stats = target, EvaluationStats.empty(space)
        path.executor = _undivided(path, 1)
        flags = [column in target.slow_columns for column in range(space.dim)]
        path._is_slow = torch.tensor(flags, device=target.device)
        check_function("slow or fast", lambda z: target.terms(z).log_likelihood, space)
        probe = probe_points(space)[0]
        points, other = space.points(probe), space.points(path.with_slow(probe.flip(0), probe))
        for name in target.slow_names:
            if not torch.equal(points[name], other[name]):
                raise ValueError(f"The support of the slow {name!r} depends on a fast variable.")
        cache = target.cache_of(points)

        def fast(z: Tensor) -> Tensor:
            return target.fast(space.points(path.with_slow(z, probe)), cache)

        path.gradient_support = gradient_support_of(target.role, fast, space)
        return path

    _is_slow: Tensor


def _undivided(path: Path, n: int) -> Executor:
    """Rows are tied to their caches, so a batch of `n` is never cut into chunks or compiled."""
    return Executor(Evaluator(path.terms, [()], 1, n), path.target, stateless=False)
