"""Compile traced functions, by Inductor or to SIMD code, and check them against eager mode."""

import functools
import logging
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from torchtemper.compilation.agreement import check_agreement
from torchtemper.compilation.graph_cache import CachedGraph, store
from torchtemper.compilation.obstacles import attempt, raise_if_own
from torchtemper.compilation.signature import Signature, signed
from torchtemper.compilation.simd.functions import RowSum, SimdFunction
from torchtemper.compilation.simd.toolchain import ToolchainError
from torchtemper.compilation.tracing import RandomFunction, TensorFunction, Trace, trace
from torchtemper.utils.checks import TemperWarning
from torchtemper.utils.heartbeat import muted, with_pulses
from torchtemper.utils.scopes import without_collecting
from torchtemper.utils.torch_internals import aten_operation, inductor

T = TypeVar("T")

_OPTIONS = {
    "cpp.use_decompose_tanh": True,
    "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-add, not fast math
    # Computing a narrow layer again costs less than writing it to memory and reading it back.
    "realize_reads_threshold": 24,
    "realize_acc_reads_threshold": 24,
    "unroll_reductions_threshold": 4,  # a longer sum, once unrolled, is not vectorised
    "cpp.min_chunk_size": 4096,  # a thread that gets less costs more than it saves
    "size_asserts": False,
}
_log = logging.getLogger("torchtemper")
_graphs: OrderedDict[Hashable, TensorFunction] = OrderedDict()
_cache: OrderedDict[Hashable, Any] = OrderedDict()


class Compiler:
    """Compiles functions for one sampler, and says once why if it has to stay eager.

    A compiled function takes contiguous tensors of the shapes it was made for, and checks nothing.
    """

    def __init__(self) -> None:
        self.failure: str | None = None
        self._toolchain_fault: str | None = None
        self._warned = False

    def __call__(self, fn: TensorFunction, inputs: Sequence[Tensor]) -> TensorFunction:
        """`fn` compiled for these inputs, or `fn` itself."""
        if self.failure is not None:
            return fn
        try:
            compiled = _build(lambda _, *args: fn(*args), inputs, whole=False)
        except Exception as error:
            raise_if_own(error)
            fn(*inputs)  # an error here is the model's, not the compiler's
            self.failure = f"{type(error).__name__}: {_first_line(error)}"
            warnings.warn(
                f"The density could not be compiled ({self.failure}), so it runs in eager mode. "
                "The answer is unaffected. Compiling needs a C++ compiler and a likelihood of "
                "plain tensor operations; pass compile=False to skip the attempt.",
                TemperWarning,
                stacklevel=2,
            )
            return fn
        self.warn_of_toolchain()
        return functools.partial(compiled, None)

    def attempt(self, fn: RandomFunction, inputs: Sequence[Tensor]) -> RandomFunction | None:
        """`fn` compiled for these inputs, or None if it cannot be or might raise halfway."""
        if self.failure is not None:
            return None
        try:
            compiled = _build(fn, inputs, whole=True)
        except Exception as error:
            raise_if_own(error)
            return None  # its parts are then run one by one, and those report their own faults
        self.warn_of_toolchain()
        return compiled

    def attempt_simd(
        self, fn: RandomFunction, inputs: Sequence[Tensor], own: Sequence[bool], fixed: int = 0
    ) -> SimdFunction | None:
        """`fn` compiled for any number of particles, or None if the SIMD back end cannot."""
        return self._by_simd(lambda: SimdFunction(_cache, fn, inputs, own, fixed))

    def attempt_row_sum(
        self, fn: RandomFunction, points: Sequence[Tensor], rows: Sequence[Tensor]
    ) -> RowSum | None:
        """`fn`, a sum over `rows`, compiled for any number of points, or None likewise."""
        return self._by_simd(lambda: RowSum(_cache, fn, points, rows))

    def _by_simd(self, build: Callable[[], T]) -> T | None:
        if self.failure is None and self._toolchain_fault is None:
            try:
                with without_collecting():
                    return build()
            except ToolchainError as error:
                self._toolchain_fault = _first_line(error)
                _log.info("The SIMD back end could not be built: %s", self._toolchain_fault)
            except Exception as error:
                raise_if_own(error)
                _log.info("The SIMD back end declines a step: %s", _first_line(error))
        return None

    def warn_of_toolchain(self) -> None:
        """Once, where a fault has cost time. If Inductor has failed too, its warning says all."""
        if self._toolchain_fault is not None and self.failure is None and not self._warned:
            self._warned = True
            warnings.warn(
                f"The SIMD back end could not be built ({self._toolchain_fault}), so this run "
                "may take several times as long. The answer is unaffected. Install GCC or Clang, "
                "as c++ or named by CXX; or pass compile=False to skip the attempt.",
                TemperWarning,
                stacklevel=3,
            )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]


@muted("compiling")
def _build(fn: RandomFunction, inputs: Sequence[Tensor], whole: bool) -> RandomFunction:
    inputs, device = [tensor.detach() for tensor in inputs], inputs[0].device
    signature, expected = signed(fn, inputs)
    key = (signature.key(expected), whole, torch.get_num_threads())
    cached = _cache.get(key) or _make_graph(fn, inputs, signature, whole)
    graph, noise, constants = cached.graph, cached.noise, cached.constants_of(signature)
    replayed = noise.in_order(Generator(device).manual_seed(0))
    check_agreement(graph(*replayed, *constants, *inputs), expected)  # on these data too
    if cached.reusable:
        store(_cache, key, cached)
    return lambda generator, *args: graph(*noise.draw(generator), *constants, *args)


def _make_graph(
    fn: RandomFunction, inputs: Sequence[Tensor], signature: Signature, whole: bool
) -> CachedGraph[TensorFunction]:
    traced = attempt(
        lambda: trace(lambda *args: fn(None, *args), inputs), lambda: signed(fn, inputs)
    )
    if whole and traced.calls(aten_operation("linalg_check_errors")):
        raise NotImplementedError("it can raise, and a second try with other noise would be biased")
    graph = with_pulses(lambda: _compile(traced, inputs), inputs[0].device)
    return CachedGraph.of(graph, traced, signature)


def _compile(traced: Trace, inputs: Sequence[Tensor]) -> TensorFunction:
    """Inductor is called directly, as the guards of `torch.compile` cost more than a small step."""
    noise = traced.noise.draw(Generator(inputs[0].device))
    examples: list[Any] = [*noise, *(tensor.detach() for tensor in (*traced.constants, *inputs))]
    layout = [(t.shape, t.stride(), t.dtype, t.device) for t in examples]
    key = (traced.module.code, torch.get_num_threads(), *layout)
    if key not in _graphs:
        known = inductor().list_options()
        options = {name: value for name, value in _OPTIONS.items() if name in known}
        graph = inductor().standalone_compile(
            traced.module,
            examples,
            dynamic_shapes="from_example_inputs",
            options={"config_patches": options},
        )
        store(_graphs, key, graph)
    return _graphs[key]
