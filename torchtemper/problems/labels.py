"""Models of like components, whose posteriors have a copy of each mode for every labelling."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Dirichlet, LogNormal, Normal, Uniform, Weibull

from torchtemper.priors.ordered import Ordered
from torchtemper.problems.base import Problem
from torchtemper.targets.functions import Posterior

_LOG_TAU = math.log(math.tau)


def small_mixture(gap: float = 6.0, components: int = 3, rows: int = 12) -> Problem:
    """Normals of unknown means, scales and weights, for clusters `gap` standard deviations apart.

    At a gap of 2 they overlap. Z is a sum over every allocation of the rows, in which a component's
    mean is integrated in closed form and its scale by quadrature.
    """
    cluster = torch.arange(rows).double() % components - (components - 1) / 2
    y = gap * cluster + _noise(rows, seed=1)
    spread, log_spread, concentration = 10.0, 0.3, 4.0
    ones = torch.ones(components).double()
    prior = {
        "mean": Normal(0 * ones, spread),
        "scale": LogNormal(0 * ones, log_spread),
        "weight": Dirichlet(concentration * ones),
    }

    def log_likelihood(p: dict[str, Tensor]) -> Tensor:
        standard = (y - p["mean"][..., None]) / p["scale"][..., None]
        terms = (p["weight"] / p["scale"]).log()[..., None] - standard.square() / 2
        return terms.logsumexp(1).sum(1) - rows * _LOG_TAU / 2

    members = (torch.arange(2**rows)[:, None] >> torch.arange(rows) & 1).double()
    count, total, squares = (members @ y[:, None] ** power for power in range(3))
    nodes = torch.linspace(-8, 8, 65).double()
    variance = (2 * log_spread * nodes).exp()
    pooled = variance + count * spread**2
    misfit = (squares - (spread * total).square() / pooled) / variance
    given_scale = -(misfit + count * _LOG_TAU + (count - 1) * variance.log() + pooled.log()) / 2
    of_subset = (given_scale + (-nodes.square() / 2).log_softmax(0)).logsumexp(1)
    of_subset += (concentration + count[:, 0]).lgamma() - math.lgamma(concentration)
    subsets = torch.zeros(1, components, dtype=torch.int64)
    for row in range(rows):
        subsets = (subsets[:, None] + 2**row * torch.eye(components).long()).flatten(0, 1)
    constant = math.lgamma(components * concentration)
    constant -= math.lgamma(components * concentration + rows)
    log_z = float(of_subset[subsets].sum(1).logsumexp(0)) + constant
    return Problem(Posterior(prior, log_likelihood), log_z)


def spectral_lines(centres: tuple[float, float, float] = (0.2, 0.55, 0.8)) -> Problem:
    """Three lines of one width in a noisy spectrum, as a vector of (centre, height) pairs.

    The heights are integrated in closed form, a line at a time, and the centres on a grid.
    """
    channels, width, spread, cells = torch.linspace(0, 1, 48).double(), 0.04, 5.0, 160

    def profile(centre: Tensor) -> Tensor:
        return (-((channels - centre[..., None]) / width).square() / 2).exp()

    y = channels.new_tensor([6.0, 4.5, 5.0]) @ profile(channels.new_tensor(centres))
    y = y + _noise(len(channels), seed=2)
    zero = channels.new_zeros(())
    prior = [Uniform(zero, 1.0), Normal(zero, spread)] * 3

    def log_likelihood(x: Tensor) -> Tensor:
        spectrum = (x[:, 1::2, None] * profile(x[:, ::2])).sum(1)
        return -((spectrum - y).square() + _LOG_TAU).sum(1) / 2

    basis = spread * profile((torch.arange(cells).double() + 0.5) / cells)
    gram, pull, gain = basis @ basis.T, basis @ y, zero
    own = 1 + gram.diagonal()
    for later in (2, 1, 0):  # each line adds an axis, and conditions those that follow
        gain = gain[..., None] + (pull.square() / own - own.log()) / 2
        if later:
            slope = gram / own[..., None]
            pull, own = (
                pull[..., None, :] - slope * pull[..., None],
                own[..., None, :] - slope * gram,
            )
        if later == 2:
            gram = gram - slope[:, :, None] * gram[:, None, :]
    log_z = gain.logsumexp((0, 1, 2)) - 3 * math.log(cells) - (y.square() + _LOG_TAU).sum() / 2
    return Problem(Posterior(prior, log_likelihood), float(log_z))


def two_planets(ordered: bool = False, span: float = 400.0) -> Problem:
    """A star's radial velocity on 40 nights within `span` days, under two circular orbits.

    A Rayleigh amplitude with a uniform phase is a pair of normal coefficients, which are integrated
    in closed form. The frequencies are summed on a grid. If they are `ordered`, Z is the same.
    """
    nights, slowest, fastest, spread = 40, 0.005, 0.25, 3.0
    days = span * (Normal(0.0, 1.0).cdf(_noise(nights, seed=3)) - 0.5)
    y = 2.8 * (math.tau * 0.0617 * days + 0.05).cos() + 1.5 * (math.tau * 0.1709 * days + 4).cos()
    y = y + _noise(nights, seed=4)
    ones = torch.ones(2).double()
    frequency = Uniform(slowest * ones, fastest)
    prior: dict[str, Any] = {
        "frequency": Ordered(frequency) if ordered else frequency,
        "amplitude": Weibull(math.sqrt(2) * spread * ones, 2.0),
        "phase": Uniform(0 * ones, math.tau),
    }

    def log_likelihood(p: dict[str, Tensor]) -> Tensor:
        angles = math.tau * p["frequency"][..., None] * days + p["phase"][..., None]
        velocity = (p["amplitude"][..., None] * angles.cos()).sum(1)
        return -((velocity - y).square() + _LOG_TAU).sum(1) / 2

    cells = round(32 * span * (fastest - slowest))
    grid = slowest + (fastest - slowest) * (torch.arange(cells).double() + 0.5) / cells
    angles = math.tau * grid[:, None] * days
    basis = spread * torch.stack([angles.cos(), angles.sin()], 1)
    basis = basis[_log_marginal(basis, y).argsort(descending=True)]
    # Each pair is counted twice, under the frequency that fits better alone. That is one of few.
    terms = []
    for rank in range(48):
        pairs = torch.cat([basis[rank].expand(cells - rank, -1, -1), basis[rank:]], 1)
        term = _log_marginal(pairs, y)
        terms += [term[:1], term[1:] + math.log(2)]
    log_z = float(torch.cat(terms).logsumexp(0)) - 2 * math.log(cells)
    return Problem(Posterior(prior, log_likelihood), log_z)


def _log_marginal(basis: Tensor, y: Tensor) -> Tensor:
    """Of `y`, under unit noise and standard normal coefficients of each `[terms, rows]` basis."""
    root = torch.linalg.cholesky(basis @ basis.mT + torch.eye(basis.shape[1]))
    explained = torch.linalg.solve_triangular(root, basis @ y[:, None], upper=False)
    log_volume = root.diagonal(dim1=1, dim2=2).log().sum(1)
    return (explained.square().sum((1, 2)) - (y.square() + _LOG_TAU).sum()) / 2 - log_volume


def _noise(count: int, seed: int) -> Tensor:
    return torch.randn(count, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
