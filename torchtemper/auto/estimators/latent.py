"""Importance sampling of a few hyperparameters, with the rest from their conditional Laplace fit.

It is for a funnel that no map has straightened. In a latent Gaussian model it reaches the bottom of
the neck, which chains and annealing stop short of. It works in the model's own coordinates.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.call import SampleCall
from torchtemper.auto.estimators.base import KEPT_ELEMENTS, MARGIN, Estimate
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import Proposal
from torchtemper.auto.proposals.mixtures import joined, refitted
from torchtemper.families.mixture import Mixture
from torchtemper.search.conditional_laplace import ConditionalLaplace
from torchtemper.search.funnels import scale_columns
from torchtemper.stats.weights import effective_size, log_mean_exp, log_mean_se
from torchtemper.utils.precision import to_float64

_MOST_DIMENSIONS = 256  # a draw costs two gradients a dimension, and their cube in arithmetic
_MOST_HYPERPARAMETERS = 6
_PROBES, _MOST_ERROR = 32, 1.0  # posterior draws; nats by which the normal may miss their density
_ROUNDS, _ROUND_DRAWS, _DRAWS = 2, 512, 2048
_WIDENING, _WIDE_SHARE, _WIDE_DF = 2.5, 0.25, 4.0  # of a copy of the fit, which covers the neck
_LEAST_EFFICIENCY = 0.1


@dataclass(frozen=True, eq=False)
class _Plan:
    laplace: ConditionalLaplace
    given: Tensor
    fit: Mixture


def applies(found: Findings, proposal: Proposal | None) -> bool:
    call, cloud = found.call, found.pilot.run.population.particles
    plain = call.smooth and call.target.space.written.angles is None and not found.symmetry.layers
    if not (
        plain and found.pilot.finished and FEW_DIMENSIONS < call.target.dim <= _MOST_DIMENSIONS
    ):
        return False
    return cloud.gradient is not None and bool(scale_columns(cloud.z, cloud.gradient))


def pilot(found: Findings, proposal: Proposal | None) -> _Plan | None:
    space = found.call.target.space
    call = found.call.in_space(space.written)
    plan = _tuned(call, space.to_written(found.cloud))
    call.in_space(space)
    return plan


def run(found: Findings, plan: _Plan) -> Estimate:
    call, space = found.call, found.call.target.space
    written, cost = call.in_space(space.written), plan.laplace.cost
    z, log_weights = _draws(written, plan, _DRAWS)
    while True:
        error, ess = log_mean_se(log_weights), effective_size(log_weights)
        shortfall = max(float(error / call.tolerance) ** 2, (call.ess or 0) / float(ess))
        room = min(call.left // cost, KEPT_ELEMENTS // space.dim - len(z))
        if shortfall <= 1 or room < _ROUND_DRAWS:
            break
        more = _draws(written, plan, min(room, math.ceil((MARGIN * shortfall - 1) * len(z))))
        z, log_weights = torch.cat([z, more[0]]), torch.cat([log_weights, more[1]])
    written.in_space(space)
    names = ", ".join(space.label(column) for column in plan.given.tolist())
    note = f"Weighted fresh draws of {names}, with the rest from a Laplace fit for each draw."
    estimate = space.from_written(z), log_weights, log_mean_exp(log_weights), error, ess, note
    return Estimate(*estimate, from_proposal=False, follows_tails=True)


def _tuned(call: SampleCall, cloud: Tensor) -> _Plan | None:
    """None unless the normal foretells the annealed particles, and the weights come out even."""
    context, space = call.context(stage="fitting"), call.target.space
    if context.skipped("conditional errors"):
        return None
    gradient = call.path.evaluate(cloud, 1.0, gradient=True).gradient
    assert gradient is not None
    scalars = [span.start for span in space.columns.values() if len(span) == 1]
    columns = [*dict.fromkeys(scale_columns(cloud, gradient) + scalars)][:_MOST_HYPERPARAMETERS]
    others = [column for column in range(space.dim) if column not in columns]
    given, latent = (torch.tensor(each, device=cloud.device).long() for each in (columns, others))
    x = to_float64(cloud[:, latent])
    laplace = ConditionalLaplace(call.path, latent, x.mean(0), x.std(0))
    if not columns or laplace.cost * (_ROUNDS * _ROUND_DRAWS + _DRAWS) > call.left / 2:
        return None
    probes = cloud[:: math.ceil(len(cloud) / _PROBES)]
    errors = context.once("conditional errors", lambda: laplace.errors(probes))
    if not errors.square().mean().sqrt() < _MOST_ERROR:
        return None
    plan = _Plan(laplace, given, _widened(refitted(None, cloud[:, given])))
    for _ in range(_ROUNDS):
        z, log_weights = _draws(call, plan, _ROUND_DRAWS)
        if not effective_size(log_weights) > _LEAST_EFFICIENCY * _ROUND_DRAWS:
            return None
        plan = replace(plan, fit=_widened(refitted(None, z[:, given], log_weights)))
    return plan


def _widened(fit: Mixture) -> Mixture:
    wide = replace(fit, scale=_WIDENING * fit.scale, df=_WIDE_DF)
    return joined([fit, wide], [1 - _WIDE_SHARE, _WIDE_SHARE])


def _draws(call: SampleCall, plan: _Plan, n: int) -> tuple[Tensor, Tensor]:
    context = call.context(stage="estimating")

    def draw() -> tuple[Tensor, Tensor]:
        h = plan.fit.sample((n,))
        z = h.new_zeros(n, call.target.dim).index_copy(1, plan.given, h)
        z, log_ratios = plan.laplace.redrawn(z, context.generator)
        return z, (log_ratios - to_float64(plan.fit.log_prob(h))).nan_to_num(
            -math.inf, -math.inf, -math.inf
        )

    return context.once("conditional draws", draw, n)
