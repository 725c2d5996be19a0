"""Operations that act on each element, as C++."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchtemper.compilation.simd.values import Body, Index, Kind, Program, Value

Operand = Value | float


class Form(NamedTuple):
    """A template, its cost in cycles, and the kinds that it takes and gives."""

    template: str
    cost: int = 1
    takes: tuple[Kind, ...] = ("vec", "vec")
    gives: Kind = "vec"


_LANE_BY_LANE = 200  # cycles
_MANY = 8  # numbers with the same divisor
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOGIC = {"and": "{} & {}", "or": "{} | {}", "xor": "{} ^ {}", "not": "~{}"}
_FROM_LIBM = "sin cos tan asin acos atan sinh cosh asinh acosh atanh erf erfc floor ceil"

FORMS = {
    "add": Form("{} + {}"),
    "sub": Form("{} - {}"),
    "mul": Form("{} * {}"),
    "div": Form("{} / {}", 4),
    "neg": Form("-{}"),
    "abs": Form("vabs({})"),
    "sign": Form("number({0} > 0.f) - number({0} < 0.f)", 3),
    "relu": Form("at_least({}, vec{{}})"),
    "maximum": Form("vmax({}, {})", 2),
    "minimum": Form("vmin({}, {})", 2),
    "reciprocal": Form("1.f / {}", 4),
    "sqrt": Form("vsqrt({})", 8),
    "rsqrt": Form("1.f / vsqrt({})", 12),
    "exp": Form("vexp({})", 16),
    "expm1": Form("vexpm1({})", 24),
    "tanh": Form("vtanh({})", 32),
    "log": Form("vlog({})", 20),
    "log1p": Form("vlog1p({})", 28),
    "lgamma": Form("vlgamma({})", 70),
    "digamma": Form("vdigamma({})", 55),
    "pow": Form("vpow({}, {})", _LANE_BY_LANE),
    "where": Form("{} ? {} : {}", takes=("mask", "vec", "vec")),
    "isnan": Form("{0} != {0}", gives="mask"),
    "isinf": Form("vabs({}) == INFINITY", gives="mask"),
    **{name: Form(f"{{}} {sign} {{}}", gives="mask") for name, sign in _COMPARISONS.items()},
    **{
        f"{family}_{name}": Form(template, takes=("mask", "mask"), gives="mask")
        for name, template in _LOGIC.items()
        for family in ("logical", "bitwise")
    },
    **{name: Form(f"LANE_BY_LANE({name}, {{}})", _LANE_BY_LANE) for name in _FROM_LIBM.split()},
}


def apply(program: Program, form: Form, *operands: Operand) -> Value:
    """`form` on operands that broadcast against each other."""
    values = [constant(x) if not isinstance(x, Value) else x for x in operands]
    shape = np.broadcast_shapes(*(value.shape for value in values))
    size, parts = math.prod(shape), list[Value]()
    for value, kind in zip(values, form.takes[: len(values)], strict=True):
        # An operand that is repeated along an axis is not worth computing again each time.
        value = program.stored(value) if value.size < size else program.latest(value)
        parts.append(converted(value, kind).broadcast(shape))

    def formula(body: Body, index: Index) -> str:
        return form.template.format(*(body.element(part, index) for part in parts))

    varies = any(part.varies for part in parts)
    if varies and form.cost < _LANE_BY_LANE:
        program.useful += size * form.cost
    else:
        program.wasted += size * form.cost
    steps = {step: cost for part in parts for step, cost in part.steps.items()}
    buffers = frozenset[str]().union(*(part.buffers for part in parts))
    return Value(shape, form.gives, formula, buffers, steps | {formula: form.cost}, varies)


def constant(number: float) -> Value:
    literal = float(number).hex().replace("inf", "INFINITY").replace("nan", "NAN")
    return Value((), "vec", lambda body, index: f"splat({literal})")


def converted(value: Value, kind: Kind) -> Value:
    if value.kind == kind:
        return value
    if value.kind == "int64_t":
        template = "splat({})" if kind == "vec" else "splat({}) != 0.f"
    else:
        template = "number({})" if kind == "vec" else "{} != 0.f"
    return replace(
        value, kind=kind, formula=lambda body, i: template.format(body.element(value, i)), flat=None
    )


def _with_alpha(name: str) -> Callable[..., Value]:
    def lower(program: Program, a: Operand, b: Operand, alpha: float = 1) -> Value:
        scaled = b if alpha == 1 else apply(program, FORMS["mul"], b, alpha)
        return apply(program, FORMS[name], a, scaled)

    return lower


def quick_quotient(program: Program, a: Operand, b: Operand) -> Value:
    """`a / b`, perhaps with another last bit."""
    if not (isinstance(a, Value) and isinstance(b, Value) and a.size >= _MANY * b.size):
        return apply(program, FORMS["div"], a, b)
    # Two products take less time. The second undoes a scaling that keeps the reciprocal finite.
    b = program.stored(b)
    scale = program.stored(apply(program, Form("divisor_scale({})", 2), b))
    inverse = apply(program, Form("1.f / ({} * {})", 5), b, scale)
    return apply(program, Form("{} * {} * {}", 2, ("vec",) * 3), a, inverse, scale)


def _clamp(
    program: Program, x: Value, min: Operand | None = None, max: Operand | None = None
) -> Value:
    for bound, quick, general in ((min, "at_least", "maximum"), (max, "at_most", "minimum")):
        if bound is not None:
            plain = not isinstance(bound, Value) and not math.isnan(bound)
            x = apply(program, Form(quick + "({}, {})") if plain else FORMS[general], x, bound)
    return x


def _power(program: Program, x: Operand, exponent: Operand) -> Value:
    if not isinstance(x, Value) or isinstance(exponent, Value):
        return apply(program, FORMS["pow"], x, exponent)
    if exponent in (0.5, -0.5):
        return apply(program, FORMS["sqrt" if exponent > 0 else "rsqrt"], x)
    if abs(exponent) not in range(1, 9):
        return apply(program, FORMS["pow"], x, exponent)
    # The reciprocal comes first, or a power that overflows would give zero too soon.
    base = apply(program, FORMS["reciprocal"], x) if exponent < 0 else x
    factors = int(abs(exponent))
    return apply(program, Form(" * ".join(["{0}"] * factors), factors - 1), base)


WITH_OPTIONS: dict[str, Callable[..., Value]] = {
    "add": _with_alpha("add"),
    "sub": _with_alpha("sub"),
    "clamp": _clamp,
    "pow": _power,
}
"""Operations that take more than the operands of one `Form`."""
