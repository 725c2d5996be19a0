"""The posterior's own mean and covariance, from the gradients at weighted draws.

In many dimensions a refit to the weights alone adds as much noise as it removes error.
"""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import GOOD_EFFICIENCY
from torchtemper.auto.proposals.mixtures import single
from torchtemper.auto.proposals.trials import Trials
from torchtemper.families.mixture import Mixture
from torchtemper.search.stein import stein_moments
from torchtemper.stats.scales import Scale


def propose(found: Findings, trials: Trials) -> Iterator[Mixture]:
    call, best = found.call, trials.best
    if not found.wide_basin or best.efficiency > GOOD_EFFICIENCY or best.ess < call.target.dim:
        return

    def moments() -> tuple[Tensor, Scale] | None:
        weights = best.log_weights.softmax(0)
        z = best.z[(weights > 0).to(best.z.device)]
        gradient = call.path.evaluate(z, 1.0, gradient=True).gradient
        assert gradient is not None
        return stein_moments(z, gradient, weights[weights > 0])

    if made := call.context().once("moments", moments):
        fit = single(*made, best.z)
        yield replace(fit, df=max(fit.df, fit.dim))
