"""`sample` and the samplers, at their defaults, on problems whose log Z is known."""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch

import torchtemper as tt
from torchtemper.problems import beck_zuev, galaxies, neal, regressions
from torchtemper.problems.base import Problem

BUILT_IN = {"two_modes": neal.two_modes, "ffnn": beck_zuev.ffnn}
FROM_FILES: dict[str, Callable[[Path], Problem]] = {
    "radiata1": partial(regressions.radiata, model=1),
    "radiata2": partial(regressions.radiata, model=2),
    "pima": regressions.pima,
    "regression_gaussian": partial(neal.regression, cauchy=False),
    "regression_cauchy": partial(neal.regression, cauchy=True),
    "galaxies": galaxies.galaxies,
    "sonar": regressions.sonar,
    "pines": regressions.pines,
}


def ffnn_mode_masses(result: tt.Result) -> torch.Tensor:
    """A mode is told by the signs of the two input weights, and by which is the larger."""
    a, b = result.samples["0.weight"][:, :, 0].T
    return ((a > 0) + 2 * (b > 0) + 4 * (a.abs() > b.abs())).bincount(result.weights, 8)


def study(name: str, problem: Problem, method: str, n: int, seeds: int) -> None:
    results = [
        tt.sample(problem.target, seed=seed)
        if method == "sample"
        else getattr(tt, method)(problem.target)(n, seed=seed)
        for seed in range(seeds)
    ]
    first = results[0]
    off = (first.log_z - problem.log_z) / math.hypot(first.log_z_se, problem.log_z_se)
    print(
        f"| {name} | {problem.log_z:.3f} | {method} | {first.log_z:.3f} ± {first.log_z_se:.3f} "
        f"| {off:+.1f} | {first.evaluations:,} | {len(first.warnings)} |",
        flush=True,
    )
    if seeds > 1:
        rmse = math.sqrt(sum((result.log_z - problem.log_z) ** 2 for result in results) / seeds)
        print(
            f"RMSE over {seeds} seeds: {rmse:.4f}; {sum(bool(r.warnings) for r in results)} warned"
        )
    if seeds > 1 and name == "ffnn":
        masses = torch.stack([ffnn_mode_masses(result) for result in results])
        print(f"The modes' masses lie from {masses.min():.3f} to {masses.max():.3f}")


def main(argv: Sequence[str] | None = None) -> None:
    names = [*BUILT_IN, *FROM_FILES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the CSV files")
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument(
        "--methods", nargs="+", choices=["sample", "AIS", "SMC"], default=["sample"]
    )
    parser.add_argument("--n", type=int, default=4096, help="for the samplers")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args(argv)
    if args.data is None and (needy := [name for name in args.problems if name in FROM_FILES]):
        parser.error(f"--data is needed for {', '.join(needy)}")
    problems = {
        name: BUILT_IN[name]() if name in BUILT_IN else FROM_FILES[name](args.data)
        for name in args.problems
    }

    print("| Problem | Known | Method | log Z | Errors off | Evaluations | Warnings |")
    print("|---" * 7 + "|")
    for name, problem in problems.items():
        for method in args.methods:
            study(name, problem, method, args.n, args.seeds)


if __name__ == "__main__":
    main()
