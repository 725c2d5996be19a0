"""Put a program's loops inside a C++ function that feeds them and shares them among threads."""

import enum
from collections.abc import Mapping

import torch

from torchtemper.compilation.simd import loops
from torchtemper.compilation.simd.calls import Functions
from torchtemper.compilation.simd.values import Program


class Role(enum.Enum):
    """How a tensor reaches the lanes."""

    SHARED = enum.auto()
    """One for all the particles."""
    OWN = enum.auto()
    """A row for each particle, which every call moves into its lane."""
    PACKED = enum.auto()
    """The same, but already `in_lanes`."""
    POINT = enum.auto()
    """In a sum over data: a row for each point, which all the lanes of a vector see."""
    BLOCK = enum.auto()
    """In a sum over data: a block of the data for each lane, `in_lanes`, seen by every point."""


C_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.bool: "bool",
    torch.int64: "int64_t",
}

_HEAD = """
struct Work {{ {buffers} }};

{functions}

extern "C" void run(void** tensors, Work* work, int64_t n, int times, int threads) {{
"""
_PARTICLES = """\
  in_parallel((n + LANES - 1) / LANES, threads, [=](int thread, int64_t vector) {{
    Work* w = work + thread;
    const int64_t first = vector * LANES;
    const int count = n - first < LANES ? n - first : LANES;
    {loads}
    {before}
    for (int time = 1;; time++) {{
      {body}
      if (time >= times) break;
      {carries}
    }}
    {after}
    {stores}
  }});
}}
"""
_SUMS = """\
  in_parallel(n, threads, [=](int thread, int64_t point) {{
    Work* w = work + thread;
    for (int64_t part = 0; part < times; part++) {{
      {before}
      {additions}
    }}
    {stores}
  }});
}}
"""
_STARTS = {Role.PACKED: "first / LANES", Role.POINT: "point", Role.BLOCK: "part"}


def write(
    program: Program,
    inputs: Mapping[int, tuple[Role, torch.dtype, int]],
    loaded: Mapping[int, str],
    stored: Mapping[int, str],
) -> str:
    """The C++. Each mapping is by place among the tensors that a call passes.

    Args:
        inputs: The role, dtype and size of each that is read where it lies.
        loaded, stored: The buffers of the inputs that are `OWN`, and of the outputs.
    """
    buffers = dict(program.buffers)
    sums = any(role is Role.BLOCK for role, *_ in inputs.values())
    if len(program.edges) not in ((0,) if sums else (0, 2)):
        raise NotImplementedError("more than one loop")
    firsts, lasts = program.edges or ([], [])
    if [buffers[name] for name in firsts] != [buffers[name] for name in lasts]:
        raise NotImplementedError("a loop whose state changes its shape")

    def transfers(verb: str, places: Mapping[int, str]) -> str:
        return "\n".join(
            f"{verb}(w->{name}, ({'real' if buffers[name][0] == 'vec' else 'bool'}*)"
            f"tensors[{place}] + first * {buffers[name][1]}, {buffers[name][1]}, count);"
            for place, name in places.items()
            if name in buffers
        )

    def pointer(place: int) -> str:
        role, dtype, _ = inputs[place]
        return f"const {'vec' if role in (Role.PACKED, Role.BLOCK) else C_TYPES[dtype]}*"

    def address(place: int) -> str:
        role, _, size = inputs[place]
        start = f" + {_STARTS[role]} * {size}" if role in _STARTS else ""
        return f"({pointer(place)})tensors[{place}]{start}"

    sizes = {name: buffers[name][1] for name in stored.values() if sums}
    buffers |= {f"sum_{name}": buffers[name] for name in sizes}
    functions = Functions(buffers, {f"s{at}": (pointer(at), address(at)) for at in inputs})
    before, body, after = (
        functions.call(loops.write(stage)) if stage else ""
        for stage in loops.around_loop(program.statements, firsts, lasts)
    )
    if sums:
        main = _SUMS.format(
            before=before,
            additions="\n".join(
                f"add_to(w->sum_{name}, w->{name}, {size}, part);" for name, size in sizes.items()
            ),
            stores="\n".join(
                f"store_sums(w->sum_{name}, (real*)tensors[{place}] + point * {sizes[name]}, "
                f"{sizes[name]});"
                for place, name in stored.items()
            ),
        )
    else:
        main = _PARTICLES.format(
            loads=transfers("load", loaded),
            before=before,
            body=body,
            carries="\n".join(
                f"memcpy(w->{first}, w->{last}, sizeof w->{first});"
                for first, last in zip(firsts, lasts, strict=True)
            ),
            after=after,
            stores=transfers("store", stored),
        )
    members = " ".join(f"{kind} {name}[{size}];" for name, (kind, size) in buffers.items())
    return _HEAD.format(buffers=members, functions="\n".join(functions.definitions)) + main
