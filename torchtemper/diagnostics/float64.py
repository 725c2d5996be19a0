"""Set a float32 function against itself in float64, where the posterior lies.

That finds clamped probabilities, tails that cancel and overflows, with no rule for each.
"""

import copy
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchtemper.targets.base import Target
from torchtemper.utils.heartbeat import muted
from torchtemper.utils.precision import to_float64
from torchtemper.utils.promotion import Promotion
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.trees import map_leaves

_MOST_SHIFT = 0.05  # nats in the mean error, which is the default tolerance of log Z
_CLAMPED = 1.0  # nats; so large a constant error shows that both precisions clamp, at other levels
_MOST_SCATTER = 0.25  # nats; such errors can move a posterior mean by a quarter of its sd
_ROUNDING = 4  # units in the last place of the value, which `lost_precision` reports
_LOST_POINTS = 2  # one may lie on a true edge


def float64_disagrees(target: Target, z: Tensor, beyond: Tensor, has_log_z: bool) -> list[str]:
    """From posterior draws `z`, and points `beyond` them where float32 may have lost all mass."""
    points, n = torch.cat([z, beyond]), len(z)
    if (pair := _in_both(target, points)) is None:
        return []
    single, double = pair
    errors = (double - single)[:n]
    errors = errors[errors.isfinite()].sort().values[1:-1]  # a draw may lie on a true step
    if len(errors) < 2:
        return []
    rounding = _ROUNDING * torch.finfo(z.dtype).eps * single[:n].abs().nanmedian()
    shift = errors.mean().abs() - 3 * errors.std() / math.sqrt(len(errors))
    shifted = shift > (_MOST_SHIFT if has_log_z else _CLAMPED) + rounding
    located = target.space.locate(points)
    log_density = double + to_float64(
        located.log_prior if target.includes_prior else located.log_jacobian
    )
    plausible = log_density.isfinite() & (log_density >= log_density[:n].min())
    if (plausible & ~single.isfinite() & located.log_prior.isfinite()).sum() >= _LOST_POINTS:
        finding = "finite beside the posterior draws, where in float32 it is not"
    elif shifted or errors.std() > _MOST_SCATTER + rounding:
        finding = f"different by {errors.square().mean().sqrt():.2g} at a typical posterior draw"
    else:
        return []
    return [
        f"Precision is lost: in float64, the log density is {finding}. A probability may be "
        "clamped, or a tail may cancel or overflow. Work with logits and logs, as in "
        "Bernoulli(logits=...) or torch.special.log_ndtr, or use float64."
    ]


def _in_both(target: Target, z: Tensor) -> tuple[Tensor, Tensor] | None:
    """The function at the same points in both precisions, or None if it cannot run in float64."""

    def widened(x: Tensor) -> Tensor:
        return to_float64(x) if x.is_floating_point() else x

    def of_part(z: Tensor) -> Tensor:
        located = target.space.locate(z)
        wide = located._replace(points=map_leaves(widened, located.points))
        totals = to_float64(z.new_zeros(len(z), 2))
        for rows in target.row_chunks():
            modes: list[AbstractContextManager[Any]] = [nullcontext(), Promotion()]
            for column, (at, mode) in enumerate(zip((located, wide), modes, strict=True)):
                with muted(), mode:
                    values = target.value(at, *rows)
                totals[:, column] += values
        return totals

    failures = copy.copy(target.failures)
    try:
        with without_validation():  # its tolerances for float64 would reject float32 data
            single, double = target.in_parts(of_part, z).unbind(1)
    except Exception:  # the run has shown that the function is sound in float32
        return None
    finally:
        vars(target.failures).update(vars(failures))
    return single, double
