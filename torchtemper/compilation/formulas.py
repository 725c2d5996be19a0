"""Forms of a few operations that compile to faster loops, and agree with them up to rounding."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_aten = torch.ops.aten
LANES = 16  # floats in the widest vector of a CPU

# The fit of tanh(x) / x in x² with the least greatest relative error, 7e-9, up to the reach.
# Beyond it tanh is 1 to within 3e-7.
_TANH_REACH = 8.0
_TANH_ABOVE = (1.0, 0.134467949, 3.57431279e-3, 2.19391153e-5, 1.52924482e-8)
_TANH_BELOW = (1.0, 0.467801242, 2.61748018e-2, 3.41571773e-4, 8.54768925e-7)


def in_memory(x: Tensor) -> Tensor:
    """`x`, which a compiled graph must now write out instead of computing it at each use."""
    dense = x.contiguous()
    return dense.as_strided(dense.shape, dense.stride())  # a view of memory needs memory


def in_whole_vectors(x: Tensor) -> Tensor:
    """`x` with zeros after its last axis, so that loops along it are aligned and leave no rest."""
    return torch.nn.functional.pad(x, (0, -x.shape[-1] % LANES))


def _nan_to_num(
    x: Tensor, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Any:
    if nan is None or not nan == posinf == neginf:
        return NotImplemented
    return torch.where(x.abs() < math.inf, x, nan)


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Any:
    if not _is_plain(x, beta, threshold):
        return NotImplemented
    # For e in [0, 1], log(1 + e) = 2 artanh(s) with s = e / (2 + e) at most 1/3: a short series.
    e = decay(x)
    s = e / (2 + e)
    return x.relu() + s * _polynomial([2 / power for power in range(1, 14, 2)], s * s)


def _softplus_backward(gradient: Tensor, x: Tensor, beta: float, threshold: float) -> Any:
    if not _is_plain(x, beta, threshold):
        return NotImplemented
    e = decay(x)
    return gradient * torch.where(x > 0, 1.0, e) / (1 + e)


def _product(a: Tensor, b: Tensor) -> Any:
    """A tall matrix product runs faster with a few more columns that fill its last vector."""
    rows, columns = len(a), b.shape[1]
    if not (_is_plain(a) and columns % LANES and columns > 2 * LANES and rows >= 16 * LANES):
        return NotImplemented
    return (a @ in_whole_vectors(b))[:, :columns].contiguous()


def _tanh(x: Tensor) -> Any:
    """A ratio of polynomials needs no library call, which would empty the loop's registers."""
    if not _is_plain(x):
        return NotImplemented
    x = x.clamp(-_TANH_REACH, _TANH_REACH)
    square = x * x
    ratio = _polynomial(_TANH_ABOVE, square) / _polynomial(_TANH_BELOW, square)
    # It must reach ±1, or a wall such as log(1 + tanh x) would level off and let mass through.
    return in_memory(x * torch.where(square < _TANH_REACH**2, ratio, 1 / _TANH_REACH))


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    """The coefficients start at the constant term."""
    total = torch.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def decay(x: Tensor) -> Tensor:
    """exp(-|x|), in one form, so that a value and its gradient share it in a graph."""
    return (-x.abs()).exp()


def _is_plain(x: Tensor, beta: float = 1, threshold: float = 20) -> bool:
    return x.device.type == "cpu" and x.dtype == torch.float32 and beta == 1 and threshold >= 20


FORMULAS: dict[Any, Callable[..., Any]] = {
    _aten.nan_to_num.default: _nan_to_num,
    _aten.softplus.default: _softplus,
    _aten.softplus_backward.default: _softplus_backward,
    _aten.tanh.default: _tanh,
}
BATCH_FORMULAS: dict[Any, Callable[..., Any]] = {_aten.mm.default: _product}
