"""Sum out a few discrete parameters, where annealing them beside continuous ones would be slow.

Labels and the means that they refer to hold each other in place. The density of the continuous
parameters alone has no such barrier, and has gradients, so all of `sample`'s methods serve it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, constraints

from torchtemper.auto.call import SampleCall
from torchtemper.auto.estimators.base import Estimate
from torchtemper.auto.explore.findings import Findings
from torchtemper.engine.run_io import RunIO
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.targets.base import Target
from torchtemper.targets.functions import Density
from torchtemper.utils.precision import to_float64
from torchtemper.utils.randomness import uniform

_LEAST_BUDGET = 300_000  # evaluations of the sum, which a usual run takes
_SHARE = 0.6  # of the budget left, so that annealing can still take over
_SLOW = 500_000  # evaluations that annealing foresees, from which the sum is the quicker
_POINTS = 2**16  # of the whole model, in one call


class _Marginal(Distribution):
    """The prior of the continuous flat coordinates of `target`."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, target: Target) -> None:
        space, device = target.space, target.device
        values = [
            torch.arange(float(space.low[c]), float(space.high[c]) + 1, device=device)
            for c in space.discrete
        ]
        self.states = torch.cartesian_prod(*values).view(-1, len(values)).to(space.like)
        self.order = torch.tensor([*space.continuous, *space.discrete], device=device)
        self.places = self.order.argsort()
        self.target = lambda: target  # a prior may be copied, and a function is not
        super().__init__(event_shape=Size([len(space.continuous)]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        z = self.target().space.draw(math.prod(sample_shape))
        return z[:, self.order[: self.event_shape[0]]].view(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        z = self.completed(value.reshape(-1, *self.event_shape)).flatten(0, 1)
        return self.target().space.locate(z).log_prior.view(*value.shape[:-1], -1).logsumexp(-1)

    def completed(self, u: Tensor) -> Tensor:
        """`[n, states, dim]`: each of `u` with every state of the discrete coordinates."""
        parts = u[:, None].expand(-1, len(self.states), -1), self.states.expand(len(u), -1, -1)
        return torch.cat(parts, 2).index_select(2, self.places)

    def log_joint(self, u: Tensor) -> Tensor:
        """The target's `[n, states]` log densities at those."""
        _, first, second = self.target().ends(self.completed(u).flatten(0, 1))
        return (first + second).view(len(u), -1)


def summed_out(found: Findings, solve: Callable[[SampleCall], Result]) -> Estimate | None:
    """From `solve` on the continuous parameters alone. None if that does not apply, or warns."""
    call, space, context = found.call, found.call.target.space, found.call.context()
    mixed = space.discrete and space.continuous and space.angles is None
    if not mixed or call.path.gradient_support.obstacle or len(call.target.row_chunks()) > 1:
        return None
    count = float((space.high - space.low + 1)[space.is_discrete].prod())
    slow = found.pilot.inefficiency / call.tolerance**2 > _SLOW
    if not (slow and count * _LEAST_BUDGET <= _SHARE * call.left) or context.skipped("summed out"):
        return None

    def run() -> dict[str, Any]:
        prior, size = _Marginal(call.target), _POINTS // int(count)
        size = min(size, max(1, call.target.points_at_once // int(count)))
        target = Density(lambda u: prior.log_joint(u).logsumexp(1), prior, chunk_size=size)
        path, budget = GeometricPath().bind(target), int(_SHARE * call.left / count)
        inner = replace(call, path=path, budget=budget, start=None)
        result = solve(replace(inner, run_io=RunIO("sample", target, False)).prepared())
        call.path.stats.evaluations += int(count) * (result.evaluations + len(result))
        if result.warnings or result.log_z is None:
            return {}
        assert isinstance(result.samples, Tensor)
        drawn = []
        for u in result.samples.split(size):
            totals = to_float64(prior.log_joint(u)).softmax(1).cumsum(1).to(u)
            picks = (totals[:, :-1] < uniform(u[:, :1], context.generator)).sum(1)
            drawn.append(prior.completed(u)[torch.arange(len(u), device=u.device), picks])
        fields = {name: getattr(result, name) for name in ("log_z", "log_z_se", "ess", "groups")}
        log_weights = result.log_weights + result.log_z + math.log(len(result))
        return fields | {"z": torch.cat(drawn), "log_weights": log_weights}

    if not (made := context.once("summed out", run)):
        return None
    return Estimate(**made, note=_note(count), from_proposal=False)


def _note(count: float) -> str:
    return f"Summed over {count:.0f} discrete states, sampled the rest, and then drew the states."
