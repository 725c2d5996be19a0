"""Forms of a few operations that compile to faster loops, and agree with them up to rounding."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_aten = torch.ops.aten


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
    e = _decay(x)
    s = e / (2 + e)
    square, series = s * s, torch.full_like(s, 2 / 13)
    for power in range(11, 0, -2):
        series = series * square + 2 / power
    return x.relu() + s * series


def _softplus_backward(gradient: Tensor, x: Tensor, beta: float, threshold: float) -> Any:
    if not _is_plain(x, beta, threshold):
        return NotImplemented
    e = _decay(x)
    return gradient * torch.where(x > 0, 1.0, e) / (1 + e)


def _decay(x: Tensor) -> Tensor:
    return (-x.abs()).exp()


def _is_plain(x: Tensor, beta: float, threshold: float) -> bool:
    return x.device.type == "cpu" and x.dtype == torch.float32 and beta == 1 and threshold >= 20


FORMULAS: dict[Any, Callable[..., Any]] = {
    _aten.nan_to_num.default: _nan_to_num,
    _aten.softplus.default: _softplus,
    _aten.softplus_backward.default: _softplus_backward,
}
