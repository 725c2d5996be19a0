"""How often the error bars hold, over many seeds on targets of many shapes."""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import torch

import torchtemper as tt
from torchtemper.problems.shapes import SHAPES, Shape


def run(method: str, shape: Shape, seed: int, n: int, compile: Any) -> tt.Result:
    if method == "sample":
        return tt.sample(shape.target, seed=seed, compile=compile, progress=False)
    return getattr(tt, method)(shape.target, compile=compile, progress=False)(n, seed=seed)


def score(shape: Shape, result: tt.Result) -> list[float]:
    """One run's squared error, coverage of log Z and of the means, warning, and silent miss."""
    mean, se = result.expectation(shape.statistic)
    off = ((mean - shape.mean) / se).abs().reshape(-1)
    error, log_z_off = torch.nan, torch.nan
    if result.log_z is not None:
        error = float(result.log_z - shape.log_z)
        log_z_off = float(abs(error) / result.log_z_se)
    silent = not result.warnings and (log_z_off > 5 or bool(off.max() > 5))
    covered = float(log_z_off <= 2) if result.log_z is not None else torch.nan
    return [error**2, covered, float((off <= 2).float().mean()), bool(result.warnings), silent]


def row(label: str, scores: list[list[float]], rmse: bool = True) -> str:
    squared, log_z, means, warned, silent = torch.tensor(scores).mean(0).tolist()
    cells = [
        f"{squared**0.5:.3f}" * rmse,
        *(f"{share:.1%}" for share in (log_z, means, warned, silent)),
    ]
    return (
        f"| {label} | {len(scores)} | " + " | ".join("" if "nan" in c else c for c in cells) + " |"
    )


def main(argv: Sequence[str] | None = None) -> None:
    makers = {make.__name__: make for make in SHAPES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["sample"], help="sample, or samplers")
    parser.add_argument("--targets", nargs="+", choices=makers, default=list(makers))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--n", type=int, default=1024, help="for the samplers")
    parser.add_argument("--compile", action="store_const", const=True, default="auto")
    args = parser.parse_args(argv)
    if unknown := [method for method in args.methods if method not in tt.__all__]:
        parser.error(f"no such method: {unknown}")

    print(
        "| Method, target | Runs | RMSE of log Z | Log Z within 2 se | Means within 2 se "
        "| Warned | Over 5 se, unwarned |"
    )
    print("|---" * 7 + "|")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.TemperWarning)
        for method in args.methods:
            every = []
            for name in args.targets:
                shape = makers[name]()
                scores = [
                    score(shape, run(method, shape, seed, args.n, args.compile))
                    for seed in range(args.seeds)
                ]
                print(row(f"{method}, {name}" + " (easy)" * shape.easy, scores), flush=True)
                every += scores
            print(row(f"{method}, all", every, rmse=False), flush=True)


if __name__ == "__main__":
    main()
