"""Discrete Langevin Monte Carlo: many sites move at once, each by what the gradient says of it."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchtemper.evaluation.backend import Piece
from torchtemper.kernels.base import Kernel, Move, Tuning
from torchtemper.paths.base import Path
from torchtemper.paths.pairwise import PairwisePath
from torchtemper.paths.particles import Particles
from torchtemper.paths.relaxed import RelaxedPath
from torchtemper.priors.factors import Site
from torchtemper.priors.relaxed import label_count, relaxable
from torchtemper.priors.space import Space
from torchtemper.priors.supports import OneHot
from torchtemper.utils import checks
from torchtemper.utils.randomness import uniform
from torchtemper.utils.trees import along_draws

Parts = tuple[Tensor, ...]

_WANTED_ACCEPTANCE = 0.574  # the optimum as the sites grow many
_LONGEST = 5.0  # a step that redraws 99% of the sites

MANY_SITES = 48
"""From here on a run is long enough to repay a second of compiling."""


class DiscreteLangevin(Kernel):
    """Discrete Langevin Monte Carlo: a gradient moves many bits or one-hot vectors at once.

    The gradient of the log density estimates each site's conditional distribution. A share of the
    sites is redrawn from those estimates, and Metropolis-Hastings accepts or rejects them together.
    So a gradient that misleads costs speed, and never exactness. The share tunes itself.

    Autograd follows the parameters of `Bernoulli` and `OneHotCategorical`. For the integers of
    `Categorical`, or code in NumPy, finite differences take its place, if all the parameters are
    discrete and interact only in pairs, and have up to about 500 values besides their zeros.

    Sun, Dai, Dai, Zhou and Schuurmans (2023), *Discrete Langevin sampler via Wasserstein gradient
    flow*, https://arxiv.org/abs/2206.14897

    Args:
        updates: The proposals in one step. Each costs a gradient, and the step one more.
    """

    reversible = True
    adapts = True

    def __init__(self, updates: int = 8) -> None:
        self.updates = checks.whole("updates", updates)

    def bind(self, path: Path, columns: Sequence[int] | None = None) -> Self:
        kernel, space = super().bind(path, columns), path.target.space
        allowed = set(kernel.columns)
        sites = [s for s in space.sites if label_count(s) and allowed & {*space.columns[s.name]}]
        floats = [site for site in sites if relaxable(site)]
        kernel._slopes = RelaxedPath(floats)
        obstacle = kernel._slopes.obstacle(path) if floats else "none of these parameters is one"
        if sites and (obstacle or len(floats) < len(sites)):
            pairwise = PairwisePath(path, sites, [_width(site) for site in sites])
            if pairwise.applies():
                kernel._slopes, floats, obstacle = pairwise, sites, None
        if obstacle:
            raise ValueError(
                f"DiscreteLangevin needs a gradient in bits or one-hot vectors, but {obstacle}. "
                "Use Bernoulli or OneHotCategorical, or leave the choice of kernel to the sampler."
            )
        kernel._parts = [(_OneHots if _width(s) > 1 else _Bits)(s, space, allowed) for s in floats]
        kernel.columns = [c for site in floats for c in space.columns[site.name] if c in allowed]
        return kernel

    def initial_tuning(self, like: Tensor) -> Tuning:
        return {"step_size": like.new_full((), len(self.columns) ** (-1 / 3)), "counted": 0.0}

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        """Count the finite differences once in a run, however often it is resumed."""
        if isinstance(self._slopes, PairwisePath) and not tuning["counted"]:
            path.stats.evaluations += self._slopes.cost
        return {**tuning, "counted": 1.0}

    def adapt(self, tuning: Tuning, move: Move, weights: Tensor, rate: float) -> Tuning:
        excess = weights @ move.acceptance - _WANTED_ACCEPTANCE
        size = tuning["step_size"] * (2 * rate * excess).exp()
        return {**tuning, "step_size": size.clamp(0.1 / len(self.columns), _LONGEST)}

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        if isinstance(self._slopes, PairwisePath):
            _ = self._slopes.table  # measured when first needed, and outside any graph
        sizes = tuning["step_size"] * (0.5 + uniform(particles.beta, generator))
        share, total = -(-sizes).expm1()[:, None], torch.zeros_like(sizes)
        state = self._run(path, self._visit, (particles.z, particles.beta, share), None)
        for _ in range(self.updates):
            *state, acceptance = self._run(path, self._update, (*state, share), generator)
            total = total + acceptance
        return Move(state[0], total / self.updates)

    def _run(
        self, path: Path, piece: Piece, arguments: tuple[Any, ...], generator: Generator | None
    ) -> Any:
        if type(self) is not DiscreteLangevin:  # it may make choices that a graph would freeze
            return piece(path, *arguments, generator)
        often = len(self.columns) >= MANY_SITES
        return path.executor.run(path, piece, arguments, generator, evaluates=True, often=often)

    def _visit(
        self, path: Path, z: Tensor, beta: Tensor, share: Tensor, _: None, values: Parts = ()
    ) -> tuple[Particles, Parts]:
        """The particles at `z`, and for each parameter the chances of the next proposal."""
        values = values or tuple(part.read(z) for part in self._parts)
        flat = [part.flat(x) for part, x in zip(self._parts, values, strict=True)]
        joined = torch.cat(flat, 1) if flat[1:] else flat[0]
        particles, gradient = self._slopes.evaluate(path, z, joined, beta)
        each = zip(self._parts, values, gradient.split([x.shape[1] for x in flat], 1), strict=True)
        return particles, tuple(
            part.chances(x, slope, share * part.free) for part, x, slope in each
        )

    def _update(
        self, path: Path, particles: Particles, forth: Parts, share: Tensor, generator: Generator
    ) -> tuple[Particles, Parts, Tensor]:
        z, olds, news = particles.z, [], []
        for part, chances in zip(self._parts, forth, strict=True):
            olds.append(part.read(particles.z))
            news.append(part.draw(olds[-1], chances, generator))
            z = part.write(z, news[-1])
        proposal, back = self._visit(path, z, particles.beta, share, None, tuple(news))
        each = zip(self._parts, olds, news, forth, back, strict=True)
        correction = sum(part.log_ratio(*rest) for part, *rest in each)
        move = self.accept(particles, proposal, correction, generator)
        taken = z.clone().eq_(move.particles.z).amin(1)
        kept = tuple(a.lerp(b, along_draws(taken, a)) for a, b in zip(forth, back, strict=True))
        return move.particles, kept, move.acceptance

    _slopes: RelaxedPath | PairwisePath
    _parts: list["_Bits"]


def _width(site: Site) -> int:
    """The numbers that stand for one value: a bit, or a one-hot vector."""
    return (
        1 if label_count(site) == 2 and not isinstance(site.support, OneHot) else label_count(site)
    )


class _Bits:
    """The `[n, sites]` bits of one parameter. Their chances are those of a flip."""

    def __init__(self, site: Site, space: Space, allowed: set[int]) -> None:
        self.width, self.span = _width(site), space.columns[site.name]
        free = [column in allowed for column in self.span]
        self.free = 1.0 if all(free) else space.like.new_tensor(free)

    def read(self, z: Tensor) -> Tensor:
        return z[:, self.span.start : self.span.stop]

    def write(self, z: Tensor, x: Tensor) -> Tensor:
        return x if x.shape == z.shape else z.slice_scatter(x, 1, self.span.start, self.span.stop)

    def flat(self, x: Tensor) -> Tensor:
        return x

    def chances(self, x: Tensor, gradient: Tensor, share: Tensor) -> Tensor:
        return gradient.addcmul(gradient, x, value=-2).sigmoid_().mul_(share)

    def draw(self, x: Tensor, chances: Tensor, generator: Generator) -> Tensor:
        return chances.clone().gt_(uniform(x, generator)).ne_(x)

    def log_ratio(self, x: Tensor, y: Tensor, forth: Tensor, back: Tensor) -> Tensor:
        """log q(x | y) - log q(y | x)."""
        stays = x.clone().eq_(y)
        return (back - stays).div_(forth - stays).log_().sum(1)


class _OneHots(_Bits):
    """One-hot vectors as `[n, values, sites]`, in which sums over the few values are fast."""

    def read(self, z: Tensor) -> Tensor:
        return super().read(z)[:, None].repeat(1, self.width, 1).eq_(self._labels(z))

    def write(self, z: Tensor, x: Tensor) -> Tensor:
        return super().write(z, (x * self._labels(z)).sum(1))

    def flat(self, x: Tensor) -> Tensor:
        return x.mT.flatten(1)

    def chances(self, x: Tensor, gradient: Tensor, share: Tensor) -> Tensor:
        logits = gradient.unflatten(1, (-1, x.shape[1])).mT.contiguous()
        return x.lerp(logits.softmax(1), share[:, None])

    def draw(self, x: Tensor, chances: Tensor, generator: Generator) -> Tensor:
        edges = chances.cumsum(1)
        index = edges.le_(uniform(x[:, :1], generator) * edges[:, -1:]).sum(1, keepdim=True)
        return index.expand_as(x).contiguous().eq_(self._labels(x))

    def log_ratio(self, x: Tensor, y: Tensor, forth: Tensor, back: Tensor) -> Tensor:
        return ((back * x).sum(1) / (forth * y).sum(1)).log_().sum(1)

    def _labels(self, like: Tensor) -> Tensor:
        return torch.arange(self.width, dtype=like.dtype, device=like.device)[:, None]
