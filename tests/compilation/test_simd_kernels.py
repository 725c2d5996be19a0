"""Graphs of one particle, compiled to C++ and held against PyTorch in float64."""

import ctypes
import functools
import math

import mpmath
import pytest
import torch
from torch.nn import functional

from torchtemper.compilation import tracing
from torchtemper.compilation.simd import toolchain
from torchtemper.compilation.simd.kernel import SimdKernel
from torchtemper.compilation.simd.source import Role

SPECIAL = [0.0, -0.0, 1.0, -1.0, 1e-42, 3e38, -3e38, math.inf, -math.inf, math.nan]


def by_simd(fn, *inputs, times=1):
    one = [tensor[:1].clone() for tensor in inputs]
    traced = tracing.trace(fn, one, batch=False)
    roles = [Role.SHARED] * len(traced.constants) + [Role.OWN] * len(inputs)
    kernel = SimdKernel(traced.graph, [*traced.constants, *one], roles)
    return kernel(len(inputs[0]), times, [*traced.constants, *inputs])


def assert_each_close(names, got, want, **tolerances):
    torch.testing.assert_close(
        dict(zip(names, got, strict=True)),
        dict(zip(names, want, strict=True)),
        equal_nan=True,
        check_dtype=False,
        **tolerances,
    )


@pytest.fixture(params=sorted({4, toolchain.WIDTH}))
def width(request, monkeypatch):
    monkeypatch.setattr(toolchain, "WIDTH", request.param)
    monkeypatch.setattr(toolchain, "build", toolchain.build.__wrapped__)


def test_functions_of_one_number_are_right_to_rounding_everywhere(width):
    names = "exp expm1 log log1p sqrt rsqrt reciprocal sigmoid tanh abs sign relu isnan isinf sin"
    sizes = torch.cat([torch.logspace(-44, 38, 20_001), torch.linspace(0, 110, 20_001)])
    x = torch.cat([sizes, -sizes, torch.tensor(SPECIAL)])

    def values(x):
        return [getattr(torch, name)(x) for name in names.split()]

    want = [value.float() for value in values(x.double())]
    assert_each_close(names.split(), by_simd(values, x), want, rtol=5e-7, atol=3e-39)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gamma_functions_are_right_to_rounding(dtype):
    sizes = torch.cat([torch.logspace(-44, 36, 2001), torch.linspace(0, 40, 20_001)])
    x = torch.cat([sizes, -torch.arange(400) / 16, torch.tensor(SPECIAL)]).to(dtype)
    eps = torch.finfo(dtype).eps

    def values(x):
        return [x.lgamma(), x.digamma()]

    want = [value.to(dtype) for value in values(x.double())]
    between_poles = (x < 0) & (x != x.round())  # where PyTorch's digamma loses digits
    want[1][between_poles] = x.new_tensor([mpmath.digamma(y) for y in x[between_poles].tolist()])
    assert_each_close(["log", "slope"], by_simd(values, x), want, rtol=4 * eps, atol=64 * eps)


def test_a_kernel_shares_its_work_without_a_runtime_of_its_own(monkeypatch):
    """A second OpenMP runtime can abort the process, and Apple's compiler has none."""
    assert not any("omp" in flag for flag in toolchain._FLAGS.split())
    source = """extern "C" void mark(int* visits, int* takers, int count) {
      in_parallel(count, 2, [=](int thread, int64_t i) {
        __atomic_store_n(takers + thread, 1, __ATOMIC_RELAXED);
        visits[i]++;
        for (int64_t tries = on_team ? 1LL << 33 : 0; tries && i == 0; tries--)
          if (__atomic_load_n(takers + 1 - thread, __ATOMIC_RELAXED)) break;  // the other has come
      });
    }"""
    for threaded in (torch.backends.openmp.is_available(), False):
        if not threaded:
            monkeypatch.setattr(toolchain, "native_function", lambda _: None)
        visits, takers = (ctypes.c_int * 101)(), (ctypes.c_int * 2)()
        toolchain.build.__wrapped__(source).mark(visits, takers, 101)
        assert set(visits) == {1} and list(takers) == [1, threaded]


def test_functions_of_two_numbers_keep_nan_and_infinity(width):
    forms = {
        "maximum": torch.maximum,
        "minimum": torch.minimum,
        "clamp": lambda a, b: a.clamp(-0.5, 2.0),
        "clamp by a tensor": lambda a, b: a.clamp(min=b),
        "logaddexp": torch.logaddexp,
        "xlogy": torch.xlogy,
        "powers": lambda a, b: torch.stack([a**2, a**3, a**-2, a**b], 1),
        "compare": lambda a, b: torch.stack([a < b, a >= b, a != b, ~(a == b) & (a > 0)], 1),
        "nan_to_num": lambda a, b: a.nan_to_num(1.0, 2.0, 3.0),
        "one divisor": lambda a, b: a[:, None].repeat(1, 9) / b[:, None],
        "amax": lambda a, b: torch.stack([a, b] * 3, 1).amax(1),
    }
    a, b = torch.cartesian_prod(*[torch.tensor([*SPECIAL, 0.3, -7.0])] * 2).T.contiguous()

    def values(a, b):
        return [form(a, b) for form in forms.values()]

    assert_each_close(forms, by_simd(values, a, b), values(a, b), rtol=1e-6, atol=1e-38)


@pytest.mark.parametrize("n", [1, 50])
def test_rows_of_any_length_go_in_and_out_unchanged(width, n):
    inputs = [torch.randn(n, size) for size in (1, 2, 3, 4, 7, 15, 16, 17, 33)]
    inputs.append(torch.rand(n, 5) < 0.5)

    def flipped(*tensors):
        return [tensor.flip(1) for tensor in tensors]

    assert all(map(torch.equal, by_simd(flipped, *inputs), flipped(*inputs)))


def forms_of_rows(like):
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(300, 12, generator=generator).to(like)
    groups = torch.randint(-12, 12, (40,), generator=generator)
    labels, counts = groups[:4] % 3, groups.abs()

    def in_place(x):
        y = x.clone()
        y[:, 2:5] *= x[:, :3]
        y[:, -1] = 2.0
        return y

    return {
        "products": {
            "long": lambda x: functional.softplus(x @ data.T).mean(1),
            "strided": lambda x: x[:, ::2] @ data[5:17:2, 1:8],
            "own": lambda x: (x.view(-1, 3, 4) @ x.view(-1, 3, 4).mT).tanh(),
            "layer": lambda x: functional.silu(x.view(-1, 6, 2) @ data[:2, :11]).sum(2),
        },
        "views": {
            "permuted": lambda x: x.view(-1, 2, 3, 2).permute(0, 3, 1, 2).reshape(-1, 12) * x,
            "split": lambda x: torch.cat(x.split([5, 3, 4], 1)[::-1], 1) * x.flip(1),
            "padded": lambda x: functional.pad(x.view(-1, 3, 4), (1, 2, -1, 1), value=0.5),
            "in place": in_place,
            "scans": lambda x: x[:, :5].cumsum(1) * x[:, 5:10].detach().cumprod(1),
        },
        "indices": {
            "groups": lambda x: x[:, groups] * counts - x[:, groups].exp() - (counts + 1).lgamma(),
            "pairs": lambda x: x.view(-1, 4, 3).log_softmax(2)[:, torch.arange(4), labels],
            "gather": lambda x: x.gather(1, (groups % 12).expand(len(x), -1)).square(),
            "add": lambda x: x.index_add(1, labels, x.index_select(1, labels + 5).exp()),
        },
        "reductions": {
            "logsumexp": lambda x: x.view(-1, 2, 6).logsumexp(2) + x.view(-1, 6, 2).logsumexp(1),
            "two axes": lambda x: x.view(-1, 2, 2, 3).exp().sum((1, 3)),
            "logsigmoid": lambda x: functional.logsigmoid(5 * x) / x.abs().sum(1, keepdim=True),
            "any": lambda x: torch.where((x > 1).any(1, keepdim=True), x, -x),
            "factored": lambda x: x @ torch.linalg.cholesky(data.T @ data / 300),
        },
    }


@pytest.mark.parametrize("family", ["products", "views", "indices", "reductions"])
def test_values_and_gradients_agree_with_pytorch(family):
    def values(forms, x):
        for form in forms.values():
            with torch.enable_grad():
                y = form(leaf := x.detach().requires_grad_()).reshape(len(x), -1)
                (gradient,) = torch.autograd.grad((y * y).sum(), leaf)
            yield torch.cat([y.detach(), gradient], 1)

    x = torch.randn(37, 12)
    forms, exact = forms_of_rows(x)[family], forms_of_rows(x.double())[family]
    if torch.__version__ < "2.9" and "factored" in forms:  # it would lose the check of a factor
        with pytest.raises(NotImplementedError, match="has factored"):
            by_simd(lambda x: [forms["factored"](x)], x)
        del forms["factored"], exact["factored"]
    got = by_simd(lambda x: list(values(forms, x)), x)
    assert_each_close(forms, got, values(exact, x.double()), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shape", [(200_000,), (50_000, 2), (2, 50_000), (129, 7, 130)])
def test_a_long_sum_loses_little_to_rounding(shape):
    """Terms of two sizes, which a sum in plain order would round the same way again and again."""
    data, x = (torch.rand(shape) < 0.3).float(), torch.rand(32)

    def total(x):
        terms = (data.to(x) - x.view(-1, *[1] * len(shape))).abs()
        return [terms.sum(list(range(1, terms.ndim)))]

    assert_each_close(["sum"], by_simd(total, x), total(x.double()), rtol=2e-6, atol=0)


def test_a_huge_product_less_its_own_maximum_is_zero():
    def values(a, b):
        logits = a * b - b * b
        return [
            (a * b).logsumexp(1),
            logits.view(-1, 2, 3).log_softmax(2),
            (a * b - torch.maximum(a * b, b)).exp().sum(1),
        ]

    a, b = 1e6 * torch.randn(2, 64, 6)
    assert_each_close("abc", by_simd(values, a, b), values(a, b), rtol=1e-3, atol=1e-3)


def test_a_quotient_that_is_compared_is_exact():
    times, ends = torch.arange(100.0), torch.arange(1.0, 101)

    def counts(end):
        return [(1 - times / end[:, None] > 0).float().sum(1)]

    assert torch.equal(by_simd(counts, ends)[0], ends)


@pytest.mark.parametrize("times", [1, 2, 5])
def test_a_loop_carries_its_whole_state(times):
    slots = torch.tensor([0, 2, 2])

    def body(x, a, b):
        """Only `a` is used after the loop, and the sum into zeros must start afresh each time."""
        return b + torch.zeros_like(x).index_add(1, slots, a[:, :3]), a * x.sigmoid()

    def marked(x):
        state = tracing.loop_edge([x, torch.ones_like(x)], False)
        return [tracing.loop_edge(list(body(x, *state)), True)[0] - x]

    x = torch.randn(20, 4)
    state = functools.reduce(lambda s, _: body(x, *s), range(times), (x, torch.ones_like(x)))
    torch.testing.assert_close(by_simd(marked, x, times=times)[0], state[0] - x)


def noisy_loop(x):
    (state,) = tracing.loop_edge([x], False)
    return tracing.loop_edge([state + torch.rand(x.shape)], True)[0]


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x.double().exp().float(),
        lambda x: x.long().float(),
        lambda x: x.gather(1, x.argmax(1, keepdim=True)),
        lambda x: x.sort(1).values,
        lambda x: x.sin(),
        lambda x: x.sum(),
        noisy_loop,
    ],
    ids=["float64", "integers", "own index", "unknown", "slow", "no row", "noise in a loop"],
)
def test_what_would_be_wrong_or_slow_is_refused(fn):
    with pytest.raises(NotImplementedError):
        by_simd(lambda x: [fn(x)], torch.randn(4, 100))
