"""Common ATen operations in terms of those that `lowering` knows.

PyTorch has such forms of its own, and they serve for all the rest. But their first use imports
SymPy and Dynamo, which takes longer than building a small kernel does.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtemper.compilation.formulas import FORMULAS, decay
from torchtemper.compilation.simd.lowering import is_known
from torchtemper.utils.torch_internals import aten_operation, decompositions

_aten = torch.ops.aten


def decompose(operation: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """The operation's result by way of simpler ones, or `NotImplemented` if it is to stay."""
    for table in (FORMULAS, _OWN):
        form = table.get(operation)
        if form is not None and (made := form(*arguments, **options)) is not NotImplemented:
            return made
    if is_known(operation) or torch.Tag.core in operation.tags and operation not in _FURTHER:
        return NotImplemented
    return _of_pytorch().get(operation, operation.decompose)(*arguments, **options)


@functools.cache
def _of_pytorch() -> dict[Any, Callable[..., Any]]:
    """Without composite operations, which decompose themselves and are slow to list."""
    return decompositions(_FURTHER)


def _full(size: Sequence[int], value: float, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    return torch.full(size, value, dtype=dtype or torch.get_default_dtype(), device="cpu")


def _new(
    x: Tensor, size: Sequence[int], value: float, dtype: torch.dtype | None = None, **_: Any
) -> Tensor:
    return _full(size, value, dtype or x.dtype)


def _like(x: Tensor, value: float, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    return torch.full_like(x, value, dtype=dtype)  # with its strides, on which views may rely


def _transpose(x: Tensor, first: int, second: int) -> Tensor:
    order = list(range(x.ndim))
    if order:
        order[first], order[second] = order[second], order[first]
    return x.permute(order)


def _split(x: Tensor, size: int, dim: int = 0) -> Any:
    whole, rest = divmod(x.shape[dim], size) if size else (0, 0)
    return list(x.split_with_sizes([size] * whole + [rest] * bool(rest or not whole), dim))


def _scaled(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else x * factor


def _nan_to_num(
    x: Tensor, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Tensor:
    if not x.is_floating_point():
        return x.clone()
    most = torch.finfo(x.dtype).max
    made = torch.where(x == math.inf, most if posinf is None else posinf, x)
    made = torch.where(x == -math.inf, -most if neginf is None else neginf, made)
    return torch.where(x.isnan(), nan or 0.0, made)


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    scaled = _scaled(x, beta)
    return torch.where(scaled > threshold, x, _scaled(scaled.exp().log1p(), 1 / beta))


def _softplus_backward(gradient: Tensor, x: Tensor, beta: float, threshold: float) -> Tensor:
    scaled = _scaled(x, beta)
    return torch.where(scaled > threshold, gradient, gradient * scaled.sigmoid())


def _log_sigmoid(x: Tensor) -> Tensor:
    return x.clamp(max=0) - decay(x).log1p()


def _sigmoid(x: Tensor, negated: bool = False) -> Tensor:
    small = decay(x)
    return torch.where(x < 0 if negated else x > 0, 1.0, small) / (1 + small)


def _cross_entropy(
    x: Tensor, y: Tensor, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Any:
    if weight is not None or pos_weight is not None or x.dtype != y.dtype:
        return NotImplemented
    each = (1 - y) * x - _log_sigmoid(x)
    return each.mean() if reduction == 1 else each.sum() if reduction == 2 else each


def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Any:
    if not (x.is_floating_point() and x.numel() and x.ndim and dim):
        return NotImplemented
    most = x.amax(dim, keepdim=True)
    most = torch.where(most.abs() == math.inf, 0.0, most)
    total = (x - most).exp().sum(dim, keepdim=True).log() + most
    return total if keepdim else total.squeeze(dim)


def _logaddexp(a: Tensor, b: Tensor) -> Tensor:
    gap = torch.where(a == b, 0.0, -(a - b).abs())  # two infinities of one sign have no difference
    return torch.maximum(a, b) + gap.exp().log1p()


def _log_softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    shifted = x - x.amax(dim, keepdim=True)
    return shifted - shifted.exp().sum(dim, keepdim=True).log()


def _softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    weights = (x - x.amax(dim, keepdim=True)).exp()
    return weights / weights.sum(dim, keepdim=True)


def _xlogy(x: Tensor, y: Tensor) -> Tensor:
    return torch.where((x == 0) & ~y.isnan(), 0.0, x * y.log())


def _addmm(bias: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Any:
    return _scaled(bias, beta) + _scaled(a.mm(b), alpha) if beta else NotImplemented


def _masked_fill(x: Tensor, mask: Tensor, value: Tensor | float) -> Tensor:
    filler = value.to(x.dtype) if isinstance(value, Tensor) else _full((), value, x.dtype)
    return torch.where(mask, filler, x).contiguous()


_FURTHER = [getattr(_aten, name).default for name in ("leaky_relu", "gelu", "elu", "hardtanh")]
_OWN: dict[Any, Callable[..., Any]] = {
    _aten.zeros.default: lambda size, **options: _full(size, 0, **options),
    _aten.ones.default: lambda size, **options: _full(size, 1, **options),
    _aten.new_zeros.default: lambda x, size, **options: _new(x, size, 0, **options),
    _aten.new_ones.default: lambda x, size, **options: _new(x, size, 1, **options),
    _aten.new_empty.default: lambda x, size, **options: _new(x, size, 0, **options),
    _aten.new_full.default: _new,
    _aten.zeros_like.default: lambda x, **options: _like(x, 0, **options),
    _aten.empty_like.default: lambda x, **options: _like(x, 0, **options),
    _aten.ones_like.default: lambda x, **options: _like(x, 1, **options),
    _aten.zero.default: lambda x: _like(x, 0),
    _aten.fill.Scalar: _like,
    _aten.t.default: lambda x: _transpose(x, 0, -1),
    _aten.transpose.int: _transpose,
    _aten.split.Tensor: _split,
    _aten.unbind.int: lambda x, dim=0: [x.select(dim, i) for i in range(x.shape[dim])],
    _aten.stack.default: lambda parts, dim=0: torch.cat([x.unsqueeze(dim) for x in parts], dim),
    _aten.select_backward.default: lambda g, size, *at: _new(g, size, 0).select_scatter(g, *at),
    _aten.slice_backward.default: lambda g, size, *at: _new(g, size, 0).slice_scatter(g, *at),
    _aten.rsub.Scalar: lambda x, other, alpha=1: -_scaled(x, alpha) + other,
    _aten.rsub.Tensor: lambda x, other, alpha=1: other - _scaled(x, alpha),
    _aten.addcmul.default: lambda x, a, b, value=1: x + _scaled(a, value) * b,
    _aten.addcdiv.default: lambda x, a, b, value=1: x + _scaled(a, value) / b,
    _aten.addmm.default: _addmm,
    _aten.mv.default: lambda a, b: (a * b).sum(1),
    _aten.dot.default: lambda a, b: (a * b).sum(0),
    _aten.sgn.default: lambda x: NotImplemented if x.is_complex() else x.sign(),
    _aten.clamp_min.default: lambda x, bound: x.clamp(min=bound),
    _aten.clamp_max.default: lambda x, bound: x.clamp(max=bound),
    _aten.masked_fill.Scalar: _masked_fill,
    _aten.masked_fill.Tensor: _masked_fill,
    _aten.nan_to_num.default: _nan_to_num,
    _aten.all.default: lambda x: x.logical_not().any().logical_not(),
    _aten.all.dim: lambda x, *how: x.logical_not().any(*how).logical_not(),
    _aten.threshold_backward.default: lambda g, x, threshold: torch.where(x <= threshold, 0.0, g),
    _aten.sigmoid.default: _sigmoid,
    _aten.sigmoid_backward.default: lambda g, y: g * (1 - y) * y,
    _aten.tanh_backward.default: lambda g, y: g * (1 - y * y),
    _aten.softplus.default: _softplus,
    _aten.softplus_backward.default: _softplus_backward,
    _aten.log_sigmoid_forward.default: lambda x: (_log_sigmoid(x), _like(x, 0)),
    _aten.log_sigmoid_backward.default: lambda g, x, _: g * _sigmoid(x, negated=True),
    _aten.binary_cross_entropy_with_logits.default: _cross_entropy,
    _aten.mse_loss.default: lambda x, y, how=1: NotImplemented if how else (x - y) * (x - y),
    _aten.mse_loss_backward.default: lambda g, x, y, how: (
        NotImplemented if how else 2 * (x - y) * g
    ),
    _aten.logsumexp.default: _logsumexp,
    _aten.logaddexp.default: _logaddexp,
    _aten.xlogy.Tensor: _xlogy,
    aten_operation("log_softmax"): _log_softmax,
    aten_operation("softmax"): _softmax,
    aten_operation("log_softmax_backward_data"): (
        lambda g, y, dim, _: g - y.exp() * g.sum(dim, keepdim=True)
    ),
    aten_operation("softmax_backward_data"): (
        lambda g, y, dim, _: y * (g - (g * y).sum(dim, keepdim=True))
    ),
}
