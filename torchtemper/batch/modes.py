"""Climb to each problem's modes, and measure them.

Tempering loses a mode that is much narrower than its rivals, since at a low β it has almost no
mass. Its basin is often wide enough for a climb to find it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.batch.path import BatchPath
from torchtemper.batch.students import SLOTS, Students
from torchtemper.engine.context import RunContext
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.utils.portable import cholesky, median
from torchtemper.utils.trees import select

CLIMBS = 32
"""For each problem, at first."""

_CANDIDATES, _BEST = 512, 256  # draws from the prior, and those of them that may be starts
_WIDENING = 3.0  # of a fit, to reach past its own tails
_REACH = 0.3  # of the prior's width: the longest step, so that a climb keeps to its basin
_DIFFERENCE = 3e-3  # of the prior's width: the step by which a gradient is differenced


def find_modes(
    context: RunContext, path: BatchPath, starts: int, fit: Students | None = None
) -> tuple[Students, Tensor, Tensor]:
    """The ends of climbs as Laplace's fits, with `[problems, climbs]` log heights and log masses.

    So many `starts` come from the prior's draws. Half as many again come from around any `fit`,
    since a narrow mode beside a wide one has a small basin. Several climbs may end at one mode.
    """
    path, count, dim = path.starting_at(None), len(path), path.target.dim
    examples = path.target.space.examples
    width = (1.5 * median((examples - median(examples, 0)).abs(), 0)).clamp(min=1e-30)
    z = _apart(path, path.draw(count * _CANDIDATES).view(count, -1, dim), width, starts)
    if fit is not None:
        wider = Students(fit.loc, _WIDENING * fit.root, fit.shares)
        near = wider.draw(_CANDIDATES // SLOTS, context.generator)[0]
        z = torch.cat([z, _apart(path, near, width, starts // 2)], 1)
    context, starts = replace(context, path=path, listener=None), z.shape[1]
    peaks = batched_lbfgs(context, z.flatten(0, 1), width, min(100, 20 + 3 * dim), _REACH * width)
    z = peaks.z

    eye = torch.eye(dim, device=z.device).to(z)
    beside = path.evaluate((peaks.z[:, None] + _DIFFERENCE * width * eye).flatten(0, 1), 1.0, True)
    assert peaks.gradient is not None and beside.gradient is not None
    curvature = (peaks.gradient[:, None] - beside.gradient.view(-1, dim, dim)) * width / _DIFFERENCE
    curvature = (curvature + curvature.mT) / 2 + 0.1 * eye  # along a ridge, the prior ends a mode
    # Factoring with the axes reversed makes the inverse a lower factor of the covariance.
    root, failed = cholesky(curvature.flip(1, 2))
    root = select(failed, (curvature.abs() * eye).sqrt() + eye, root.flip(1, 2).mT)
    root = width[:, None] * torch.linalg.solve_triangular(root, eye, upper=False)
    heights = peaks.log_density.view(count, starts)
    volumes = root.diagonal(0, 1, 2).log().sum(1).view(count, starts) + dim / 2 * math.log(math.tau)
    shares = torch.full_like(heights, 1 / starts)
    fits = Students(peaks.z.view(count, starts, dim), root.view(count, starts, dim, dim), shares)
    return fits, heights, (heights + volumes).nan_to_num(-math.inf, neginf=-math.inf)


def _apart(path: BatchPath, z: Tensor, width: Tensor, count: int) -> Tensor:
    """Of each problem's best draws, those that lie furthest from any better one (Preuss 2010)."""
    values, order = torch.add(*path.values(z)).topk(_BEST)
    z, worse = z.take_along_dim(order[..., None], 1), z.new_full((_BEST, _BEST), math.inf).triu()
    gaps = torch.cat([(torch.cdist(x, x) + worse).amin(2) for x in (z / width).split(16)])
    picks = gaps.where(values > -math.inf, 0.0).nan_to_num(0.0).topk(count).indices
    return z.take_along_dim(picks[..., None], 1)
