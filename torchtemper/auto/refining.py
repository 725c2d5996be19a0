"""The last touches to a fit, which pay on a single basin in many dimensions.

There a refit to weighted draws adds as much noise as it removes error. Their gradients tell far
more: the posterior's own mean and covariance, and the skew and the tails of each coordinate.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchtemper.auto.call import FEW_DIMENSIONS, SampleCall
from torchtemper.auto.exploring import Exploration
from torchtemper.auto.fitting import (
    FAIR_EFFICIENCY,
    GOOD_EFFICIENCY,
    LEAST_GAIN,
    Reference,
    has_single_basin,
    improved_fit,
    log_proposal,
    single,
    try_fit,
)
from torchtemper.auto.mixtures import widened_in
from torchtemper.families.mixture import scales_of
from torchtemper.search.marginals import MOST_EVALUATIONS, fit_warp
from torchtemper.search.stein import stein_moments
from torchtemper.stats.scales import Scale

_PLAIN_GAIN = 4.0  # in efficiency, which the luck of a trial seldom gives
_WARP_BUDGET_PARTS = 10  # of the budget left, most of which must remain for the estimate


def fit_reference(call: SampleCall, found: Exploration) -> Reference:
    """The best fit that was found, with wider tails in any hyperparameters."""
    best = improved_fit(call, found)
    if best.pilot is not None:
        return best
    if call.target.dim > FEW_DIMENSIONS and has_single_basin(call, found):
        for refined in (_with_stein_moments, _warped) * (not found.symmetry.layers):
            if best.efficiency <= GOOD_EFFICIENCY and (new := refined(call, found, best)):
                best = new if _is_better(new, best) else best
    if not (columns := call.target.space.hyperparameters) or best.efficiency < FAIR_EFFICIENCY:
        return best
    return try_fit(call, found, widened_in(best.fit, columns), best.warp)


def _with_stein_moments(call: SampleCall, found: Exploration, old: Reference) -> Reference | None:
    def moments() -> tuple[Tensor, Scale] | None:
        weights = old.log_weights.softmax(0)
        z = old.z[(weights > 0).to(old.z.device)]
        gradient = call.path.evaluate(z, 1.0, gradient=True).gradient
        assert gradient is not None
        return stein_moments(z, gradient, weights[weights > 0])

    if old.ess < old.fit.dim or (made := call.context(call.path).once("moments", moments)) is None:
        return None
    fit = single(*made, old.z)
    return try_fit(call, found, replace(fit, df=max(fit.df, fit.dim)))


def _warped(call: SampleCall, found: Exploration, old: Reference) -> Reference | None:
    """The heaviest component alone, since the others stood for the same skews and tails."""
    heaviest, context = old.fit.log_weights.argmax(), call.context(call.path)
    loc, scale = old.fit.loc[heaviest], scales_of(old.fit)[heaviest]
    if call.left < _WARP_BUDGET_PARTS * MOST_EVALUATIONS:
        return None
    if (warp := context.once("warp", partial(fit_warp, context, loc, scale), loc)) is None:
        return None
    return try_fit(call, found, replace(single(loc, scale, loc), df=old.fit.df), warp)


def _is_better(new: Reference, old: Reference) -> bool:
    """By the efficiency of each on the draws of both, so that chance cancels.

    Where one has none to speak of, the typical weight tells which overlaps the posterior more.
    """
    less, more = sorted([new.efficiency, old.efficiency])
    if more < FAIR_EFFICIENCY or more > _PLAIN_GAIN * less:
        return bool(new.log_weights.median() > old.log_weights.median())
    z, own = torch.cat([new.z, old.z]), torch.cat([new.log_weights, old.log_weights])
    proposals = torch.stack([log_proposal(each.context, z) for each in (new, old)])
    target = own + torch.cat([proposals[0, : len(new.z)], proposals[1, len(new.z) :]])
    squares = (2 * target - proposals.logsumexp(0) - proposals).nan_to_num(-math.inf).logsumexp(1)
    return bool(squares[1] - squares[0] > math.log(LEAST_GAIN))
