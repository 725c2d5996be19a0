"""What torchtemper spends besides the likelihood: at the start, in a step and in waiting."""

from collections.abc import Iterator

from bench.measuring import Bench
from bench.speed import LEAPFROG_STEPS, hmc_settings
from bench.tables import TIMING, Aim, show, time_ratios, timing

# What it is, its rows and its particles.
CLASSIFIERS = {
    "mlp": ("784-128-10 MLP, 101,770 weights", 256, 32),
    "cnn": ("CNN of two convolutions, 5,258 weights", 64, 16),
}


def share(bench: Bench) -> Iterator[Aim]:
    for problem in bench.problems(["6-50-1"]):
        settings = hmc_settings(bench, problem) | {"compile": not bench.options.eager}
        cache = f"{problem}-torchtemper"  # where the same run was compiled for its gradients
        found = bench.measure(
            "with_torch.likelihood_share", {"settings": settings}, runs=15, cache=cache
        )
        shares = [100 * found.median(f"outside_{clock}") for clock in ("wall", "cpu")]
        show(
            "Share outside the likelihood",
            "The HMC annealing run is timed in turn with as many values and gradients of its "
            "likelihood alone, compiled and chunked in the same way, with no prior.",
            ["Problem", "Seconds, whole", "Likelihood alone", "Per cent outside", "By CPU time"],
            [[problem, found.median("whole"), found.median("alone"), *shares]],
        )
        yield Aim(f"Per cent of the run outside the likelihood, {problem}", 15, *shares, True)


def large_networks(bench: Bench) -> Iterator[Aim]:
    table = []
    for problem in bench.problems(CLASSIFIERS):
        name, *sizes = CLASSIFIERS[problem]
        rows, particles = map(bench.shrunk, sizes)
        settings = {"problem": problem, "rows": rows, "particles": particles}
        settings["steps"] = LEAPFROG_STEPS
        compiling = {"compile": False if bench.options.eager else "auto"}
        tasks = {
            "torchtemper": ("with_torch.hmc_step", settings | compiling),
            "plain loop": ("with_torch.plain_loop", settings),
        }
        found = bench.compare(tasks, cache=problem)
        table += [[name, rows, particles, method, *timing(one)] for method, one in found.items()]
        ours, loop = found.values()
        yield Aim(
            f"Speed of an HMC step over a plain loop's, {problem}", 1, *time_ratios(loop, ours)
        )
    show(
        "One HMC step on larger networks",
        f"One AIS level with {LEAPFROG_STEPS} leapfrog steps, against an eager loop that makes "
        "only the forward and backward passes, on a copy of the module for each particle.",
        ["Network", "Rows", "Particles", "Method", *TIMING],
        table,
    )


def first_answer(bench: Bench) -> Iterator[Aim]:
    rows = []
    for problem in bench.problems(["two_modes", "pima"]):
        settings = {"problem": problem, "data": bench.options.data}
        found = bench.measure_on_new_machine("with_torchtemper.evidence", settings)
        wall, cpu = (found.building[clock] + found.first[clock] for clock in ("wall", "cpu"))
        rows.append(
            [problem, found.importing["wall"], wall, cpu, "yes" if found.compiled else "no"]
        )
        yield Aim(f"Seconds from import to the first answer, {problem}", 5, wall, cpu, True)
    show(
        "The first answer on a new machine",
        "A new process with an empty cache imports PyTorch and torchtemper, then builds the target "
        "and calls `sample`.",
        ["Problem", "Seconds importing", "Seconds from then on", "By CPU time", "Compiled"],
        rows,
    )


def synchronisations(bench: Bench) -> Iterator[Aim]:
    settings = {"particles": max(32, bench.shrunk(256))}
    found = bench.measure("with_torch.synchronisations", settings, runs=1, warm_up=False)
    counts = found.runs[0]["counts"]
    show(
        "Host synchronisations",
        "Reads of a tensor's value, copies to or from the host, and operations whose shape or "
        "error check depends on values, counted in eager mode over up to ten levels after the "
        "pilot, on a six-dimensional Gaussian. The count needs no accelerator.",
        ["Sampler", "Kernel", "Most in a level", "Most in a kernel's step"],
        [[method, kernel, max(levels), max(steps)] for method, kernel, levels, steps in counts],
    )
    inside = max(max(steps) for *_, steps in counts)
    yield Aim("Host synchronisations in a kernel's step", 0, inside, at_most=True)
