"""How often the error bars hold, over many seeds on targets of many shapes.

With `--store FILE` each run is appended to that file and never repeated, so a study can be made
in parts, and `--report` adds up any number of such files.
"""

import argparse
import functools
import itertools
import json
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from bench import pages

import torchtemper as tt
from torchtemper.problems import gramacy, heavy_tailed, labels, phases, ridges, spins
from torchtemper.problems.shapes import SHAPES, Shape

Run = dict[str, Any]
"""Plain data on one run. `log_z_off` and `means_off` are its errors over their standard errors."""

COVERED, WRONG = 2, 5  # standard errors
COLUMNS = (
    "Runs | RMSE of log Z | Warned | Unwarned: log Z within 2 se | Unwarned: means within 2 se "
    "| Over 5 se, unwarned"
)


def two_normals() -> Shape:
    """The two far, unequal modes of Gramacy, Samworth and King."""
    problem = gramacy.two_normals()
    return Shape(problem.target, problem.log_z, torch.tensor(0.6 * -8 + 0.4 * 8))


def mixture(gap: float = 6.0) -> Shape:
    """Each component has a third of the weight only if the labellings have equal shares."""
    problem = labels.small_mixture(gap)
    return Shape(problem.target, problem.log_z, torch.full((3,), 1 / 3), lambda p: p["weight"])


def overlapping_mixture() -> Shape:
    return mixture(2.0)


HARD: list[Callable[[], Shape]] = [
    ridges.rosenbrock, ridges.turned_bananas, mixture, overlapping_mixture, phases.offset_spike,
    phases.black_box_spike, heavy_tailed.tilted_cauchy, heavy_tailed.two_observations,
    ridges.walk_with_gaps,
]  # fmt: skip
MAKERS = {
    make.__name__: make
    for make in [*SHAPES, two_normals, *HARD, spins.small_rbm, spins.small_lattice]
}


def runner(method: str, shape: Shape, n: int, compile: Any) -> Callable[..., tt.Result]:
    """A function of the seed. A sampler is made once, and so compiles once."""
    if method == "sample":
        return functools.partial(tt.sample, shape.target, compile=compile, progress=False)
    return functools.partial(getattr(tt, method)(shape.target, compile=compile, progress=False), n)


def score(shape: Shape, result: tt.Result) -> Run:
    mean, se = result.expectation(shape.statistic)
    run = {
        "easy": shape.easy,
        "means_off": ((mean - shape.mean) / se).nan_to_num(0.0).abs().reshape(-1).tolist(),
        "warnings": result.warnings,
        "evaluations": result.evaluations,
    }
    if result.log_z is not None:
        error = result.log_z - shape.log_z
        run |= {"error": float(error), "log_z_off": float(error.abs() / result.log_z_se)}
    return run


def row(label: str, runs: list[Run], rmse: bool = True) -> str:
    def average(values: list[float]) -> float:
        return sum(values) / len(values) if values else math.nan

    quiet = [run for run in runs if not run["warnings"]]
    wrong = [run for run in quiet if max(run.get("log_z_off", 0), *run["means_off"]) > WRONG]
    shares = [
        1 - len(quiet) / len(runs),
        average([run["log_z_off"] <= COVERED for run in quiet if "log_z_off" in run]),
        average([average([off <= COVERED for off in run["means_off"]]) for run in quiet]),
        len(wrong) / len(runs),
    ]
    squared = average([run["error"] ** 2 for run in runs if "error" in run])
    cells = [f"{squared**0.5:.3f}" * rmse, *(f"{share:.1%}" for share in shares)]
    return f"| {label} | {len(runs)} | " + " | ".join("" if "nan" in c else c for c in cells) + " |"


def report(runs: list[Run], write: bool = False) -> None:
    """A table for `sample`. The samplers get totals, with the hard shapes apart, and details."""
    tables, hard = defaultdict[str, list[str]](list), {make.__name__ for make in HARD}
    for method in dict.fromkeys(run["method"] for run in runs):
        own = [run for run in runs if run["method"] == method]
        if method != "sample" and (cell := [run for run in own if run["target"] in hard]):
            tables["samplers on hard shapes"].append(row(f"{method}, hard", cell, rmse=False))
            if not (own := [run for run in own if run["target"] not in hard]):
                continue
        totals, cells = ["sample"] * 2 if method == "sample" else ["samplers", "samplers by target"]
        for target in dict.fromkeys(run["target"] for run in own):
            cell = [run for run in own if run["target"] == target]
            tables[cells].append(row(f"{method}, {target}" + " (easy)" * cell[0]["easy"], cell))
        tables[totals].append(row(f"{method}, all", own, rmse=False))
    for name, rows in tables.items():
        text = "\n".join([f"| Method, target | {COLUMNS} |", "|---" * 7 + "|", *rows])
        pages.publish(f"calibration of {name}", text, write)


def read(files: Sequence[Path]) -> dict[tuple[Any, ...], Run]:
    """The stored runs, each once, by method, target, n and seed."""
    runs = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    return {(run["method"], run["target"], run["n"], run["seed"]): run for run in runs}


def study(args: argparse.Namespace) -> list[Run]:
    """Seed by seed, so that a study that is stopped has as many runs of every kind."""
    stored = read([args.store] if args.store and args.store.exists() else [])
    shapes = {name: MAKERS[name]() for name in args.targets}
    runners = {
        (method, name): runner(method, shapes[name], args.n, args.compile)
        for method, name in itertools.product(args.methods, args.targets)
    }
    runs = []
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        for (method, name), call in runners.items():
            if (run := stored.get((method, name, args.n, seed))) is None:
                began = time.process_time()
                run = {"method": method, "target": name, "n": args.n, "seed": seed}
                run |= score(shapes[name], call(seed=seed))
                run["cpu_seconds"] = time.process_time() - began
                if args.store:
                    with args.store.open("a") as file:
                        print(json.dumps(run), file=file)
            runs.append(run)
    return runs


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["sample"], help="sample, or samplers")
    parser.add_argument("--targets", nargs="+", choices=MAKERS, default=list(MAKERS))
    parser.add_argument("--seeds", type=int, default=100, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--n", type=int, default=1024, help="for the samplers")
    parser.add_argument("--compile", action="store_const", const=True, default="auto")
    parser.add_argument("--store", type=Path, help="a file of runs to go on from and add to")
    parser.add_argument("--report", type=Path, nargs="+", help="run nothing; add up these files")
    pages.add_write_option(parser)
    args = parser.parse_args(argv)
    if unknown := [method for method in args.methods if method not in tt.__all__]:
        parser.error(f"no such method: {unknown}")
    if missing := [str(file) for file in args.report or [] if not file.is_file()]:
        parser.error(f"no such file: {missing}")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.TemperWarning)
        report(list(read(args.report).values()) if args.report else study(args), args.write)


if __name__ == "__main__":
    main()
