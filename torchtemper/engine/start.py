"""Check what a user gives a run to start from: points, or the result of an earlier run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchtemper.result import Result
from torchtemper.targets.base import Target
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.trees import Points, map_leaves

REFIT_PARTS = 6
"""A network's chains go on for one step in so many of a full run's."""

WARNED = "that was warned of"
MOVED_FAR = "the posterior has moved far"


def start_coordinates(target: Target, start: Points) -> Tensor:
    """Their `[n, dim]` flat coordinates. Every point must lie inside the prior's support."""
    z, inside = _located(target, start)
    if len(outside := (~inside).nonzero()):
        raise ValueError(
            f"{len(outside)} of the start points are NaN or outside the prior's support, the "
            f"first at row {int(outside[0])}."
        )
    return z


@dataclass(frozen=True, eq=False)
class Earlier:
    """A result to go on from, and the new target, which must have the same parameters.

    Its methods give flat coordinates, and leave out the draws that the new prior has no place for.
    """

    target: Target
    result: Result

    def __post_init__(self) -> None:
        require_same_parameters(self.target, self.result.samples, "start")

    def draws(self, n: int) -> Tensor:
        """Up to `n` equally weighted ones, in an order that is random but always the same."""
        return self._inside(self.result.resample(min(n, len(self.result)), seed=0))

    def unweighted(self, n: int) -> Tensor:
        """Up to `n` whatever their weights, so that light modes are among them."""
        stride = -(-len(self.result) // n)
        return self._inside(map_leaves(lambda x: x[::stride], self.result.samples))

    def ends(self, n: int) -> Tensor:
        """The last `n`, which for as many Markov chains are one from each."""
        return self._inside(map_leaves(lambda x: x[-n:], self.result.samples))

    def chain_starts(self, n: int) -> Tensor | str:
        """Where `n` chains of a network go on from, or why they cannot.

        A short run could hide a fault that a full one showed. That log Z was out of reach is none.
        """
        result, error = self.result, self.result.log_z_se
        if len(result.warnings) > (error is not None and bool(error.isinf())):
            return WARNED
        if int(result.details.get("chains", result.ess)) < n:
            return "that has too few chains"
        z = self.ends(n) if "chains" in result.details else self.draws(n)
        return z if len(z) == n else MOVED_FAR

    def mark(self) -> dict[str, Any]:
        """What a checkpoint knows it by."""
        return {"draws": len(self.result), "warned": bool(self.result.warnings), "z": self.ends(1)}

    def _inside(self, points: Points) -> Tensor:
        z, inside = _located(self.target, map_leaves(Tensor.detach, points))
        return z[inside]


def require_same_parameters(target: Target, samples: Points, argument: str) -> None:
    """Refuse a result whose draws are not points of `target`."""
    draws = samples if isinstance(samples, Mapping) else {"": samples}
    others = set(target.unsampled)
    seen = {name: list(x.shape[1:]) for name, x in draws.items() if name not in others}
    own = {site.name: list(site.shape) for site in target.space.sites}
    if seen == own:
        return

    def listed(these: dict[str, list[int]], those: dict[str, list[int]]) -> str:
        odd = [name for name in these if these[name] != those.get(name)]
        parts = [f"{repr(name) if name else 'a tensor'} of shape {these[name]}" for name in odd]
        return ", ".join(parts[:3] + ["..."] * (len(parts) > 3)) or "nothing"

    raise ValueError(
        f"{argument} is a result of other parameters: it has {listed(seen, own)} where the target "
        f"has {listed(own, seen)}. The names and shapes must be the same."
    )


def full_run_note(reason: str) -> str:
    return f"Made a full run in place of going on from the earlier result, as {reason}."


def _located(target: Target, points: Points) -> tuple[Tensor, Tensor]:
    with plain_mode(target.device):
        z = target.space.coordinates(points)
        log_jacobian = target.space.locate(z, within_prior=False).log_jacobian
        return z, (log_jacobian + z.sum(1)).isfinite()
