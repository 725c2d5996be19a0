"""Rounding of the points that the user's function sees, which fine flat coordinates can hide.

Draws that differ can round to the same point: in a narrow posterior far from zero, or at an edge
of the support. That does harm only if the function changes from one float to the next.
"""

from collections.abc import Iterator
from functools import partial
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchtemper.priors.factors import Fixed, Site
from torchtemper.priors.supports import Support
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Target
from torchtemper.utils.precision import to_like

_COARSE = 4  # a standard deviation of fewer floats than this
_NEAR = 16  # floats from the most extreme draw
_STEEP = 0.05  # nats from one float to the next
_HARM = 0.002  # those nats times the weight of the draws that are rounded together
_PRIOR_DRAWS = 32  # whose mean shows the way into the support
_SUSPECTS, _PROBES = 3, 8  # elements of each tensor that are tried, and draws for each


class _Suspect(NamedTuple):
    """An element of a tensor, and which draws are rounded together in it.

    With `pole` they only crowd at one end, which matters if the function still rises there.
    """

    element: int
    rows: Tensor
    pole: bool


def rounded_points(target: Target, z: Tensor, draws: WeightedSamples) -> list[str]:
    """A warning if rounding of the user's points changes the answer."""
    space = target.space
    sites = [
        site
        for factor in space.factors
        for site in factor.sites
        # Where the points are the coordinates themselves, `lost_precision` has judged them.
        if not (
            site.support.discrete or isinstance(factor, Fixed) and type(site.support) is Support
        )
    ]
    if not sites:
        return []
    weights = to_like(draws.weights, z)
    points, prior = (
        batch if space.keyed else {"": batch}
        for batch in (draws.samples, space.points(space.examples[:_PRIOR_DRAWS]))
    )
    found = (
        _in_site(target, site, z, points[site.name], prior[site.name], weights) for site in sites
    )
    return next(filter(None, found), [])


def _in_site(
    target: Target, site: Site, z: Tensor, x: Tensor, prior: Tensor, weights: Tensor
) -> list[str]:
    x, prior, span = (
        x.reshape(len(x), -1),
        prior.reshape(len(prior), -1),
        target.space.columns[site.name],
    )
    labels, movable = z[:, span.start : span.stop].sum(1), (prior != prior[0]).any(0)
    for element, rows, pole in _suspects(x, labels, weights, movable):
        picks = (weights * rows).topk(min(_PROBES, int(rows.sum()))).indices
        steps = _changes(target, z[picks], site, element, prior[:, element].mean())
        change = float(-steps.mean(1).max() if pole else steps.abs().mean(1).max())
        if change > _STEEP and change * weights[rows].sum() > _HARM:
            name = (site.name or "x") + (f"[{element}]" if x.shape[1] > 1 else "")
            remedy = "Use float64, or write" if x.dtype == torch.float32 else "Write"
            return [
                f"Precision is lost: draws of {name} round to the same value near "
                f"{x[picks[0], element]:.9g} in {x.dtype}, and {target.role} changes by "
                f"{change:.2g} from one such value to the next. {remedy} the model in the distance "
                "from that value, or in its log."
            ]
    return []


def _suspects(x: Tensor, labels: Tensor, weights: Tensor, movable: Tensor) -> Iterator[_Suspect]:
    """Elements with a coarse spread, then piles at each end. Copies of a draw share a label."""
    for rows, together, pole in _piles(x, weights):
        least, most = (torch.where(together, labels[rows, None], far) for far in (inf, -inf))
        shares = (weights[rows] @ together.to(weights)) * (movable & (most.amax(0) > least.amin(0)))
        top = shares.topk(min(_SUSPECTS, len(shares)))
        for element in top.indices[top.values > _HARM].tolist():
            mask = together.new_zeros(len(x)).index_put((rows,), together[:, element])
            yield _Suspect(element, mask, pole)


def _piles(x: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, bool]]:
    """The numbers of some draws, which of their elements are rounded together, and `pole`."""
    alive, centre = (weights > 0).nonzero()[:, 0], x[weights.argmax()]
    if len(alive) < len(x):
        x, weights = x[alive], weights[alive]
    offsets = x - centre
    variance = weights @ offsets.square() - (weights @ offsets).square()
    if (coarse := variance < (_COARSE * _spacing(centre)).square()).any():
        yield alive, coarse.expand_as(x), False
    for end, inside, side in ((x.amin(0), torch.gt, 1), (x.amax(0), torch.lt, -1)):
        reach = _NEAR * _spacing(end)
        rows = (~inside(x, end + side * reach).all(1)).nonzero()[:, 0]  # as a rule very few
        yield alive[rows], x[rows] == end, False
        yield alive[rows], (x[rows] - end).abs() < reach, True


def _changes(target: Target, z: Tensor, site: Site, element: int, inward: Tensor) -> Tensor:
    """`[2, n]` changes of the function, as one element moves by two floats towards `inward`."""
    space, rows = target.space, target.row_chunks()[0]

    def moved(z: Tensor, steps: int) -> Tensor:
        located = space.locate(z)
        x = (located.points[site.name] if space.keyed else located.points).clone(
            memory_format=torch.contiguous_format
        )
        column = x.view(len(x), -1)[:, element]
        column += steps * _spacing(column) * (inward - column).sign()
        points = {**located.points, site.name: x} if space.keyed else x
        return target.raw_value(located._replace(points=points), *rows)

    values = torch.stack([target.in_parts(partial(moved, steps=k), z) for k in range(3)])
    return values.diff(dim=0).nan_to_num(0.0, 0.0, 0.0)


def _spacing(x: Tensor) -> Tensor:
    """The distance to the next float away from zero, or the least normal one."""
    size = x.abs()
    return (size.nextafter(2 * size) - size).clamp(min=torch.finfo(x.dtype).tiny)
