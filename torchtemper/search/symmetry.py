"""Fold the swaps of like components, or of a network's units, that leave the posterior unchanged.

Every mode then has as many copies as the group has members. So the posterior is folded onto one
cell of the group, sampled there, and unfolded by a random member for each draw.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchtemper.kernels.base import index_of
from torchtemper.nn.module import ModulePosterior
from torchtemper.paths.fitted import FittedPath, defended_draw, defended_log_prob
from torchtemper.paths.tempered import GeometricPath
from torchtemper.priors.space import Space
from torchtemper.search.components import Components, connected, tells_apart
from torchtemper.targets.base import Target
from torchtemper.targets.inspection import GradientSupport
from torchtemper.utils.randomness import normal, uniform

_TEST_POINTS = 64  # prior draws, and rows of data, on which a symmetry must hold
_OUTPUT_TOLERANCE, _PRIOR_TOLERANCE = 1e-4, 1e-5  # the rounding of reordered sums in float32
_JITTER = 0.01  # of the anchor's mean size: it parts equal units, whose ties would overlap cells
_LEAST_SIZE = 1e-3  # stands in for that size where the anchor is zero
_MOST_ENUMERATED = 5  # components, up to which every order is tried
_APART, _FAR_APART = 1.0, 9.0  # squared standard deviations from a mode to the wall of its cell
_CLEAR_OF_WALL = 4.0  # likewise from the mean of folded draws; it is 1.75 for half a normal


@dataclass(frozen=True, eq=False)
class _Layer:
    """`columns` is `[units, m]`: each unit's weights. The first `keys` of them tell units apart."""

    columns: Tensor
    keys: int
    swaps: bool
    flips: bool

    @property
    def log_size(self) -> float:
        units = len(self.columns)
        return self.swaps * math.lgamma(units + 1) + self.flips * units * math.log(2)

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
        order = torch.arange(len(wanted), device=z.device).expand(len(z), -1)
        if self.swaps:
            order = _nearest_first(dots.abs() if self.flips else dots, wanted, own)
        opposed = dots.take_along_dim(order[..., None], 2)[..., 0] < 0
        return order, torch.where(opposed & self.flips, -1, 1)


@dataclass(frozen=True, eq=False)
class Labels:
    """Like components as a layer, whose cell is the points nearer to the anchor than to its copies.

    A wall between components that overlap would cut through the mass, so they are left alone.

    Attributes:
        weights: `[m]`, one over the posterior width of each of a component's own elements.
        ties: `[K]`, for each component the first that it overlaps with.
        orders: `[K!, K]`, or None if they are too many to try.
    """

    components: Components
    weights: Tensor
    ties: Tensor
    orders: Tensor | None
    log_size: float

    @classmethod
    def around(cls, components: Components, anchor: Tensor, axes: Tensor, z: Tensor) -> "Labels":
        """For a mode at `anchor`, with the covariance `axes.T @ axes`, and posterior draws `z`."""
        count = len(components)
        ties, orders = components.swaps[0, 0, :count], None
        if count <= _MOST_ENUMERATED:
            orders = ties.new_tensor([*itertools.permutations(range(count))])
        # Only differences between components tell them apart.
        shifts = components.elements.expand(axes)[:, components.columns]
        variances = (shifts[:, None] - shifts[:, :, None]).square().sum(0)
        variances = variances.clamp(min=torch.finfo(z.dtype).eps ** 2)
        weights = variances.mean((0, 1)).rsqrt()
        apart = cls(components, weights, ties, orders, math.lgamma(count + 1))

        top, seen = (apart.keys(x) for x in (anchor[None], apart.apply(z, *apart.match(z, anchor))))
        gaps, seen = top - top.transpose(0, 1), seen[:, None] - seen[:, :, None]
        variances = (variances * weights.square()).tile(gaps.shape[2] // len(weights))
        at_top = (gaps.square() / variances).sum(2)
        along = (seen * gaps).sum(3)
        mixing = along.mean(0).square() < _CLEAR_OF_WALL * along.var(0)
        ties = connected(~(at_top > _APART) | ((at_top < _FAR_APART) & mixing))
        tied = sum(math.lgamma(n + 1) for n in ties.unique(return_counts=True)[1].tolist())
        return replace(apart, ties=ties, log_size=apart.log_size - tied)

    def keys(self, z: Tensor) -> Tensor:
        """`[n, K, m]`: where each component is, in units of the posterior's widths."""
        elements, columns = self.components.elements, self.components.columns
        x = elements.expand(z)[:, columns]
        if elements.angles is None:
            return x * self.weights
        angles = elements.angles[columns]
        on_circles = torch.cat([x.cos().where(angles, x), x.sin() * angles], 2)
        return on_circles * self.weights.repeat(2)

    def apply(self, z: Tensor, order: Tensor, signs: Tensor) -> Tensor:
        return self.components.relabel(z, order)

    def shuffle(self, z: Tensor, generator: Generator | None) -> Tensor:
        order = uniform(z.new_empty(len(z), len(self.ties)), generator).argsort()
        return self.components.relabel(z, order)

    def places(self, z: Tensor, anchor: Tensor) -> Tensor:
        """`[n, K]`: for each component, the first of the anchor's tied ones that it stands for."""
        own, wanted = self.keys(z), self.keys(anchor[None])[0]
        together = (self.ties == self.ties[:, None]).to(wanted)
        wanted = together @ wanted / together.sum(1, keepdim=True)
        own, wanted = own - wanted.mean(0), wanted - wanted.mean(0)
        dots = wanted @ own.mT
        if self.orders is None:
            order = _nearest_first(dots, wanted, own)
        else:
            pairs = (self.orders[..., None] == self.orders[0]).flatten(1).to(dots)
            order = self.orders[(dots.flatten(1) @ pairs.T).argmax(1)]
        return self.ties[order.argsort()]

    def match(self, z: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """Tied components keep the order that they are in."""
        slots = self.ties.argsort(stable=True).argsort()
        order = self.places(z, anchor).argsort(stable=True)[:, slots]
        return order, torch.ones_like(order)


def _nearest_first(dots: Tensor, wanted: Tensor, own: Tensor) -> Tensor:
    """`[n, K]` orders that pair `[n, K, m]` units with `[K, m]` wanted ones, given their dots."""
    nearness = 2 * dots - wanted.square().sum(1)[:, None] - own.square().sum(2)[:, None]
    slots = torch.arange(len(wanted), device=own.device)
    order = slots.expand(len(own), -1)
    for _ in range(len(wanted)):
        best = nearness.flatten(1).argmax(1, keepdim=True)
        slot, unit = slots == best // len(wanted), best % len(wanted)
        order = torch.where(slot, unit, order)
        nearness = nearness.masked_fill(slot[..., None] | (slots == unit)[:, None], -math.inf)
    return order


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A group of swaps and flips, and the point that its cell lies around. It may be trivial.

    Attributes:
        space: That of the points, if the layers and the anchor are in its `written` coordinates.
        unfolded: Components whose relabellings give other modes in the cell, as their priors differ
            or some of them overlap.
    """

    layers: Sequence[_Layer | Labels]
    anchor: Tensor
    space: Space | None = None
    unfolded: Sequence[Components] = field(default_factory=list)

    @property
    def log_size(self) -> float:
        return sum(layer.log_size for layer in self.layers)

    def holds(self, z: Tensor) -> Tensor:
        """Which points lie in the cell."""
        inside, z = torch.ones_like(z[:, 0], dtype=torch.bool), self._written(z)
        for layer in self.layers:
            order, signs = layer.match(z, self.anchor)
            inside = inside & (order.diff() > 0).all(1) & (signs > 0).all(1)
        return inside

    def fold(self, z: Tensor) -> Tensor:
        """The copy of each point that lies in the cell."""
        moved = self._written(z)
        for layer in self.layers:
            moved = layer.apply(moved, *layer.match(moved, self.anchor))
        return self._in_place_of(z, moved)

    def unfold(self, z: Tensor, generator: Generator | None) -> Tensor:
        """A copy of each point, chosen uniformly."""
        moved = self._written(z)
        for layer in self.layers:
            moved = layer.shuffle(moved, generator)
        return self._in_place_of(z, moved)

    def _written(self, z: Tensor) -> Tensor:
        return self.space.to_written(z) if self.space and self.layers else z

    def _in_place_of(self, z: Tensor, moved: Tensor) -> Tensor:
        if self.space is None or self.space.written is self.space or not self.layers:
            return moved
        stayed = (moved == self._written(z)).all(1, keepdim=True)
        return torch.where(stayed, z, self.space.from_written(moved))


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
    if isinstance(symmetry.layers[0], Labels):
        path, none = GeometricPath().bind(target), z[:0]
        parts = [layer.components for layer in symmetry.layers if isinstance(layer, Labels)]
        return not any(any(tells_apart(path, each, none)) for each in parts)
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
        inside = self.symmetry.holds(z.detach())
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
        space = self.target.space
        self.symmetry = replace(space.adopt(self.symmetry), space=space)
        return super()._inspect()

    def _check_end(self) -> None:
        pass
