"""What the steps of one call to `sample` share."""

from dataclasses import replace
from typing import TypeVar

from torch import Generator, Tensor

from torchtemper.engine.context import RunContext
from torchtemper.engine.run_io import RunIO
from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Kernel
from torchtemper.kernels.crank_nicolson import CrankNicolson
from torchtemper.kernels.defaults import bind_kernel, walk_steps
from torchtemper.paths.base import Path
from torchtemper.paths.fitted import FittedPath, with_compiled_target
from torchtemper.paths.tempered import GeometricPath
from torchtemper.utils.budgets import parallel_width

P = TypeVar("P", bound=Path)

FEW_DIMENSIONS = 16
"""Up to here an optimum lies within its mode's bulk, optimisation can find every mode, and a fit
can be mended point by point. Beyond, a fit falls short by its dimensions, and not by its shape."""

LEAST_BUDGET = 10_000
"""Evaluations, below which no pilot can finish."""

_BUDGET_ELEMENTS = 6 * 10**10  # tensor elements: a minute or two of a CPU
_BUDGET_RANGE = (200_000, 20_000_000)  # evaluations: enough for a pilot; where overheads dominate
_CHEAP_WORK = 256  # elements a point, up to which a large batch costs little more than a small one
_CHEAP_PARTICLES, _USUAL_PARTICLES = 1024, 256
_FEWEST_PARTICLES = 32  # fewer cannot tune a kernel or tell the size of a step
_BATCH_WORK = 2**21  # elements in one evaluation of all the particles, which then stays in cache
_BATCH_COORDINATES = 2**15  # of all the particles, so that fitting a mass to them stays cheap
_EVALUATIONS_A_PARTICLE = 2000  # that the budget must leave: about a hundred levels of one move
_FRUGAL_PARTICLES, _FRUGAL_PARTICLES_A_DIMENSION = 128, 32  # enough to fit one covariance
_ANNEALING_SHARE = 0.35  # so that more than half of the budget remains for fitting and estimating
_LONG_RUN = 10**10  # tensor elements in a budget, which then takes longer than compiling does
_USUAL_EVALUATIONS = 150_000  # of a run that meets no difficulty
_LEAPFROG_RANGE = (8, 24)  # steps; a badly scaled level needs about one for each dimension


class SampleCall:
    """The target, the random stream, the budget and the account of what was done.

    A resumed call runs these steps again, and skips only what went through `RunContext.loop` or
    `RunContext.once`. So costly work belongs inside those, and `notes` outside.

    Attributes:
        path: The path from the prior, for batches of any size.
        start: The flat coordinates of the user's start points, if any.
        ess: The effective sample size to reach, if any.
        trajectory: The most leapfrog steps in a move while annealing.
        annealing_share: Of the budget left, the most for annealing from the prior.
        frugal: It is on its first try without gradients, with few particles and draws.
        as_released: It resumes a checkpoint that knows none of the later stages, and skips those.
        notes: Sentences for the result's summary.
    """

    def __init__(
        self,
        path: Path,
        generator: Generator,
        tolerance: float,
        budget: int | None,
        compile: Compile,
        run_io: RunIO,
        start: Tensor | None = None,
        ess: float | None = None,
    ) -> None:
        self.path, self.generator, self.tolerance = path, generator, tolerance
        self.target, self.start, self.ess = path.target, start, ess
        self.ranks = path.executor.ranks = run_io.ranks
        elements, (least, most) = _BUDGET_ELEMENTS * self._width, _BUDGET_RANGE
        self.budget = budget or max(least, min(most, elements // path.work))
        self.budget_is_given = budget is not None
        self.trajectory = max(_LEAPFROG_RANGE[0], min(_LEAPFROG_RANGE[1], self.target.dim))
        self.annealing_share, self.frugal = _ANNEALING_SHARE, False
        self.as_released = run_io.predates("evidence")
        self.notes: list[str] = []
        self._io, self._compile = run_io, compile
        if compile != "auto" or not self.gradient_free:  # a simulator is not called to find out
            path.executor.expect_many_sizes(compile, min(self.budget, _USUAL_EVALUATIONS))

    @property
    def size(self) -> int:
        """The number of particles or chains in the long loops."""
        work, width, dim = self.path.work, self._width, self.target.dim
        wanted = _CHEAP_PARTICLES if work <= _CHEAP_WORK or width > 1 else _USUAL_PARTICLES
        fitting = min(
            max(_FRUGAL_PARTICLES, _FRUGAL_PARTICLES_A_DIMENSION * dim) if self.frugal else wanted,
            wanted,
            _BATCH_WORK * width // work,
            _BATCH_COORDINATES * width // dim,
            self.budget // _EVALUATIONS_A_PARTICLE,
        )
        return 1 << (max(_FEWEST_PARTICLES, fitting).bit_length() - 1)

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

    def bind(self, path: P, compiled: bool = False) -> P:
        """`path` on the target, with its evaluations counted against the budget."""
        long_run, known = self.budget * self.path.work >= _LONG_RUN, self.path.gradient_support
        own = self.path.executor
        bound = path.bind(self.target, compiled and self._compile, own.compiler, long_run, known)
        bound.stats = self.path.stats
        bound.executor.follow(own, type(path) is GeometricPath and self.target is self.path.target)
        return bound

    def with_compiled_target(self, path: FittedPath) -> FittedPath:
        """The bound `path`, for work that would not repay compiling it."""
        return with_compiled_target(path, self.path)

    def context(self, path: Path, kernel: Kernel | None = None) -> RunContext:
        if kernel is None and self.frugal:
            kernel = CrankNicolson(walk_steps(self.target.dim))
        return self._io.context(path, bind_kernel(kernel, path), self.generator)

    def staged(self, context: RunContext, stage: str) -> RunContext:
        """`context`, with its progress and its loops under this name."""
        return replace(context, label=stage)

    @property
    def _width(self) -> int:
        return parallel_width(self.target.device)
