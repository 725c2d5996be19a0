"""Thin curved ridges and a funnel, whose ends a kernel that suits the middle cannot reach."""

import math

import torch
from torch import Tensor
from torch import distributions as D

from torchtemper.problems.shapes import Shape
from torchtemper.targets.functions import Density, Posterior


def hybrid_rosenbrock(a: float = 0.5, blocks: int = 10, depth: int = 2) -> Shape:
    """A root of mean 1 and precision 2a, and `blocks` chains that each square it `depth` times.

    Pagani, Wiegand and Nadarajah (2022), https://doi.org/10.1111/sjos.12532, with their b = 5.
    """
    dim = 1 + blocks * depth

    def log_prob(x: Tensor) -> Tensor:
        root, chains = x.split([1, dim - 1], 1)
        parents = torch.cat([root.expand(-1, blocks), chains[:, :-blocks]], 1)
        return -a * (root[:, 0] - 1).square() - 5 * (chains - parents.square()).square().sum(1)

    log_z = 0.5 * (math.log(math.pi / a) + (dim - 1) * math.log(math.pi / 5))
    reference = D.StudentT(3.0, torch.zeros(dim, dtype=torch.float64), 10.0)
    return Shape(Density(log_prob, reference), log_z, torch.tensor(1.0), lambda x: x[:, 0])


def rosenbrock() -> Shape:
    """Three chains of two squares, in seven dimensions."""
    return hybrid_rosenbrock(blocks=3)


def turned_bananas(pairs: int = 4, dim: int = 20) -> Shape:
    """Pairs x ~ N(0, 1) and y ~ N(x², 0.1²) among standard normals, in axes turned at random."""
    generator = torch.Generator().manual_seed(dim)
    turn = torch.linalg.qr(torch.randn(dim, dim, generator=generator)).Q

    def log_prob(z: Tensor) -> Tensor:
        y, x = (z @ turn).split([pairs, dim - pairs], 1)
        return -0.5 * x.square().sum(1) - 50 * (y - x[:, :pairs].square()).square().sum(1)

    log_z = dim / 2 * math.log(2 * math.pi) + pairs * math.log(0.1)
    return Shape(Density(log_prob, D.Normal(torch.zeros(dim), 4.0)), log_z, turn[:, :pairs].sum(1))


def walk_with_gaps(steps: int = 30, seed: int = 0) -> Shape:
    """A random walk that is seen through noise at half of its steps. Both scales are unknown.

    The data allow the noise to vanish, which makes a funnel across the steps' own axes.
    """
    generator, scales = torch.Generator().manual_seed(seed), D.HalfNormal(1.0)
    walk, errors = 0.3 * torch.randn(2, steps, generator=generator)
    seen = torch.randperm(steps, generator=generator)[: steps // 2]
    y = (walk.cumsum(0) + errors)[seen]
    prior = {
        "step": scales,
        "noise": scales,
        "moves": lambda step: D.Normal(torch.zeros(steps), step),
    }

    def log_likelihood(p: dict[str, Tensor]) -> Tensor:
        return D.Normal(p["moves"].cumsum(1)[:, seen], p["noise"][:, None]).log_prob(y).sum(1)

    growths, axes = torch.linalg.eigh((torch.minimum(seen[:, None], seen) + 1).double())
    v = torch.linspace(-12, 2, 281, dtype=torch.float64)  # the log of either scale
    spreads = ((2 * v).exp()[:, None, None] * growths + (2 * v).exp()[:, None]).sqrt()
    log_prior = scales.log_prob(v.exp()) + v + (v[1] - v[0]).log()
    terms = D.Normal(0.0, spreads).log_prob(y.double() @ axes).sum(2) + log_prior[:, None]
    by_noise = terms.logsumexp(0) + log_prior
    log_z, mean = float(by_noise.logsumexp(0)), by_noise.softmax(0) @ v.exp()
    return Shape(Posterior(prior, log_likelihood), log_z, mean, lambda p: p["noise"])
