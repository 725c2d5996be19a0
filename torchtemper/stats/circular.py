"""Maths on angles in radians. `angles` is a mask of their columns, or None if there are none."""

import math

import torch
from torch import Tensor

from torchtemper.utils.precision import to_device, to_float64


def wrapped(z: Tensor, angles: Tensor | None) -> Tensor:
    """With the angles brought between -π and π."""
    if angles is None:
        return z
    return torch.where(angles.to(z.device), z - math.tau * (z / math.tau).round(), z)


def mean_direction(z: Tensor, weights: Tensor) -> Tensor:
    """The circular mean of `[n, ...]` angles."""
    weights = weights.to(z)
    return torch.atan2(*(torch.tensordot(weights, side, 1) for side in (z.sin(), z.cos())))


def in_one_piece(z: Tensor, weights: Tensor, angles: Tensor | None) -> Tensor:
    """With the angles of a cloud within half a turn of their mean, so that no cut parts it."""
    if angles is None:
        return z
    centre = mean_direction(z, weights)
    return torch.where(angles.to(z.device), centre + wrapped(z - centre, angles), z)


class Circle:
    """`[n, ...]` values as angles, given their `[2, ...]` bounds. Equal bounds mark no circle."""

    def __init__(self, values: Tensor, bounds: Tensor) -> None:
        self.low, high = to_float64(bounds)
        self.period = high - self.low
        self.radius = self.period / math.tau
        self.angles = ((to_float64(values) - self.low) / self.radius).nan_to_num(0.0, 0.0, 0.0)

    def place(self, angles: Tensor) -> Tensor:
        return self.low + self.radius * (angles % math.tau)

    def or_else(self, circular: Tensor, plain: Tensor) -> Tensor:
        periodic = (self.period > 0).to(plain.device)
        return torch.where(periodic, to_device(circular, plain.device, plain.dtype), plain)
