"""Hand a run's tensors to the user."""

import warnings

from torch import Tensor

from torchtemper.diagnostics.draws import faults_at_draws
from torchtemper.engine.fingerprint import marks_at
from torchtemper.result import BOUNDS, Result
from torchtemper.stats.weights import effective_size
from torchtemper.targets.base import Target
from torchtemper.utils.checks import TemperWarning
from torchtemper.utils.precision import to_device


def assemble(
    target: Target,
    method: str,
    z: Tensor,
    log_weights: Tensor,
    *,
    log_z: Tensor | None = None,
    log_z_se: Tensor | None = None,
    ess: Tensor | None = None,
    groups: Tensor | None = None,
    beta: float = 1.0,
    details: dict[str, Tensor] | None = None,
) -> Result:
    """A result from flat coordinates, with every tensor on the target's device."""
    device = target.device
    result = Result(
        target.samples_at(z),
        log_weights,
        None if groups is None else groups.to(device),
        method=method,
        log_z=None if log_z is None else to_device(log_z, device),
        log_z_se=None if log_z_se is None else to_device(log_z_se, device),
        ess=to_device(effective_size(log_weights) if ess is None else ess, device),
        beta=beta,
        notes=target.data_notes(),
        details={name: to_device(value, device) for name, value in (details or {}).items()},
    )
    result.details |= {BOUNDS + name: ends for name, ends in target.space.circles().items()}
    if beta == 1:
        result.warnings += faults_at_draws(target, z, result)
        if log_z is not None:
            result.details["marks"] = to_device(marks_at(target, result), device)
    return result


def announce(result: Result) -> Result:
    """Raise the result's warnings as Python warnings too."""
    for sentence in result.warnings:
        warnings.warn(sentence, TemperWarning, stacklevel=3)
    return result
