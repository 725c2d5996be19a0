"""Add to an estimate the narrow modes of a discrete target that its annealing passed by.

Z is the mass in those modes' regions, by importance sampling, plus the annealed mass outside them.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.auto.estimators.base import Estimate
from torchtemper.auto.trace import Trace
from torchtemper.search.discrete_modes import DiscreteModes, can_climb, find_modes
from torchtemper.stats.resampling import systematic
from torchtemper.stats.weights import effective_size, log_mean_exp, log_mean_se

_STAGE = "discrete modes"
_SHARE = 0.1  # of the evaluations so far
_ERRORS, _LEAST_GAP = 4.0, 0.01  # standard errors, and a share of Z, by which a region must lack
_CHAINS, _MOVES, _MOST_LEAK = 128, 4, 0.1  # that test whether the regions hold their whole modes
_MANY_LONE = 2


def with_discrete_modes(trace: Trace) -> Trace:
    found, old, call = trace.found, trace.estimate, trace.found.call
    context = call.context(stage="checking") if old and can_climb(call.target.space) else None
    if old is None or context is None or context.skipped(_STAGE):
        return trace
    allowance = max(0, min(int(_SHARE * call.spent), call.left))

    def search() -> list[Tensor]:
        modes = find_modes(call.path, context.generator, allowance, float(old.log_z), call.start)
        if modes is None:
            return []
        z, log_weights = modes.draw(call.path, context.generator)
        labels = modes.labels(old.z, call.path.evaluate(old.z, 1.0).log_density)
        lacking = _lacking(old, labels, log_weights)
        if not len(lacking):
            return []
        z, log_weights = z[lacking.to(z.device)], log_weights[lacking]
        whole = sum(modes.lone[k] for k in lacking.tolist()) < _MANY_LONE and is_closed(
            modes, lacking, z, log_weights
        )
        return [z, log_weights, torch.isin(labels, lacking), torch.as_tensor(whole, device="cpu")]

    def is_closed(modes: DiscreteModes, lacking: Tensor, z: Tensor, log_weights: Tensor) -> Tensor:
        """Moves leave the regions if a mode is wider than its fit, or has a copy elsewhere."""
        picks = systematic(log_weights.flatten().softmax(0), _CHAINS, context.generator)
        chains = call.path.evaluate(z.flatten(0, 1)[picks], 1.0, context.kernel.needs_gradient)
        equal, tuning = torch.full_like(chains.beta, 1 / _CHAINS), found.pilot.run.table.tunings[-1]
        tuning = context.kernel.calibrate(call.path, tuning, chains, equal)
        chains = context.move(chains, tuning, _MOVES).particles
        return (
            ~torch.isin(modes.labels(chains.z, chains.log_density), lacking)
        ).sum() < _MOST_LEAK * _CHAINS

    if not (patch := context.once(_STAGE, search, allowance)):
        return trace
    new = _patched(old, *patch[:3])
    return replace(trace, estimate=replace(new, warnings=new.warnings + _doubts(old, patch[3])))


def _lacking(old: Estimate, labels: Tensor, log_weights: Tensor) -> Tensor:
    """The regions that hold significantly more than the estimate gives them."""
    regions = torch.arange(len(log_weights), device=labels.device)
    given = (labels == regions[:, None]).to(old.log_weights) @ old.log_weights.softmax(0)
    measured = (log_mean_exp(log_weights) - old.log_z).clamp(max=30).exp()
    chance = measured.clamp(max=1) / old.details.get("families", old.ess)
    variances = chance + (given * old.log_z_se) ** 2 + (measured * log_mean_se(log_weights)) ** 2
    return regions[measured - given > _LEAST_GAP + _ERRORS * variances.sqrt()]


def _patched(old: Estimate, z: Tensor, log_weights: Tensor, replaced: Tensor) -> Estimate:
    n, count = len(old.z), len(old.z) + log_weights.numel()
    outside = old.log_weights.masked_fill(replaced, -math.inf)
    parts = torch.cat([log_mean_exp(outside)[None], log_mean_exp(log_weights)])
    errors = torch.cat([old.log_z_se[None], log_mean_se(log_weights)])
    own = log_weights.flatten() + math.log(count / log_weights.shape[1])
    joined = torch.cat([outside + math.log(count / n), own])
    groups = torch.arange(count, device=z.device)
    return replace(
        old,
        z=torch.cat([old.z, z.flatten(0, 1)]),
        log_weights=joined,
        log_z=parts.logsumexp(0),
        log_z_se=(parts.softmax(0) * errors).norm(),
        ess=effective_size(joined),
        note=f"{old.note} Climbing led to {len(z)} more mode{'s' * (len(z) > 1)}, weighed apart.",
        groups=None if old.groups is None else torch.cat([old.groups, groups[n:].to(old.groups)]),
    )


def _doubts(old: Estimate, whole: Tensor) -> list[str]:
    if whole:
        return []
    return [
        f"Climbing found discrete modes that the annealing (log Z = {old.log_z:.2f}) passed by. "
        "They were added, but are wider or more than those weighed, so log Z is a lower bound."
    ]
