"""The pointwise log likelihoods and observed data that ArviZ's `loo` and `compare` read."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtemper.reports.export import Arrays
from torchtemper.targets.base import Target
from torchtemper.targets.functions import real_part
from torchtemper.utils.budgets import items_at_once
from torchtemper.utils.precision import host_float64, to_device
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.trees import Points, leaves, map_leaves

_MOST_ELEMENTS = 2**26  # draws times observations: half a gigabyte, of which `loo` makes copies
_LEAST_DRAWS = 1000  # that thinning leaves, as Pareto smoothing needs about so many
_COMPARED = 16  # draws at which the table's sum is set against the log likelihood
_LEAST_GAP, _ROUNDING = 0.05, 64  # nats; units in the last place of a sum of many terms
_FEW = 3  # draws at which the shapes are found


class Observations(NamedTuple):
    """The groups `log_likelihood` and `observed_data`.

    Attributes:
        rows: The `[chain, draw]` rows of the draws, thinned if the table would be too large.
        numbers: For each variable with masked observations, the flat indices of the others.
    """

    rows: Tensor
    groups: dict[str, Arrays]
    numbers: Arrays
    warnings: list[str]


def observations_at(target: Target, samples: Points, rows: Tensor) -> Observations:
    _check_samples(target, samples)
    with plain_mode(target.device), seeded(0, 0, target.device):
        first = _pointwise(target, samples, rows.new_zeros(_FEW))
        size = sum(values[0].numel() for values in first.values())
        rows = rows[:, :: math.ceil(rows.numel() / max(_LEAST_DRAWS, _MOST_ELEMENTS // size))]
        step = min(target.points_at_once, items_at_once(size, target.device))
        batches = rows.flatten().tensor_split(math.ceil(rows.numel() / step))
        parts = [_pointwise(target, samples, batch) for batch in batches]
        found = _missing_terms(target, samples, rows.flatten())
    table = map_leaves(lambda *each: torch.cat(each).unflatten(0, rows.shape).numpy(), *parts)
    observed = {name: y.detach().cpu().numpy() for name, y in target.observed_data().items()}
    numbers = _drop_masked(table, observed)
    groups = {"log_likelihood": table, "observed_data": map_leaves(np.atleast_1d, observed)}
    return Observations(rows, {k: group for k, group in groups.items() if group}, numbers, found)


def _drop_masked(table: Arrays, observed: Arrays) -> Arrays:
    """An observation whose log likelihood is exactly zero at every draw is no observation."""
    numbers, counted = {}, {name: values.any((0, 1)) for name, values in table.items()}
    for name, kept in counted.items():
        if kept.any() and not kept.all():
            numbers[name], table[name] = np.flatnonzero(kept), table[name][:, :, kept]
            if name in observed and observed[name].shape[: kept.ndim] == kept.shape:
                observed[name] = observed[name][kept]
        elif not kept.any() and len(table) > 1:
            del table[name]
            observed.pop(name, None)
    return numbers


def _missing_terms(target: Target, samples: Points, rows: Tensor) -> list[str]:
    """A constant does not count: the likelihood may leave out what the pointwise terms keep."""
    rows = rows[:: math.ceil(len(rows) / _COMPARED)]
    z = target.space.coordinates(_taken(target, samples, rows))
    whole = target.in_parts(
        lambda z: torch.stack([target.terms(z, *part)[1] for part in target.row_chunks()]).sum(0), z
    )
    tables = [_pointwise(target, samples, part) for part in rows.split(target.points_at_once)]
    each = torch.cat([torch.cat([x.reshape(len(x), -1) for x in t.values()], 1) for t in tables])
    gaps = host_float64(whole) - each.sum(1)
    rounding = _ROUNDING * torch.finfo(target.dtype).eps * each.abs().sum(1).max()
    if not gaps.max() - gaps.min() > _LEAST_GAP + rounding:
        return []
    cause = "Check that pointwise covers every observation, and sums to log_likelihood"
    if target.unobserved:
        cause = f"They leave out {list(target.unobserved)}. If those hold data, use obs= for them"
    return [
        f"The pointwise log likelihoods do not add up to the log likelihood: from {gaps.min():.3g} "
        f"to {gaps.max():.3g} is missing, so leave-one-out scores only part of the model. {cause}."
    ]


def _taken(target: Target, samples: Points, rows: Tensor) -> Points:
    def taken(x: Tensor) -> Tensor:
        dtype = target.dtype if x.is_floating_point() else None
        return to_device(x[rows.to(x.device)], target.device, dtype)

    return map_leaves(taken, samples)


def _pointwise(target: Target, samples: Points, rows: Tensor) -> dict[str, Tensor]:
    values = target.pointwise_log_likelihood(_taken(target, samples, rows))
    if not values:
        raise ValueError(
            "This target has no pointwise log likelihoods. Give Posterior a function that returns "
            "them, as in Posterior(prior, log_likelihood, pointwise=fn, observed=y)."
        )
    alone = len(values) == 1  # one variable with one observation can only be the sum
    for name, x in values.items():
        if x.shape[:1] != rows.shape or (alone and x.ndim < 2):
            raise ValueError(
                f"pointwise returned shape {list(x.shape)} for {name!r} at {len(rows)} points, but "
                f"it must return [{len(rows)}, observations], with no sum over the data."
            )
    return {name: host_float64(real_part("pointwise", x.detach())) for name, x in values.items()}


def _check_samples(target: Target, samples: Points) -> None:
    given = samples if isinstance(samples, dict) else {"": leaves(samples)[0]}
    wanted = {site.name: list(site.shape) for site in target.space.sites}
    if any(name not in given or list(given[name].shape[1:]) != wanted[name] for name in wanted):
        raise ValueError(f"These samples are not of this target, whose parameters are {wanted}.")
