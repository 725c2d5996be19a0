"""What like components add to a search for modes: a cell to fold into, and better starts."""

from functools import partial

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.search.components import MOST_DIMENSIONS, Components, find_components
from torchtemper.search.laplace import fit_narrow_scale
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.symmetry import Labels, Symmetry, hidden_layers
from torchtemper.utils.precision import to_float64, to_like

_STAGE = "like components"
_DEPTH = 12.0  # nats below the highest point, beyond which another is of no account
_FIRST_REDRAWS, _GROWTH = 2048, 6  # of each component
_MOST_WORK, _MOST_COORDINATES = 2**29, 2**23  # in one round: a few seconds, and 32 MB of float32
_CLIMBERS = 16  # the highest redraws of each component
_SAME_HEIGHT = 0.5  # nats


def like_components(context: RunContext, points: Particles, draws: Tensor) -> list[Components]:
    """Those of a model that is no plain network, given high `points` and posterior `draws`."""
    target = context.path.target
    if context.skipped(_STAGE):
        return []
    if not 1 < target.dim <= MOST_DIMENSIONS or target.space.discrete or hidden_layers(target):
        return []
    tops = points.z[points.log_density > points.log_density.max() - _DEPTH]
    return context.once(
        _STAGE, lambda: find_components(context.path, tops, draws) if len(tops) else []
    )


def symmetry_of(
    context: RunContext, found: list[Components], points: Particles, draws: Tensor, width: Tensor
) -> Symmetry:
    """The relabellings that are exact and worth folding, about the highest of `points`."""
    space, best = context.path.target.space, points.z[points.log_density.argmax()]
    anchor, layers, unfolded = space.to_written(best[None])[0], [], []
    if any(each.exact for each in found):

        def measure() -> Tensor:
            scale = fit_narrow_scale(context, to_float64(best), to_float64(width))
            steps = to_like(scale.push(torch.ones_like(scale.widths()).diag()), best)
            return space.to_written(best + steps) - anchor

        axes = context.once("component widths", measure)
    for each in found:
        layer = Labels.around(each, anchor, axes, space.to_written(draws)) if each.exact else None
        if layer and layer.ties.any():
            layers.append(layer)
        # Many columns that all overlap are a round shape, such as a shell, and no labels.
        if not layer or (
            len(layer.ties.unique()) < len(each) and (layer.ties.any() or layer.orders is not None)
        ):
            unfolded.append(each)
    return Symmetry(layers, anchor, space, unfolded)


def with_redrawn(
    context: RunContext,
    found: list[Components],
    optima: Particles,
    width: Tensor,
    steps: int,
    allowance: int,
) -> Particles:
    """With optima from the highest one, after one component at a time is drawn afresh.

    A start from the prior must place every component well at once, and these only one. The draws
    grow in number until they find each component's place again, and so would have found a better
    one, or until they have cost the `allowance`.
    """
    path, space = context.path, context.path.target.space
    limit = path.stats.evaluations + allowance
    most = min(_MOST_WORK // path.work, _MOST_COORDINATES // space.dim)

    def redraw(components: Components, best: Tensor, count: int) -> Particles:
        elements, parts = components.elements, len(components)
        fresh = elements.expand(space.to_written(space.draw(count * parts)))
        chosen = components.columns.repeat(count, 1)
        x = elements.expand(space.to_written(best[None])).expand_as(fresh)
        z = space.from_written(elements.contract(x.scatter(1, chosen, fresh.gather(1, chosen))))
        # Each component has its own climbers, or all would go to the one that matters least.
        picks = path.evaluate(z, 1.0).log_density.view(count, parts).topk(_CLIMBERS, 0).indices
        starts = z.view(count, parts, -1).take_along_dim(picks[..., None], 0)
        return batched_lbfgs(context, starts.flatten(0, 1), width, steps)

    for components in found:
        wanted, parts = _FIRST_REDRAWS, len(components)
        while (room := min(most, limit - path.stats.evaluations) // parts) >= _CLIMBERS:
            top, best = optima.log_density.max(), optima.z[optima.log_density.argmax()]
            new = context.once("redrawn", partial(redraw, components, best, min(wanted, room)))
            gains = new.log_density.view(-1, parts).amax(0) - top
            optima = concatenate([optima, new[new.log_density > new.log_density.max() - _DEPTH]])
            if not gains.max() > _SAME_HEIGHT:
                if gains.min() > -_SAME_HEIGHT or wanted >= room:
                    break
                wanted *= _GROWTH
    return optima
