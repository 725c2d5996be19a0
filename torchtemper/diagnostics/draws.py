"""Faults of the model that show only where the posterior lies."""

from torch import Tensor

from torchtemper.diagnostics.rounding import rounded_points
from torchtemper.priors.joint import Joint
from torchtemper.stats.resampling import evenly
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Target
from torchtemper.targets.survey import noise_at, own_values, refuse_noise
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.randomness import seeded

_PROBES = 16  # draws at which the function is called again, outside the run's count
_VISIBLE = 0.01  # of the posterior's weight


def faults_at_draws(target: Target, z: Tensor, draws: WeightedSamples) -> list[str]:
    """Warnings on the model, from the weighted `draws` and their coordinates. Noise is an error."""
    probes = z[evenly(draws.weights, _PROBES).to(z.device)]
    with seeded(0, 0, target.device):
        values = own_values(target, probes)
        refuse_noise(target, noise_at(target, probes, values))
        return [
            *target.prior_warnings,
            *_skipped_validation(target, values),
            *_undeclared_support(target, draws),
            *rounded_points(target, z, draws),
            *target.fit_faults(draws),
        ]


def _skipped_validation(target: Target, values: Tensor) -> list[str]:
    """`vmap` and compiled graphs do not validate unless the prior's draws showed the need."""
    if not target.failures.hidden or values.isfinite().all():
        return []
    return [
        f"Validation rejects some of the draws: in {target.role}, a distribution gets a value or a "
        "parameter outside its range, which the run did not check. Return -inf there with "
        "torch.where, or run again on this target, which now checks."
    ]


def _undeclared_support(target: Target, draws: WeightedSamples) -> list[str]:
    for factor in target.space.factors:
        if isinstance(factor, Joint):
            points = draws.samples if target.space.keyed else {"": draws.samples}
            with host_fallback(target.device):
                name = factor.strays(points, draws.weights, _VISIBLE)
            if name:
                return [
                    f"The posterior of {name} lies where its prior never draws, and the prior has "
                    "no `support`. If it is cut there, the result is wrong. Give it a `support`, "
                    "such as constraints.positive, or constraints.real if it is not cut."
                ]
    return []
