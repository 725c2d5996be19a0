"""Compile a piece of a kernel's step, with the evaluations inside it, as one graph."""

import copy
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor

from torchtemper.paths.tally import ParticleTally, Tally
from torchtemper.runtime.flattening import flatten, outside_dicts, rebuild
from torchtemper.runtime.lanes.toolchain import WIDTH
from torchtemper.targets.base import Target

if TYPE_CHECKING:
    from torchtemper.paths.base import Path

Piece = Callable[..., Any]
"""`piece(path, *arguments, generator)`: tensor operations alone, with no state of its own."""

_LANES_DIM = 2048
_LANES_WORK = 2**20  # tensor elements a particle


class Fused:
    """One piece, compiled for arguments of one outline. `graph` is None if that failed."""

    def __init__(self, path: "Path", piece: Piece, outline: Hashable, inputs: list[Tensor]) -> None:
        self.piece, self.outline, self.eager = piece, outline, path._with_compiling(False)
        self.evaluations = 0
        tallied = [*inputs, path.tally.faults, path.tally.examples]
        self.graph = path._evaluator.compiler.attempt(self._flat, tallied)

    def __call__(
        self, tally: Tally, inputs: list[Tensor], generator: Generator | None, times: int
    ) -> Any:
        assert self.graph is not None
        for _ in range(times):
            known = [*inputs, tally.faults, tally.examples]
            known += self.graph(generator, *known)
            *outputs, tally.faults, tally.examples = [known[place] for place in self.places]
            inputs[: len(outputs)] = outputs
        tally.evaluations += times * self.evaluations
        return rebuild(self.returned, iter(outputs))

    def _flat(self, generator: Generator | None, *inputs: Tensor) -> list[Tensor]:
        """The piece's new tensors. `places` finds each output among the inputs and these."""
        path, outputs = copy.copy(self.eager), list[Tensor]()
        path.tally = tally = Tally(inputs[-2], inputs[-1])
        arguments = rebuild(self.outline, iter(inputs))
        self.returned = flatten(self.piece(path, *arguments, generator), outputs)
        outputs += [tally.faults, tally.examples]
        known = {id(tensor): tensor for tensor in (*inputs, *outputs)}
        self.places = [list(known).index(id(tensor)) for tensor in outputs]
        self.evaluations = tally.evaluations
        # Inductor drops these copies, but would rebuild a view at every call.
        new = list(known.values())[len(inputs) :]
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in new]


class InLanes:
    """One piece, compiled as the work of a single particle. `graph` is None if that failed."""

    def __init__(
        self, path: "Path", piece: Piece, outline: Hashable, inputs: list[Tensor], repeats: bool
    ) -> None:
        self.piece, self.outline, self.eager = piece, outline, path._with_compiling(False)
        self.n, own, space = len(inputs[0]), outside_dicts(outline), path.target.space
        self.clean = [space.like.new_zeros(self.n, width) for width in (2, space.dim)]
        self.graph = None
        # Only a tuning is shared. One that has n rows may be each particle's own, or may not.
        if own == [tensor.shape[:1] == (self.n,) for tensor in inputs]:
            self.graph = path._evaluator.compiler.attempt_in_lanes(
                self._flat, [*self.clean, *inputs], [True, True, *own], repeats
            )

    def __call__(
        self, tally: Tally, inputs: list[Tensor], generator: Generator | None, times: int
    ) -> Any:
        assert self.graph is not None
        faults, examples, *outputs = self.graph(generator, self.n, times, [*self.clean, *inputs])
        if self.evaluations:
            tally.take_in(faults, examples)
            tally.evaluations += times * self.n * self.evaluations
        return rebuild(self.returned, iter(outputs))

    def _flat(self, generator: Generator | None, *inputs: Tensor) -> list[Tensor]:
        path, outputs = copy.copy(self.eager), list[Tensor]()
        path.tally = tally = ParticleTally(inputs[0], inputs[1])
        arguments = rebuild(self.outline, iter(inputs[2:]))
        self.returned = flatten(self.piece(path, *arguments, generator), outputs)
        self.evaluations = tally.evaluations // len(inputs[0])
        return [tally.faults, tally.examples, *outputs]


class Fuser:
    """The compiled pieces of one bound path."""

    def __init__(self) -> None:
        self.pieces: dict[Hashable, Fused | InLanes] = {}

    def run(
        self,
        path: "Path",
        piece: Piece,
        arguments: tuple[Any, ...],
        generator: Generator | None,
        times: int | None,
        in_lanes: bool,
    ) -> Any:
        """What the compiled piece returns, or None if it cannot be compiled this way."""
        inputs: list[Tensor] = []
        outline = flatten(arguments, inputs)
        inputs = [tensor.contiguous() for tensor in inputs]
        fused = self.pieces.get(key := (piece, outline, in_lanes, times is None))
        if fused is None:
            fused = self.pieces[key] = (
                InLanes(path, piece, outline, inputs, times is not None)
                if in_lanes
                else Fused(path, piece, outline, inputs)
            )
        return None if fused.graph is None else fused(path.tally, inputs, generator, times or 1)


def suits_lanes(target: Target, n: int, work: int) -> bool:
    """Whether a particle is small enough, and every thread would get a vector of them."""
    small = target.dim <= _LANES_DIM and work <= _LANES_WORK
    plain = target.device.type == "cpu" and target.dtype == torch.float32
    return small and plain and n >= WIDTH * torch.get_num_threads()


def repeat(
    path: "Path", piece: Piece, arguments: tuple[Any, ...], generator: Generator | None, times: int
) -> Any:
    """Call `piece` so many times, each time with its last result as its first argument."""
    state, *fixed = arguments
    for _ in range(times):
        state = piece(path, state, *fixed, generator)
    return state
