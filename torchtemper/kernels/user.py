"""Kernels built on the user's own proposal or conditional draw, in the user's own coordinates."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchtemper.kernels.base import Kernel, Move, Tuning
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.priors.space import Space
from torchtemper.priors.supports import Integers
from torchtemper.targets.inspection import probe_points
from torchtemper.utils.randomness import seeded, uniform
from torchtemper.utils.trees import Points, map_leaves, select

Update = Callable[[Points, Tensor, Generator], Any]

_FRUITLESS_PROBES = 16  # of 256 points: enough for a move that picks one site in a thousand


class _UserKernel(Kernel):
    def __init__(self, update: Update) -> None:
        if not callable(update):
            raise TypeError(f"Expected a function of (points, beta, generator), not {update!r}.")
        self.update = update

    def bind(self, path: Path, columns: Sequence[int] | None = None) -> Self:
        kernel, space = super().bind(path, columns), path.target.space
        z = probe_points(space)[0]
        with seeded(0, 0, z.device) as generator:
            changed = kernel._changes(space, z, generator)
            if outside := sorted(changed - set(kernel.columns)):
                raise ValueError(
                    f"{type(self).__name__}'s function changes {space.label(outside[0])}, which is "
                    "outside its Block."
                )
            # A discrete column that the function leaves alone still needs a move of its own.
            idle = set(kernel.columns) & set(space.discrete) - changed
            idle = kernel._never_changed(space, idle, generator)
        kernel.columns = sorted(set(kernel.columns) - idle)
        return kernel

    def _changes(self, space: Space, z: Tensor, generator: Generator) -> set[int]:
        moved = self._apply(space, z, z.new_ones(len(z)), generator)[0]
        return set(((moved != z) & moved.isfinite()).any(0).nonzero().flatten().tolist())

    def _never_changed(self, space: Space, idle: set[int], generator: Generator) -> set[int]:
        """A value that the prior all but fixes changes only from a start that it would not draw."""
        z, fruitless = space.examples, 0
        while idle and fruitless < _FRUITLESS_PROBES:
            low = space.low.where(space.low.isfinite(), z - 1)
            high = space.high.where(space.high.isfinite(), z + 1)
            scattered = (low + uniform(z, generator) * (high - low + 1)).floor()
            chosen = uniform(z, generator) < uniform(z[:, :1], generator)
            odd = scattered.where(chosen & space.is_discrete, z)
            odd = select(space.locate(odd).log_prior.isfinite(), odd, z)
            try:
                changed = idle & self._changes(space, odd, generator)
            except (ValueError, RuntimeError):  # it need not work where no run would go
                break
            idle, fruitless = idle - changed, 0 if changed else fruitless + 1
        return idle

    def _apply(
        self, space: Space, z: Tensor, beta: Tensor, generator: Generator
    ) -> tuple[Tensor, Any]:
        """Coordinates after the user's function, and the log ratio it gave."""
        plain = all(type(site.support) is Integers for site in space.sites)
        points = _integers(space, z) if plain else space.points(z)
        answer = self.update(map_leaves(torch.clone, points), beta, generator)
        changed, log_ratio = answer if isinstance(answer, tuple) else (answer, 0.0)
        if isinstance(log_ratio, Tensor) and log_ratio.shape not in ((), (len(z),)):
            raise ValueError(
                f"The log ratio must have shape [{len(z)}], not {list(log_ratio.shape)}."
            )
        if isinstance(points, dict) and isinstance(changed, dict):
            changed = {**points, **changed}
        moved = space.coordinates(changed)
        if plain:
            return moved, log_ratio
        # Coordinates the function left alone keep their bits, which a round trip would not.
        return torch.where(moved == space.coordinates(points), z, moved), log_ratio


def _integers(space: Space, z: Tensor) -> Points:
    """`space.points`, with no density computed, where the points are the coordinates."""
    values = {s.name: x.to(s.dtype) for s, x in zip(space.sites, space.split(z), strict=True)}
    return values if space.keyed else values[""]


class MetropolisHastings(_UserKernel):
    """Metropolis-Hastings with a proposal that you write, in the model's own parameters.

    Args:
        propose: `propose(points, beta, generator)` gets a batch of `n` points in the form that the
            likelihood gets, their β as a tensor `[n]`, and a `torch.Generator`. It returns the
            proposed points, of which a dict need hold only the changed entries. If it is not
            symmetric, it returns them in a pair with the `[n]` values of log q(old | new) - log
            q(new | old). A proposal outside the support is rejected. PyTorch's global generator is
            seeded by the run, and safe to use too.
    """

    reversible = True

    def __init__(self, propose: Update) -> None:
        super().__init__(propose)

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        space = path.target.space
        z, log_ratio = self._apply(space, particles.z, particles.beta, generator)
        jacobians = (
            space.locate(particles.z, False).log_jacobian - space.locate(z, False).log_jacobian
        )
        return self.accept(
            particles, path.evaluate(z, particles.beta), log_ratio + jacobians, generator
        )


class Gibbs(_UserKernel):
    """A Gibbs update that you write: an exact draw from a full conditional, always accepted.

    Nothing checks that the conditional is right. It must be that of the tempered density p_β, which
    by default is prior × likelihood^β. The path of `fit_path` is refused.

    Args:
        update: `update(points, beta, generator)` gets what the function of `MetropolisHastings`
            does. It redraws some parameters given the others, and returns the points or a dict of
            the changed entries.
        reverse: The reversal, a function of the same form, if `update` is not a single conditional
            draw. For a sweep it is the same draws in the opposite order;
            `Cycle(Gibbs(a), Gibbs(b))` works that out itself.
    """

    def __init__(self, update: Update, reverse: Update | None = None) -> None:
        super().__init__(update)
        self.reverse, self.reversible = reverse, reverse is None

    def bind(self, path: Path, columns: Sequence[int] | None = None) -> Self:
        if not path.known_to_user:
            raise ValueError(
                "A Gibbs update draws from the levels that you wrote it for, and those of fit_path "
                "or start=result hold a density of their own. Use the default path, or "
                "MetropolisHastings."
            )
        return super().bind(path, columns)

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        z = self._apply(path.target.space, particles.z, particles.beta, generator)[0]
        drawn = path.evaluate(z, particles.beta)
        possible = drawn.log_density > -math.inf
        if not (z.is_cpu and possible.all()):  # on a CPU, looking costs less than choosing
            drawn = drawn.where(possible, particles)
        return Move(drawn, possible.to(z.dtype))

    def reversed(self) -> Kernel:
        if self.reverse is None:
            return self
        kernel = copy.copy(self)
        kernel.update, kernel.reverse = self.reverse, self.update
        return kernel
