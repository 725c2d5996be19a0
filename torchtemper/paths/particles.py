"""A batch of points with everything known about them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.serialization.records import record
from torchtemper.utils.trees import select


@record("particles")
@dataclass(frozen=True, eq=False)
class Particles:
    """A batch of points, each at its own β. `Path.evaluate` makes them, and kernels move them.

    Attributes:
        z: `[n, dim]` flat coordinates, as `Target` describes them.
        beta: `[n]` positions on the path.
        log_density: `[n]` unnormalised log densities of `z` at `beta`, Jacobians included.
        terms: `[n, k]` parts of the density that the path keeps, to change β at no cost.
        gradient: `[n, dim]` gradients of `log_density`, or None if they were not asked for.
        term_gradients: `[n, k, dim]` gradients of `terms`, or None.
    """

    z: Tensor
    beta: Tensor
    log_density: Tensor
    terms: Tensor
    gradient: Tensor | None = None
    term_gradients: Tensor | None = None

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Tensor | slice) -> "Particles":
        if isinstance(rows, Tensor) and rows.dtype == torch.bool and rows.ndim == 1:
            rows = rows.nonzero()[:, 0]  # a mask would wait for the device once for each field
        return _fieldwise(lambda part: part[rows], self)

    def where(self, mask: Tensor, other: "Particles") -> "Particles":
        """These particles where `mask` holds, and `other` elsewhere."""
        return _fieldwise(lambda mine, theirs: select(mask, mine, theirs), self, other)


def concatenate(batches: list[Particles]) -> Particles:
    """One batch from several."""
    return _fieldwise(lambda *parts: torch.cat(parts), *batches)


def _fieldwise(fn: Callable[..., Tensor], *batches: Particles) -> Particles:
    """`fn` on each field that all the batches have."""
    columns = {name: [vars(batch)[name] for batch in batches] for name in vars(batches[0])}
    return Particles(**{k: fn(*c) for k, c in columns.items() if all(p is not None for p in c)})
