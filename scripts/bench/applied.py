"""The time from the call to an answer in a new process, and whether the answer is right."""

import statistics
from collections.abc import Iterator

from bench.measuring import POSTERIORS, Bench, Measurement
from bench.tables import Aim, publish
from bench.worker import Figures

RUNS = 3
METHODS = {  # the name in the tables, the task, and its seeds
    "torchtemper": ("`sample`", "with_torchtemper_applied.posterior", RUNS),
    "numpyro": ("NumPyro", "with_numpyro.posterior", RUNS),
    "nutpie": ("nutpie", "with_nutpie.posterior", 2),
}
FASTER_THAN_NUMPYRO = {
    "empty": dict(zip(POSTERIORS, (4, 4, 1, 1), strict=True)),
    "filled": dict.fromkeys(POSTERIORS, 1),
}
GROUPS, MOST_TIME_FOR_GROUPS = (100, 1000), 12

# An answer is right if it is within all of these. The first two are loose enough for an ESS of a
# few hundred in the worst of a hundred parameters, and the last is in standard errors.
MOST_MEAN_ERROR, MOST_SD_FACTOR, MOST_LOG_Z_ERRORS = 0.2, 1.25, 4
_QUADRATURE_ERROR = 0.001


def is_right(run: Figures) -> bool:
    moments = run.get("mean_error", 0) < MOST_MEAN_ERROR
    moments &= run.get("sd_factor", 1) < MOST_SD_FACTOR
    if run.get("exact") is None:
        return moments
    allowed = MOST_LOG_Z_ERRORS * run["log_z_se"] + _QUADRATURE_ERROR
    return moments and abs(run["log_z"] - run["exact"]) < allowed


def _calls(found: Measurement, clock: str = "wall") -> list[float]:
    return [run["call"][clock] for run in found.runs]


def _ratios(above: Measurement, below: Measurement) -> list[float]:
    median = statistics.median
    return [median(_calls(above, c)) / median(_calls(below, c)) for c in ("wall", "cpu")]


def _seconds(found: Measurement) -> str:
    calls = _calls(found)
    return f"{statistics.median(calls):.1f} ({min(calls):.1f} to {max(calls):.1f})"


def _verdicts(found: Measurement) -> list[str]:
    counts = sum(map(is_right, found.runs)), sum(found.each("warned"))
    return [f"{count} of {len(found.runs)}" for count in counts]


def _log_z(found: Measurement) -> list[str]:
    run = found.runs[0]
    if "log_z" not in run:
        return ["", ""]
    exact = "" if run["exact"] is None else f"{run['exact']:.3f}"
    return [f"{run['log_z']:.3f} ± {run['log_z_se']:.3f}", exact]


def against_nuts(bench: Bench) -> Iterator[Aim]:
    libraries = [library for library in METHODS if library in bench.options.libraries]
    peers = libraries[1:] if "torchtemper" in libraries else []
    times, answers = {cache: [] for cache in FASTER_THAN_NUMPYRO}, []
    for problem in bench.problems(POSTERIORS):
        found = {}
        for library in libraries:
            method, task, runs = METHODS[library]
            settings = {"problem": problem, "data": bench.options.posteriors}
            settings |= bench.compiling() if library == "torchtemper" else {}
            found[library] = bench.empty_and_filled(task, settings, runs)
            one = found[library]["empty"]
            worst = [f"{max(one.each(name)):.2f}" for name in ("mean_error", "sd_factor")]
            ess = round(one.median("ess"))
            answers.append([problem, method, *_verdicts(one), *worst, ess, *_log_z(one)])
        for cache, rows in times.items():
            ratios = {p: _ratios(found[p][cache], found["torchtemper"][cache]) for p in peers}
            seconds = [_seconds(one[cache]) for one in found.values()]
            rows.append([problem, *seconds, *(f"{w:.2f} ({c:.2f})" for w, c in ratios.values())])
            if "numpyro" in peers:
                measure = f"NumPyro's time over `sample`'s, {problem}, {cache} caches"
                yield Aim(measure, FASTER_THAN_NUMPYRO[cache][problem], *ratios["numpyro"])
    if not answers:
        return
    header = ["Posterior", *(f"{METHODS[library][0]}, seconds" for library in libraries)]
    header += [f"{METHODS[peer][0]} over `sample`" for peer in peers]
    publish(bench, "applied-times", header, times["empty"])
    publish(bench, "applied-times-filled", header, times["filled"])
    header = ["Posterior", "Method", "Right", "Warned", "Worst mean", "Worst sd", "ESS"]
    publish(bench, "applied-answers", [*header, "log Z", "Exact"], answers)


def many_groups(bench: Bench) -> Iterator[Aim]:
    if not bench.problems(["groups"]):
        return
    found = {
        count: bench.first_answers(
            "with_torchtemper_applied.groups", {"count": count} | bench.compiling(), RUNS
        )
        for count in map(bench.shrunk, GROUPS)
    }
    few, many = found[min(found)], found[max(found)]
    rows = [
        [count, _seconds(one), _ratios(one, few)[0], round(one.median("evaluations"))]
        + [*_log_z(one), *_verdicts(one)]
        for count, one in found.items()
    ]
    header = ["Groups", "Seconds", "Ratio", "Evaluations", "log Z", "Exact", "Right", "Warned"]
    publish(bench, "groups", header, rows)
    yield Aim("Time for ten times the groups", MOST_TIME_FOR_GROUPS, *_ratios(many, few), True)
