"""Fit the skew and the tails of each coordinate, by natural gradients of the lower bound on log Z.

A coordinate has four parameters: its mean, its log slope, its skew and its log power. The last two
leave the first two as they are, so the Fisher information is nearly diagonal, and is known in
advance. The gradient is that of Roeder, Wu and Duvenaud (2017), which a perfect fit makes exact.
"""

import math

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.families.warped import BEND, Warp
from torchtemper.stats.scales import Scale
from torchtemper.utils.precision import to_float64
from torchtemper.utils.randomness import normal

_ROUNDS = 6  # the first gains the most, and the fourth seldom anything
_PAIRS = (64, 512)  # antithetic draws, the same in every round, so that chance cancels in the gains
_ELEMENTS = 2**18  # in half of the draws, as far as _PAIRS allows
_LEAST_GAIN = 0.05  # nats of the lower bound on log Z, which raise the efficiency by a tenth
_LEAST_PROGRESS = 0.02  # nats in a round; the second often overshoots, and the third gains again
_DAMPING = 0.6  # a wall on one side makes the bound up to twice as curved as the information says
_LONGEST_STEP = 0.4  # of any parameter, within which the information stays much the same
_REACH, _NODES = 6.0, 25  # of a grid in standard deviations, on which normal means are exact
_MOST_SKEW = 1.0  # one side of a coordinate is then seven times as wide as the other
_POWERS = (0.8, 1.6)  # lighter tails would soon be lighter than the target's

MOST_EVALUATIONS = 2 * _PAIRS[1] * _ROUNDS


def fit_warp(context: RunContext, loc: Tensor, scale: Scale) -> Warp | None:
    """The warp that takes the normal of this `loc` and `scale` to the target, if it gains."""
    pairs, sd = max(_PAIRS[0], min(_PAIRS[1], _ELEMENTS // len(loc))), scale.widths()
    noise = normal(loc.new_empty(pairs, len(loc)), context.generator)
    offsets, own_gradient = (
        torch.cat([half, -half]) for half in (scale.push(noise), scale.dual().push(-noise))
    )
    y, information = (loc + offsets).requires_grad_(), _information(scale)
    parameters, best, bounds = loc.new_zeros(4, len(loc)), None, list[float]()
    for _ in range(_ROUNDS):
        with torch.enable_grad():
            z, log_jacobian = _warp(loc, sd, parameters.requires_grad_())(y)
        seen = context.path.evaluate(z.detach(), 1.0, gradient=True)
        assert seen.gradient is not None
        bounds.append(float(to_float64(seen.log_density + log_jacobian.detach()).mean()))
        if bounds[-1] == max(bounds) > bounds[0] + _LEAST_GAIN:
            best = _warp(loc, sd, parameters.detach())
        if not bounds[-1] > max(bounds[:-1], default=-math.inf) + _LEAST_PROGRESS:
            break
        with torch.enable_grad():  # sums, since `grad_outputs` would import SymPy
            slopes, bending = (
                torch.autograd.grad(each.sum(), y, retain_graph=True)[0]
                for each in (z, log_jacobian)
            )
            residuals = seen.gradient - (own_gradient - bending) / slopes
            (gradient,) = torch.autograd.grad((z * (residuals / len(z))).sum(), parameters)
        shift = scale.push(scale.pull(gradient[:1] / sd)) / sd
        step = torch.cat([shift, gradient[1:] / information]).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        parameters = parameters.detach() + _DAMPING * step
        parameters[2].clamp_(-_MOST_SKEW, _MOST_SKEW)
        parameters[3].clamp_(*map(math.log, _POWERS))
    return best


def _warp(loc: Tensor, sd: Tensor, parameters: Tensor) -> Warp:
    """With all the `[4, d]` parameters at zero, it changes nothing."""
    (shift, log_slope, skew, log_power), (u, masses) = parameters, _quadrature(loc)
    bent = (log_power.exp() * (u / BEND).asinh() + skew).sinh()
    scale = sd * log_slope.exp() / (masses @ (bent * u))
    return Warp(
        loc, BEND * sd, loc + sd * shift - scale * (masses @ bent), scale, skew, log_power.exp()
    )


def _information(scale: Scale) -> Tensor:
    """`[3, d]`, of all but the mean. Each moves a standard normal `u` by one of the `bends`."""
    u, masses = _quadrature(scale.scale)
    even, angle = (BEND**2 + u * u).sqrt(), (u / BEND).asinh()
    linear = masses @ (even * angle * u)
    bends = torch.stack([u, even - masses @ even, even * angle - linear * u])
    slopes = torch.stack([torch.ones_like(u), u / even, u / even * angle + 1 - linear])
    stiffness = (scale.widths() * scale.dual().widths()).square()
    return stiffness * (masses @ bends.square()) + masses @ slopes.square()


def _quadrature(like: Tensor) -> tuple[Tensor, Tensor]:
    """`[k, 1]` nodes and `[k]` weights for means under a standard normal."""
    nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=like.dtype, device=like.device)
    return nodes[:, None], (-nodes.square() / 2).softmax(0)
