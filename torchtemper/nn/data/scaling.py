"""The shifts and scales that standardise data, and the way back to the data's units."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Size, Tensor

from torchtemper.utils.precision import host_float64, to_float64, to_like

_BLOCK = 2**20  # elements in float64 at a time
_CONSTANT = 1e-12  # a spread this small beside the mean is rounding


@dataclass(frozen=True, eq=False)
class Scaler:
    """value = shift + spread × standardised value. Both are float64, on the host.

    Attributes:
        zero_is_atom: A value of 0 has a probability and not a density, which no scaling changes.
    """

    shift: Tensor
    spread: Tensor
    zero_is_atom: bool = False

    @functools.cached_property
    def log_spread(self) -> float:
        """The mean log spread, which a density loses for each number that it describes."""
        return float(np.log(self.spread.numpy()).mean())

    def standardized(self, values: Tensor, like: Tensor) -> Tensor:
        """In float64, so that a large offset costs no digits, and then cast to `like`."""
        result, rows = like.new_empty(values.shape), _block_rows(values)
        for part, into in zip(values.split(rows), result.split(rows), strict=True):
            part = to_float64(part)
            shift, spread = self.shift.to(part.device), self.spread.to(part.device)
            into.copy_(to_like((part - shift) / spread, like))
        return result

    def tensors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the spread, with the dtype and device of `like`."""
        return to_like(self.shift, like), to_like(self.spread, like)

    def for_rows(self, shape: Size) -> "Scaler":
        """The same scale, for rows that may have gained or lost axes of size one."""
        if self.shift.numel() not in (1, shape.numel()):
            return self
        shape = shape if self.shift.numel() > 1 else Size()
        return replace(self, shift=self.shift.reshape(shape), spread=self.spread.reshape(shape))

    def without_shift(self) -> "Scaler":
        """For positive values, which must stay so: their mean becomes one."""
        return Scaler(torch.zeros_like(self.shift), self.shift.where(self.shift > 0, 1.0))

    def with_atom(self) -> "Scaler":
        """For values whose zeros must stay zero."""
        return Scaler(torch.zeros_like(self.shift), self.spread, zero_is_atom=True)


class Moments:
    """The running mean and variance of each index of one axis, or of all values if it is None.

    NumPy adds them up, in the same order on any device and with any number of threads.
    """

    def __init__(self, row_shape: Sequence[int], axis: int | None) -> None:
        self._axis = axis
        self._shape = along(axis, row_shape)
        self.row_shape, self.binary = tuple(row_shape), True
        self._count, self._mean, self._squares = 0, np.zeros(1), np.zeros(1)

    def add(self, values: Tensor) -> None:
        for part in values.split(_block_rows(values)):
            array = host_float64(part).numpy()
            array = array[..., None] if self._axis is None else np.moveaxis(array, self._axis, -1)
            table = array.reshape(-1, array.shape[-1])
            self.binary = self.binary and bool(((table == 0) | (table == 1)).all())
            with np.errstate(invalid="ignore"):  # such cells are named when they are encoded
                mean, count = table.mean(0), self._count + len(table)
                gap = mean - self._mean
                between = gap**2 * self._count * len(table) / count
                self._squares = self._squares + ((table - mean) ** 2).sum(0) + between
                self._mean, self._count = self._mean + gap * len(table) / count, count

    def scale(self) -> Scaler:
        """A constant column is only shifted."""
        spread = np.sqrt(self._squares / self._count)
        spread = np.where(spread > _CONSTANT * np.abs(self._mean), spread, 1.0)
        shift, unit = (torch.from_numpy(a).reshape(self._shape) for a in (self._mean, spread))
        return Scaler(shift, unit)


def along(axis: int | None, row_shape: Sequence[int]) -> Size:
    """The shape of a row with one value for each index of `axis`, where axis 0 is that of rows."""
    return Size(size if i == axis else 1 for i, size in enumerate(row_shape, 1))


def broadcasts(shape: Size, row: Size) -> bool:
    """Whether values of `shape` can stand for each value of a row."""
    pairs = zip(shape[::-1], row[::-1], strict=False)
    return len(shape) <= len(row) and all(size in (1, wanted) for size, wanted in pairs)


def _block_rows(values: Tensor) -> int:
    return max(1, _BLOCK // max(1, values.shape[1:].numel()))
