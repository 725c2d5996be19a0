"""Random graphs of the SIMD back end's operations, with their gradients, against eager PyTorch.

`RANDOM_GRAPHS=50` tries that many kernels of each dtype, and `CXX` chooses the compiler.

How far an element may differ is not fixed. It is how far PyTorch's own value moves when every
operation is nudged by a few units in the last place, which is what rounding may do.
"""

import math
import os
import random

import pytest
import torch
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from torchtemper.compilation import tracing
from torchtemper.compilation.simd import elementwise, kernel
from torchtemper.compilation.simd.source import Role

KERNELS, GRAPHS_A_KERNEL, STEPS, POINTS = int(os.environ.get("RANDOM_GRAPHS", "2")), 8, 5, 150
SHAPE = (4, 6)

NAMES = "exp expm1 log log1p sqrt rsqrt reciprocal sigmoid tanh abs sign relu neg square sin erf"
UNARY = {
    **{name: getattr(torch, name) for name in NAMES.split()},
    **{name: getattr(functional, name) for name in ("softplus", "logsigmoid", "leaky_relu")},
    "steep softplus": lambda x: functional.softplus(x, 2.0, 10.0),
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "clamp": lambda x: x.clamp(-0.5, 2.0),
    "clamp_min": lambda x: x.clamp_min(1.0),
    "rsub": lambda x: 1 - x,
    "nan_to_num": lambda x: x.nan_to_num(1.0, 2.0, -3.0),
    "finite or zero": lambda x: x.nan_to_num(0.0, 0.0, 0.0),
    "isfinite": lambda x: x.where(x.isfinite(), 0.5),
}
BINARY = {
    **{
        name: getattr(torch, name)
        for name in ["add", "sub", "mul", "div", "maximum", "minimum", "xlogy"]
    },
    "logaddexp": torch.logaddexp,
    "where": lambda a, b: torch.where(a < b, a, -b),
    "masked_fill": lambda a, b: (a + b).masked_fill((a >= b) | a.isnan(), -1.0),
    "addcmul": lambda a, b: a.addcmul(a, b, value=-0.5),
    "addcdiv": lambda a, b: a.addcdiv(a, b, value=2),
    "cross entropy": lambda a, b: functional.binary_cross_entropy_with_logits(
        *torch.broadcast_tensors(a, (b > 0).to(b)), reduction="none"
    ),
}


def in_place(x, axis):
    y = x.clone()
    y.narrow(axis, 0, 1).mul_(2).add_(x.narrow(axis, -1, 1))
    return y


def picks(x, axis):
    return torch.tensor([2, 0, 0, 3, 1, 2][: x.shape[axis]])


ALONG_AN_AXIS = {
    **{
        name: lambda x, axis, name=name: getattr(x, name)(axis, keepdim=True)
        for name in ("sum", "mean", "amax", "amin", "logsumexp")
    },
    **{name: getattr(torch, name) for name in ("softmax", "log_softmax", "cumsum")},
    "flip": lambda x, axis: x.flip(axis),
    "select": lambda x, axis: x.select(axis, -2).unsqueeze(axis),
    "unbind": lambda x, axis: torch.stack(x.unbind(axis)[::-1], axis),
    "split": lambda x, axis: torch.cat(x.split(3, axis)[::-1], axis),
    "strided": lambda x, axis: x[:, 1::2].repeat(1, 2, 1) if axis == 1 else x[..., 2::7],
    "transposed": lambda x, axis: x.mT.reshape(x.shape),
    "pad": lambda x, axis: functional.pad(x, (1, -1, 0, 0) if axis == 1 else (0, 0, -1, 1)),
    "index": lambda x, axis: x[:, picks(x, 1)] if axis == 1 else x[..., picks(x, 2) - 4],
    "index_select": lambda x, axis: x.index_select(axis, picks(x, axis)),
    "gather": lambda x, axis: x.gather(axis, (picks(x, 2) % 4).expand(x.shape)),
    "any": lambda x, axis: x.where((x > 1).any(axis, keepdim=True), -x),
    "all": lambda x, axis: x.where((x > -1).all(axis, keepdim=True), -x),
    "product": lambda x, axis: x[..., :4] @ x if axis == 1 else x @ (x.mT @ x),
    "in place": in_place,
}


def random_graph(chooser):
    """Steps, each a name and the places of its operands among the values so far."""
    steps = []
    for count in range(3, 3 + STEPS):
        last = count - 1 if steps else chooser.randrange(2)
        other = chooser.choice([place for place in range(count) if place != last])
        table = chooser.choice([UNARY, BINARY, ALONG_AN_AXIS])
        operands = chooser.sample([last, other], 2) if table is BINARY else [last]
        steps.append((chooser.choice(list(table)), operands, chooser.choice([1, 2])))
    return steps


def outputs_of(steps, a, b, data):
    """The last value, and the gradient of a weighted sum of it."""
    with torch.enable_grad():
        leaves = [a.detach().requires_grad_(), b.detach().requires_grad_()]
        values = [*leaves, data]
        for name, places, axis in steps:
            operands = [values[place] for place in places]
            if name in ALONG_AN_AXIS:
                values.append(ALONG_AN_AXIS[name](operands[0].expand(a.shape), axis))
            else:
                values.append((UNARY | BINARY)[name](*operands))
        total = (values[-1] * data).sum()
        if not total.requires_grad:  # the leaves served only as labels
            total = total + torch.where(a > a, leaves[0], 0.0).sum()
        return [values[-1].detach(), *torch.autograd.grad(total, leaves, materialize_grads=True)]


def random_inputs(dtype, generator):
    """A third are ordinary, a third full of ties and zeros, and a third hold extreme numbers."""
    limits = torch.finfo(dtype)
    sizes = [0, 1, 30, 100, 800, 1e10, 1e-10, limits.max, limits.tiny, limits.tiny / 64, math.inf]
    extremes = torch.tensor([*sizes, *(-size for size in sizes), math.nan], dtype=dtype)
    x = 2 * torch.randn(2, POINTS, *SHAPE, dtype=dtype, generator=generator)
    x[:, 1::3] = x[:, 1::3].round() + 0.0  # PyTorch leaves the sign of max(-0, 0) open
    drawn = extremes[torch.randint(len(extremes), x.shape, generator=generator)]
    shares = torch.rand(POINTS, 1, 1, generator=generator) ** 2
    x[:, 2::3] = x.where(torch.rand(x.shape, generator=generator) > shares, drawn)[:, 2::3]
    return x.unbind()


class Nudged(TorchDispatchMode):
    """Moves the arguments and the result of each operation that rounds by a few ulps.

    `overflows` marks the points with a product or sum that may overflow halfway. Whether it does
    depends on the order of its terms, and on fused multiply-add.
    """

    EXACT = (
        "clone detach where amax amin maximum minimum abs neg sign sgn relu clamp cat stack flip "
        "index gather repeat masked_fill _to_copy copy ones zeros new_ full scalar_tensor lift_ "
        "eq. ne. lt. le. gt. ge. is"
    )

    ARITHMETIC = ("mul", "div", "add", "sub", "sum", "mean", "bmm", "cumsum")

    def __init__(self):
        super().__init__()
        self.overflows = torch.zeros(POINTS, dtype=torch.bool)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        for x in args if func.__name__.startswith(self.ARITHMETIC) else ():
            if isinstance(x, torch.Tensor) and x.is_floating_point() and x.shape[:1] == (POINTS,):
                huge = x.isfinite() & (x.abs() > torch.finfo(x.dtype).max ** 0.5)
                self.overflows |= huge.reshape(POINTS, -1).any(1)
        if func.is_view or func.__name__.startswith(tuple(self.EXACT.split())):
            return func(*args, **(kwargs or {}))
        if func is torch.ops.aten.binary_cross_entropy_with_logits.default:
            x, y = args[:2]  # PyTorch takes a difference, so its error is absolute
            return nudge(1 + (1 - y) * x) - nudge(1 + functional.logsigmoid(x))
        if func._schema.is_mutable:
            return (made := func(*args, **(kwargs or {}))).copy_(nudge(made))
        return nudge(func(*map(nudge, args), **(kwargs or {})))


def nudge(x):
    if not (isinstance(x, torch.Tensor) and x.is_floating_point()):
        return x
    return x * (1 + 4 * torch.finfo(x.dtype).eps * (2 * torch.rand_like(x) - 1))


def wrong_elements(got, want, nudged, is_gradient):
    """Those that differ by much more than the nudged ones do.

    The library drops a gradient that is not finite, so it may be so in any way.
    """

    def gap(x):
        same = (x == want) | (x.isnan() & want.isnan())
        same |= is_gradient & ~(x.isfinite() | want.isfinite())
        return (x.double() - want).abs().nan_to_num(math.inf, math.inf).masked_fill(same, 0)

    limits = torch.finfo(want.dtype)
    spread = torch.stack([gap(x) for x in nudged]).amax(0)
    size = want.double().abs().nan_to_num(0.0, 0.0)
    return gap(got) > 16 * spread + 64 * limits.eps * size + limits.tiny


@pytest.fixture(autouse=True)
def _slow_graphs_too(monkeypatch):
    monkeypatch.setattr(kernel, "_WASTE", (math.inf, 0))


def faults_of(seed, dtype, copies=1):
    """A line for each wrong output of one kernel's graphs.

    Many `copies` of a graph, each with data and a number of its own, come to share their code.
    """
    chooser = random.Random(f"{seed} {dtype}")
    generator = torch.Generator().manual_seed(seed)
    graphs = [random_graph(chooser) for _ in range(GRAPHS_A_KERNEL if copies == 1 else 3)]
    a, b = random_inputs(dtype, generator)
    data = torch.randn(copies, *SHAPE, dtype=dtype, generator=generator)
    cases = [(steps, copy) for steps in graphs for copy in range(copies)]

    def of_case(steps, copy, a, b):
        a, b = (a, b) if copies == 1 else (a * 0.5**copy, b * -(0.5**copy))
        return outputs_of(steps, a, b, data[copy])

    def outputs(a, b):
        made = []
        for case in cases:
            waits = made and copies > 1  # for the copy before, as in a loop over time steps
            gate = sum(x.sum() for x in made[-3:]) > 0 if waits else None
            made += of_case(*case, *(x.where(gate, x) if waits else x for x in (a, b)))
        return made

    one = [a[:1].clone(), b[:1].clone()]
    traced = tracing.trace(outputs, one, batch=False)
    roles = [Role.SHARED] * len(traced.constants) + [Role.OWN] * 2
    compiled = kernel.SimdKernel(traced.graph, [*traced.constants, *one], roles)
    got = compiled(POINTS, 1, [*traced.constants, a, b])
    assert copies == 1 or "w + integers[" in compiled.source
    faults = []
    for number, (steps, copy) in enumerate(cases):
        with Nudged() as mode:
            nudged = [of_case(steps, copy, a, b) for _ in range(8)]
        for place, want in enumerate(of_case(steps, copy, a, b)):
            own = got[3 * number + place]
            wrong = wrong_elements(own, want, [each[place] for each in nudged], place > 0)
            wrong[mode.overflows] = False
            for at in map(tuple, wrong.nonzero()[:1].tolist()):
                faults.append(
                    f"{steps}, output {place}: {own[at]:.9g} for {want[at]:.9g} at {at}, "
                    f"a={a[at]:.3g}, b={b[at]:.3g}, and {int(wrong.sum()) - 1} more"
                )
    return faults


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@pytest.mark.parametrize("copies", [1, 10])
@pytest.mark.parametrize("seed", range(KERNELS))
def test_random_graphs_agree_with_pytorch(seed, copies, dtype):
    faults = faults_of(seed, dtype, copies)
    assert not faults, "\n".join(faults)


def test_a_logarithm_that_is_off_by_a_ten_thousandth_is_found(monkeypatch):
    for name in ("log", "log1p"):
        form = elementwise.FORMS[name]
        monkeypatch.setitem(
            elementwise.FORMS, name, form._replace(template=f"1.0001f * {form.template}")
        )
    assert faults_of(0, torch.float32)
