"""Without gradients, add a component on a narrow peak that some trial's draws have fallen on.

No optimiser has looked for modes then, and a few draws of outsize weight are too few to refit to.
"""

from collections.abc import Iterator
from functools import partial

import torch

from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.explore.hidden_modes import narrow_modes
from torchtemper.auto.proposals import refit
from torchtemper.auto.proposals.mixtures import joined, single
from torchtemper.auto.proposals.trials import Trials
from torchtemper.families.mixture import Mixture
from torchtemper.search.spikes import random_search


def propose(found: Findings, trials: Trials) -> Iterator[Mixture]:
    call, fit = found.call, trials.best.mixture
    if not call.gradient_free or not trials.outsize:
        return
    seen = call.path.evaluate(torch.cat(trials.outsize), 1.0)
    if seen.log_density.max() < found.pilot.run.population.particles.log_density.median():
        return  # they lie in a tail
    context = call.context(stage="climbing")
    top = context.once("peak", partial(random_search, context, seen, found.cloud.std(0)))
    for mode in narrow_modes(found, top):
        yield joined([fit, single(mode.loc, mode.scale, top.z)], [0.5, 0.5])
        yield from refit.propose(found, trials)
