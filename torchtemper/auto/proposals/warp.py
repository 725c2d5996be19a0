"""A skew and tails for each coordinate, by the sinh-arcsinh map of Jones and Pewsey (2009).

Only the heaviest component is warped, since the others stood for the same skews and tails.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import GOOD_EFFICIENCY, PILOT_SHARE
from torchtemper.auto.proposals.mixtures import single
from torchtemper.auto.proposals.trials import Trials
from torchtemper.families.mixture import scales_of
from torchtemper.families.warped import Warped
from torchtemper.search.fit_warp import MOST_EVALUATIONS, fit_warp


def propose(found: Findings, trials: Trials) -> Iterator[Warped]:
    call, best = found.call, trials.best
    affordable = PILOT_SHARE * call.left >= MOST_EVALUATIONS
    if found.wide_basin and affordable and best.efficiency <= GOOD_EFFICIENCY:
        fit, context = best.mixture, call.context()
        heaviest = fit.log_weights.argmax()
        loc, scale = fit.loc[heaviest], scales_of(fit)[heaviest]
        if warp := context.once("warp", partial(fit_warp, context, loc, scale), loc):
            yield Warped(replace(single(loc, scale, loc), df=fit.df), warp)
