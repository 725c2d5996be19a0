"""Faults of the model's arithmetic: NaN values, rounding, and compiled code that is wrong."""

import torch
from torch import Tensor

from torchtemper.diagnostics.float64 import float64_disagrees
from torchtemper.diagnostics.repeatability import unrepeated_values
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.result import Result
from torchtemper.stats.resampling import evenly
from torchtemper.stats.spread import standardize
from torchtemper.stats.weights import normalize
from torchtemper.targets.base import Target
from torchtemper.targets.inspection import lost_columns
from torchtemper.targets.survey import log_target
from torchtemper.utils.precision import has_float64
from torchtemper.utils.trees import map_leaves

_NEIGHBOURS = 512  # which find NaN that borders on about 1% of the posterior
_BISECTIONS = 4  # which end about a tenth of a posterior sd from where NaN begins
_ROUGHNESS_DRAWS, _ROUGH_DRAWS = 256, 3  # 1% of the mass; one draw may lie on a true step
_ROUGHNESS_COST = 100  # evaluations of the run for each draw, so that the check adds 3%
_FEWEST_DRAWS = 64  # fewer would overlook roughness that holds 5% of the mass
_CHEAP_WORK = 2**14  # tensor elements a point, up to which the shortest run can pay for those
_FEW_FLOATS = 4  # enough to change the rounding of all that is computed from a coordinate
_ROUGH = 1.0  # nats in a second difference; rounding of that size adds a tenth to the mass
_FLOAT64_COST, _FEWEST_IN_FLOAT64 = 200, 8  # evaluations of the run for each draw, which adds 3%
_COMPARED = 32  # posterior draws at which compiled code is set against eager mode
_MOST_COMPILED_ERROR = 0.05  # nats, the default tolerance of log Z


def model_faults(path: Path, result: Result | None = None) -> list[str]:
    """Values that do not repeat, NaN values, lost digits, and a prior that rounding cuts short.

    Given a `result` with posterior draws, NaN that lies far from them goes into its notes instead.
    """
    target, found = path.target, unrepeated_values(path)
    if not found and (report := path.stats.nan_report(target.role, target.space)):
        if result is None or _nan_nearby(target, result):
            found.append(
                f"{report} These count as zero density; if that is meant, return -inf there."
            )
        else:
            result.notes.append(f"{report} They count as zero density. None is near the posterior.")
    if result is not None:
        found += _miscompiled(path, result) + (
            _rough_density(path, result) or _too_coarse(path, result)
        )
    if piled := lost_columns(target):
        found.append(
            f"The prior's draws of {piled[0]} pile up on one value in {target.dtype}, so part of "
            "the prior is lost. Use float64, or put the prior on a transformed parameter."
        )
    return found


def _miscompiled(path: Path, result: Result) -> list[str]:
    """Compiled code was first checked on draws of the prior, which may be far from these."""
    if not path.executor.has_compiled_terms:
        return []
    z = _even_draws(path.target, result, _COMPARED).to(path.target.space.like)
    if (error := path.executor.compiled_error(path.from_target(z))) < _MOST_COMPILED_ERROR:
        return []
    return [
        f"The compiled density differs from the eager one by {error:.2g} at a typical posterior "
        "draw, so the result may be wrong. Use float64, or pass compile=False."
    ]


def _even_draws(target: Target, result: Result, most: int) -> Tensor:
    """The coordinates of equally weighted draws, chosen without random numbers."""
    rows = evenly(result.weights, min(most, len(result)))
    return target.space.coordinates(map_leaves(lambda x: x[rows], result.samples))


def _beyond(z: Tensor) -> Tensor:
    """Each draw plus the difference between two others, which reaches √3 times as far."""
    return z + z.roll(len(z) // 3, 0) - z.roll(len(z) // 2, 0)


def _too_coarse(path: Path, result: Result) -> list[str]:
    """A function that leaves PyTorch may take no float64, and is not tried."""
    target = path.target
    if target.dtype != torch.float32 or not has_float64(target.device) or target.space.is_large:
        return []
    count = min(_FEWEST_DRAWS, result.evaluations // (_FLOAT64_COST * len(target.row_chunks())))
    said = any(sentence.startswith("Precision is lost") for sentence in result.warnings)
    foreign = path.gradient_support.obstacle and len(target.space.discrete) < target.dim
    if foreign or count < _FEWEST_IN_FLOAT64 or said:
        return []
    z = _even_draws(target, result, count)
    beyond = z.where(target.space.is_discrete, _beyond(z))
    return float64_disagrees(target, z, beyond, result.log_z is not None)


def _nan_nearby(target: Target, result: Result) -> bool:
    """Whether NaN begins at some place where the density has not yet fallen away.

    Points `_beyond` the draws cross any edge that cuts the posterior. Bisection then walks from
    the draw up to that edge.
    """
    if target.space.discrete:  # no value of a discrete parameter is far from another
        return True

    z = _even_draws(target, result, _NEIGHBOURS)
    beyond = _beyond(z)
    if not (crossed := log_target(target, beyond).isnan()).any():
        return False
    lowest = log_target(target, z).min()
    near, beyond = z[crossed], beyond[crossed]
    for _ in range(_BISECTIONS):
        middle = (near + beyond) / 2
        failed = log_target(target, middle).isnan()[:, None]
        near, beyond = near.where(failed, middle), middle.where(failed, beyond)
    return not bool((log_target(target, near) < lowest).all())


def _rough_density(path: Path, result: Result) -> list[str]:
    target = path.target
    affordable = result.evaluations // (_ROUGHNESS_COST * len(target.row_chunks()))
    if not path.gradient_support.is_smooth_on(target.space):
        return []
    if affordable < _FEWEST_DRAWS and path.work > _CHEAP_WORK:
        return []
    z = _even_draws(target, result, min(_ROUGHNESS_DRAWS, max(_FEWEST_DRAWS, affordable)))
    return roughness(target, z)


def roughness(target: Target, z: Tensor) -> list[str]:
    """Rounding inside a smooth log density, as where large terms cancel. Its peaks pass for mass.

    Over a few floats a smooth function is straight, so its second difference is all rounding.
    """
    step = _FEW_FLOATS * torch.finfo(z.dtype).eps * z.abs().clamp(min=z.std(0).clamp(max=1))
    below, at, above = (log_target(target, z + side * step) for side in (-1, 0, 1))
    plain = _FEW_FLOATS * torch.finfo(at.dtype).eps * at.abs()  # which `lost_precision` reports
    jumps = ((below - 2 * at + above).abs() - plain).nan_to_num(0.0, 0.0)
    if (jump := float(jumps.topk(min(_ROUGH_DRAWS, len(z))).values[-1])) < _ROUGH:
        return []
    return [
        f"Precision is lost: the log density jumps by {jump:.2g} or more between neighbouring "
        f"points in {z.dtype}, at some of the draws. Large terms may cancel in it, as in a "
        "negative binomial with a huge count. Use float64, or a prior that rules out that region."
    ]


def lost_precision(
    path: Path, particles: Particles, log_weights: Tensor | None = None
) -> list[str]:
    """Rounding in the log density, or in the coordinates, that is large enough to matter."""
    log_weights = torch.zeros_like(particles.beta) if log_weights is None else log_weights
    z, weights = particles.z, normalize(log_weights).to(particles.z)
    size = particles.log_density[weights > 0].abs().median()
    if (rounding := size * torch.finfo(size.dtype).eps) > 0.01:
        return [
            f"Precision is lost: the log density is about {size:.3g} in size, which {size.dtype} "
            f"rounds by {rounding:.2g}. Use float64, or drop its large constant."
        ]
    spread = standardize(z, weights)[1]
    coarse = (
        spread < 4 * torch.finfo(z.dtype).eps * (weights @ z.abs())
    ) & ~path.target.space.is_discrete
    if coarse.any() and len(z[weights > 0].unique(dim=0)) > 1:
        name = path.target.space.label(int(coarse.nonzero()[0]))
        return [
            f"Precision is lost: the spread of {name} is near the resolution of {z.dtype}. "
            "Use float64, or centre that parameter."
        ]
    return []
