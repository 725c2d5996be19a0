"""Once the search has gone round each circle, cut it open where the posterior has least mass."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.explore.pilots import Pilot
from torchtemper.priors.opened import OpenedSpace
from torchtemper.search.modes import Mode
from torchtemper.stats.scales import Dense, Scale
from torchtemper.utils.precision import to_float64, to_like

_PLACES = 64  # at which a circle may be cut
_CONCENTRATION = 4.0  # of the von Mises kernel that smooths the mass: about half a radian wide
_FURTHEST = 2.5  # a logit, beyond which the map's slope would make a mode far too wide


def with_circles_opened(found: Findings) -> Findings:
    inner, run = found.call.target.space, found.pilot.run
    if inner.angles is None:
        return found
    call = found.call.in_space(space := OpenedSpace(inner, _centres(found)))
    old = run.population.particles
    particles = call.path.evaluate(space.from_inner(old.z), old.beta, old.gradient is not None)
    run = replace(run, population=run.population.moved_to(particles))
    optima = found.optima and call.path.evaluate(space.from_inner(found.optima.z), 1.0)
    return replace(
        found,
        call=call,
        pilot=Pilot(None, run, found.pilot.cost),
        cloud=space.from_inner(found.cloud),
        optima=optima,
        modes=[_moved(mode, space) for mode in found.modes],
        symmetry=replace(found.symmetry, space=space),
    )


def _centres(found: Findings) -> Tensor:
    """`[dim]` angles opposite the cuts. The particles and the modes have an equal say."""
    z = to_float64(found.cloud)
    weights = torch.full_like(z[:, 0], 1 / len(z))
    if found.modes:
        z = torch.cat([z, torch.stack([mode.loc for mode in found.modes])])
        masses = z.new_tensor([mode.log_mass for mode in found.modes]).softmax(0)
        weights = torch.cat([weights, masses])
    places = torch.arange(_PLACES, device=z.device).to(z) * (math.tau / _PLACES)
    opposite = torch.stack([weights @ (-_CONCENTRATION * (z - at).cos()).exp() for at in places])
    return places[opposite.argmin(0)]


def _moved(mode: Mode, space: OpenedSpace) -> Mode:
    loc = space.from_inner(to_like(mode.loc[None], space.like))[0]
    stretch = to_float64(-space.log_slopes(loc.clamp(-_FURTHEST, _FURTHEST))).exp()
    scale: Scale = mode.scale
    scale = replace(
        scale, scale=scale.scale * (stretch[:, None] if isinstance(scale, Dense) else stretch)
    )
    return replace(mode, loc=to_float64(loc), scale=scale, angles=None)
