"""`sample` on a 50-unit ReLU network, over the standard splits of the UCI yacht data."""

import argparse
import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

import torchtemper as tt
from torchtemper.problems.base import read_columns


def run_split(
    table: Tensor, test_rows: Tensor, args: argparse.Namespace
) -> tuple[list[float], tt.Result]:
    """The test RMSE and log likelihood in the data's own units, and the seconds taken."""
    is_test = torch.isin(torch.arange(len(table)), test_rows)
    unit = table[~is_test].std(0)
    table = (table - table[~is_test].mean(0)) / unit
    train, test = table[~is_test], table[is_test]

    began = time.perf_counter()
    network = nn.Sequential(nn.Linear(6, args.hidden), nn.ReLU(), nn.Linear(args.hidden, 1))
    target = tt.ModulePosterior(network, (train[:, :-1], train[:, -1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.TemperWarning)
        result = tt.sample(target, seed=0, max_evaluations=args.max_evaluations)
    new = target.predict(result, test[:, :-1], test[:, -1])
    rmse = unit[-1] * (new.mean[:, 0] - test[:, -1]).square().mean().sqrt()
    return [float(rmse), float(new.log_score - unit[-1].log()), time.perf_counter() - began], result


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the yacht files' folder")
    parser.add_argument("--splits", type=int, nargs="+", default=list(range(20)))
    parser.add_argument("--hidden", type=int, default=50)
    parser.add_argument("--max-evaluations", type=int)
    args = parser.parse_args(argv)
    table, splits = (
        torch.stack(list(read_columns(args.data / name).values()), 1)
        for name in ("yacht.csv", "yacht_test_rows.csv")
    )

    scores = []
    print("| Split | Test RMSE | Log likelihood | Seconds | Log Z trusted |\n" + "|---" * 5 + "|")
    for split in args.splits:
        score, result = run_split(table, splits[split].long(), args)
        scores.append(score)
        print(
            f"| {split} | {score[0]:.3f} | {score[1]:.3f} | {score[2]:.0f} "
            f"| {not result.warnings} |",
            flush=True,
        )
    if len(scores) > 1:
        means, errors = (
            torch.tensor(scores).mean(0),
            torch.tensor(scores).std(0) / math.sqrt(len(scores)),
        )
        print(
            "| mean | "
            + " | ".join(f"{m:.3f} ± {e:.3f}" for m, e in zip(means, errors, strict=True))
            + " | |"
        )
    print(result.summary(max_rows=3))


if __name__ == "__main__":
    main()
