"""The linked walk: a chain at each level, joined to the next by one of its states (Neal 2005)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Move, Tuning
from torchtemper.paths.particles import Particles
from torchtemper.stats.bridge import log_bridge
from torchtemper.utils.precision import to_float64
from torchtemper.utils.randomness import uniform

Neighbour = tuple[float, float | None]
"""A neighbouring level's β, and the `log_odds` of the bridge to it."""


@dataclass(frozen=True, eq=False)
class LinkedChain:
    """What is left of the K + 1 states of one stage, for each run.

    Attributes:
        draw: One state, chosen uniformly.
        link: One state, chosen in proportion to b/p for the bridge ahead.
        log_behind, log_ahead: log mean(b/p) for the two bridges; 0 where there is none.
        overlap: The share of the states that have some density at the level behind.
        states: The coordinates of them all, if they were asked for.
    """

    draw: Particles
    link: Particles
    log_behind: Tensor
    log_ahead: Tensor
    overlap: Tensor
    acceptance: Tensor
    states: list[Tensor]


def link_chain(
    context: RunContext,
    link: Particles,
    tuning: Tuning,
    moves: int,
    behind: Neighbour | None,
    ahead: Neighbour | None,
    keep: bool = False,
) -> LinkedChain:
    """Step 2 of the LIS procedure. The sums and choices are made on the way, in constant memory."""
    zero = to_float64(torch.zeros_like(link.beta))
    totals, overlap = torch.stack([zero, zero]) - math.inf, zero
    draw = onward = link
    acceptance, states = torch.zeros_like(link.beta), []
    for count, move in enumerate(_states(context, link, tuning, moves), 1):
        state = move.particles
        terms = torch.stack([_log_terms(context, state, side, zero) for side in (behind, ahead)])
        totals, overlap = torch.logaddexp(totals, terms), overlap + (terms[0] > -math.inf)
        # Taking each state with its share of the total so far leaves each with its share of all.
        u = uniform(link.beta.expand(2, -1), context.generator)
        onward = state.where(u[0] < (terms[1] - totals[1]).exp().to(u), onward)
        draw = state.where(u[1] < 1 / count, draw)
        acceptance = acceptance + move.acceptance
        states += [state.z] * keep
    log_behind, log_ahead = totals - math.log(moves + 1)
    return LinkedChain(
        draw,
        onward,
        log_behind,
        log_ahead,
        overlap / (moves + 1),
        acceptance / max(1, moves),
        states,
    )


def _states(context: RunContext, link: Particles, tuning: Tuning, moves: int) -> Iterator[Move]:
    """The link, the K - ν states after it, then the ν before it. Each run has its own ν."""
    backwards = replace(context, kernel=context.kernel.reversed())
    after = torch.randint(
        moves + 1, (len(link),), generator=context.generator, device=link.z.device
    )
    move = Move(link, torch.zeros_like(link.beta))
    yield move
    for step in range(moves):
        here = link.where(after == step, move.particles)
        move = context.move(here, tuning)
        if backwards.kernel is not context.kernel:  # both run on all, so that the batch stays whole
            back, onwards = backwards.move(here, tuning), step < after
            move = Move(
                move.particles.where(onwards, back.particles),
                torch.where(onwards, move.acceptance, back.acceptance),
            )
        yield move


def _log_terms(
    context: RunContext, state: Particles, side: Neighbour | None, zero: Tensor
) -> Tensor:
    return zero if side is None else log_bridge(context.path.increment(state, side[0]), side[1])
