"""Make blocks of C++ into functions, of which those that recur share one.

A Python loop over time steps is traced as so many copies of its body. Their blocks differ only in
their buffers and numbers, which go into a table. The compiler then sees the body once.
"""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from torchtemper.compilation.simd.values import Kind

_RECURRING = 8  # copies; fewer build quickly anyway, and run faster with all their numbers known
# A buffer, a real number, or a whole one
_BLANK = re.compile(r"(w->b\d+|(?<=splat\()-?0x[^)]+|\b\d+\b(?!\.))")

_DISPATCH = """{{
static const int32_t integers[] = {{{integers}}};
static const real reals[] = {{{reals}}};
const real* r = reals;
for (const int32_t* i = integers; *i >= 0;) switch (*i++) {{
{cases}
}}
}}"""


class Functions:
    """The functions of one kernel. In one long one, the hot loops would be short of registers.

    Args:
        buffers: The members of `Work`, in order, with their kinds and sizes.
        inputs: By the name under which blocks read an input, its type and its address.
    """

    def __init__(
        self, buffers: Mapping[str, tuple[Kind, int]], inputs: Mapping[str, tuple[str, str]]
    ) -> None:
        self.definitions: list[str] = []
        starts = itertools.accumulate((size for _, size in buffers.values()), initial=0)
        self._starts = {f"w->{name}": str(at) for name, at in zip(buffers, starts, strict=False)}
        self._kinds = {f"w->{name}": kind for name, (kind, _) in buffers.items()}
        self._inputs = inputs

    def call(self, blocks: Sequence[str]) -> str:
        """Code that runs the blocks in turn."""
        parts = [_BLANK.split(block) for block in blocks]
        counts = Counter(forms := [tuple(each[::2]) for each in parts])
        copies: dict[object, list[int]] = {}
        for place, form in enumerate(forms):
            copies.setdefault(form if counts[form] >= _RECURRING else place, []).append(place)
        cases, rows = [], {}
        for number, places in enumerate(copies.values()):
            code, integers, reals = self._define([parts[place] for place in places])
            cases.append(f"case {number}: {code} i += {len(integers)}; r += {len(reals)}; break;")
            for k, place in enumerate(places):
                rows[place] = [str(number), *(c[k] for c in integers)], [c[k] for c in reals]
        ordered = [rows[place] for place in range(len(blocks))]
        return _DISPATCH.format(
            integers=",".join([*(x for row, _ in ordered for x in row), "-1"]),
            reals=",".join([*(f"real({x})" for _, row in ordered for x in row), "0"]),
            cases="\n".join(cases),
        )

    def _define(
        self, copies: Sequence[Sequence[str]]
    ) -> tuple[str, list[tuple[str, ...]], list[tuple[str, ...]]]:
        """The call of a new function for these split blocks, and the columns of its two tables."""
        integers, reals, text = dict[tuple[str, ...], int](), dict[tuple[str, ...], int](), []
        for column in zip(*copies, strict=True):
            if len(set(column)) == 1:
                text.append(column[0])
            elif column[0] in self._starts:
                at = integers.setdefault(
                    tuple(map(self._starts.__getitem__, column)), len(integers)
                )
                text.append(f"(({self._kinds[column[0]]}*)w + integers[{at}])")
            elif column[0].isdigit():
                text.append(f"integers[{integers.setdefault(column, len(integers))}]")
            else:
                text.append(f"reals[{reals.setdefault(column, len(reals))}]")
        name, block = f"f{len(self.definitions)}", "".join(text)
        used = {each: self._inputs[each] for each in re.findall(r"\bs\d+(?=\[)", block)}
        parameters = "".join(f", {kind} __restrict {each}" for each, (kind, _) in used.items())
        self.definitions.append(
            f"APART void {name}(Work* __restrict w, const int32_t* __restrict integers, "
            f"const real* __restrict reals{parameters}) {block}"
        )
        addresses = "".join(f", {address}" for _, address in used.values())
        return f"{name}(w, i, r{addresses});", list(integers), list(reals)
