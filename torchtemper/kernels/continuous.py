"""What the kernels on continuous coordinates share: a step size and a mass that tune themselves."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, Self

import torch
from torch import Generator, Tensor

from torchtemper.kernels.base import Kernel, Move, Tuning, index_of
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.stats.circular import in_one_piece, wrapped
from torchtemper.utils import checks
from torchtemper.utils.randomness import uniform

StepSize = float | Callable[[Tensor], Tensor] | None
Mass = Literal["auto", "dense", "diagonal", "identity"]

_MOST_DENSE = 128
_SHORT_SHARE = 0.08
_LONGEST_ON_CIRCLES = 8.0  # where even the longest steps may be accepted, and would grow for ever


class ContinuousKernel(Kernel):
    """The base of `RandomWalk`, `MALA` and `HMC`, whose docstrings give the arguments."""

    reversible = True

    def __init__(
        self, step_size: StepSize = None, *, mass: Mass = "auto", adapt: bool = True
    ) -> None:
        if not (step_size is None or callable(step_size)):
            step_size = checks.positive("step_size", step_size)
        self.step_size = step_size
        self.mass = checks.one_of("mass", mass, ["auto", "dense", "diagonal", "identity"])
        self.adapts = adapt and not callable(step_size)
        if not self.adapts and (step_size is None or mass not in ("auto", "identity")):
            raise ValueError(
                "A kernel that does not adapt needs a step_size, and has the identity mass."
            )

    @abstractmethod
    def _first_step_size(self) -> float: ...

    @abstractmethod
    def _wanted_acceptance(self) -> float: ...

    def bind(self, path: Path, columns: Sequence[int] | None = None) -> Self:
        kernel, space = super().bind(path, columns), path.target.space
        kernel.columns = sorted(set(kernel.columns) & set(space.continuous))
        if not kernel.columns:
            raise ValueError(
                f"{type(self).__name__} moves continuous parameters, but all of these are "
                "discrete. Use DiscreteMove()."
            )
        kernel._index = (
            None if len(kernel.columns) == space.dim else index_of(kernel.columns, space.like)
        )
        kernel._angles = None if space.angles is None else kernel._read(space.angles[None])[0]
        kernel._wrapping = space.angles
        if kernel._angles is not None and kernel._angles.all():
            kernel._longest = _LONGEST_ON_CIRCLES
        return kernel

    def initial_tuning(self, like: Tensor) -> Tuning:
        size = len(self.columns)
        first = self.step_size if isinstance(self.step_size, float) else self._first_step_size()
        tuning = {"step_size": like.new_full((), first)}
        if not self.adapts or self.mass == "identity":
            return tuning
        if self.mass == "dense" or (self.mass == "auto" and 1 < size <= _MOST_DENSE):
            return {**tuning, "factor": like.new_ones(size).diag()}
        return {**tuning, "scale": like.new_ones(size)}

    def adapt(self, tuning: Tuning, move: Move, weights: Tensor, rate: float) -> Tuning:
        if not self.adapts:
            return tuning
        excess = weights @ move.acceptance - self._wanted_acceptance()
        return {
            **tuning,
            "step_size": (tuning["step_size"] * (2 * rate * excess).exp()).clamp(
                1e-15, self._longest
            ),
        }

    def _step_sizes(self, tuning: Tuning, particles: Particles, generator: Generator) -> Tensor:
        """`[n, 1]`. Tuned sizes vary fourfold, a few far more, to suit narrow modes and necks."""
        beta = particles.beta
        size = self.step_size(beta) if callable(self.step_size) else tuning["step_size"]
        if not self.adapts:
            return (size * torch.ones_like(beta))[:, None]
        u = uniform(beta, generator)
        jitter = torch.where(u < _SHORT_SHARE, 0.4 * 0.03 ** (u / _SHORT_SHARE), 0.3 + 1.3 * u)
        return (size * jitter)[:, None]

    def _read(self, full: Tensor) -> Tensor:
        return full if self._index is None else full.index_select(1, self._index)

    def _add(self, z: Tensor, change: Tensor) -> Tensor:
        moved = z + change if self._index is None else z.index_add(1, self._index, change)
        return wrapped(moved, self._wrapping)

    def _cloud(self, particles: Particles, weights: Tensor) -> Tensor:
        """The kernel's own columns, for fitting a mass to."""
        return in_one_piece(self._read(particles.z), weights, self._angles)

    _index: Tensor | None
    _longest = 1e15
    _angles: Tensor | None = None  # among its own columns
    _wrapping: Tensor | None = None  # among all
