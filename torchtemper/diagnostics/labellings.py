"""Where components can be swapped without changing the posterior, each labelling has one share."""

import torch
from torch import Tensor

from torchtemper.diagnostics.evidence import FROM_A_FIT
from torchtemper.result import Result
from torchtemper.stats.samples import WeightedSamples
from torchtemper.utils.precision import to_float64

_ERRORS = 4.0  # as every component is tested in every place
_LEAST_GAP = 0.1  # of the share that is due: less is not worth a warning
_VERY_UNEVEN = 0.5  # likewise: so much is worth one even if the run's own errors allow for it


def uneven_labellings(places: Tensor, result: Result) -> list[str]:
    """The run has some component in some place, or one ahead of another, too seldom.

    Args:
        places: `[n, K]`, which of a mode's components each one of each draw is. Those that overlap
            have one number.
    """
    known, counts = places[0].unique(return_counts=True)
    count, shares = places.shape[1], to_float64(counts) / places.shape[1]
    first, second = torch.triu_indices(count, count, 1, device=places.device)
    behind = places[:, first] - places[:, second]
    events = torch.cat([(places[..., None] == known).flatten(1), behind < 0, behind > 0], 1)
    ahead = (1 - shares.square().sum()) / 2 * count / (count - 1)
    due = torch.cat([shares.repeat(count), ahead.expand(2 * len(first))])
    draws = WeightedSamples(to_float64(events), result.log_weights, result.groups)
    given, errors = map(to_float64, draws.expectation())
    chance = (due * (1 - due) / to_float64(result.ess)).sqrt()
    allowed = torch.minimum(_ERRORS * errors + _LEAST_GAP * due, _VERY_UNEVEN * due)
    excess = (due - given - torch.maximum(allowed, _ERRORS * chance)) / due
    if not excess[worst := excess.argmax()] > 0:
        return []
    return [
        f"The run has missed mass: swapping the labels of {count} components leaves the posterior "
        f"as it is, but labellings with {due[worst]:.0%} of the mass have {given[worst]:.0%} of "
        f"the run's weight. {FROM_A_FIT}"
    ]
