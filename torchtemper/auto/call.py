"""What the steps of one call to `sample` share."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Generator, Tensor

from torchtemper.auto.budget import USUAL, Preset, particle_count
from torchtemper.engine.context import RunContext
from torchtemper.engine.run_io import RunIO
from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Kernel
from torchtemper.kernels.crank_nicolson import CrankNicolson
from torchtemper.kernels.defaults import bind_kernel, walk_steps
from torchtemper.paths.base import Path
from torchtemper.paths.tempered import GeometricPath
from torchtemper.priors.centring import RecentredSpace
from torchtemper.priors.space import Space
from torchtemper.targets.base import Target
from torchtemper.targets.reparametrized import with_space

P = TypeVar("P", bound=Path)

_LONG_RUN = 10**10  # tensor elements in a budget, which then takes longer than compiling does
_USUAL_EVALUATIONS = 150_000  # of a run that meets no difficulty
_LEAPFROG_RANGE = (8, 24)  # steps; a badly scaled level needs about one for each dimension


@dataclass(frozen=True, eq=False)
class SampleCall:
    """The target, the random stream and the budget. All its copies count evaluations together.

    A resumed call runs its steps again, and skips only what went through `RunContext.loop` or
    `RunContext.once`. So costly work belongs inside those.

    Attributes:
        path: The path from the prior, for batches of any size.
        start: The user's start points, if any, in the model's own flat coordinates.
        ess: The effective sample size to reach, if any.
    """

    path: Path
    generator: Generator
    run_io: RunIO
    compile: Compile
    budget: int
    budget_is_given: bool = False
    tolerance: float = 0.05
    start: Tensor | None = None
    ess: float | None = None
    preset: Preset = USUAL

    def prepared(self) -> Self:
        """Itself, once the executor knows of the ranks and of the work to come."""
        executor = self.path.executor
        executor.ranks = self.run_io.ranks
        if self.compile != "auto" or not self.gradient_free:  # a simulator is not called to decide
            executor.expect_many_sizes(self.compile, min(self.budget, _USUAL_EVALUATIONS))
        return self

    @property
    def target(self) -> Target:
        return self.path.target

    @property
    def size(self) -> int:
        """The number of particles or chains in the long loops."""
        return particle_count(self.path, self.budget, self.preset)

    @property
    def trajectory(self) -> int:
        """The most leapfrog steps in a move while annealing."""
        return max(_LEAPFROG_RANGE[0], min(_LEAPFROG_RANGE[1], self.target.dim))

    @property
    def spent(self) -> int:
        return self.path.stats.evaluations

    @property
    def left(self) -> int:
        return self.budget - self.spent

    @property
    def smooth(self) -> bool:
        """The target has a gradient that can lead to its modes."""
        return self.path.gradient_support.is_smooth_on(self.target.space)

    @property
    def gradient_free(self) -> bool:
        """The target is continuous, and autograd cannot follow it, as with a simulator."""
        return bool(self.path.gradient_support.obstacle) and not self.target.space.discrete

    def starting_also_at(self, z: Tensor | None) -> Self:
        points = [each for each in (self.start, z) if each is not None]
        return replace(self, start=torch.cat(points)) if points else self

    def in_space(self, space: Space) -> Self:
        """The call in other coordinates of its target. The examples of NaN go over to them."""
        if space is self.target.space:
            return self
        stats = self.path.stats
        stats.examples = space.from_written(self.target.space.to_written(stats.examples))
        return replace(self, path=self._bound(GeometricPath(), with_space(self.target, space)))

    def bind(self, path: P, compiled: bool = False) -> P:
        """`path` on the target, with its evaluations counted against the budget."""
        return self._bound(path, self.target, compiled and self.compile)

    def context(
        self, path: Path | None = None, kernel: Kernel | None = None, stage: str | None = None
    ) -> RunContext:
        """By default on the path from the prior. `stage` names its progress and its loops."""
        path = path or self.path
        if kernel is None and self.preset.assumes_one_mode:
            kernel = CrankNicolson(walk_steps(self.target.dim))
        context = self.run_io.context(path, bind_kernel(kernel, path), self.generator)
        return replace(context, label=stage)

    def _bound(self, path: P, target: Target, compile: Compile = False) -> P:
        own, long_run = self.path.executor, self.budget * self.path.work >= _LONG_RUN
        plain, support = type(path) is GeometricPath, self.path.gradient_support
        recentred = all(type(each.space) is RecentredSpace for each in (target, self.target))
        work = self.path.work if plain and (target is self.target or recentred) else None
        bound = path.bind(target, compile, own.compiler, long_run, support, work)
        bound.stats = self.path.stats
        bound.executor.follow(own, plain and target is self.target)
        return bound
