"""Refit the mixture to its own weighted draws in rounds: adaptive importance sampling (Evans 1991).

Where too few draws carry weight, one annealing run from the fit gives better ones.
"""

from collections.abc import Iterator

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import FAIR_EFFICIENCY, GOOD_EFFICIENCY
from torchtemper.auto.proposals.mixtures import defensive, refitted
from torchtemper.auto.proposals.trials import Trials
from torchtemper.families.mixture import Mixture

_ROUNDS = 5  # the gains have ended by then


def propose(found: Findings, trials: Trials) -> Iterator[Mixture]:
    first = fit = trials.best.mixture
    # In one basin of many dimensions, gradients give a better fit than a pilot's particles would.
    may_anneal = fit.dim <= FEW_DIMENSIONS or not found.single_basin
    for _ in range(_ROUNDS):
        if (best := trials.best).efficiency > GOOD_EFFICIENCY:
            return
        if best.too_uneven_to_refit:
            enough = best.pilot_size >= 2 * fit.dim
            if not (
                may_anneal and enough and best.efficiency < FAIR_EFFICIENCY and best.pilot.finished
            ):
                return
            fit, may_anneal = refitted(fit, best.pilot.run.population.particles.z), False
        else:
            fit = refitted(fit, best.z, best.log_weights)
        yield defensive(fit, first)
        if trials.best is best:
            return
