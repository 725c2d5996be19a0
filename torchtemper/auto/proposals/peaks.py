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
from torchtemper.paths.particles import Particles
from torchtemper.utils.randomness import normal, uniform

_ROUNDS, _POINTS = 16, 64  # of the random search
_LOG_SHORTEST = 9.0  # its steps are down to 1e-4 of the particles' spread


def propose(found: Findings, trials: Trials) -> Iterator[Mixture]:
    call, fit = found.call, trials.best.mixture
    if not call.gradient_free or not trials.outsize:
        return
    seen = call.path.evaluate(torch.cat(trials.outsize), 1.0)
    if seen.log_density.max() < found.pilot.run.population.particles.log_density.median():
        return  # they lie in a tail
    top = call.context(stage="climbing").once("peak", partial(_random_search, found, seen))
    for mode in narrow_modes(found, top):
        yield joined([fit, single(mode.loc, mode.scale, top.z)], [0.5, 0.5])
        yield from refit.propose(found, trials)


def _random_search(found: Findings, points: Particles) -> Particles:
    """The highest point after rounds of normal steps, of every length, from the highest so far."""
    call, spread = found.call, found.cloud.std(0)
    for _ in range(_ROUNDS):
        top = points.z[points.log_density.argmax()]
        lengths = (-_LOG_SHORTEST * uniform(top.new_empty(_POINTS, 1), call.generator)).exp()
        steps = lengths * spread * normal(top.new_empty(_POINTS, len(top)), call.generator)
        points = call.path.evaluate(torch.cat([top[None], top + steps]), 1.0)
    return points[points.log_density.argmax()[None]]
