"""Advance the chains by one level, in which each tunes its own step size, metric and noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtemper.engine.context import Row, RunContext
from torchtemper.kernels.microcanonical import unit
from torchtemper.nn.module import ModulePosterior
from torchtemper.samplers.langevin.density import EnsemblePath, densities
from torchtemper.samplers.langevin.dynamics import Controls, Integrator, State
from torchtemper.samplers.langevin.metric import Curvature, Metric, refit
from torchtemper.samplers.langevin.plan import EnsemblePlan
from torchtemper.serialization.records import record
from torchtemper.utils.randomness import normal

FITTED_GRADIENTS = 64
"""The most that a level keeps for the metric."""

_FIRST_STEP = 0.003  # of the prior's width, in each coordinate
# The most that the log step size grows in a level. Quick tuning would itself bias the draws.
_WARMUP_GROWTH, _SAMPLING_GROWTH = 2.0, 0.25
_LENIENCY = 0.1  # an arriving step keeps nine tenths of what it should gain
_ROUNDING = 4  # units in the last place of the log density, which no smaller step would remove
_CENTRE_RATE = 0.2  # the share of each level in the running mean of the positions
_LEAST_MEMORY, _FIRST_MEMORY, _MOST_MEMORY = 2.0, 8.0, 512.0  # steps
_QUICK_CROSSING = 8.0  # steps; a slower chain is scattered by its stiff directions anyway
# Whitening a network's diagonal in full slows its chains, as the stiff directions are not axes.
_MODULE_POWER, _FULL_POWER = 0.25, 0.5


@record("langevin_chains")
@dataclass(frozen=True, eq=False)
class Chains:
    """The chains between two levels. Every tensor has a row for each.

    Attributes:
        step_size: In the units of the `metric`.
        centre: A running mean of the positions.
        memory: The steps in which the direction forgets. They follow from those that it takes to
            cross the spread about the `centre`, so that a chain neither diffuses nor circles.
        widths: The prior's scale in each coordinate.
    """

    z: Tensor
    direction: Tensor
    step_size: Tensor
    centre: Tensor
    memory: Tensor
    widths: Tensor
    metric: Metric
    curvature: Curvature


@dataclass(frozen=True)
class Conditions:
    """What a level samples.

    Attributes:
        held_out: The number of rows to leave out.
        warming: Its draws do not count, so it may tune itself quickly.
        arriving: The chains may still be far from the posterior.
    """

    temperature: float
    energy_variance: float
    held_out: int = 0
    warming: bool = True
    arriving: bool = False


def new_chains(z: Tensor, widths: Tensor, temperature: float, generator: Generator) -> Chains:
    """Chains at `[chains, d]` coordinates, with cautious steps."""
    widths, z = widths.expand_as(z).clone(), z.contiguous()
    size = z.new_full((len(z), 1), _FIRST_STEP * (temperature * z.shape[1]) ** 0.5)
    direction, memory = unit(normal(z, generator)), torch.full_like(size, _FIRST_MEMORY)
    metric, curvature = Metric.diagonal(widths), Curvature.unknown(z)
    return Chains(z, direction, size, z, memory, widths, metric, curvature)


def advance(
    context: RunContext,
    plan: EnsemblePlan,
    chains: Chains,
    conditions: Conditions,
    kept: Sequence[int] = (),
) -> tuple[Chains, Tensor, Row]:
    """The chains a level on, their `[len(kept), chains, d]` draws, and figures for the history.

    Each rank of a group moves its own chains.
    """
    if context.ranks.share(plan.chains):
        own = context.ranks.own(chains)
        made, counts = context.apart(lambda apart: _level(apart, plan, own, conditions, kept))
        made, counts = context.ranks.concatenate("langevin", (made, counts))
        context.count(counts)
    else:
        with context.ranks.apart():
            made = _level(context, plan, chains, conditions, kept)
    chains, draws, figures = made
    row: Row = {name: values.mean() for name, values in figures.items()}
    return chains, draws.transpose(0, 1).contiguous(), row


def _level(
    context: RunContext,
    plan: EnsemblePlan,
    chains: Chains,
    conditions: Conditions,
    kept: Sequence[int],
) -> tuple[Chains, Tensor, dict[str, Tensor]]:
    """`advance` on this process's chains, with the draws and figures by chain."""
    assert isinstance(context.path, EnsemblePath)
    stream = densities(context, plan, chains.z, conditions.held_out)
    density, zero = next(stream), torch.zeros_like(chains.step_size)
    value, gradient = density(chains.z)
    state = State(chains.z, value[:, None], gradient, chains.direction, chains.step_size, zero)
    controls = _controls(chains, conditions, state.log_density, plan.tuned_steps)
    integrator = Integrator(context.path, plan.calls, chains.metric, controls)
    stride, seen, draws = math.ceil(plan.window / FITTED_GRADIENTS), [], [chains.z[:, None][:, :0]]
    for step in range(plan.window):
        if step % plan.tuning_period:
            state = integrator.blind_step(stream, state, context.generator)
        else:
            if plan.batch_size and step:  # the energy error needs one batch at both ends
                value, gradient = (density := next(stream))(state.z)
                state = state._replace(log_density=value[:, None], gradient=gradient)
            state = integrator.step(density, state, context.generator)
        if step % stride == 0:
            seen.append((state.z, state.gradient, state.log_density))
        if step in kept:
            draws.append(state.z[:, None])
    points, gradients, values = (torch.stack(column) for column in zip(*seen, strict=True))
    moved = replace(chains, z=state.z, direction=state.direction, step_size=state.step_size)
    if conditions.warming or isinstance(context.path.target, ModulePosterior):
        moved = _retuned(context, moved, points, gradients, conditions)
    figures = {"log_density": values.mean(0), "step_size": state.step_size}
    return moved, torch.cat(draws, 1), {**figures, "undone": state.undone / plan.window}


def _controls(chains: Chains, conditions: Conditions, log_density: Tensor, steps: int) -> Controls:
    dim, temperature = chains.z.shape[1], torch.full_like(log_density, conditions.temperature)
    rounding = _ROUNDING * torch.finfo(log_density.dtype).eps * log_density / temperature
    growth = _WARMUP_GROWTH if conditions.warming else _SAMPLING_GROWTH
    return Controls(
        temperature,
        aim=conditions.energy_variance * dim + rounding.square().nan_to_num(0.0, 0.0),
        leniency=torch.full_like(temperature, _LENIENCY * conditions.arriving),
        rate=torch.full_like(temperature, growth / steps),
        noise=((2 / chains.memory).expm1() / dim).sqrt(),
    )


def _retuned(
    context: RunContext, chains: Chains, points: Tensor, gradients: Tensor, conditions: Conditions
) -> Chains:
    """The chains with a metric and a memory that suit these `[m, chains, d]` points of theirs."""
    power = _MODULE_POWER if isinstance(context.path.target, ModulePosterior) else _FULL_POWER
    width = conditions.temperature**0.5
    curvature, metric = refit(
        chains.curvature, points / width, gradients / width, chains.widths, power
    )
    # A step turns the direction as far as it did, so the tuning goes on from where it was.
    before, after = (_root_mean_square(one.pull(gradients)) for one in (chains.metric, metric))
    size = chains.step_size * (before / after).nan_to_num(1.0, 1.0)
    centre = chains.centre.lerp(points.mean(0), 1.0 if conditions.arriving else _CENTRE_RATE)
    spread = _root_mean_square(metric.whiten(points - centre))
    crossing = spread / size
    wanted = (crossing * (1 + crossing / _QUICK_CROSSING)).clamp(_LEAST_MEMORY, _MOST_MEMORY)
    memory = (chains.memory * wanted).sqrt()
    return replace(
        chains, step_size=size, centre=centre, memory=memory, metric=metric, curvature=curvature
    )


def _root_mean_square(vectors: Tensor) -> Tensor:
    return vectors.square().sum(2, keepdim=True).mean(0).sqrt()
