"""Record the kernels that a function launches as one CUDA graph, and replay it.

A replay runs no Python, and reads and writes the addresses that it was recorded with. So a call
copies its inputs to those, draws its random numbers there, and copies the outputs away.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Generator, Tensor

from torchtemper.compilation.agreement import check_agreement
from torchtemper.compilation.real_tracing import reveals_values
from torchtemper.compilation.tracing import RandomFunction
from torchtemper.utils import torch_internals as internals
from torchtemper.utils.global_state_lock import restoring
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import without_collecting

_aten = torch.ops.aten
_DRAWS = {_aten.rand: Tensor.uniform_, _aten.randn: Tensor.normal_}
_SEED = 0x5EED_0F_7E57  # of the trial's generator, by which its draws are told from a model's own
_MODE = "thread_local"  # other threads, such as a loader's, may use CUDA during a capture
# These may read a status on the host. Triangular solves and norms do not.
_SOLVERS = re.compile(r"_?(linalg_(?!solve_triangular|vector_norm)|cholesky|geqrf|lu_)")


def can_capture(device: torch.device) -> bool:
    return hasattr(torch.get_device_module(device.type), "CUDAGraph")


class Recorder:
    """Captures on one device. Its graphs share their working memory, as they run one at a time."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._cuda = device, torch.get_device_module(device.type)
        self._stream = self._cuda.Stream(device)
        self._first: Any = None

    def capture(self, fn: RandomFunction, inputs: Sequence[Tensor]) -> "Replay":
        """`fn`, which must have run before, for inputs like these.

        A capture that fails halfway can leave CUDA unusable, so two trial runs come first.

        Raises:
            RuntimeError: If it cannot be captured, or its replay gives other values.
        """
        with seeded(0, 0, self._device), self._cuda.device(self._device):
            with _Trial(self._device) as trial:
                expected = [output.clone() for output in fn(self._generator(), *inputs)]
            if trial.obstacles:
                raise NotImplementedError(trial.obstacles[0])
            buffers = [tensor.clone(memory_format=torch.contiguous_format) for tensor in inputs]
            generator = self._generator()

            def run() -> Sequence[Tensor]:
                with _Drawn(trial.noise):
                    return fn(generator, *buffers)

            graph = self._cuda.CUDAGraph()
            pool = None if self._first is None else self._first.pool()
            with self._on_own_stream():
                with self._refusing_waits():  # this also gives the stream its cuBLAS workspace
                    run()
                # Freeing an older graph would end the capture.
                with without_collecting(), self._cuda.graph(graph, pool, self._stream, _MODE):
                    outputs = run()
            self._first = self._first or graph
            replay = Replay(fn, graph, buffers, trial.noise, outputs)
            check_agreement(replay(self._generator(), *inputs), expected)
        return replay

    def _generator(self) -> Generator:
        return Generator(self._device).manual_seed(_SEED)

    @contextmanager
    def _on_own_stream(self) -> Iterator[None]:
        self._cuda.synchronize()
        try:
            with self._cuda.stream(self._stream):
                yield
        finally:
            self._cuda.synchronize()

    @contextmanager
    def _refusing_waits(self) -> Iterator[None]:
        """For those inside a kernel's own code. The mode "error" would raise in other threads."""
        with (
            restoring(self._cuda.get_sync_debug_mode, self._cuda.set_sync_debug_mode),
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            self._cuda.set_sync_debug_mode("warn")
            yield
        if any("called a synchronizing" in str(warning.message) for warning in caught):
            raise NotImplementedError("one of its kernels waits for the device")


class Replay:
    """A captured function. What it returns belongs to the caller."""

    def __init__(
        self,
        fn: RandomFunction,
        graph: Any,
        inputs: list[Tensor],
        noise: list[tuple[Any, Tensor]],
        outputs: Sequence[Tensor],
    ) -> None:
        self._fn = fn  # it holds the data that the graph reads
        self._graph, self._inputs, self._noise, self._outputs = graph, inputs, noise, outputs

    @property
    def nbytes(self) -> int:
        """Of the tensors that it holds for itself."""
        held = (*self._inputs, *self._outputs, *(buffer for _, buffer in self._noise))
        return sum(tensor.numel() * tensor.element_size() for tensor in held)

    def __call__(self, generator: Generator | None, *inputs: Tensor) -> list[Tensor]:
        _copy(self._inputs, inputs)
        for draw, buffer in self._noise:
            draw(buffer, generator=generator)
        self._graph.replay()
        copies = [torch.empty_like(output) for output in self._outputs]
        _copy(copies, self._outputs)
        return copies


class _Trial(internals.DispatchMode):
    """Notes the draws of a call, with a buffer for each, and what a graph could not repeat."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.noise: list[tuple[Any, Tensor]] = []
        self.obstacles: list[str] = []
        self._device = device

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        made = func(*args, **(kwargs := kwargs or {}))
        tensors = [t for t in internals.pytree.tree_leaves((args, made)) if isinstance(t, Tensor)]
        hosted = [tensor for tensor in tensors if tensor.device != self._device]
        ours = kwargs.get("generator") is not None and kwargs["generator"].initial_seed() == _SEED
        if ours and func.overloadpacket in _DRAWS:
            self.noise.append((_DRAWS[func.overloadpacket], made.clone()))
        elif torch.Tag.nondeterministic_seeded in func.tags and "attention" not in str(func):
            self.obstacles.append(f"{func} draws random numbers")
        elif len(hosted) < len(tensors) and _waits(func, args, hosted):
            self.obstacles.append(f"{func} waits for the device")
        return made


class _Drawn(internals.DispatchMode):
    """Answers each draw with its buffer. During a capture, a generator cannot even be read."""

    def __init__(self, noise: list[tuple[Any, Tensor]]) -> None:
        super().__init__()
        self._noise = iter(noise)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func.overloadpacket in _DRAWS:
            return next(self._noise)[1]
        return func(*args, **(kwargs or {}))


def _waits(func: Any, args: tuple[Any, ...], hosted: list[Tensor]) -> bool:
    """Arithmetic takes a host's scalar by value, with no copy."""
    by_value = torch.Tag.pointwise in func.tags and not any(tensor.ndim for tensor in hosted)
    uploads = func is _aten.lift_fresh.default or (bool(hosted) and not by_value)
    return uploads or bool(_SOLVERS.match(func.__name__)) or reveals_values(func, args)


def _copy(into: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one launch for each dtype."""
    for dtype in {tensor.dtype for tensor in into}:
        internals.foreach_copy_(
            *([t for t in each if t.dtype == dtype] for each in (into, sources))
        )
