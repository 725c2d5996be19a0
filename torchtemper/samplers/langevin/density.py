"""The log density that the chains follow, on all the data, some of it, or a minibatch."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchtemper.compilation.compiler import Compiler
from torchtemper.engine.context import RunContext
from torchtemper.evaluation.evaluator import Compile
from torchtemper.evaluation.row_gradient import Gradient, RowGradient, points_at_once
from torchtemper.nn.module import ModulePosterior
from torchtemper.paths.tempered import GeometricPath
from torchtemper.priors.space import Space
from torchtemper.samplers.langevin.plan import EnsemblePlan
from torchtemper.samplers.langevin.rows import RowSplit
from torchtemper.stats.circular import wrapped
from torchtemper.targets.base import Rows, Target
from torchtemper.targets.inspection import GradientSupport
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.precision import to_device

LEAST_DIMENSIONS = 2
"""A direction in one dimension cannot turn, so a lone coordinate gets a normal companion."""


@dataclass(eq=False)
class Density:
    """The log density of a step, and its gradient.

    Attributes:
        on: Gives it for any `rows` of the same shapes. These are empty unless they are a minibatch.
        name: Densities of one name have the same `on`. It is None if they read data at each call.
    """

    on: Callable[[Rows], Gradient]
    name: Hashable
    rows: Rows = ()

    def __post_init__(self) -> None:
        self._gradient = self.on(self.rows)

    def __call__(self, z: Tensor) -> Sequence[Tensor]:
        return self._gradient(z)


class EnsemblePath(GeometricPath):
    """The usual path, which streams a module's data and compiles for a few chains."""

    def bind(
        self,
        target: Target,
        compile: Compile = False,
        compiler: Compiler | None = None,
        long_run: bool = False,
        inspected: GradientSupport | None = None,
        work: int | None = None,
    ) -> Self:
        if not isinstance(target, ModulePosterior):
            return super().bind(target, compile, compiler, long_run, inspected, work)
        path = super().bind(target.streamed(), False, compiler)
        path.executor.compile_functions = compile
        return path


def densities(
    context: RunContext, plan: EnsemblePlan, like: Tensor, held_out: int
) -> Iterator[Density]:
    """The log density for each step in turn, of chains such as `like`, without `held_out` rows."""
    path, target = context.path, context.path.target
    if not isinstance(target, ModulePosterior):
        name = "path" if path.executor.evaluates_whole(len(like)) else None
        yield from itertools.repeat(
            Density(lambda _: _padded(_of_path(context), target.space), name)
        )
        return
    split, batch_size = RowSplit(target.n_rows, held_out), plan.batch_size
    calls = plan.calls * math.ceil((batch_size or split.training) / target.row_chunk_size)
    row_gradient = RowGradient(target, path.executor, like[:, : target.dim], calls)
    is_fresh = batch_size is not None and target.is_random

    def whole(gradient: Gradient) -> Gradient:
        return _padded(_counted(context, gradient), target.space)

    def on_rows(first: int, count: int) -> Density:
        parts = math.ceil(count / target.row_chunk_size)
        size, weight = math.ceil(count / parts), split.training / count

        def part(start: int) -> Rows:
            numbers = split.training_rows(first + start, min(size, count - start))
            (rows,) = target.minibatches([numbers]) if is_fresh else [target.take(numbers)]
            return rows

        def of_rows(rows: Rows) -> Gradient:
            return row_gradient.on(rows, weight, len(rows[0]) / count)

        def summed(z: Tensor) -> Sequence[Tensor]:  # only one part is in memory at a time
            value, gradient = of_rows(part(0))(z)
            for start in range(size, count, size):
                more, further = of_rows(part(start))(z)
                value, gradient = value + more, gradient + further
            return value, gradient

        if parts > 1:
            return Density(lambda _: whole(summed), None)
        if batch_size is not None:
            return Density(lambda rows: whole(of_rows(rows)), (held_out, count), part(0))
        gradient = whole(of_rows(part(0)))
        return Density(lambda _: gradient, (held_out, count))

    if batch_size is None:
        yield from itertools.repeat(on_rows(0, split.training))
    while batch_size is not None:
        # Within an epoch no row comes twice, so the batches' errors largely cancel.
        device = context.generator.device
        offset = int(torch.randint(split.training, (), generator=context.generator, device=device))
        for first in range(offset, offset + split.training, batch_size):
            yield on_rows(first, batch_size)


def row_scores(context: RunContext, z: Tensor, numbers: Tensor) -> Tensor:
    """The log likelihoods `[n, rows]` of a module's rows with these `numbers`, uncounted."""
    target = context.path.target
    assert isinstance(target, ModulePosterior)

    def of_rows(rows: Rows) -> Tensor:
        chunks = z[:, : target.dim].split(points_at_once(target, len(rows[0])))
        return torch.cat([target.row_log_likelihoods(chunk, *rows) for chunk in chunks])

    scores = [of_rows(target.take(part)) for part in numbers.split(target.row_chunk_size)]
    return torch.cat(scores, 1).nan_to_num(-math.inf, -math.inf, -math.inf)


def _of_path(context: RunContext) -> Gradient:
    def gradient(z: Tensor) -> Sequence[Tensor]:
        particles = context.path.evaluate_at_fixed_beta(z, z.new_ones(len(z)))
        assert particles.gradient is not None
        return to_device(particles.log_density, z.device, z.dtype), particles.gradient

    return gradient


def _counted(context: RunContext, fn: Gradient) -> Gradient:
    def gradient(z: Tensor) -> Sequence[Tensor]:
        pulse()
        value, slope = fn(z)
        context.path.stats.add(z, value, may_look=value.is_cpu)
        return value, slope.nan_to_num(0.0, 0.0, 0.0)

    return gradient


def _padded(fn: Gradient, space: Space) -> Gradient:
    """The chains' own angles never wrap, as `fn` sees them wrapped."""
    dim = space.dim
    if space.angles is not None:
        fn = partial(lambda own, z: own(wrapped(z, space.angles)), fn)

    def gradient(z: Tensor) -> Sequence[Tensor]:
        (value, slope), companion = fn(z[:, :dim]), z[:, dim:]
        return value - companion.square().sum(1) / 2, torch.cat([slope, -companion], 1)

    return fn if dim >= LEAST_DIMENSIONS else gradient
