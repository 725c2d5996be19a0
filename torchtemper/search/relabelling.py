"""What like components add to a search for modes: a cell to fold into, and better starts."""

import math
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
_REDRAWS, _CLIMBERS = 8192, 32  # a peak as wide as a thousandth of a component's prior is then met
_LEAST_GAIN = 1.0  # nats, for which a round of redraws is followed by another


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
    context: RunContext, found: list[Components], optima: Particles, width: Tensor, steps: int
) -> Particles:
    """With optima from the highest one, after one component at a time is drawn afresh.

    A start from the prior must place every component well at once, and these only one.
    """
    space = context.path.target.space

    def redraw(components: Components, best: Tensor) -> Particles:
        elements, columns = components.elements, components.columns
        fresh = elements.expand(space.to_written(space.draw(_REDRAWS)))
        chosen = columns.repeat(math.ceil(_REDRAWS / len(columns)), 1)[:_REDRAWS]
        x = elements.expand(space.to_written(best[None])).expand_as(fresh)
        z = space.from_written(elements.contract(x.scatter(1, chosen, fresh.gather(1, chosen))))
        heights = context.path.evaluate(z, 1.0).log_density
        # Each component has its own climbers, or all would go to the one that matters least.
        rows = torch.arange(_REDRAWS // len(columns) * len(columns), device=z.device)
        rows = rows.reshape(-1, len(columns))
        picks = rows.gather(0, heights[rows].topk(_CLIMBERS // 2, 0).indices).flatten()
        return batched_lbfgs(context, z[picks], width, steps)

    for components in found:
        for _ in range(len(components) + 1):
            top, best = optima.log_density.max(), optima.z[optima.log_density.argmax()]
            new = context.once("redrawn", partial(redraw, components, best))
            gained = new.log_density.max() > top + _LEAST_GAIN
            optima = concatenate([optima, new[new.log_density > new.log_density.max() - _DEPTH]])
            if not gained:
                break
    return optima
