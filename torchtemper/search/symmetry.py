"""The swaps and sign flips of hidden units that leave a plain network's posterior unchanged.

Every mode then has as many copies as the group has members. So the posterior is folded onto one
cell of the group, sampled there, and unfolded by a random member for each draw.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchtemper.kernels.base import index_of
from torchtemper.nn.module import ModulePosterior
from torchtemper.paths.fitted import FittedPath, defended_draw, defended_log_prob
from torchtemper.targets.base import Target
from torchtemper.targets.inspection import GradientSupport
from torchtemper.utils.randomness import normal, uniform

_TEST_POINTS = 64  # prior draws, and rows of data, on which a symmetry must hold
_OUTPUT_TOLERANCE, _PRIOR_TOLERANCE = 1e-4, 1e-5  # the rounding of reordered sums in float32
_JITTER = 0.01  # of the anchor's mean size: it parts equal units, whose ties would overlap cells
_LEAST_SIZE = 1e-3  # stands in for that size where the anchor is zero


@dataclass(frozen=True, eq=False)
class _Layer:
    """`columns` is `[units, m]`: each unit's weights. The first `keys` of them tell units apart."""

    columns: Tensor
    keys: int
    swaps: bool
    flips: bool

    def apply(self, z: Tensor, order: Tensor, signs: Tensor) -> Tensor:
        units = z[:, self.columns].take_along_dim(order[..., None], 1) * signs[..., None]
        return z.index_copy(1, self.columns.flatten(), units.flatten(1))

    def shuffle(self, z: Tensor, generator: Generator | None) -> Tensor:
        like = z.new_empty(len(z), len(self.columns))
        order = (uniform(like, generator) * self.swaps).argsort(stable=True)
        return self.apply(z, order, torch.where(uniform(like, generator) < self.flips / 2, -1, 1))

    def match(self, z: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """The order and signs that pair units with the anchor's, nearest pair first.

        All copies of a point are taken to one copy, so the points left as they are form a cell.
        """
        own, wanted = z[:, self.columns[:, : self.keys]], anchor[self.columns[:, : self.keys]]
        dots = wanted @ own.mT
        slots = torch.arange(len(wanted), device=z.device)
        order = slots.expand(len(z), -1)
        if self.swaps:
            nearness = 2 * (dots.abs() if self.flips else dots)
            nearness = nearness - wanted.square().sum(1)[:, None] - own.square().sum(2)[:, None]
            for _ in range(len(wanted)):
                best = nearness.flatten(1).argmax(1, keepdim=True)
                slot, unit = slots == best // len(wanted), best % len(wanted)
                order = torch.where(slot, unit, order)
                nearness = nearness.masked_fill(
                    slot[..., None] | (slots == unit)[:, None], -math.inf
                )
        opposed = dots.take_along_dim(order[..., None], 2)[..., 0] < 0
        return order, torch.where(opposed & self.flips, -1, 1)


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A group of swaps and flips, and the point that its cell lies around. It may be trivial."""

    layers: list[_Layer]
    anchor: Tensor

    @property
    def log_size(self) -> float:
        return sum(
            layer.swaps * math.lgamma(len(layer.columns) + 1)
            + layer.flips * len(layer.columns) * math.log(2)
            for layer in self.layers
        )

    def fold(self, z: Tensor) -> Tensor:
        """The copy of each point that lies in the cell."""
        for layer in self.layers:
            z = layer.apply(z, *layer.match(z, self.anchor))
        return z

    def unfold(self, z: Tensor, generator: Generator | None) -> Tensor:
        """A copy of each point, chosen uniformly."""
        for layer in self.layers:
            z = layer.shuffle(z, generator)
        return z


def find_symmetry(target: Target, best: Tensor, generator: Generator) -> Symmetry:
    """The architecture's symmetries that the prior and the activations are seen to share."""
    z, layers = target.space.examples[:_TEST_POINTS], []
    for layer in hidden_layers(target):
        swaps, flips = (
            _same(target, z, replace(layer, swaps=kind, flips=not kind).shuffle(z, generator))
            for kind in (True, False)
        )
        layers += [replace(layer, swaps=swaps, flips=flips)] * (swaps or flips)
    return Symmetry(
        layers, best + _JITTER * best.abs().mean().clamp(min=_LEAST_SIZE) * normal(best, generator)
    )


def has_symmetry(target: Target, symmetry: Symmetry) -> bool:
    """Whether `symmetry`, perhaps found for another target, holds for this one."""
    if not symmetry.layers:
        return True
    z = target.space.examples[:_TEST_POINTS]
    return bool(hidden_layers(target)) and _same(target, z, symmetry.unfold(z, None))


def _same(target: Target, z: Tensor, copies: Tensor) -> bool:
    """The copies have the same prior density and make the network give the same outputs."""
    assert isinstance(target, ModulePosterior)
    own, other = target.space.locate(z), target.space.locate(copies)
    before, after = (
        target.outputs_in_chunks(at.points, target.features[:_TEST_POINTS]) for at in (own, other)
    )
    alike = (after - before).abs().flatten(1).amax(1) <= _OUTPUT_TOLERANCE * before.abs().flatten(
        1
    ).amax(1)
    return bool(alike.all()) and own.log_prior.allclose(
        other.log_prior, _PRIOR_TOLERANCE, _PRIOR_TOLERANCE
    )


def hidden_layers(target: Target) -> list[_Layer]:
    if not isinstance(target, ModulePosterior) or target.head.layers is None:
        return []
    network, space = target.head, target.space
    linear = [
        p
        for p in target.head.layers
        if isinstance(network.module.get_submodule(p.rstrip(".")), nn.Linear)
    ]
    columns = {
        name: index_of(space.columns[name], space.like).reshape(shape)
        for name, shape in network.shapes.items()
        if len(space.columns[name]) == shape.numel()
    }
    layers = []
    for into, out in zip(linear, linear[1:], strict=False):
        if into + "weight" in columns and out + "weight" in columns:
            parts = [columns[into + name] for name in ("weight", "bias") if into + name in columns]
            incoming = torch.column_stack(parts)
            every = torch.cat([incoming, columns[out + "weight"].T], 1)
            # Outgoing weights are reordered by the next hidden layer, if there is one.
            layers.append(
                _Layer(every, (every if out == linear[-1] else incoming).shape[1], True, True)
            )
    return layers


class FoldedPath(FittedPath):
    """From a fit to the posterior folded onto the cell of `symmetry`, which has the same Z."""

    def __init__(self, fit: Any, symmetry: Symmetry, prior_share: float) -> None:
        super().__init__(fit, prior_share=prior_share)
        self.symmetry = symmetry

    def terms(self, z: Tensor, beta: Tensor, *rows: Tensor) -> Sequence[Tensor]:
        log_prior, base, own = self.ends(z, *rows)
        inside = (self.symmetry.fold(z.detach()) == z).all(1)
        folding = torch.where(inside, self.symmetry.log_size, z.new_full((), -math.inf))
        log_fit = defended_log_prob(self.fit, z, log_prior + folding, self.prior_share)
        return log_fit, base + folding, own

    def draw(self, n: int) -> Tensor:
        return defended_draw(self.fit, self.target.space, n, self.prior_share, self.symmetry.fold)

    def to_target(self, z: Tensor) -> Tensor:
        return self.symmetry.unfold(z, None)

    def from_target(self, z: Tensor) -> Tensor:
        return self.symmetry.fold(z)

    def _inspect(self) -> GradientSupport:
        self.symmetry = self.target.space.adopt(self.symmetry)
        return super()._inspect()

    def _check_end(self) -> None:
        pass
