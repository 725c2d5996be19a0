"""A graph of one particle, as a compiled function of a whole batch."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule

from torchtemper.runtime.lanes import loops, toolchain
from torchtemper.runtime.lanes.operations import KINDS, lower
from torchtemper.runtime.lanes.values import Program, Value, in_memory, offset

_TYPES = {
    torch.float32: "float",
    torch.bool: "bool",
    torch.float64: "double",
    torch.int64: "int64_t",
}
_MOST_VECTORS = 2**16  # of one thread's work; beyond its cache, nothing is gained
_WASTE = 0.25, 2000  # a share of the useful cycles, and so many more

_FUNCTION = """
struct Work {{ {buffers} }};

static void once(Work* __restrict w{parameters}) {{
{statements}
}}

extern "C" void run(void** tensors, Work* work, int64_t n, int times, int threads) {{
#pragma omp parallel for num_threads(threads) schedule(dynamic)
  for (int64_t first = 0; first < n; first += LANES) {{
    Work* w = work + omp_get_thread_num();
    const int count = n - first < LANES ? n - first : LANES;
    {loads}
    for (int time = 1;; time++) {{
      once(w{arguments});
      if (time >= times) break;
      {carries}
    }}
    {stores}
  }}
}}
"""


class LaneKernel:
    """Runs a graph on each of `n` particles. It checks nothing when it is called.

    Args:
        graph: A function of one particle. Each output has a leading axis of size 1.
        examples: Its inputs, whose strides are kept where they are shared.
        own: Which inputs differ by particle. A call passes `n` of each, end to end.
        carried: The place among the inputs from which on a repeat takes the last outputs instead.
    """

    def __init__(
        self,
        graph: GraphModule,
        examples: Sequence[Tensor],
        own: Sequence[bool],
        carried: int | None = None,
    ) -> None:
        core, program = _in_core_operations(graph, examples), Program()
        inputs = [_input(program, *each) for each in enumerate(zip(examples, own, strict=True))]
        buffers = {place: min(inputs[place].buffers) for place in range(len(own)) if own[place]}
        placeholders, returned = core.find_nodes(op="placeholder"), core.output_node().args[0]
        outputs: dict[int, str] = {}
        self._outputs: list[Any] = []  # each the place of an input, or a shape and a dtype
        for node, value in zip(returned, lower(program, core, inputs), strict=True):  # type: ignore
            example = node.meta["val"]
            if example.shape[:1] != (1,) or example.dtype not in KINDS:
                raise NotImplementedError("an output that is not a float32 or bool a particle")
            if carried is None and node in placeholders and own[placeholders.index(node)]:
                self._outputs.append(placeholders.index(node))
            else:
                outputs[len(own) + len(outputs)] = program.copied(value)[0]
                self._outputs.append((example.shape[1:], example.dtype))
        carries = {}
        if carried is not None:
            carries = {buffers[carried + k]: name for k, name in enumerate(outputs.values())}
        statements, live = loops.needed(program.statements, outputs.values())
        used = {name: layout for name, layout in program.buffers.items() if name in live}
        self._vectors = sum(size for _, size in used.values())
        if self._vectors > _MOST_VECTORS or program.wasted > _WASTE[0] * program.useful + _WASTE[1]:
            raise NotImplementedError("it would run faster as a batch")
        if any(program.buffers[to] != program.buffers[made] for to, made in carries.items()):
            raise ValueError("an output is unlike the input that it replaces")

        def transfers(verb: str, places: dict[int, str]) -> str:
            return "\n".join(
                f"{verb}(w->{name}, ({'float' if used[name][0] == 'vec' else 'bool'}*)"
                f"tensors[{place}] + first * {used[name][1]}, {used[name][1]}, count);"
                for place, name in places.items()
                if name in used
            )

        shared = {p: f"const {_TYPES[examples[p].dtype]}*" for p in range(len(own)) if not own[p]}
        self.source = _FUNCTION.format(
            buffers=" ".join(f"{kind} {name}[{size}];" for name, (kind, size) in used.items()),
            parameters="".join(f", {kind} __restrict s{place}" for place, kind in shared.items()),
            arguments="".join(f", ({kind})tensors[{place}]" for place, kind in shared.items()),
            statements="\n".join(loops.write(statements)),
            loads=transfers("load", buffers),
            stores=transfers("store", outputs),
            carries="\n".join(
                f"memcpy(w->{to}, w->{made}, sizeof w->{to});"
                for to, made in carries.items()
                if to in used
            ),
        )
        self._run = toolchain.build(self.source).run
        self._run.argtypes = [*[ctypes.c_void_p] * 2, ctypes.c_int64, *[ctypes.c_int] * 2]
        self._addresses = ctypes.c_void_p * (len(own) + len(outputs))

    def __call__(self, n: int, times: int, inputs: Sequence[Tensor]) -> list[Tensor]:
        tensors, outputs, threads = list(inputs), [], torch.get_num_threads()
        for output in self._outputs:
            if not isinstance(output, int):
                tensors.append(torch.empty((n, *output[0]), dtype=output[1], device="cpu"))
                output = -1
            outputs.append(tensors[output])
        # PyTorch aligns its memory to the widest vector.
        size = threads * self._vectors * toolchain.WIDTH
        work = torch.empty(size, dtype=torch.float32, device="cpu")
        addresses = self._addresses(*[tensor.data_ptr() for tensor in tensors])
        self._run(addresses, work.data_ptr(), n, times, threads)
        return outputs


def _input(program: Program, place: int, given: tuple[Tensor, bool]) -> Value:
    example, own = given
    shape, steps, kind = tuple(example.shape), example.stride(), KINDS.get(example.dtype, "vec")
    plain = example.device.type == "cpu" and example.layout == torch.strided and example.numel()
    if not plain or example.dtype not in (KINDS if own else _TYPES):
        raise NotImplementedError(f"an input of {example.dtype} on {example.device}")
    if own:
        return program.allocate(shape, kind)[1]
    read = (f"splat(s{place}[{{}}])" + " != 0.f" * (kind == "mask")).format
    if example.is_contiguous():
        return in_memory(shape, kind, read)
    return Value(shape, kind, lambda _, index: read(offset(index, steps)))


def _in_core_operations(module: GraphModule, examples: Sequence[Tensor]) -> Graph:
    """The graph in few kinds of operation, none of them in place, and none done twice."""
    from torch.fx.experimental.proxy_tensor import make_fx

    pure = torch.func.functionalize(lambda *inputs: module(*inputs))
    graph = make_fx(pure, _decompositions(), "fake")(*examples).graph
    graph.set_codegen(torch.fx.graph.CodeGen())
    first: dict[str, torch.fx.Node] = {}
    for node in list(graph.nodes):
        key = repr((node.target, node.args, node.kwargs))
        if node.op == "call_function" and first.setdefault(key, node) is not node:
            node.replace_all_uses_with(first[key])
    graph.eliminate_dead_code()
    return graph


@functools.cache
def _decompositions() -> dict[Any, Callable[..., Any]]:
    from torch._decomp import core_aten_decompositions, get_decompositions

    aten = torch.ops.aten
    further = [aten.addmm, aten._softmax, aten._log_softmax, aten.leaky_relu, aten.gelu, aten.elu]
    table = {**core_aten_decompositions(), **get_decompositions([*further, aten.hardtanh])}
    return table
