"""Find tails of the posterior that a fit misses, and add components that cover them.

Importance sampling cannot see mass where its proposal draws nothing, and then understates the error
of any expectation that rests there. The square root of the posterior reaches twice as far in nats.
Unless a widened fit already covers that, a second mixture is fitted to it in rounds, each of which
follows a heavy tail or a curved ridge further out. Beyond a few dimensions no widened fit covers it
well, so the rounds are also spared if as many draws as they would take show no gap in the fit.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import Proposal
from torchtemper.auto.proposals.mixtures import joined
from torchtemper.auto.proposals.trials import Trials
from torchtemper.families.fitting import MixtureFamily
from torchtemper.families.mixture import Mixture
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.weights import effective_size, log_mean_exp

_FIRST_WIDENING = 2.0  # the square root of a normal density is √2 wider, and this leaves room
_WIDENING = 1.4  # of a fit to the square root itself, so that the next round sees beyond it
_COVERED_EFFICIENCY, _COVERED_K = 0.5, 0.0  # a normal posterior gives 0.55, and bounded weights
_COVERED_WEIGHT = math.log(5)  # over the mean weight; a normal posterior stays near 2 or 3
_STAGE = "far draws"
_ROUNDS = 4  # each gains about two nats of depth
_TAIL_SHARE = 0.25  # of the draws; the efficiency falls by at most that
_COMPONENTS = 8  # enough to follow a curved ridge
_LEAST_BUDGET = 100_000  # evaluations left, below which a round has too few draws to fit to


def propose(found: Findings, trials: Trials) -> Iterator[Mixture]:
    call, fit = found.call, trials.best.mixture
    if fit.dim > FEW_DIMENSIONS or call.left < _LEAST_BUDGET or call.preset.assumes_one_mode:
        return
    log_weights = _for_root(wide := _widened(found, tails := fit, _FIRST_WIDENING))
    efficiency = effective_size(log_weights) / len(log_weights)
    if efficiency > _COVERED_EFFICIENCY and not pareto_k(log_weights) > _COVERED_K:
        return
    if _covers(trials.best, wide) and not call.context().skipped(_STAGE):
        with call.path.stats.ignoring_faults():
            wide = wide.redrawn(_STAGE, (_ROUNDS - 1) * len(wide.z))
        if _covers(trials.best, wide):
            return
    for left in reversed(range(_ROUNDS)):
        tails = MixtureFamily(max_components=_COMPONENTS).fit(wide.z, _for_root(wide), start=tails)
        if left:
            wide = _widened(found, tails, _WIDENING)
    yield joined([fit, tails], [1 - _TAIL_SHARE, _TAIL_SHARE])


def _widened(found: Findings, fit: Mixture, widening: float) -> Proposal:
    with found.call.path.stats.ignoring_faults():
        return Proposal.tried(found, replace(fit, scale=widening * fit.scale))


def _for_root(wide: Proposal) -> Tensor:
    """The log weights of its draws for the square root of the posterior."""
    return (wide.log_weights - wide.log_prob(wide)) / 2


def _covers(best: Proposal, wide: Proposal) -> bool:
    """None of the `wide` draws would have had a high weight, if `best` had drawn it."""
    log_weights = wide.log_weights + wide.log_prob(wide) - best.log_prob(wide)
    return bool(log_weights.max() - log_mean_exp(best.log_weights) < _COVERED_WEIGHT)
