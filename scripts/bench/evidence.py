"""The cost of log Z: its mean squared error times the seconds of a run."""

import math
import statistics
from collections.abc import Iterator

from bench.measuring import Bench, Measurement
from bench.tables import TIMING, Aim, seconds, show, time_ratios, timing
from bench.worker import Figures

RUNS = 16
LOWER_COST = {"pima": 300, "two_modes": 300, "sonar": 10, "pines": 10, "ffnn": None}

# BlackJAX's target ESS, HMC moves a level, leapfrog steps a move, and mass.
Setting = tuple[float, int, int, str]
CANDIDATES: list[Setting] = [
    (0.5, 3, 5, "diagonal"),
    (0.5, 2, 3, "diagonal"),
    (0.8, 1, 5, "diagonal"),
    (0.5, 2, 2, "dense"),
    (0.5, 3, 2, "dense"),
    (0.5, 2, 5, "identity"),
]
# The best found so far. Tempering alone misses the modes of ffnn, so it has the usual setting.
BEST: dict[str, Setting] = {
    "pima": (0.5, 3, 2, "dense"),
    "two_modes": (0.8, 1, 5, "diagonal"),
    "sonar": (0.5, 3, 5, "diagonal"),
    "pines": (0.5, 2, 5, "identity"),
    "ffnn": (0.5, 3, 5, "diagonal"),
}
_TUNING_SEED = 1000  # so that the winner's luck does not carry over into its measurement


def squared_error(found: Measurement, log_z: float) -> float:
    return statistics.mean((value - log_z) ** 2 for value in found.each("log_z"))


def cost(found: Measurement, log_z: float) -> float:
    return squared_error(found, log_z) * found.median("wall")


def _smc_settings(bench: Bench, problem: str, setting: Setting) -> Figures:
    particles = bench.shrunk(256 if problem == "pines" else 1024)
    named = dict(zip(("ess", "moves", "steps", "mass"), setting, strict=True))
    return {"problem": problem, "data": bench.options.data, "particles": particles, **named}


def _best_setting(bench: Bench, problem: str, log_z: float) -> Setting:
    if not bench.options.tune or problem == "ffnn":
        return BEST[problem]
    found = {
        setting: bench.measure(
            "with_jax.evidence",
            _smc_settings(bench, problem, setting),
            runs=RUNS,
            patience=math.inf,
            seed=_TUNING_SEED,
        )
        for setting in CANDIDATES
        if (problem, setting[3]) != ("pines", "dense")  # it has fewer particles than coordinates
    }
    show(
        f"Tuning BlackJAX on {problem}",
        "The setting of lowest cost is used below, on other seeds.",
        ["ESS", "Moves", "Leapfrog steps", "Mass", "RMSE", "Seconds (CPU)", "Cost"],
        [
            [*setting, math.sqrt(squared_error(one, log_z)), seconds(one), cost(one, log_z)]
            for setting, one in found.items()
        ],
    )
    return min(found, key=lambda s: (math.isnan(cost(found[s], log_z)), cost(found[s], log_z)))


def _measure(bench: Bench, library: str, problem: str, log_z: float) -> Measurement:
    settings = {"problem": problem, "data": bench.options.data}
    if library == "torchtemper":
        task, settings["compile"] = "with_torchtemper", False if bench.options.eager else "auto"
    elif library == "blackjax":
        task = "with_jax"
        settings = _smc_settings(bench, problem, _best_setting(bench, problem, log_z))
    else:
        settings["shrink"] = bench.options.shrink
        return bench.measure(f"with_{library}.evidence", settings, runs=1, warm_up=False)
    return bench.measure_with_compiling(
        f"{task}.evidence", settings, cache=f"{library}-{problem}-evidence", runs=RUNS, patience=20
    )


def _other_costs(found: Measurement) -> list[float | None]:
    """The cost with the variance between runs, and with the reported variance, for the MSE."""
    values, wall = found.each("log_z"), found.median("wall")
    spread = len(values) > 1 and all(map(math.isfinite, values))
    reported = [run["log_z_se"] ** 2 for run in found.runs if "log_z_se" in run]
    return [
        statistics.variance(values) * wall if spread else None,
        statistics.mean(reported) * wall if reported else None,
    ]


def _caveats(found: Measurement, log_z: float, log_z_se: float) -> str:
    warned = sum(run.get("warned", False) for run in found.runs)
    caveats = {
        "few runs": len(found.runs) < 8,
        "the known value's error is over half the RMSE": 4 * log_z_se**2
        > squared_error(found, log_z),
        f"{warned} warned": warned,
    }
    return "; ".join(text for text, holds in caveats.items() if holds)


def log_z_cost(bench: Bench) -> Iterator[Aim]:
    from bench.with_torchtemper import known

    effort, accuracy, modes = [], [], []
    for problem in bench.problems(LOWER_COST):
        truth = known(problem, bench.options.data)
        log_z = truth.log_z
        found = {
            library: _measure(bench, library, problem, log_z)
            for library in bench.options.libraries
            if problem != "pines" or library in ("torchtemper", "blackjax")
        }
        for library, one in found.items():
            rmse, caveats = (
                math.sqrt(squared_error(one, log_z)),
                _caveats(one, log_z, truth.log_z_se),
            )
            costs = cost(one, log_z), *_other_costs(one)
            accuracy.append([problem, library, len(one.runs), rmse, *costs, caveats])
            effort.append([problem, library, round(one.median("evaluations")), *timing(one)])
            if problem == "ffnn":
                masses = [mass for run in one.runs for mass in run["masses"]]
                modes.append(
                    [library, rmse, f"{min(masses):.3f} to {max(masses):.3f}", seconds(one)]
                )
        if (bound := LOWER_COST[problem]) and {"torchtemper", "blackjax"} <= set(found):
            ours, theirs = found["torchtemper"], found["blackjax"]
            errors = squared_error(theirs, log_z) / squared_error(ours, log_z)
            ratios = (errors * ratio for ratio in time_ratios(theirs, ours))
            yield Aim(f"BlackJAX's cost of log Z over that of `sample`, {problem}", bound, *ratios)
    show(
        "Cost of log Z",
        "Cost is the mean squared error of log Z times the seconds of a run; lower is better. "
        "torchtemper is `sample` at its defaults. BlackJAX is its adaptive tempered SMC with HMC "
        f"and 1,024 particles (256 on pines, which is whitened), at the best of {len(CANDIDATES)} "
        "settings. From n runs a cost is known to about √(2/n) of itself, so it is also given "
        "from the variance between runs, which misses a bias, and from the reported errors.",
        [
            "Problem",
            "Library",
            "Runs",
            "RMSE",
            "Cost",
            "From spread",
            "From reported error",
            "Note",
        ],
        accuracy,
    )
    show(
        "Effort for log Z",
        "The same runs. An evaluation is one point's likelihood, with or without its gradient.",
        ["Problem", "Library", "Evaluations", *TIMING],
        effort,
    )
    show(
        "The eight modes of ffnn",
        "Each mode holds 0.125 of the mass. The range is over all modes and runs.",
        ["Library", "RMSE of log Z", "Mass of a mode", "Seconds (CPU)"],
        modes,
    )
