"""The first fit: a component on each mode that may matter, beside a fit to the annealed particles.

In many dimensions a mode's peak can lie far from its bulk, so Gaussian variational inference moves
each component from its Laplace approximation.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.call import SampleCall
from torchtemper.auto.explore.findings import DRAWS_A_DIMENSION, Findings
from torchtemper.auto.proposals.mixtures import first_df, joined, refitted, single
from torchtemper.auto.proposals.trials import Trials
from torchtemper.families.mixture import Mixture, mixture_of
from torchtemper.search.gaussian_vi import fit_gaussian_vi
from torchtemper.search.modes import Mode, negligible_below
from torchtemper.search.score_matching import fit_to_gradients
from torchtemper.stats.scales import Scale, concatenate
from torchtemper.utils.budgets import parallel_width
from torchtemper.utils.precision import to_float64

_EVEN_SHARE = 0.3  # spread evenly over the modes, whose Laplace masses can be far out
_BUDGET_PARTS = 20  # of the budget left, for variational inference


def propose(found: Findings, trials: Trials) -> Iterator[Mixture]:
    annealed = found.pilot.run.log_z[-1] if found.pilot.finished else -math.inf
    top, dim = max([annealed, *(mode.log_mass for mode in found.modes)]), found.call.target.dim
    modes = [mode for mode in found.modes if mode.log_mass > negligible_below(top, dim)]
    parts = [_on_modes(found.call, modes)] if modes else []
    if not modes or (annealed > negligible_below(top, 0) and found.cloud_suffices):
        parts.append(_on_particles(found))
    yield joined(parts, [1.0] * len(parts))


def _on_modes(call: SampleCall, modes: list[Mode]) -> Mixture:
    like, dim = call.target.space.like, call.target.dim
    masses = to_float64(like).new_tensor([mode.log_mass for mode in modes]).softmax(0)
    locs, scales = zip(*_variational(call, modes), strict=True)
    form, weights = (
        concatenate([scale[None] for scale in scales]),
        masses + _EVEN_SHARE / len(modes),
    )
    return mixture_of(torch.stack(locs).to(like), form, weights.log(), first_df(dim))


def _on_particles(found: Findings) -> Mixture:
    cloud, dim = found.cloud, found.call.target.dim
    gradient = found.pilot.run.population.particles.gradient
    if dim <= FEW_DIMENSIONS or len(cloud) > DRAWS_A_DIMENSION * dim or gradient is None:
        # Around one mode a long search for components gains little, for thousands of launches.
        brief = parallel_width(cloud.device) > 1 and len(found.modes) == 1 and found.single_basin
        return refitted(None, cloud, one_mode=brief)
    start = Mode(*fit_to_gradients(cloud, gradient), found.pilot.run.log_z[-1], 0)
    return single(*_variational(found.call, [start])[0], cloud)


def _variational(call: SampleCall, modes: list[Mode]) -> list[tuple[Tensor, Scale]]:
    if call.target.dim <= FEW_DIMENSIONS or not call.smooth:
        return [(mode.loc, mode.scale) for mode in modes]
    context, allowance = call.context(), call.left // (_BUDGET_PARTS * len(modes))
    fits = [partial(fit_gaussian_vi, context, mode, allowance) for mode in modes]
    return [context.once("mode average", f, m.loc) for f, m in zip(fits, modes, strict=True)]
