"""Targets on which tempering meets a first-order phase transition, or a shell of maxima."""

import math

import torch
from torch import Tensor
from torch import distributions as D

from torchtemper.problems.shapes import Shape
from torchtemper.targets.functions import Posterior

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def spike_and_slab(offset: float = 0.0, dim: int = 20, gradient: bool = True) -> Shape:
    """A normal of width 0.1 in the unit cube, plus one of width 0.01 with 100 times its mass.

    Skilling (2006), Nested sampling for general Bayesian computation. The spike lies at `offset` in
    every coordinate.
    """

    def log_likelihood(x: Tensor) -> Tensor:
        x = x if gradient else x.detach()
        return torch.logaddexp(_log_normal(x, 0.1), _log_normal(x - offset, 0.01) + math.log(100))

    mass = 100 + math.erf(5 / math.sqrt(2)) ** dim
    target = Posterior(D.Uniform(torch.full((dim,), -0.5), 0.5), log_likelihood)
    return Shape(target, math.log(mass), torch.full((dim,), offset * 100 / mass))


def offset_spike() -> Shape:
    """The spike lies so far off the slab's top that no optimiser of the slab is led to it."""
    return spike_and_slab(0.031)


def black_box_spike(dim: int = 8, offset: float = 0.9, width: float = 0.1, seed: int = 0) -> Shape:
    """No gradient. A correlated slab, and a spike of thrice its mass with axes of its own.

    The spike lies `offset` of the slab's standard deviations from its top, in a random direction,
    and its axes are from half to twice `width` times the slab's.
    """
    generator = torch.Generator().manual_seed(seed)

    def axes(low: float, high: float) -> Tensor:
        turn = torch.linalg.qr(torch.randn(dim, dim, generator=generator, device="cpu")).Q
        return turn * torch.logspace(math.log10(low), math.log10(high), dim, device="cpu")

    slab, top = axes(0.1, 0.5), torch.linspace(-0.5, 0.5, dim, device="cpu")
    away = torch.randn(dim, generator=generator, device="cpu")
    factors = torch.stack([slab, slab @ axes(width / 2, 2 * width)]).double()
    centres = torch.stack([top, top + slab @ away * offset / away.norm()]).double()
    log_masses = torch.tensor([0.0, math.log(3)], device="cpu").double()
    whitening, heights = factors.inverse(), log_masses - factors.slogdet()[1] - dim * _LOG_ROOT_2PI

    def log_likelihood(x: Tensor) -> Tensor:
        white = (x.detach() - centres.to(x)[:, None]) @ whitening.to(x).mT
        return (heights.to(x)[:, None] - 0.5 * white.square().sum(2)).logsumexp(0)

    widened = factors @ factors.mT + torch.eye(dim, device="cpu")
    parts = log_masses + D.MultivariateNormal(centres, widened).log_prob(0 * centres[0])
    mean = parts.softmax(0) @ torch.linalg.solve(widened, centres)
    target = Posterior(D.Normal(torch.zeros(dim), 1.0), log_likelihood)
    return Shape(target, float(parts.logsumexp(0)), mean.to(target.space.like))


def shells(dim: int = 30) -> Shape:
    """Two Gaussian shells of radius 2 and width 0.1, at ±3.5 on the first axis of [-6, 6]^dim."""
    centre = 3.5 * torch.eye(dim)[0]

    def log_likelihood(x: Tensor) -> Tensor:
        radii = torch.stack([(x - centre).norm(dim=1), (x + centre).norm(dim=1)])
        return _log_normal(radii[..., None] - 2, 0.1).logsumexp(0)

    # The cube cuts off under 1e-6 of the mass, five widths beyond the shells.
    r = torch.linspace(1, 3.5, 2501, dtype=torch.float64, device="cpu")
    radial = (_log_normal(r[:, None] - 2, 0.1) + (dim - 1) * r.log()).logsumexp(0) + math.log(1e-3)
    log_area = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    log_z = math.log(2) + log_area + float(radial) - dim * math.log(12)
    target = Posterior(D.Uniform(torch.full((dim,), -6.0), 6.0), log_likelihood)
    return Shape(target, log_z, torch.zeros(dim))


def _log_normal(x: Tensor, scale: float) -> Tensor:
    return -0.5 * (x / scale).square().sum(-1) - x.shape[-1] * (math.log(scale) + _LOG_ROOT_2PI)
