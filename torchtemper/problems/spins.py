"""Boltzmann machines, lattices and a choice of predictors: discrete targets with exact log Z."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as D
from torch.nn.functional import softplus

from torchtemper.problems.base import Problem
from torchtemper.problems.shapes import Shape
from torchtemper.targets.functions import Density, Posterior


def all_states(sites: int, values: int = 2) -> Tensor:
    """Every state of so many sites, as the rows of a float64 tensor."""
    powers = values ** torch.arange(sites)
    return (torch.arange(values**sites)[:, None] // powers % values).double()


@dataclass(frozen=True)
class RBM:
    """A restricted Boltzmann machine, with `[visible, hidden]` weights and both biases."""

    weights: Tensor
    visible: Tensor
    hidden: Tensor

    def log_prob(self, v: Tensor) -> Tensor:
        """Unnormalised, with the hidden units summed out."""
        return v @ self.visible + softplus(v @ self.weights + self.hidden).sum(1)

    def log_z(self) -> Tensor:
        """By summing over the hidden states. Its gradient in `visible` is the mean image."""
        w, b, c = (x.double() for x in (self.weights, self.visible, self.hidden))
        states = all_states(len(c)).split(512)
        return torch.cat([h @ c + softplus(h @ w.T + b).sum(1) for h in states]).logsumexp(0)


def small_rbm() -> Shape:
    """Twenty pixels and five hidden units, with weights strong enough to make several modes."""
    generator = torch.Generator().manual_seed(0)
    weights, biases = torch.randn(20, 5, generator=generator), torch.linspace(-2, 1, 20)
    log_z = RBM(weights, tracked := biases.clone().requires_grad_(), -weights.sum(0) / 3).log_z()
    target = Density(RBM(weights, biases, -weights.sum(0) / 3).log_prob, D.Bernoulli(logits=biases))
    return Shape(target, log_z.item(), torch.autograd.grad(log_z, tracked)[0])


def potts(
    rows: int = 8, columns: int = 8, values: int = 3, coupling: float = 1.0, one_hot: bool = True
) -> Shape:
    """A Potts model on a cylinder, whose rows are rings. The statistic counts the agreeing bonds.

    Three values order near a coupling of 1.005. Log Z is by transfer matrix, a row at a time.
    """

    def agreements(x: Tensor) -> Tensor:
        if one_hot:
            return (x * x.roll(1, 2)).sum((1, 2, 3)) + (x[:, 1:] * x[:, :-1]).sum((1, 2, 3))
        return 1.0 * (x == x.roll(1, 2)).sum((1, 2)) + (x[:, 1:] == x[:, :-1]).sum((1, 2))

    strength = torch.tensor(coupling, dtype=torch.float64, requires_grad=True)
    ring = all_states(columns, values)
    along = (strength * (ring == ring.roll(1, 1)).sum(1)).exp()
    across = (strength * torch.eye(values).double()).exp()
    weights, log_z = along, torch.zeros_like(strength)
    for _ in range(rows - 1):
        for _ in range(columns):
            weights = (across @ weights.reshape(values, -1)).T
        weights = weights.reshape(-1) * along
        weights, log_z = weights / weights.sum(), log_z + weights.sum().log()
    kind = D.OneHotCategorical if one_hot else D.Categorical
    reference = kind(logits=torch.zeros(rows, columns, values))
    target = Density(lambda x: coupling * agreements(x), reference)
    return Shape(target, log_z.item(), torch.autograd.grad(log_z, strength)[0], agreements)


def small_lattice() -> Shape:
    """Sixteen sites of three values, well into the ordered phase."""
    return potts(4, 4, coupling=1.2)


def ising(side: int = 16, coupling: float = 0.44) -> Problem:
    """Spins on a torus, next to the critical coupling. Log Z is Kaufman's (1949) closed form."""

    def log_prob(bits: Tensor) -> Tensor:
        spins = 2 * bits - 1
        return coupling * (spins * spins.roll(1, 1) + spins * spins.roll(1, 2)).sum((1, 2))

    sinh, cosh = math.sinh(2 * coupling), math.cosh(2 * coupling)
    angles = math.pi * torch.arange(2 * side, dtype=torch.float64) / side
    gaps = (cosh**2 / sinh - angles.cos()).acosh()
    gaps[0] = 2 * coupling + math.log(math.tanh(coupling))  # which changes sign at the transition
    halves = (side * gaps / 2).view(side, 2)  # the even and the odd angles
    log_even = (2 * halves.cosh()).log().sum(0) + halves.tanh().prod(0).log1p()
    log_z = side**2 / 2 * math.log(2 * sinh) + float(log_even.logsumexp(0)) - math.log(2)
    return Problem(Density(log_prob, D.Bernoulli(torch.full((side, side), 0.5))), log_z)


def variable_selection(predictors: int = 20, block: int = 10, rows: int = 200) -> Problem:
    """Indicators of collinear predictors, with normal coefficients integrated out.

    Blocks of predictors are orthogonal to each other, and the noise is known. So log Z is a sum
    over blocks, each enumerated.
    """
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    grams, pulls = [], []
    for _ in range(predictors // block):
        x = noise(rows, block) + noise(rows, 1)
        x[:, 1] = x[:, 0] + 0.15 * noise(rows)
        x[:, -1] = x[:, 2] + x[:, 3] - x[:, 4] + 0.15 * noise(rows)
        grams.append(x.T @ x)
        pulls.append(x.T @ (0.4 * (x[:, 0] - x[:, -1]) + noise(rows)))

    gram, pull = torch.stack(grams), torch.stack(pulls)

    def log_bayes_factors(used: Tensor) -> Tensor:
        """Of each block, from `[n, blocks, block]` indicators."""
        used = used.bool()
        precision = gram * (used[..., None, :] & used[..., None]) + torch.eye(block)
        root = torch.linalg.cholesky(precision)
        fit = torch.linalg.solve_triangular(root, (pull * used)[..., None], upper=False)
        return fit.square().sum((2, 3)) / 2 - root.diagonal(dim1=2, dim2=3).log().sum(2)

    each = log_bayes_factors(all_states(block)[:, None]).logsumexp(0) - block * math.log(2)
    prior = D.Bernoulli(torch.full_like(pull, 0.5))
    return Problem(Posterior(prior, lambda used: log_bayes_factors(used).sum(1)), float(each.sum()))
