"""The default move of discrete parameters: whichever travels furthest for its cost in a pilot."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

import torch
from torch import Generator, Tensor

from torchtemper.evaluation.executor import with_compiling
from torchtemper.kernels.base import Kernel, Move, Tuning
from torchtemper.kernels.composite import Cycle
from torchtemper.kernels.discrete import FEW_VALUES, DiscreteMove
from torchtemper.kernels.discrete_fit import MOST_CHAINED, FittedRedraw
from torchtemper.kernels.discrete_langevin import MANY_SITES, DiscreteLangevin
from torchtemper.kernels.relabel import relabellings
from torchtemper.kernels.user import MetropolisHastings
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.stats.resampling import systematic

_FEWEST_SITES = 4  # with fewer, one at a time is as fast as any other way
_TRIAL_PARTICLES = 64
_MOST_TRIAL_STEPS, _SETTLED = 5, 0.3  # the change in a log step size at which a trial counts
_FAR_BEHIND, _LONGEST_REST = 1.5, 4  # a move that was so much slower rests for so many levels
_SYMMETRIC = 0.1  # the least mean of exp(-|change in log density|) under a relabelling
_STICKING = 2.0  # the margin by which a fit must win, as no short trial shows where it sticks
_CALL, _INDICATOR = 2000, 40  # tensor elements a particle: of any evaluation; of drawing from a fit
_GRADIENT, _COMPILED, _CONTINUOUS_MOVE = 1.5, 0.5, 20  # costs, in plain evaluations


class FastestDiscrete(DiscreteMove):
    """`DiscreteMove`, `FittedRedraw` or `DiscreteLangevin`, and then a relabelling if one holds.

    `calibrate` tries them at each level, and notes its choices in the tuning as floats. So a frozen
    run follows the nearest level of its pilot. A tuning without them, as an earlier release saved,
    is that of `DiscreteMove`.

    Args:
        whole: No other kernel is the user's, so a relabelling may move any parameter.
    """

    reversible = False
    _backwards = False

    def __init__(self, whole: bool) -> None:
        super().__init__()
        self.whole = whole

    def bind(self, path: Path, columns: Sequence[int] | None = None) -> Self:
        kernel, space = super().bind(path, columns), path.target.space
        own, counts = kernel.columns, kernel._count.tolist()
        few = [(c, count) for c, count in zip(own, counts, strict=True) if 1 < count <= FEW_VALUES]
        if sum(count - 1 for _, count in few) > MOST_CHAINED:
            few = [(column, count) for column, count in few if count == 2]
        kernel._rivals, kernel._prices = [], [1.0]

        def enter(price: float, rival: Kernel) -> None:
            rest = sorted(set(own) - set(rival.columns))
            kernel._rivals.append(
                Cycle(rival, *([DiscreteMove().bind(path, rest)] if rest else []))
            )
            kernel._prices.append(price)

        if len(few) >= _FEWEST_SITES:
            fit = FittedRedraw().bind(path, [column for column, _ in few])
            price = 1 + _INDICATOR * (len(few) + fit.chained) / (path.work + _CALL)
            enter(_STICKING * price, fit)
        if len(own) >= _FEWEST_SITES:
            with suppress(ValueError):  # there is no gradient
                langevin = DiscreteLangevin().bind(path, own)
                enter(_COMPILED if len(langevin.columns) >= MANY_SITES else _GRADIENT, langevin)
        relabels = self.whole and len(own) >= _FEWEST_SITES
        kernel._relabellings = relabellings(space) if relabels else []
        return kernel

    def reversed(self) -> Kernel:
        twin = copy.copy(self)
        twin._rivals = [rival.reversed() for rival in self._rivals]
        twin._backwards = not self._backwards
        return twin

    def initial_tuning(self, like: Tensor) -> Tuning:
        tuning = super().initial_tuning(like)
        if self._rivals or self._relabellings:
            tuning["rivals"] = {i: rival.initial_tuning(like) for i, rival in self._named()}
            names = ["single", *tuning["rivals"]]
            tuning["times"], tuning["rests"] = dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0)
            tuning["chosen"] = {name: float(name == "single") for name in names}
            tuning["symmetric"] = {str(i): 0.0 for i in range(len(self._relabellings))}
        return tuning

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        if "chosen" not in tuning:
            return super().step(path, particles, tuning, generator)
        name = _chosen(tuning)
        if self._backwards:
            particles = self._relabelled(path, particles, tuning, generator)
        move = self._move(name, path, particles, tuning, generator)
        if self._backwards:
            return move
        particles = self._relabelled(path, move.particles, tuning, generator)
        return Move(particles, move.acceptance, move.parts)

    def adapt(self, tuning: Tuning, move: Move, weights: Tensor, rate: float) -> Tuning:
        if "chosen" not in tuning:
            return tuning
        return self._adapted(_chosen(tuning), tuning, move, weights, rate)

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        tuning = {**tuning, **super().calibrate(path, tuning, particles, weights)}
        if "chosen" not in tuning:
            return tuning
        generator = Generator(weights.device).manual_seed(
            int(torch.randint(2**62, (), device="cpu"))
        )
        path = with_compiling(path, False)  # a move that loses would not repay it
        some = particles[systematic(weights, _TRIAL_PARTICLES, generator)]
        times, rests = dict(tuning["times"]), dict(tuning["rests"])
        best, prices = _chosen(tuning), dict(zip(times, self._prices, strict=True))
        for name in sorted(times, key=best.__ne__) if self._rivals else []:
            if times[name] > _FAR_BEHIND * times[best] and rests[name] < _LONGEST_REST:
                rests[name] += 1
                continue
            if name != "single":
                own = tuning["rivals"][name]
                own = self._rivals[int(name)].calibrate(path, own, particles, weights)
                tuning["rivals"] = {**tuning["rivals"], name: own}
            tuning, times[name] = self._trial(name, prices[name], path, some, tuning, generator)
            best, rests[name] = min(best, name, key=times.__getitem__), 0.0
        chosen = {name: float(name == best) for name in times}
        symmetric = self._symmetries(path, some, generator)
        return {**tuning, "times": times, "rests": rests, "chosen": chosen, "symmetric": symmetric}

    def _trial(
        self,
        name: str,
        price: float,
        path: Path,
        some: Particles,
        tuning: Tuning,
        generator: Generator,
    ) -> tuple[Tuning, float]:
        """The cost of a step, times the autocorrelation time of the sites or the likelihood."""
        equal = torch.full_like(some.beta, 1 / len(some))
        for _ in range(_MOST_TRIAL_STEPS):
            before, spent = tuning, path.stats.evaluations
            move = self._move(name, path, some, tuning, generator)
            tuning = self._adapted(name, tuning, move, equal, 1.0)
            if name == "single":
                break
            old, new = (each["rivals"][name]["0"]["step_size"] for each in (before, tuning))
            if (new / old).log().abs() < _SETTLED:
                break
        cost = price * (path.stats.evaluations - spent) / len(some)
        cost += _CONTINUOUS_MOVE * bool(path.target.space.continuous)
        start, end = some.z[:, self._index], move.particles.z[:, self._index]
        apart, moved = (start != start.roll(len(some) // 2, 0)).sum(0), (start != end).sum(0)
        steps = (2 * (apart + 0.5) / (moved + 0.5) - 1).clamp(min=1).mean()
        heights = some.terms[:, -1]
        climbed = (move.particles.terms[:, -1] - heights).square().mean()
        steps = steps.maximum(
            (4 * heights.var() / climbed - 1).nan_to_num(1.0).clamp(max=1e3).to(steps)
        )
        return tuning, float(steps) * cost

    def _symmetries(self, path: Path, some: Particles, generator: Generator) -> dict[str, float]:
        """Which relabellings nearly keep the target's own density."""
        found, cold = dict[str, float](), path.shift(some, 1.0)[0]
        for i, kernel in enumerate(self._relabellings):
            z = kernel._apply(path.target.space, cold.z, cold.beta, generator)[0]
            change = (path.evaluate(z, 1.0).log_density - cold.log_density).nan_to_num(math.inf)
            kept = (-change.abs()).exp()[(z != cold.z)[:, self._index].any(1)].mean()
            found[str(i)] = float(kept > _SYMMETRIC and not any(found.values()))
        return found

    def _move(
        self, name: str, path: Path, particles: Particles, tuning: Tuning, generator: Generator
    ) -> Move:
        if name == "single":
            return super().step(path, particles, tuning, generator)
        return self._rivals[int(name)].step(path, particles, tuning["rivals"][name], generator)

    def _adapted(
        self, name: str, tuning: Tuning, move: Move, weights: Tensor, rate: float
    ) -> Tuning:
        if name == "single":
            return tuning
        own = self._rivals[int(name)].adapt(tuning["rivals"][name], move, weights, rate)
        return {**tuning, "rivals": {**tuning["rivals"], name: own}}

    def _relabelled(
        self, path: Path, particles: Particles, tuning: Tuning, generator: Generator
    ) -> Particles:
        shares = tuning["symmetric"]
        if not shares or shares[best := max(shares, key=shares.get)] < 0.5:
            return particles
        return self._relabellings[int(best)].step(path, particles, {}, generator).particles

    def _named(self) -> list[tuple[str, Kernel]]:
        return [(str(i), rival) for i, rival in enumerate(self._rivals)]

    _rivals: list[Kernel]
    _prices: list[float]
    _relabellings: list[MetropolisHastings]


def _chosen(tuning: Tuning) -> str:
    return max(tuning["chosen"], key=tuning["chosen"].get)
