"""A shortcut for the commonest prior: independent normals in the flat coordinates."""

import functools
import math

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal
from torch.nn.functional import mse_loss

from torchtemper.priors.factors import Factor, Fixed
from torchtemper.utils.trees import sum_each


class FlatGaussian:
    """The density of all the coordinates in one expression, however many tensors they span.

    Args:
        in_one: Join the tensors' parameters, which takes two copies of a point. Otherwise each
            tensor has its own expression.
    """

    def __init__(self, normals: list[Normal], in_one: bool) -> None:
        self._parts = [(normal.loc, normal.scale) for normal in normals]
        if in_one:
            loc, scale = (
                torch.cat([x.reshape(-1) for x in xs]) for xs in zip(*self._parts, strict=True)
            )
            self._parts = [(loc, scale)]
        count = sum(loc.numel() for loc, _ in self._parts)
        log_scales = functools.reduce(torch.add, (scale.log().sum() for _, scale in self._parts))
        self._constant = -log_scales - 0.5 * count * math.log(2 * math.pi)
        self._zero = torch.zeros_like(self._constant)
        self._parts = [(loc, 1 / (math.sqrt(2) * compact(scale))) for loc, scale in self._parts]

    def log_density(self, z: Tensor) -> Tensor:
        sizes, total = [loc.numel() for loc, _ in self._parts], self._constant
        pieces = z.split(sizes, 1) if len(sizes) > 1 else [z]
        for piece, (loc, stretch) in zip(pieces, self._parts, strict=True):
            standard = (
                (piece if loc.ndim == 1 else piece.reshape(len(z), *loc.shape)) - loc
            ) * stretch
            # The gradient of this square takes one operation, and that of a product three.
            squares = mse_loss(standard, self._zero.expand_as(standard), reduction="none")
            total = total - sum_each(squares)
        return total


def compact(tensor: Tensor) -> Tensor:
    """A view without the repeats that `expand` made, which broadcasts to the same values."""
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


def flat_gaussian(factors: list[Factor], in_one: bool) -> FlatGaussian | None:
    """The shortcut, if every factor is a `Normal` or a `LogNormal`."""
    normals = []
    for factor in factors:
        distribution = factor.unconstrained.distribution if isinstance(factor, Fixed) else None
        if distribution is None or type(distribution) not in (Normal, LogNormal):
            return None
        normals.append(
            distribution.base_dist if isinstance(distribution, LogNormal) else distribution
        )
    return FlatGaussian(normals, in_one)
