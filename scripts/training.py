"""How well networks predict when sampled in their training loop, beside tuned peers.

Every finished run is added to the results file and is not repeated, so the script resumes where
it stopped; `--only` with no name just prints the tables. The peers and the data come with the
extra torchtemper[bench-training]. `--cost` measures the time and memory of a step instead.
"""

import argparse
import contextlib
import functools
import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from bench import pages
from bench.tables import cell
from loops import cost, tasks
from loops.runs import Entry, NotRun, Results
from loops.search import METHODS

TASKS: dict[str, Callable[..., tasks.Task]] = {
    "mnist1d": tasks.mnist1d,
    "mnist": tasks.mnist,
    "text": tasks.text,
    "residual": tasks.residual,
}
NETWORKS: dict[str, cost.Problem] = {
    "perceptron": functools.partial(cost.perceptron, 3350),
    "resnet50": cost.resnet50,
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--results", type=Path, help="a file for each run's figures")
    add("--text", type=Path, help="the text task's file")
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--seeds", nargs="+", type=int, default=[0, 1, 2])
    add("--only", nargs="*", choices=METHODS, default=list(METHODS), help="the methods to run")
    add("--again", action="store_true", help="first forget these methods' runs on these tasks")
    add("--cost", nargs="*", choices=NETWORKS, help="the networks to time; by default, all")
    add("--cost-steps", type=int, default=13)
    pages.add_write_option(parser)
    options = parser.parse_args(argv)
    if options.cost is None:
        if options.results is None:
            parser.error("--results is needed")
        reads_text = options.only and "text" in options.tasks
        if reads_text and not (options.text and options.text.is_file()):
            parser.error("the text task needs --text, a file of text")
    return options


def row(entry: Entry, seeds: Sequence[int]) -> dict[str, object]:
    """The tuned method's means over the seeds, or over those that have been run."""
    settings, short, full = entry.search()
    runs = []
    for seed in seeds:
        with contextlib.suppress(NotRun):
            runs.append(entry.run(settings, seed))
    if not runs:
        raise NotRun
    cells: dict[str, object] = {"Method": entry.method, "Seeds": len(runs)}
    for test, suffix in [("test", ""), ("turned", ", turned")]:
        if test in runs[0]:
            cells["Log score" + suffix] = mean_and_error([run[test]["log_score"] for run in runs])
            cells["Accuracy" + suffix] = statistics.mean(run[test]["accuracy"] for run in runs)
    cells["CPU seconds"] = round(statistics.mean(run["cpu"] for run in runs))
    chosen = ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in settings.items())
    cells["Settings"] = chosen or "the defaults"
    cells["Tried"] = f"{short} short" if short else f"{full} full" if settings else ""
    return cells


def mean_and_error(values: Sequence[float]) -> str:
    if len(values) == 1 or not all(map(math.isfinite, values)):
        return f"{sum(values) / len(values):.3f}"
    return f"{statistics.mean(values):.3f} ± {statistics.stdev(values) / len(values) ** 0.5:.3f}"


def compare(options: argparse.Namespace, results: Results, task: str) -> None:
    """Make the runs that are asked for, and print a row for each method that has any."""
    load = functools.cache(lambda: TASKS[task](options.text) if task == "text" else TASKS[task]())
    for method in options.only if options.again else ():
        results.forget(task, method)
    rows = []
    for method in METHODS:
        entry = Entry(results, task, method, load if method in options.only else None)
        with contextlib.suppress(NotRun):
            rows.append(row(entry, options.seeds))
    if rows:
        publish(f"training on {task}", [*rows[0]], [[*one.values()] for one in rows], options.write)


def publish(name: str, header: list[str], rows: list[list[object]], write: bool) -> None:
    print(f"## {name}\n")
    pages.publish(name, pages.markdown(header, [list(map(cell, one)) for one in rows]), write)


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    if options.cost is not None:
        for network in options.cost or NETWORKS:
            rows = cost.rows(NETWORKS[network], options.cost_steps)
            publish(f"cost of a step on {network}", cost.HEADER, rows, options.write)
        return
    results = Results(options.results)
    for task in options.tasks:
        compare(options, results, task)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weights that decay to nothing would slow a CPU many times over
    main()
