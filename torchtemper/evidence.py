"""`log_evidence`: log Z as a tensor that can be differentiated."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from torchtemper.batch.result import BatchResult
from torchtemper.diagnostics.weights import enough_ess, heavy_tail
from torchtemper.engine.fingerprint import agree, batch_marks, draws_of, marks_at
from torchtemper.engine.start import require_same_parameters
from torchtemper.result import Result
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.resampling import evenly
from torchtemper.targets.base import Target
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.targets.differentiable import Differentiable
from torchtemper.utils import checks
from torchtemper.utils.precision import host_float64, to_device, to_like
from torchtemper.utils.trees import map_leaves

_DRAWS = 4096  # which leave an error of 1/64 of the gradient's posterior spread
_BATCH_DRAWS = 32  # the errors of many problems average out
_BATCH_POINTS = 4096  # in one call, unless the target has a `chunk_size`


def log_evidence(
    target: Target, result: Result | BatchResult, *, draws: int | None = None
) -> Tensor:
    """Log Z with its gradient, to train hyperparameters or a decoder on the marginal likelihood.

    The value is `result.log_z`. The gradient in any tensor φ that the prior or the likelihood uses
    is the posterior mean of ∇ log p(θ, data | φ), with the draws θ held fixed (Fisher's identity).
    That fails if φ moves the support, which is refused for a prior, but cannot be seen in a
    likelihood. A `ModulePosterior` copies its module and data, so gradients reach only its prior
    and what a likelihood function holds in its closure.

    Args:
        target: The target as it was sampled. After an optimizer's step it is another target, and
            must be sampled again, which `start=result` makes cheap for one problem.
        result: Its `Result` with a log Z or, for a `PosteriorBatch`, its `BatchResult`.
        draws: The most draws to differentiate at, which are picked by weight. By default 4,096,
            or 32 for each problem of a batch.

    Returns:
        A float64 tensor: 0-d, or `[problems]`. A problem with no finite log Z has no gradient.
        A `TemperWarning` says if too few draws carry the weight.

    Raises:
        ValueError: If the result has no log Z or is of another target, or if the prior's support
            depends on a tensor that requires a gradient.

    Example:
        >>> from torchtemper import Posterior, sample
        >>> mean = torch.tensor(1.0, requires_grad=True)
        >>> target = Posterior(torch.distributions.Normal(mean, 1.0), lambda x: -0.5 * x**2)
        >>> log_evidence(target, sample(target, seed=0)).backward()
        >>> round(float(mean.grad), 1)
        -0.5
    """
    checks.instance("target", target, Target, "Posterior(prior, log_likelihood)")
    draws = None if draws is None else checks.whole("draws", draws)
    target.reread_prior()
    if isinstance(target, PosteriorBatch):
        checks.instance("result", result, BatchResult, "sample(target)")
        assert isinstance(result, BatchResult)
        return _of_batch(target, result, draws or _BATCH_DRAWS)
    checks.instance("result", result, Result, "sample(target)")
    assert isinstance(result, Result)
    return _of_one(target, result, draws or _DRAWS)


def _of_one(target: Target, result: Result, draws: int) -> Tensor:
    require_same_parameters(target, result.samples, "This")
    if result.log_z is None or not result.log_z.isfinite():
        raise ValueError(f"This result of {result.method} has no log Z. Use sample, SMC or AIS.")
    _require_same_marks(result.details, marks_at(target, result))
    log_weights = result.log_weights
    if result.ess < enough_ess(len(result)) or heavy_tail(pareto_k(log_weights), log_weights):
        _warn_of_weights(f"the effective sample size is {result.ess:.1f}")
    log_z = to_device(result.log_z, target.device).clone()
    if not torch.is_grad_enabled():
        return log_z
    density, chunks = Differentiable(target), target.row_chunks()
    rows, counts = evenly(result.weights, draws).unique(return_counts=True)

    def log_joint(own: Tensor) -> Tensor:
        points = density.sampled(map_leaves(lambda x: x[own], result.samples))
        on_rows = [partial(density.log_likelihood, points, *chunk) for chunk in chunks]
        return density.log_prior(points) + torch.stack(_in_turn(on_rows)).sum(0)

    values = torch.cat(_in_turn([partial(log_joint, r) for r in rows.split(target.points_at_once)]))
    return log_z + _change(values, to_like(counts, values).log())


def _of_batch(target: PosteriorBatch, result: BatchResult, draws: int) -> Tensor:
    require_same_parameters(target, map_leaves(lambda x: x[0], result.samples), "This")
    if len(result) != len(target):
        raise ValueError(f"This is a result of {len(result):,} problems, not {len(target):,}.")
    _require_same_marks(result.details, batch_marks(target, result.samples, result.log_weights))
    solved, kept = result.log_z.isfinite() & (result.ess > 0), result.log_weights.shape[1]
    if count := int((solved & (result.ess < enough_ess(kept))).sum()):
        _warn_of_weights(f"few draws carry them in {count:,} of {len(result):,} problems")
    log_z = to_device(result.log_z, target.device).clone()
    if not (torch.is_grad_enabled() and solved.any()):
        return log_z
    density, rows = Differentiable(target), evenly(result.log_weights.exp(), draws)

    def log_joint(problems: Tensor) -> Tensor:
        points = density.sampled(draws_of(result.samples, problems, rows))
        log_likelihood = density.log_likelihood(points, problems.to(target.device))
        return (density.log_prior(points) + log_likelihood).view(-1, draws)

    # The others are left out, since a NaN in their data would reach every gradient.
    problems, size = solved.nonzero()[:, 0], max(1, (target.chunk_size or _BATCH_POINTS) // draws)
    values = torch.cat(_in_turn([partial(log_joint, part) for part in problems.split(size)]))
    change = _change(values, torch.zeros_like(values))
    return log_z + change.new_zeros(len(log_z)).index_put((problems.to(change.device),), change)


def _in_turn(parts: Sequence[Callable[[], Tensor]]) -> list[Tensor]:
    """Of several parts, each is computed again in the backward pass, so that memory holds one."""
    if len(parts) == 1:
        return [parts[0]()]
    with set_checkpoint_early_stop(False):  # its exception would pass for one of the model's
        return [checkpoint(part, use_reentrant=False) for part in parts]


def _change(values: Tensor, log_weights: Tensor) -> Tensor:
    """Zero, as the log mean of the weights that another φ would give. So all derivatives hold."""
    usable = values.isfinite()
    log_weights = log_weights.masked_fill(~usable, -math.inf)
    change = (values - values.detach()).where(usable, 0.0)
    return (log_weights + change).logsumexp(-1) - log_weights.logsumexp(-1)


def _warn_of_weights(how: str) -> None:
    warnings.warn(
        f"The weights are too uneven to trust log Z or its gradient: {how}. Use sample, or more "
        "draws or levels.",
        checks.TemperWarning,
        stacklevel=4,
    )


def _require_same_marks(details: dict[str, Any], marks: Tensor) -> None:
    if "marks" not in details:
        raise ValueError("This result holds no record of its target. Sample the target again.")
    then, now = host_float64(details["marks"]).sum(-2), marks.sum(-2)
    if not (same := agree(then, now)).all():
        raise ValueError(
            f"This is a result of another target: the log density at one of its draws was "
            f"{then[~same][0]:.6g}, and is {now[~same][0]:.6g} here. Sample the target again."
        )
