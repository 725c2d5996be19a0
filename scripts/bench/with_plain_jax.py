"""Peers that need only JAX, in float32, each whole under one `jit`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from bench import models
from bench.worker import Figures, Run

_OUTER_TURN = 0.1931833275037836  # of a step: the minimal-norm integrator of Omelyan and others


def model_on(device: str, problem: str, data: str | None) -> models.Model:
    kind, _, index = device.partition(":")
    jax.config.update("jax_default_device", jax.devices(kind)[int(index or 0)])
    jax.config.update("jax_default_matmul_precision", "highest")  # no TF32, as in PyTorch
    return models.model(problem, jnp, data)


def prior_draws(model: models.Model, key: Array, n: int) -> Array:
    return model.scales * jax.random.normal(key, (n, len(model.scales)))


def annealing(
    model: models.Model, move: Callable[..., Any], particles: int, betas: list[float]
) -> Run:
    """AIS. `move(key, w, beta)` gives the new points, the old ones' likelihoods and acceptance."""

    def level(carry: Any, given: Any) -> Any:
        (w, log_weights), (key, beta, change) = carry, given
        w, log_likelihood, acceptance = move(key, w, beta)
        return (w, log_weights + change * log_likelihood), acceptance.mean()

    @jax.jit
    def whole(seed: Array) -> Any:
        keys, ladder = jax.random.split(jax.random.key(seed), len(betas)), jnp.array(betas)
        start = prior_draws(model, keys[0], particles), jnp.zeros(particles)
        (w, log_weights), rates = jax.lax.scan(
            level, start, (keys[1:], ladder[1:], jnp.diff(ladder))
        )
        return w, logsumexp(log_weights) - math.log(particles), rates.mean()

    def run(seed: int) -> Figures:
        _, log_z, acceptance = whole(seed)
        return {"log_z": float(log_z), "acceptance": float(acceptance)}

    return run


def hmc_annealing(
    device: str, problem: str, particles: int, betas: list[float], step_size: float, steps: int
) -> Run:
    """One HMC move a level, with the identity mass."""
    model = model_on(device, problem, None)

    def move(key: Array, w: Array, beta: Array) -> Any:
        def tempered(w: Array) -> Any:
            log_likelihood = model.log_likelihood(w)
            return model.log_prior(w) + beta * log_likelihood, log_likelihood

        evaluate = jax.vmap(jax.value_and_grad(tempered, has_aux=True))

        def leapfrog(_: int, state: Any) -> Any:
            w, momentum, _, gradient = state
            momentum += step_size / 2 * gradient
            w += step_size * momentum
            (log_density, _), gradient = evaluate(w)
            return w, momentum + step_size / 2 * gradient, log_density, gradient

        for_momentum, for_test = jax.random.split(key)
        (here, log_likelihood), gradient = evaluate(w)
        first = jax.random.normal(for_momentum, w.shape)
        end, last, there, _ = jax.lax.fori_loop(0, steps, leapfrog, (w, first, here, gradient))
        gain = there - here + (first**2 - last**2).sum(1) / 2
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
        taken = jax.random.uniform(for_test, chance.shape) < chance
        return jnp.where(taken[:, None], end, w), log_likelihood, chance

    return annealing(model, move, particles, betas)


def microcanonical_steps(device: str, problem: str, chains: int, steps: int) -> Run:
    """The integrator of `LangevinEnsemble` at a fixed step size, with no metric and no tuning."""
    model = model_on(device, problem, None)
    dim, size, noise = len(model.scales), 0.01, 0.01
    force = jax.vmap(jax.grad(lambda w: model.log_prior(w) + model.log_likelihood(w)))

    def unit(vectors: Array) -> Array:
        return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)

    def turn(u: Array, gradient: Array, time: float) -> Array:
        uphill = unit(gradient)
        decay = jnp.exp(-time * (gradient * uphill).sum(1, keepdims=True) / (dim - 1))
        along = (u * uphill).sum(1, keepdims=True)
        return unit(uphill * (1 - decay) * (1 + decay + along * (1 - decay)) + 2 * decay * u)

    def step(state: Any, key: Array) -> Any:
        w, u, gradient = state
        for share in (_OUTER_TURN, 1 - 2 * _OUTER_TURN):
            u = turn(u, gradient, share * size)
            w += size / 2 * u
            gradient = force(w)
        u = turn(u, gradient, _OUTER_TURN * size)
        return (w, unit(u + noise * jax.random.normal(key, u.shape)), gradient), None

    @jax.jit
    def whole(seed: Array) -> Array:
        keys = jax.random.split(jax.random.key(seed), steps + 2)
        w, u = 0.1 * prior_draws(model, keys[0], chains), unit(prior_draws(model, keys[1], chains))
        return jax.lax.scan(step, (w, u, force(w)), keys[2:])[0][0]

    return lambda seed: {"mean": float(whole(seed).mean())}
