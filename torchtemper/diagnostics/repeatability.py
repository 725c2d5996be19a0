"""Whether the user's function still gives what it gave during the run."""

import math
from collections import defaultdict

import torch
from torch import Tensor

from torchtemper.evaluation.evaluator import Evaluator
from torchtemper.evaluation.spot_checks import Evaluation
from torchtemper.paths.base import Path

_LEAST_CHANGE = 0.1  # nats
_ROUNDING = 64  # units in the last place of a value, which is the sum of many numbers
_FAR_SHARE = 0.01  # of a value's distance below the best, where adaptive solvers may be rough
_SUSPECTS = 8
_NUDGES = (0, 0, -1, 1, -2, 2, -4, 4)  # floats, which change all the rounding after them
_CLEAR = 10  # times the scatter among nudged points


def unrepeated_values(path: Path) -> list[str]:
    """A warning if an evaluation of the run comes out otherwise now, and not by rounding."""
    target, kept = path.target, path.executor.spot_checks
    if kept is None or target.failures.hidden:  # validation may have been turned on since
        return []
    groups: dict[Evaluator, list[Evaluation]] = defaultdict(list)
    for one in kept.kept:
        groups[one.evaluator].append(one)
    for evaluator, group in groups.items():
        z, beta, then = (torch.stack(column) for column in list(zip(*group, strict=True))[1:])
        if change := _change(evaluator, z, beta, then, target.space.is_discrete):
            return [
                f"The model does not repeat itself: at one point it gave {change[0]:.6g} during "
                f"the run, and gives {change[1]:.6g} now. The result may mix two densities. Look "
                "for state that it keeps, data that changed, or a call that fails at times."
            ]
    return []


def _change(
    evaluator: Evaluator, z: Tensor, beta: Tensor, then: Tensor, discrete: Tensor
) -> tuple[float, float] | None:
    """An old and a new value that differ, at a point where the function is steady."""

    def values(z: Tensor, beta: Tensor) -> Tensor:
        return evaluator(z, beta, False, None)[0][:, -1]

    now, eps = values(z, beta), torch.finfo(z.dtype).eps
    level = torch.fmax(now, then).nan_to_num(-math.inf, -math.inf, -math.inf)
    allowed = _LEAST_CHANGE + _ROUNDING * eps * level.abs() + _FAR_SHARE * (level.max() - level)
    gaps = _distance(now, then)
    for row in [row for row, far in enumerate((gaps > allowed).tolist()) if far][-_SUSPECTS:]:
        nudges = 1 + eps * z.new_tensor(_NUDGES)[:, None] * ~discrete
        again = values(z[row] * nudges, beta[row].expand(len(nudges)))
        if _CLEAR * _distance(again, now[row]).max() < gaps[row]:
            return float(then[row]), float(now[row])
    return None


def _distance(a: Tensor, b: Tensor) -> Tensor:
    """Infinite if just one is finite. NaN and -inf both stand for zero density."""
    return (a - b).abs().nan_to_num(math.inf, math.inf).where(a.isfinite() | b.isfinite(), 0.0)
