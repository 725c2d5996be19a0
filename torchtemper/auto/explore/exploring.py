"""Anneal from the prior and optimise, then look further. The searches fail in different ways."""

from dataclasses import replace

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.call import SampleCall
from torchtemper.auto.explore.angles import with_circles_opened
from torchtemper.auto.explore.basins import with_valley_test
from torchtemper.auto.explore.findings import AGREEING_STARTS, Findings
from torchtemper.auto.explore.from_fit import with_laplace_start
from torchtemper.auto.explore.hidden_modes import (
    laplace_allowance,
    lbfgs_steps,
    with_copied_modes,
    with_screening,
    with_start_points,
)
from torchtemper.auto.explore.pilots import pilot_from_prior
from torchtemper.auto.explore.recentring import anneal_recentring
from torchtemper.auto.explore.reparameterize import reparameterized
from torchtemper.priors.centring import non_centred
from torchtemper.search.optima import MOST_STARTS, ModeSearch, prior_width, search_modes
from torchtemper.search.relabelling import like_components, symmetry_of
from torchtemper.search.symmetry import Symmetry, hidden_layers

FURTHER_SEARCHES = [
    with_start_points,
    with_screening,
    with_copied_modes,
    with_circles_opened,
    with_laplace_start,
    reparameterized,
    with_valley_test,
]
"""Each gives new findings, or the same ones where it does not apply."""


def explore(call: SampleCall) -> Findings:
    """The findings on `call`, which must be in the model's own coordinates.

    In a small network, annealing spends long among poor modes that L-BFGS passes by. So it is first
    made brief, and done in full only if the search for modes is incomplete.
    """
    small = call.smooth and call.target.dim <= FEW_DIMENSIONS
    brief = call.preset.multiple == 1 and small and bool(hidden_layers(call.target))
    found = _anneal_and_optimize(call, brief)
    if brief and (found.incomplete or not found.modes or found.modes[0].hits < AGREEING_STARTS):
        found = _anneal_and_optimize(call, brief=False)
    for search in [] if call.preset.basic else FURTHER_SEARCHES:
        found = search(found)
    return found


def _anneal_and_optimize(call: SampleCall, brief: bool) -> Findings:
    target, multiple = call.target, call.preset.multiple
    size = min(call.size, MOST_STARTS) if brief else multiple * call.size
    # A network's widths differ from mode to mode, and recentring would break its symmetry.
    plain = call.smooth and not hidden_layers(target)
    recentres = plain and target.includes_prior and not call.preset.basic
    if centrings := non_centred(target.space) if recentres else {}:
        call, pilot = anneal_recentring(call, centrings, size)
    else:
        pilot = pilot_from_prior(call, size, brief)

    particles = pilot.run.population.particles
    cloud, starts = particles.z, min(size, multiple * MOST_STARTS) * call.smooth
    search = ModeSearch(Symmetry([], cloud[0]), None, [], 0)
    several = pilot.finished and not call.preset.assumes_one_mode
    if starts:
        many = plain and pilot.finished and target.dim > FEW_DIMENSIONS
        search = search_modes(
            call.context(),
            cloud,
            starts,
            lbfgs_steps(call, starts),
            laplace_allowance(call),
            pilot=pilot.run,
            preconditioned=many or bool(centrings),
            optimizing=pilot.context,
        )
    elif several and (components := like_components(call.context(), particles, cloud)):
        width = prior_width(call.target.space)
        symmetry = symmetry_of(call.context(), components, particles, cloud, width)
        search = replace(search, symmetry=symmetry)
    return Findings(
        **vars(search),
        call=call,
        pilot=pilot,
        cloud=search.symmetry.fold(cloud),
        starts=starts,
        searched=starts or size,
        recentred=tuple(centrings),
    )
