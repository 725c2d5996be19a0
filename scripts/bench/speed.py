"""The same annealing runs in torchtemper and in JAX: only the time can differ."""

import statistics
from collections.abc import Iterator

import numpy as np

from bench.measuring import Bench, Measurement
from bench.tables import TIMING, Aim, seconds, show, time_ratios, timing
from bench.worker import Figures

LEAPFROG_STEPS = 10
# Particles, levels, step size, and the aim for the ratio.
HMC_RUNS = {
    "1-2-1": (1024, 100, 0.002, 3.0),
    "6-50-1": (256, 30, 1e-4, 3.0),
    "sonar": (1024, 50, 0.05, 1.3),
}
# Chunks that stay in the cache can double JAX's speed. None is one vmap over all the particles.
CHUNKS = [None, 4, 16, 128]
BEST_CHUNKS = {"1-2-1": None, "6-50-1": 16, "sonar": None}


def hmc_settings(bench: Bench, problem: str) -> Figures:
    particles, levels, step_size, _ = HMC_RUNS[problem]
    return {
        "problem": problem,
        "data": bench.options.data,
        "particles": bench.shrunk(particles),
        "betas": hmc_betas(bench.shrunk(levels)),
        "step_size": step_size,
        "steps": LEAPFROG_STEPS,
    }


def hmc_betas(levels: int) -> list[float]:
    return [0.0, *np.geomspace(1e-4, 1, levels).tolist()]


def _both(bench: Bench, task: str, settings: Figures, for_jax: Figures) -> dict[str, Measurement]:
    """torchtemper, then BlackJAX, as far as they were asked for."""
    tasks = {
        "torchtemper": (
            f"with_torchtemper.{task}",
            settings | {"compile": not bench.options.eager},
        ),
        "blackjax": (f"with_jax.{task}", settings | for_jax),
    }
    asked = {name: task for name, task in tasks.items() if name in bench.options.libraries}
    return bench.compare(asked, cache=settings["problem"]) if asked else {}


def _best_chunk(bench: Bench, settings: Figures) -> int | None:
    if not (bench.options.tune and "blackjax" in bench.options.libraries):
        return BEST_CHUNKS[settings["problem"]] if bench.options.device == "cpu" else None
    found = {
        chunk: bench.measure("with_jax.hmc_annealing", settings | {"chunk": chunk}, runs=3)
        for chunk in CHUNKS
    }
    show(
        f"Tuning BlackJAX's chunks on {settings['problem']}",
        "The number of particles moved at a time. The fastest is used below.",
        ["Chunk", "Seconds (CPU)"],
        [[chunk or "all", seconds(one)] for chunk, one in found.items()],
    )
    return min(found, key=lambda chunk: found[chunk].median("wall"))


def gradients(bench: Bench) -> Iterator[Aim]:
    rows = []
    for problem in bench.problems(HMC_RUNS):
        settings = hmc_settings(bench, problem)
        sizes = settings["particles"], len(settings["betas"]) - 1
        count, chunk = sizes[0] * sizes[1] * LEAPFROG_STEPS, _best_chunk(bench, settings)
        found = _both(bench, "hmc_annealing", settings, {"chunk": chunk})
        if len(found) == 2:
            ratios = time_ratios(found["blackjax"], found["torchtemper"])
            bound = HMC_RUNS[problem][3]
            yield Aim(f"Gradients a second over BlackJAX's, {problem}", bound, *ratios)
        if chunk and "blackjax" in found:
            unchunked = bench.measure("with_jax.hmc_annealing", settings | {"chunk": None}, runs=3)
            found["blackjax, one vmap"] = unchunked
        for library, one in found.items():
            rate = count / one.median("wall")
            rows.append([problem, *sizes, library, rate, one.median("acceptance"), *timing(one)])
    show(
        "Gradients a second",
        f"A whole AIS run with one HMC move of {LEAPFROG_STEPS} leapfrog steps a level, at the "
        "same fixed step size, with the identity mass. Only leapfrog gradients are counted; "
        "BlackJAX takes one more a level to start its move. On a CPU it moves the particles in "
        "chunks where that is faster than one vmap. torchtemper's acceptance is a weighted mean.",
        ["Problem", "Particles", "Levels", "Library", "Gradients a second", "Acceptance", *TIMING],
        rows,
    )


def random_walk(bench: Bench) -> Iterator[Aim]:
    if not bench.problems(["one_mode"]):
        return
    linear, geometric, particles = bench.shrunk(40), bench.shrunk(160), bench.shrunk(1000)
    betas = [*np.linspace(0, 0.01, linear + 1), *np.geomspace(0.01, 1, geometric + 1)[1:]]
    settings = {"problem": "one_mode", "particles": particles, "betas": betas}
    settings |= {"scales": [0.05, 0.15, 0.5], "repeats": 10}
    found = _both(bench, "walk_annealing", settings, {})
    if len(found) == 2:
        ratios = time_ratios(found["blackjax"], found["torchtemper"])
        yield Aim("Speed over JAX's, Neal's random-walk AIS", 1, *ratios)
    show(
        "Neal's random-walk AIS",
        f"Section 5 of Neal (1998): {particles:,} runs of {len(betas) - 1} levels with 30 "
        "Metropolis updates each, against the same in plain JAX. The exact log Z is -8.30.",
        ["Library", "Mean log Z", *TIMING],
        [
            [library.replace("blackjax", "JAX"), statistics.mean(one.each("log_z")), *timing(one)]
            for library, one in found.items()
        ],
    )
