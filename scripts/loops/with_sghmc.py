"""SGHMC (Chen, Fox and Guestrin 2014) as the library posteriors has it, at a constant rate."""

import copy
import math
from collections.abc import Iterator

import torch
from posteriors.sgmcmc import sghmc
from torch import Tensor, nn
from torch.func import functional_call, replace_all_batch_norm_modules_

from loops.members import Mixture, Outputs, draw_of, warm_up
from loops.tasks import Task, loss

MOMENTUM = 0.95
BURN_IN = 0.4  # of a chain's steps


def fit(task: Task, members: int, **settings: float) -> Outputs:
    shares = task.steps // members, task.draws // members
    return Mixture([draw for _ in range(members) for draw in _draws(task, *shares, **settings)])


def _draws(
    task: Task, steps: int, draws: int, lr: float, temperature: float, prior_scale: float
) -> Iterator[nn.Module]:
    """`lr` is that of SGD with momentum, which is the square of the integrator's step."""
    network = task.network()
    stateless = replace_all_batch_norm_modules_(copy.deepcopy(network))

    def log_posterior_per_row(
        weights: dict[str, Tensor], batch: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        squares = torch.cat([weight.flatten() for weight in weights.values()]).square().sum()
        fit = loss(functional_call(stateless, weights, batch[0]), batch[1])
        return -fit - squares / (2 * prior_scale**2 * task.n_rows), fit

    state = sghmc.init({name: w.detach() for name, w in network.named_parameters()}, momenta=0.0)
    kept = torch.linspace(BURN_IN * steps, steps, draws).round().tolist()
    for step, batch in enumerate(task.batches(steps)):
        state, _ = sghmc.update(
            state,
            batch,
            log_posterior_per_row,
            lr=math.sqrt(lr) * warm_up(step),
            alpha=(1 - MOMENTUM) / math.sqrt(lr),
            temperature=temperature / task.n_rows,
        )
        if step + 1 in kept:
            network.load_state_dict(dict(state.params), strict=False)
            yield draw_of(network, task)
