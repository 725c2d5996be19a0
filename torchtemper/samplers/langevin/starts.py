"""Where the chains start: a module's optimised weights, or else the end of a short annealing."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.annealing.chains import chains_at, chains_from
from torchtemper.annealing.pilot import explore, pilot_size
from torchtemper.engine.context import RunContext
from torchtemper.nn.module import ModulePosterior
from torchtemper.samplers.langevin.chains import Chains, new_chains
from torchtemper.samplers.langevin.density import LEAST_DIMENSIONS, densities
from torchtemper.samplers.langevin.plan import EnsemblePlan
from torchtemper.search.optima import prior_width
from torchtemper.serialization.records import record
from torchtemper.utils.portable import median

_PLAUSIBLE = 5.0  # prior widths from the prior's centre, beyond which a fresh weight is redrawn
_RATE = 0.05  # Adam's, as a share of the size of fresh weights: 0.01 for a layer of 10 inputs
_OTHER_SIZE = 0.2  # takes the place of that size for a likelihood's parameters
_MOMENTUM, _SECOND_MOMENTUM = 0.9, 0.99
_STEPS_A_STAGE = 50  # between reports and checkpoints


@record("langevin_adam")
@dataclass(frozen=True, eq=False)
class _Adam:
    z: Tensor
    rates: Tensor
    mean: Tensor
    square: Tensor


def chains_at_prior_scale(context: RunContext, z: Tensor, temperature: float) -> Chains:
    """Untuned chains at `z`, whose metric is the prior's width."""
    widths = _with_companion(prior_width(context.path.target.space), 1.0)
    return new_chains(z, widths, temperature, context.generator)


def starting_points(
    context: RunContext, plan: EnsemblePlan, start: Tensor | None, held_out: int
) -> Tensor:
    """`[chains, d]` coordinates of finite density."""
    target = context.path.target
    if isinstance(target, ModulePosterior):
        return _optimized(context, target, plan, start, held_out)
    if start is not None:
        return _with_companion(chains_at(context, start, plan.chains).z, 0.0)
    pilot = explore(context, max(plan.chains, pilot_size(plan.chains)))
    return _with_companion(chains_from(context, pilot, plan.chains).z, 0.0)


def _optimized(
    context: RunContext,
    target: ModulePosterior,
    plan: EnsemblePlan,
    start: Tensor | None,
    held_out: int,
) -> Tensor:
    """Adam on all the chains at once, with a rate that falls to zero in the second half."""

    def first() -> _Adam:
        z, fresh = _initializations(target, plan.chains, start)
        z, rates = _with_companion(z, 0.0), _with_companion(_rates(target, fresh), 0.0)
        value = next(densities(context, plan, z, held_out))(z)[0]
        context.path.stats.refuse_infinity(target.role, target.space)
        if not value.isfinite().any():
            raise ValueError(
                "The posterior density is zero or NaN at the module's weights and at every fresh "
                "initialisation. Check the likelihood and the prior, or pass start."
            )
        z = z.where(value.isfinite()[:, None], z[value.nan_to_num(-math.inf).argmax()])
        return _Adam(z, rates, torch.zeros_like(z), torch.zeros_like(z))

    def stage(state: _Adam, done: int) -> _Adam | None:
        counts = range(1, plan.adam_steps + 1)[done * _STEPS_A_STAGE :][:_STEPS_A_STAGE]
        if not counts:
            return None
        z, mean, square, sound = state.z, state.mean, state.square, state.z
        stream = densities(context, plan, z, held_out)
        for count, density in zip(counts, stream, strict=False):
            value, gradient = density(z)
            sound = z.where(value.isfinite()[:, None], sound)  # a step to zero density is undone
            mean = mean.lerp(gradient, 1 - _MOMENTUM)
            square = square.lerp(gradient.square(), 1 - _SECOND_MOMENTUM)
            unbiased = (1 - _SECOND_MOMENTUM**count) ** 0.5 / (1 - _MOMENTUM**count)
            rate = unbiased * min(1.0, 2 * (1 - count / plan.adam_steps))
            z = sound.addcmul(state.rates, (mean / square.sqrt()).nan_to_num(0, 0, 0), value=rate)
        context.report("optimizing", counts[-1] / plan.adam_steps, {"log_density": value.mean()})
        return _Adam(sound, state.rates, mean, square)

    return context.loop("optimizing", first, stage, [plan.chains, plan.adam_steps, held_out]).z


def _initializations(
    target: ModulePosterior, chains: int, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The given points or the module's own, filled up with fresh ones; and fresh ones alone."""
    space = target.space
    try:
        own = target.trained()
    except ValueError:  # they lie outside the prior's support, so they cannot have been meant
        own = space.points(space.draw(1))
    others = {name: value.expand(chains, *value.shape[1:]) for name, value in own.items()}
    fresh = space.coordinates(others | target.initialized(chains))
    offsets = (fresh - median(space.examples, 0)) / prior_width(space)
    fresh = fresh.where(offsets.abs() < _PLAUSIBLE, space.draw(chains))
    given = space.coordinates(own) if start is None else start
    return torch.cat([given, fresh])[:chains], fresh


def _rates(target: ModulePosterior, fresh: Tensor) -> Tensor:
    """Hyperparameters stay where they are, since their optimum lies in the neck of a funnel."""
    space, sizes = target.space, torch.zeros_like(fresh[0])
    for name, span in space.columns.items():
        columns = slice(span.start, span.stop)
        if name in target.network.shapes:
            size = fresh[:, columns].square().mean().sqrt()
            sizes[columns] = size.where(size > 0, _OTHER_SIZE).clamp(max=_OTHER_SIZE)
        elif name in target.likelihood.priors():
            sizes[columns] = _OTHER_SIZE
    return _RATE * sizes.minimum(prior_width(space))


def _with_companion(rows: Tensor, value: float) -> Tensor:
    return torch.nn.functional.pad(
        rows, (0, max(0, LEAST_DIMENSIONS - rows.shape[-1])), value=value
    )
