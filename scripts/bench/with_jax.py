"""The annealing runs of BlackJAX and JAX, in float32, each whole under one `jit`."""

from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
from jax import Array

from bench import models
from bench.with_plain_jax import annealing, model_on, prior_draws
from bench.worker import Figures, Run


def hmc_annealing(
    device: str,
    problem: str,
    data: str | None,
    particles: int,
    betas: list[float],
    step_size: float,
    steps: int,
    chunk: int | None,
) -> Run:
    """`chunk` particles are moved at a time, or all in one `vmap`."""
    model = model_on(device, problem, data)

    def move_one(key: Array, w: Array, beta: Array) -> Any:
        hmc = blackjax.hmc(
            lambda w: model.log_prior(w) + beta * model.log_likelihood(w),
            step_size,
            jnp.ones_like(w),
            steps,
        )
        state, info = hmc.step(key, hmc.init(w))
        return state.position, model.log_likelihood(w), info.acceptance_rate

    def move(key: Array, w: Array, beta: Array) -> Any:
        keys = jax.random.split(key, len(w))
        if chunk is None:
            return jax.vmap(move_one, (0, 0, None))(keys, w, beta)
        return jax.lax.map(lambda one: move_one(*one, beta), (keys, w), batch_size=chunk)

    return annealing(model, move, particles, betas)


def walk_annealing(
    device: str, problem: str, particles: int, betas: list[float], scales: list[float], repeats: int
) -> Run:
    model = model_on(device, problem, None)

    def move(key: Array, w: Array, beta: Array) -> Any:
        def log_density(w: Array) -> Array:
            return model.log_prior(w) + beta * model.log_likelihood(w)

        def update(carry: Any, given: Any) -> Any:
            (w, here), (key, scale) = carry, given
            for_step, for_test = jax.random.split(key)
            proposal = w + scale * jax.random.normal(for_step, w.shape)
            there = log_density(proposal)
            chance = jnp.exp(jnp.minimum(there - here, 0))
            taken = jax.random.uniform(for_test, chance.shape) < chance
            return (jnp.where(taken[:, None], proposal, w), jnp.where(taken, there, here)), chance

        sweep = jnp.array(scales * repeats)
        (moved, _), chances = jax.lax.scan(
            update, (w, log_density(w)), (jax.random.split(key, len(sweep)), sweep)
        )
        return moved, model.log_likelihood(w), chances

    return annealing(model, move, particles, betas)


def _inverse_mass(state: Any, mass: str) -> Array:
    w, weights = state.particles, state.weights
    if mass == "dense":
        centred = w - weights @ w
        return (centred.T * weights) @ centred + 1e-6 * jnp.eye(w.shape[1])
    return w.var(0) if mass == "diagonal" else jnp.ones(w.shape[1])


def evidence(
    device: str,
    problem: str,
    data: str | None,
    particles: int,
    ess: float,
    moves: int,
    steps: int,
    mass: str,
) -> Run:
    """Adaptive tempered SMC, with the mass from the particles and the step size from acceptance."""
    model = model_on(device, problem, data)

    def level(carry: Any) -> Any:
        key, state, step_size, log_z, levels = carry
        key, now, for_sizes = jax.random.split(key, 3)
        # With one step size for all, a trajectory near half a period only mirrors its particle.
        sizes = step_size * jax.random.uniform(for_sizes, (particles,), minval=0.5, maxval=1.5)
        shared = blackjax.smc.extend_params({"inverse_mass_matrix": _inverse_mass(state, mass)})
        smc = blackjax.adaptive_tempered_smc(
            model.log_prior,
            model.log_likelihood,
            partial(blackjax.hmc.build_kernel(), num_integration_steps=steps),
            blackjax.hmc.init,
            {"step_size": sizes, **shared},
            blackjax.smc.resampling.systematic,
            target_ess=ess,
            num_mcmc_steps=moves,
        )
        state, info = smc.step(now, state)
        step_size *= jnp.exp(info.update_info.acceptance_rate.mean() - 0.75)
        return key, state, step_size, log_z + info.log_likelihood_increment, levels + 1

    def unfinished(carry: Any) -> Array:
        return (carry[1].tempering_param < 1) & (carry[4] < 1000)

    @jax.jit
    def whole(seed: Array) -> Any:
        key, first = jax.random.split(jax.random.key(seed))
        state = blackjax.smc.tempered.init(prior_draws(model, first, particles))
        start = key, state, jnp.float32(len(model.scales) ** -0.25), jnp.float32(0), 0
        return jax.lax.while_loop(unfinished, level, start)[1:]

    def run(seed: int) -> Figures:
        state, _, log_z, levels = whole(seed)
        # A level evaluates to choose β, to start the chains, at each leapfrog step and to weigh.
        evaluations = int(levels) * particles * (moves * steps + 3)
        figures: Figures = {"log_z": float(log_z), "evaluations": evaluations}
        return figures | models.modes(problem, state.particles, state.weights)

    return run
