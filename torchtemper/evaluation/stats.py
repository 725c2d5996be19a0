"""Count a run's evaluations, and the NaN and +inf values among them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchtemper.priors.space import Space
from torchtemper.serialization.records import record
from torchtemper.utils.trees import map_leaves


@record("tally")
@dataclass(eq=False)
class EvaluationStats:
    """`faults` counts NaN and +inf values, and `examples` holds coordinates that gave each."""

    faults: Tensor
    examples: Tensor
    evaluations: int = 0

    @classmethod
    def empty(cls, space: Space) -> "EvaluationStats":
        return cls(space.like.new_zeros(2, dtype=torch.int64), space.like.new_zeros(2, space.dim))

    def add(self, z: Tensor, values: Tensor, may_look: bool = False) -> None:
        """Note one batch, without waiting for the device unless it `may_look` at the values.

        On a CPU, looking costs less than noting that there was no fault.
        """
        self.evaluations += len(z)
        if may_look and float(values.max()) < math.inf:
            return
        flags = torch.stack([values.isnan(), values == math.inf])
        seen, first = flags.max(1)
        self.faults = self.faults + flags.sum(1)
        self.examples = torch.where(seen[:, None], z.index_select(0, first), self.examples)

    @contextmanager
    def ignoring_faults(self) -> Iterator[None]:
        """For points that no run would reach, where NaN is no fault of the model."""
        kept = self.faults, self.examples
        yield
        self.faults, self.examples = kept

    def refuse_infinity(self, role: str, space: Space) -> None:
        """Raise if any value was +inf."""
        if self.faults[1] > 0:
            raise ValueError(
                f"{role} returned +inf at {self._example(1, space)}. A density with an infinite "
                "value has no posterior; look for a scale that reaches zero, or an overflow."
            )

    def nan_report(self, role: str, space: Space) -> str | None:
        """A sentence on the NaN values, if there were any."""
        if self.faults[0] == 0:
            return None
        return (
            f"{role} returned NaN {int(self.faults[0])} times in {self.evaluations} evaluations, "
            f"for example at {self._example(0, space)}."
        )

    def _example(self, kind: int, space: Space) -> str:
        def shown(x: Tensor) -> str:
            values = [f"{value:.6g}" for value in x.flatten()[:8].tolist()]
            return values[0] if x.ndim == 1 else f"[{', '.join(values)}{', ...' * (x.numel() > 8)}]"

        return str(map_leaves(shown, space.points(self.examples[kind : kind + 1]))).replace("'", "")


class Counted(Protocol):
    """A path, as far as counting its evaluations goes."""

    stats: EvaluationStats
