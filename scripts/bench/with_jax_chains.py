"""BlackJAX's chains, in float32: NUTS followed by bridge sampling, and microcanonical steps."""

import math
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from jax import Array

from bench import bridge, models
from bench.with_plain_jax import model_on, prior_draws
from bench.worker import Figures, Run


def _each_chain(fn: Callable[..., Any], device: str, chains: int, vmap: bool) -> Callable[..., Any]:
    """`fn` along the first axis. A device takes its chains together by `vmap`, or else in turn."""
    devices = math.gcd(chains, jax.local_device_count()) if device == "cpu" else 1

    def of_device(*rows: Any) -> Any:
        return jax.vmap(fn)(*rows) if vmap else jax.lax.map(lambda one: fn(*one), rows)

    spread = jax.pmap(of_device)

    def each(*rows: Any) -> Any:
        made = spread(*jax.tree.map(lambda x: x.reshape(devices, -1, *x.shape[1:]), rows))
        return jax.tree.map(lambda x: np.asarray(x).reshape(chains, *x.shape[2:]), made)

    return each


def _log_posterior(model: models.Model) -> Callable[[Array], Array]:
    return lambda w: model.log_prior(w) + model.log_likelihood(w)


def nuts(
    device: str, model: models.Model, chains: int, warmup: int, draws: int
) -> Callable[[int], tuple[np.ndarray, int]]:
    """From a seed to `[chains, draws, d]` draws after Stan's warm-up, and a count of gradients."""
    log_density = _log_posterior(model)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        adaptation_info_fn=get_filter_adapt_info_fn(info_keys={"num_integration_steps"}),
    )

    def chain(seed: Array) -> Any:
        first, adapting, sampling = jax.random.split(jax.random.key(seed), 3)
        (state, tuned), warm = adaptation.run(adapting, prior_draws(model, first, 1)[0], warmup)

        def step(state: Any, key: Array) -> Any:
            state, info = blackjax.nuts(log_density, **tuned).step(key, state)
            return state, (state.position, info.num_integration_steps)

        kept, steps = jax.lax.scan(step, state, jax.random.split(sampling, draws))[1]
        return kept, steps.sum() + warm.info.num_integration_steps.sum()

    each = _each_chain(chain, device, chains, vmap=chains > 4)

    def run(seed: int) -> tuple[np.ndarray, int]:
        kept, gradients = each(seed * chains + np.arange(chains))
        return kept, int(gradients.sum())

    return run


def evidence(
    device: str,
    problem: str,
    data: str | None,
    chains: int,
    warmup: int,
    draws: int,
    **bridging: Any,
) -> Run:
    """NUTS from draws of the prior, then bridge sampling."""
    model = model_on(device, problem, data)
    sample, log_density = nuts(device, model, chains, warmup, draws), _log_posterior(model)
    compiled = jax.jit(log_density), jax.jit(jax.hessian(log_density))

    def run(seed: int) -> Figures:
        kept, gradients = sample(seed)
        log_z, values = bridge.log_z(*compiled, kept, np.random.default_rng(seed), **bridging)
        w = kept.reshape(chains * draws, -1)
        figures = {"log_z": log_z, "evaluations": gradients + values}
        return figures | models.modes(problem, w, np.full(len(w), 1 / len(w)))

    return run


def microcanonical_steps(
    device: str, problem: str, data: str, chains: int, steps: int, vmap: bool
) -> Run:
    """So many steps of two gradients in one compiled loop, untuned, with the identity mass."""
    model = model_on(device, problem, data)
    kernel = blackjax.mclmc(_log_posterior(model), L=1.0, step_size=0.01)

    def chain(seed: Array, w: Array) -> Array:
        keys = jax.random.split(jax.random.key(seed), steps + 1)
        start = kernel.init(w, keys[0])
        end = jax.lax.scan(lambda state, key: (kernel.step(key, state)[0], None), start, keys[1:])
        return end[0].position

    each = _each_chain(chain, device, chains, vmap)
    positions = np.array(0.2 * prior_draws(model, jax.random.key(0), chains))

    def run(seed: int) -> Figures:
        positions[:] = each(seed * chains + np.arange(chains), positions)
        return {}

    return run
