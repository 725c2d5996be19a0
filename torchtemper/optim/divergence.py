"""Reject a step whose gradient has diverged, without waiting for the device to say so.

One rejected gradient may be a bad batch, so the weights stay. A second in a row blames the
weights, which go back to where they were a step before, with their velocity reversed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_SPIKE = 1e3  # times the largest recent norm. Healthy runs show spikes of ten or a hundred
_FORGETTING = 0.999  # of that norm, in a step
_STUCK = 10  # rejections in a row
_FEW = 0.05  # the share of its steps that a sound run may lose to bad batches or overflow


class Verdict(NamedTuple):
    """Factors of 0 or ±1, each a scalar on the device."""

    accepted: Tensor
    velocity: Tensor
    moves: Tensor


def new_counts() -> Tensor:
    """The rejections in a row, those in all, and the largest recent norm of the gradient."""
    return torch.zeros(3, dtype=torch.float32, device="cpu")


def restarted(counts: Tensor) -> Tensor:
    """The counts for a new chain, whose first gradients may dwarf those that the last ended on."""
    return torch.nn.functional.pad(counts[1:2], (1, 1))


def judge(norm: Tensor, counts: Tensor) -> tuple[Verdict, Tensor]:
    """What to do with a gradient of this norm, and the counts after it."""
    streak, total, peak = counts.unbind()
    finite = norm.square().isfinite()  # its square must fit into the running mean too
    accepted = finite & ((norm <= _SPIKE * peak) | (peak == 0))
    # A rise that lasts is let in after a few steps.
    peak = torch.where(accepted, norm.maximum(_FORGETTING * peak), peak * (1 + 9 * finite))
    streak = (streak + 1) * ~accepted
    back = streak == 2
    verdict = torch.stack([accepted, back, accepted | back]).to(counts.dtype)
    counts = torch.stack([streak, total + ~accepted, peak])
    return Verdict(verdict[0], 1 - 2 * verdict[1], verdict[2]), counts


@dataclass(frozen=True)
class Rejections:
    """The counts of a run of `steps` steps, read on the host."""

    in_a_row: int
    total: int
    steps: int

    @classmethod
    def read(cls, counts: Tensor, steps: int) -> "Rejections":
        in_a_row, total, _ = counts.tolist()
        return cls(int(in_a_row), int(total), steps)

    def warnings(self) -> list[str]:
        if self.in_a_row < _STUCK and self.total < max(_STUCK, _FEW * self.steps):
            return []
        stuck = " and has not recovered" * (self.in_a_row >= _STUCK)
        return [
            f"The optimizer diverged{stuck}: it rejected {self.total} of {self.steps} steps, whose "
            "gradients were NaN, infinite or far larger than the others. Look for NaN in the data "
            "and for overflow in the loss, or lower lr."
        ]


class Watch:
    """Copies the counts to the host without waiting, and reads whichever copy has arrived."""

    def __init__(self) -> None:
        self._copy: Tensor | None = None
        self._has_warned = False

    def news(self, counts: Tensor, steps: int) -> list[str]:
        """The warnings, the first time that there are any."""
        if self._copy is None:
            self._copy = torch.zeros_like(counts, device="cpu", pin_memory=counts.is_cuda)
        self._copy.copy_(counts, non_blocking=True)
        found = [] if self._has_warned else Rejections.read(self._copy, steps).warnings()
        self._has_warned |= bool(found)
        return found
