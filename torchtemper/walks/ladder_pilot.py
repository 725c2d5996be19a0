"""A first ladder and its chains' start points, from the particles of an annealing pilot."""

import bisect
import math

import torch
from torch import Tensor

from torchtemper.kernels.table import stack_tunings
from torchtemper.paths.base import Path
from torchtemper.paths.schedules import respace
from torchtemper.stats.resampling import systematic
from torchtemper.stats.weights import log_mean_exp, normalize
from torchtemper.walks.ladder import Ladder
from torchtemper.walks.pilot import Survey
from torchtemper.walks.walker import Walker

_GAP = 0.75  # the length of a step between rungs at which about 60% of swaps are accepted
_FEWEST_GAPS, _MOST_GAPS = 3, 199


def first_ladder(
    path: Path, survey: Survey, rungs: int | list[float] | None, reference_log_z: Tensor
) -> Ladder:
    """The given rungs, or equally long gaps from 0 to 1, with the pilot's tuning and log Z."""
    if isinstance(rungs, list):
        betas = rungs
    else:
        whole = survey.completed()
        needed = math.ceil(min(_MOST_GAPS, max(_FEWEST_GAPS, sum(whole.lengths) / _GAP)))
        betas = respace(whole.betas, whole.lengths, rungs - 1 if rungs else needed)
    # The pilot leaves out draws of zero likelihood, which belong to the rung at β = 0.
    log_z = [log_mean_exp(_cloud(path, survey, b)[1]) if b else reference_log_z for b in betas]
    return Ladder(betas, stack_tunings([survey.table.at(b) for b in betas]), -torch.stack(log_z))


def first_points(walker: Walker, survey: Survey, ladder: Ladder, rungs: Tensor) -> Tensor:
    """Coordinates for chains on `rungs`, resampled from the pilot's particles."""
    z = survey.clouds[0].z.new_empty(len(rungs), walker.path.target.dim)
    for rung, count in enumerate(rungs.bincount().tolist()):
        if count:
            cloud, log_weights = _cloud(walker.path, survey, ladder.betas[rung])
            order = torch.randperm(len(cloud), generator=walker.generator, device=z.device)
            weights = normalize(log_weights).to(z)[order]
            z[rungs == rung] = cloud[order[systematic(weights, count, walker.generator)]]
    return z


def _cloud(path: Path, survey: Survey, beta: float) -> tuple[Tensor, Tensor]:
    """Coordinates from the last knot up to `beta`, and log weights whose mean estimates Z there."""
    knot = bisect.bisect_right(survey.betas, beta) - 1
    cloud = survey.clouds[knot]
    return cloud.z, survey.log_z[knot] + path.increment(cloud, beta)
