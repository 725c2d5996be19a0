"""Look for modes where a near symmetry would put copies of the known ones.

Components with slightly different priors have a mode for each labelling. An angle whose prior is a
plain interval has one at each end, if its posterior lies across the cut.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torchtemper.annealing.pilot import PilotRun
from torchtemper.engine.context import RunContext
from torchtemper.paths.particles import Particles
from torchtemper.search.components import MOST_DIMENSIONS
from torchtemper.search.elements import Elements
from torchtemper.search.laplace import fit_narrow_scale
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.modes import Mode
from torchtemper.search.optima import ModeSearch, prior_width, sort_optima
from torchtemper.search.symmetry import Symmetry
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.randomness import uniform

Search = TypeVar("Search", bound=ModeSearch)
Copier = Callable[[RunContext, Symmetry, Tensor], Tensor]
"""From the written coordinates of modes, the heaviest first, to those of their copies."""

_DEPTH = 7.0  # nats: a mode with under 0.1% of the mass is not worth copying, or keeping
_MOST_COPIES = 120  # of one mode
_NEAR_A_BOUND = 2.0  # a logit: within an eighth of the interval
_MIRRORED_DEPTH = 16.0  # nats lost by a normal from two standard deviations inside, to as far out
_MOST_MIRRORED = 6  # columns, of which every subset is tried


def with_copies(
    context: RunContext, found: Search, steps: int, allowance: int, pilot: PilotRun | None = None
) -> Search:
    """With the modes that L-BFGS reaches from the copies in `steps`, measured in `allowance`."""
    if found.modes and context.path.target.dim <= MOST_DIMENSIONS:
        for name, copier in [("mirrored", _mirrored), ("relabelled", _relabelled)]:
            if not context.skipped(name):
                found = _extended(context, found, name, copier, steps, allowance, pilot)
    return found


def _extended(
    context: RunContext,
    found: Search,
    name: str,
    copier: Copier,
    steps: int,
    allowance: int,
    pilot: PilotRun | None,
) -> Search:
    space, symmetry = context.path.target.space, found.symmetry
    modes = sorted(found.modes, key=lambda mode: -mode.log_mass)
    least = modes[0].log_mass - _DEPTH
    tops = to_like(torch.stack([mode.loc for mode in modes if mode.log_mass > least]), space.like)

    def unknown(z: Tensor) -> Tensor:
        return ~torch.stack([mode.holds(to_float64(z)) for mode in modes]).any(0).to(z.device)

    def climb() -> tuple[Tensor, Particles | None]:
        z = copier(context, symmetry, space.to_written(tops))
        if not len(z := z[z.isfinite().all(1)]):
            return z, None
        z = symmetry.fold(space.from_written(z))
        if not len(starts := z[unknown(z)]):
            return z, None
        if steps:
            ends = batched_lbfgs(context, starts, prior_width(space), steps)
        else:
            ends = context.path.evaluate(starts, 1.0)
        ends = replace(ends, z=symmetry.fold(ends.z))
        lowest = context.path.evaluate(tops, 1.0).log_density.min() - _DEPTH
        return z, ends[unknown(ends.z) & (ends.log_density > lowest)]

    copies, optima = context.once(name, climb, steps)
    if not len(copies):
        return found
    known, new, unsorted = found.modes, list[Mode](), 0
    if not any(each.exact for each in symmetry.unfolded):  # one found in two labellings is no fluke
        known = [
            replace(m, hits=max(m.hits, int(m.holds(to_float64(copies)).sum()))) for m in known
        ]
    if optima is not None:
        new, unsorted = sort_optima(context, optima, symmetry, allowance, pilot, fit_narrow_scale)
    # These are no random sample of the modes, so none counts as found only once.
    new = [replace(mode, hits=max(2, mode.hits)) for mode in new if mode.log_mass > least]
    return replace(found, modes=known + new, unsorted=found.unsorted + unsorted)


def _mirrored(context: RunContext, symmetry: Symmetry, z: Tensor) -> Tensor:
    """With columns that are near one bound as near to the other, where that costs little."""
    space = context.path.target.space
    if not (far := z.abs() > _NEAR_A_BOUND).any():
        return z[:0]
    rows, columns = (far & (Elements.of(space.written).span[: space.dim] > 0)).nonzero().T
    if not len(rows):
        return z[:0]
    flips = columns[:, None] == torch.arange(space.dim, device=z.device)
    tried = torch.cat([z, torch.where(flips, -z[rows], z[rows])])
    heights = context.path.evaluate(space.from_written(tried), 1.0).log_density
    slight, copies = heights[len(z) :] > heights[rows] - _MIRRORED_DEPTH, [z[:0]]
    for row, top in enumerate(z):
        own = top[None]
        for flip in flips[slight & (rows == row)][:_MOST_MIRRORED]:
            own = torch.cat([own, torch.where(flip, -own, own)])
        copies.append(own[1:])
    return torch.cat(copies)[: 2 * _MOST_COPIES]


def _relabelled(context: RunContext, symmetry: Symmetry, z: Tensor) -> Tensor:
    """By the relabellings that are not folded."""
    for components in symmetry.unfolded:
        count = len(components)
        if math.factorial(count) <= _MOST_COPIES:
            orders = components.swaps.new_tensor([*itertools.permutations(range(count))])
        else:
            orders = uniform(z.new_empty(_MOST_COPIES, count), context.generator).argsort()
        z = z[: math.ceil(2 * _MOST_COPIES / len(orders))]
        z = components.relabel(z.repeat_interleave(len(orders), 0), orders.repeat(len(z), 1), True)
    return z if symmetry.unfolded else z[:0]
