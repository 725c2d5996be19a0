"""`sample` beside BlackJAX's adaptive tempered SMC on the `ffnn` network, in one run.

BlackJAX has 1,024 particles, an ESS of one half, and 3 HMC moves of 5 leapfrog steps a level, with
a diagonal mass from the particles and a step size from the acceptance rate. Its compilation is left
out of its time. It needs the `bench` extra.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import torchtemper as tt
from torchtemper.problems.base import Problem
from torchtemper.problems.beck_zuev import ffnn


def blackjax_log_z(problem: Problem) -> Callable[[int], float]:
    import blackjax
    import jax
    import jax.numpy as jnp
    from jax.scipy.stats import norm

    x, y = (jnp.asarray(column.numpy()) for column in (problem.target.x, problem.target.y))

    def log_likelihood(w: Any) -> Any:
        fitted = jnp.tanh(x * w[:2] + w[2:4]) @ w[4:6]
        return norm.logpdf(y[:, 0], fitted, jnp.exp(-w[6] / 2)).sum()

    def level(carry: Any) -> Any:
        key, state, step_size, log_z = carry
        key, now = jax.random.split(key)
        settings = {"step_size": step_size, "inverse_mass_matrix": state.particles.var(0)}
        kernel = blackjax.hmc.build_kernel()
        smc = blackjax.adaptive_tempered_smc(
            lambda w: norm.logpdf(w, 0, 5).sum(),
            log_likelihood,
            lambda *args, **kwargs: kernel(*args, **kwargs, num_integration_steps=5),
            blackjax.hmc.init,
            blackjax.smc.extend_params(settings),
            blackjax.smc.resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=3,
        )
        state, info = smc.step(now, state)
        step_size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.7))
        return key, state, step_size, log_z + info.log_likelihood_increment

    @jax.jit
    def run(key: Any) -> Any:
        key, first = jax.random.split(key)
        state = blackjax.smc.tempered.init(5 * jax.random.normal(first, (1024, 7)))
        start = key, state, jnp.float32(0.3), jnp.float32(0)
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, level, start)[3]

    run(jax.random.key(0)).block_until_ready()
    return lambda seed: float(run(jax.random.key(seed)))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds, problem = parser.parse_args(argv).seeds, ffnn()
    methods = {
        "BlackJAX": blackjax_log_z(problem),
        "sample": lambda seed: float(tt.sample(problem.target, seed=seed, progress=False).log_z),
    }
    errors, seconds = ({name: [] for name in methods} for _ in range(2))
    for seed in range(seeds):
        for name, method in methods.items():
            began = time.perf_counter()
            errors[name].append(method(seed) - problem.log_z)
            seconds[name].append(time.perf_counter() - began)

    print("| Method | RMSE of log Z | Median seconds |\n|---|---|---|")
    for name in methods:
        rmse = math.sqrt(statistics.mean(error**2 for error in errors[name]))
        print(f"| {name} | {rmse:.3g} | {statistics.median(seconds[name]):.2f} |")


if __name__ == "__main__":
    main()
