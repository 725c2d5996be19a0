"""Grow the learned map a layer at a time, for as long as each brings the target nearer to normal.

Every kind of layer is fitted to draws and their gradients, and judged by their Fisher divergence.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchtemper.priors.coupling import Coupling, Layer, splines_in
from torchtemper.search.funnels import (
    divergence,
    first_coupling,
    fit_coupling,
    is_dense,
    scale_columns,
    turned_coupling,
)
from torchtemper.search.ridges import Misfit

SMALL_DIVERGENCE = 0.05
"""At which nine in ten draws from a fit would be effective."""

_MOST_LAYERS = 8  # each adds about ten operations to every evaluation
_LEAST_GAIN = 0.15  # of the divergence, for one more layer
_EXACT = 1e-4  # a divergence that is all rounding
_HELD_OUT = (
    4  # one draw in so many is kept from a quadratic's regression, so that overfitting shows
)

_Candidates = Callable[[Tensor, Tensor, Sequence[Layer]], Iterator[Layer]]


def fit_map(z: Tensor, gradient: Tensor, earlier: Sequence[Layer] = ()) -> list[Layer]:
    """The layers for equally weighted float64 draws. It may go on from an `earlier` map.

    Each series of layers is grown apart, the cheapest first. A layer of another kind, though it
    gained more at first, would spoil a series that ends in an exact map.
    """

    def funnel(z: Tensor, gradient: Tensor, layers: Sequence[Layer]) -> Iterator[Layer]:
        if layers:
            yield from _shears(z, gradient, layers)
        elif earlier and isinstance(earlier[0], Coupling):
            yield fit_coupling(z, gradient, earlier[0])
        elif columns := scale_columns(z, gradient):
            yield fit_coupling(z, gradient, first_coupling(z, gradient, columns))
            if len(columns) > 1 and is_dense(z):
                yield fit_coupling(z, gradient, turned_coupling(z, gradient))

    series: list[_Candidates] = [_shears, funnel, partial(_shears, splines=True)]
    if earlier and isinstance(earlier[0], Coupling):
        series = [funnel]
    elif splines_in(earlier):
        series = series[-1:]
    least, best = math.inf, list[Layer]()
    for candidates in series:
        left, layers = _grown(z, gradient, candidates)
        if left < least:
            least, best = left, layers
        if least < SMALL_DIVERGENCE:
            break
    return best


def _grown(z: Tensor, gradient: Tensor, candidates: _Candidates) -> tuple[float, list[Layer]]:
    left, layers = float(divergence(z, gradient)), list[Layer]()
    while len(layers) < _MOST_LAYERS and left > (SMALL_DIVERGENCE if layers else _EXACT):
        best, least = None, (1 - _LEAST_GAIN) * left
        for layer in candidates(z, gradient, layers):
            mapped = layer.with_gradient(z, gradient)
            if (score := float(divergence(*mapped))) < least:
                best, least = (layer, mapped), score
            if least < SMALL_DIVERGENCE:
                break
        if best is None:
            break
        layers.append(best[0])
        (z, gradient), left = best[1], least
    return left, layers


def _shears(
    z: Tensor, gradient: Tensor, layers: Sequence[Layer], splines: bool = False
) -> Iterator[Layer]:
    if is_dense(z):
        if splines:
            yield from Misfit(z, gradient).spline_shears()
        else:
            fitted = torch.arange(len(z), device=z.device) % _HELD_OUT > 0
            yield from Misfit(z[fitted], gradient[fitted], for_quadratics=True).quadratic_shears()
