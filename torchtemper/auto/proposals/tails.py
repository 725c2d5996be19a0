"""Find tails of the posterior that a fit misses, and add components that cover them.

Importance sampling cannot see mass where its proposal draws nothing, and then understates the error
of any expectation that rests there. The square root of the posterior reaches twice as far in nats.
Unless a widened fit already covers that, a second mixture is fitted to it in rounds, each of which
follows a heavy tail or a curved ridge further out.
"""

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
from torchtemper.stats.weights import effective_size

_FIRST_WIDENING = 2.0  # the square root of a normal density is √2 wider, and this leaves room
_WIDENING = 1.4  # of a fit to the square root itself, so that the next round sees beyond it
_COVERED_EFFICIENCY, _COVERED_K = 0.5, 0.0  # a normal posterior gives 0.55, and bounded weights
_ROUNDS = 4  # each gains about two nats of depth
_TAIL_SHARE = 0.25  # of the draws; the efficiency falls by at most that
_COMPONENTS = 8  # enough to follow a curved ridge
_LEAST_BUDGET = 100_000  # evaluations left, below which a round has too few draws to fit to


def propose(found: Findings, trials: Trials) -> Iterator[Mixture]:
    call, fit = found.call, trials.best.mixture
    if fit.dim > FEW_DIMENSIONS or call.left < _LEAST_BUDGET or call.preset.assumes_one_mode:
        return
    z, log_weights = _root_draws(found, tails := fit, _FIRST_WIDENING)
    efficiency = effective_size(log_weights) / len(log_weights)
    if efficiency > _COVERED_EFFICIENCY and not pareto_k(log_weights) > _COVERED_K:
        return
    for left in reversed(range(_ROUNDS)):
        tails = MixtureFamily(max_components=_COMPONENTS).fit(z, log_weights, start=tails)
        if left:
            z, log_weights = _root_draws(found, tails, _WIDENING)
    yield joined([fit, tails], [1 - _TAIL_SHARE, _TAIL_SHARE])


def _root_draws(found: Findings, fit: Mixture, widening: float) -> tuple[Tensor, Tensor]:
    """From a wider fit, weighted for the square root."""
    with found.call.path.stats.ignoring_faults():
        wide = Proposal.tried(found, replace(fit, scale=widening * fit.scale))
    return wide.z, (wide.log_weights - wide.log_prob(wide.z)) / 2
