"""BlackJAX's nested slice sampler, in float32, with each step under `jit`."""

from typing import Any

import blackjax
import jax
import numpy as np
from jax import Array

from bench import models
from bench.with_plain_jax import model_on, prior_draws
from bench.worker import Figures, Run

_LEFT_OVER = -3.0  # it stops when the live points hold e⁻³ as much of Z as the dead, and adds them


def evidence(
    device: str, problem: str, data: str | None, live: int, deleted: float, slices: int
) -> Run:
    """A step replaces the share `deleted` of the points, each by `slices` moves a coordinate."""
    model, count = model_on(device, problem, data), max(1, int(deleted * live))
    nested = blackjax.nss(model.log_prior, model.log_likelihood, slices * len(model.scales), count)

    @jax.jit
    def begin(seed: Array) -> Any:
        key, first = jax.random.split(jax.random.key(seed))
        return key, nested.init(prior_draws(model, first, live))

    @jax.jit
    def step(key: Array, state: Any) -> Any:
        key, now = jax.random.split(key)
        state, (dead, moves) = nested.step(now, state)
        evaluations = (2 + moves.num_expansions + moves.num_shrink).sum()
        return key, state, dead, evaluations, state.integrator.logZ_live - state.integrator.logZ

    def run(seed: int) -> Figures:
        (key, state), points, evaluations, left = begin(seed), [], live, 0.0
        while float(left) > _LEFT_OVER:
            key, state, dead, more, left = step(key, state)
            points.append(dead)
            evaluations += int(more)
        log_z = np.logaddexp(float(state.integrator.logZ), float(state.integrator.logZ_live))
        figures = {"log_z": float(log_z), "evaluations": evaluations}
        return figures | models.modes(problem, *_weighted([*points, state.particles], live))

    return run


def _weighted(batches: list[Any], live: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in order of likelihood, and their weights. A batch's points die one by one."""
    values = np.concatenate([batch.loglikelihood for batch in batches])
    alive = np.concatenate([live - np.arange(len(batch.position)) for batch in batches])
    order = values.argsort()
    log_weights = values[order] - np.cumsum(1 / alive) - np.log(alive)
    weights = np.exp(log_weights - log_weights.max())
    return np.concatenate([batch.position for batch in batches])[order], weights / weights.sum()
