"""Try a model on a few prior draws, so that its faults show before a run starts."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.priors.space import Located, Space
from torchtemper.targets.base import Target
from torchtemper.targets.functions import ShapeError, single_point_advice
from torchtemper.targets.survey import survey
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.work import count_elements

_NEGLIGIBLE = 15.0  # nats below the highest density


@dataclass(frozen=True)
class GradientSupport:
    """What autograd can tell about a function.

    Attributes:
        obstacle: Why it has no gradient, or None if it has one.
        flat: It showed one finite value only, so its gradient is zero and of no use.
    """

    obstacle: str | None = None
    flat: bool = False

    @property
    def useful(self) -> bool:
        return not (self.obstacle or self.flat)

    def is_smooth_on(self, space: Space) -> bool:
        """It has a useful gradient, and `space` has no discrete coordinate."""
        return self.useful and not space.discrete


def probe_points(space: Space) -> tuple[Tensor, Tensor]:
    """A batch and its tail. Neither size is an axis of a point, so a mixed-up axis shows."""
    small, large = _unmistakable(range(11, 200, 6), space)[:2]
    return space.examples[:large], space.examples[large - small : large]


def check_function(
    role: str, fn: Callable[[Tensor], Tensor], space: Space, most: int | None = None
) -> None:
    """Raise unless `fn` gives each row of coordinates a value that depends on that row alone.

    Here and below, `fn` gets at `most` so many rows in a call.
    """
    batches, tails = _probe_calls(space, most)
    try:
        whole, part = (
            torch.cat([fn(space.examples[rows]) for rows in calls]) for calls in (batches, tails)
        )
    except ShapeError:
        raise
    except Exception as error:
        notes = "".join(f"\n{note}" for note in getattr(error, "__notes__", []))
        raise ValueError(
            f"{role} failed on {len(batches[0])} draws from the prior. "
            f"{_advice(role, error, space)} It raised {type(error).__name__}: {error}{notes}"
        ) from error
    if (
        torch.isclose(whole[torch.cat(tails)], part, 1e-2, 1e-2, equal_nan=True).float().mean()
        < 0.8
    ):
        raise ValueError(
            f"{role} gave different values for the same points in two calls. It must be "
            "deterministic and must not mix the points of a batch, as a mean over the first axis "
            f"does. {single_point_advice(role)}"
        )


def gradient_support_of(
    role: str, fn: Callable[[Tensor], Tensor], space: Space, most: int | None = None
) -> GradientSupport:
    """Whether autograd reaches the coordinates through `fn`."""
    values = []
    for rows in _probe_calls(space, most)[0]:
        try:
            with torch.enable_grad(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Converting a tensor with requires_grad")
                value = fn(z := space.examples[rows].requires_grad_())
                if (
                    value.requires_grad
                    and torch.autograd.grad(value.sum(), z, allow_unused=True)[0] is not None
                ):
                    return GradientSupport()
        except (RuntimeError, TypeError) as error:
            return GradientSupport(f"autograd cannot follow {role} ({str(error).splitlines()[0]})")
        values.append(value.detach())
    value = torch.cat(values)
    if len(value[value.isfinite()].unique()) <= 1:
        return GradientSupport(flat=True)
    return GradientSupport(f"{role} is detached from autograd, as code in NumPy is")


def inspect_target(target: Target) -> GradientSupport:
    """Check the likelihood, and say whether the target has a gradient."""
    target.reread_prior()
    space, rows, most = target.space, target.row_chunks()[0], target.points_at_once

    def likelihood(z: Tensor) -> Tensor:
        points, log_prior, log_jacobian = space.locate(z)
        return target.value(Located(points, log_prior.detach(), log_jacobian.detach()), *rows)

    with checked_ranges(target.device):
        check_function(target.role, likelihood, space, most)
        survey(target)
    prior = gradient_support_of(
        "the prior's log_prob", lambda z: space.locate(z).log_prior, space, most
    )
    return prior if prior.obstacle else gradient_support_of(target.role, likelihood, space, most)


def work_per_point(fn: Callable[[Tensor], object], space: Space, most: int | None = None) -> int:
    """Tensor elements that `fn` computes for each further row of coordinates."""
    batch, tail = probe_points(space)
    if most is not None and most < len(batch):
        batch, tail = batch[:most], batch[: most - 1]
    extra = count_elements(lambda: fn(batch))
    extra -= count_elements(lambda: fn(tail)) if len(tail) else 0
    return max(space.dim, extra // (len(batch) - len(tail)))


def piled_columns(space: Space, z: Tensor | None = None) -> list[str]:
    """Continuous coordinates whose draws round to one extreme value, hiding part of the prior."""
    z = space.examples if z is None else z
    piles = torch.maximum((z == z.amin(0)).sum(0), (z == z.amax(0)).sum(0)).tolist()
    return [space.label(column) for column in space.continuous if piles[column] > 3]


def lost_columns(target: Target) -> list[str]:
    """`piled_columns`, and those where a density has mass beyond what its points can express.

    A prior is scored in flat coordinates, but a `Density` only ever sees the rounded points.
    """
    space = target.space
    if (piled := piled_columns(space)) or target.includes_prior:
        return piled
    seen = space.coordinates(space.points(space.examples))
    if not piled_columns(space, seen):
        return []
    log_density = target.in_parts(lambda z: torch.add(*target.ends(z)[1:]), seen)
    log_density = log_density.nan_to_num(-math.inf)
    return piled_columns(space, seen[log_density >= log_density.max() - _NEGLIGIBLE])


def _probe_calls(space: Space, most: int | None) -> tuple[list[Tensor], list[Tensor]]:
    """The rows of `space.examples` for two rounds of calls, in which each has other neighbours."""
    batch, tail = (len(probes) for probes in probe_points(space))
    rows = torch.arange(len(space.examples), device=space.like.device)
    if most is None or most >= batch:
        return [rows[:batch]], [rows[batch - tail : batch]]
    size = max(_unmistakable(range(2, most + 1), space), default=most)
    rows = rows[: max(2, math.ceil(tail / size)) * size]
    return list(rows.split(size)), list(rows.roll(1).split(size))


def _unmistakable(sizes: range, space: Space) -> list[int]:
    taken = {size for site in space.sites for size in site.shape}
    return [size for size in sizes if size not in taken]


def _advice(role: str, error: Exception, space: Space) -> str:
    text = str(error).lower()
    if "without overflow" in text:
        return f"A constant is too large for {space.like.dtype}. For zero density, return -inf."
    if "device" in text:
        return (
            f"The points are on {space.like.device}, and .to() cannot move tensors held in a "
            "function's closure: move them yourself, or keep them as buffers of an nn.Module."
        )
    if any(word in text for word in ("dtype", "scalar type")):
        return (
            f"The points are {space.like.dtype}, and .to() cannot convert tensors held in a "
            "function's closure: give the prior and the data one dtype."
        )
    shapes = {site.name: ["n", *site.shape] for site in space.sites}
    return (
        f"It gets a batch of shape {shapes if space.keyed else shapes['']} and must return shape "
        f"[n]. {single_point_advice(role)}"
    )
