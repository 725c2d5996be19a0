"""A graph of one particle, as a compiled function of a whole batch."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from torchtemper.compilation.simd import source, toolchain
from torchtemper.compilation.simd.graphs import function_for, in_core_operations
from torchtemper.compilation.simd.lowering import lower
from torchtemper.compilation.simd.source import Role
from torchtemper.compilation.simd.values import Kind, Program, Value, in_memory, offset

REALS = (torch.float32, torch.float64)

# The kind of a shared input's elements, and how one is read.
_READS: dict[torch.dtype, tuple[Kind, str]] = {
    **dict.fromkeys(REALS, ("vec", "splat({})")),
    torch.bool: ("mask", "splat({}) != 0.f"),
    torch.int64: ("int64_t", "{}"),
}
_MOST_VECTORS = 2**18  # of one thread's work, which is then 16 MiB at most
_WASTE = 0.25, 2000  # a share of the useful cycles, and so many more
_LONG_GRAPH, _WASTE_AN_OPERATION = 500, 100  # beyond so many, a batch wastes more in calling each


class SimdKernel:
    """Runs a graph on each of `n` particles. It checks nothing when it is called.

    If any input is a `BLOCK`, it runs the graph on each of `n` points and each of `times` vectors
    of blocks, and gives every point the sum of its outputs.

    Args:
        graph: A function of one particle. Each output has a leading axis of size 1. What lies
            between a pair of `loop_edge` is run so many `times`, and at least once.
        examples: Its inputs, whose strides are kept where they are shared. The last real one that
            is not shared gives the precision.
        roles: How a call passes each of them.
    """

    def __init__(self, graph: Graph, examples: Sequence[Tensor], roles: Sequence[Role]) -> None:
        given = list(zip(examples, roles, strict=True))
        reals = [t.dtype for t, role in given if role is not Role.SHARED and t.dtype in REALS]
        if not reals:
            raise NotImplementedError("particles that are neither float32 nor float64")
        core, program = in_core_operations(graph, examples), Program(reals[-1])
        inputs = [_input(program, place, *each) for place, each in enumerate(given)]
        loaded = {p: min(inputs[p].buffers) for p, role in enumerate(roles) if role is Role.OWN}
        read = {
            p: (role, t.dtype, t.numel()) for p, (t, role) in enumerate(given) if p not in loaded
        }
        placeholders, stored = core.find_nodes(op="placeholder"), dict[int, str]()
        returned: Any = core.output_node().args[0]
        left: list[Node] = []

        def leave_to_torch(node: Node) -> Value:
            place, example = len(roles) + len(left), node.meta["val"]
            value = _input(program, place, example.contiguous(), Role.SHARED)
            read[place] = Role.SHARED, example.dtype, example.numel()
            left.append(node)
            return value

        values = lower(program, core, inputs, leave_to_torch)
        self._prepare = function_for(core, left) if left else lambda *_: []
        self._outputs: list[Any] = []  # each the place of an input, or a shape and a dtype
        allowed = [program.real] if Role.BLOCK in roles else program.kinds
        for node, value in zip(returned, values, strict=True):
            example = node.meta["val"]
            if example.shape[:1] != (1,) or example.dtype not in allowed:
                raise NotImplementedError(f"an output of {example.dtype} and {example.shape}")
            if node in placeholders and placeholders.index(node) in loaded:
                self._outputs.append(placeholders.index(node))
            else:
                stored[len(roles) + len(left) + len(stored)] = program.copied(value)[0]
                self._outputs.append((tuple(example.shape[1:]), example.dtype))
        program.keep_for(stored.values())
        sums = stored.values() if Role.BLOCK in roles else []
        self._vectors = sum(program.buffers[name][1] for name in (*program.buffers, *sums))
        self.operations = len(core.nodes)
        allowance = _WASTE[1] + _WASTE_AN_OPERATION * max(0, self.operations - _LONG_GRAPH)
        if self._vectors > _MOST_VECTORS or program.wasted > _WASTE[0] * program.useful + allowance:
            raise NotImplementedError("it would run faster as a batch")
        self.source = source.write(program, read, loaded, stored)
        self._run = toolchain.build(self.source, program.real).run
        self._run.argtypes = [*[ctypes.c_void_p] * 2, ctypes.c_int64, *[ctypes.c_int] * 2]
        self._addresses = ctypes.c_void_p * (len(roles) + len(left) + len(stored))

    def __call__(self, n: int, times: int, inputs: Sequence[Tensor]) -> list[Tensor]:
        return self.bind(inputs, ())(n, times, ())

    def bind(
        self, inputs: Sequence[Tensor], changing: Sequence[int]
    ) -> Callable[[int, int, Sequence[Tensor]], list[Tensor]]:
        """The kernel as a function of the `changing` inputs alone, of which none may be shared.

        What rests on the others is done once, so they must stay as they are. It is for one thread.
        """
        tensors = [*inputs, *(tensor.contiguous() for tensor in self._prepare(*inputs))]
        addresses = self._addresses(*[tensor.data_ptr() for tensor in tensors])
        threads, made = torch.get_num_threads(), slice(len(tensors), None)
        # PyTorch aligns its memory to the widest vector.
        size = threads * self._vectors * toolchain.WIDTH
        work = torch.empty(size, dtype=torch.float32, device="cpu")

        def call(n: int, times: int, given: Sequence[Tensor]) -> list[Tensor]:
            for place, tensor in zip(changing, given, strict=True):
                tensors[place], addresses[place] = tensor, tensor.data_ptr()
            outputs, new = [], []
            for output in self._outputs:
                if isinstance(output, int):
                    outputs.append(tensors[output])
                else:
                    outputs.append(torch.empty((n, *output[0]), dtype=output[1], device="cpu"))
                    new.append(outputs[-1].data_ptr())
            addresses[made] = new
            self._run(addresses, work.data_ptr(), n, times, threads)
            return outputs

        return call


def in_lanes(rows: Tensor) -> Tensor:
    """`[n, ...]` real numbers as `[vectors, size, lanes]`. Spare lanes repeat the last row."""
    n, lanes = len(rows), toolchain.lanes(rows.dtype)
    if n % lanes:
        rows = torch.cat([rows, rows[-1:].expand(-n % lanes, *rows.shape[1:])])
    # The copy is aligned, as a view of the user's data need not be.
    return rows.reshape(len(rows) // lanes, lanes, -1).mT.clone(
        memory_format=torch.contiguous_format
    )


def _input(program: Program, place: int, example: Tensor, role: Role) -> Value:
    shape, steps = tuple(example.shape), example.stride()
    plain = example.is_cpu and example.layout == torch.strided
    plain &= bool(example.numel()) or role is Role.SHARED  # `lower` refuses to read an empty one
    allowed = {Role.SHARED: [*_READS], Role.OWN: [*program.kinds]}.get(role, [program.real])
    if not plain or example.dtype not in allowed:
        raise NotImplementedError(f"an input of {example.dtype} and {shape} on {example.device}")
    if role is Role.OWN:
        return program.allocate(shape, program.kinds[example.dtype])[1]
    kind, template = _READS[example.dtype] if role in (Role.SHARED, Role.POINT) else ("vec", "{}")
    read = template.format(f"s{place}[{{}}]").format
    if role is not Role.SHARED or example.is_contiguous():
        return replace(in_memory(shape, kind, read), varies=role is not Role.SHARED)
    return Value(shape, kind, lambda _, index: read(offset(index, steps)))
