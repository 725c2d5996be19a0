"""The probability that the scaled sum of ten standard normals exceeds six."""

import argparse
import math
from collections.abc import Sequence

import torch
from torch.distributions import Normal

import torchtemper as tt


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threshold", type=float, default=6.0)
    parser.add_argument("--runs", type=int, default=2048)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    result = tt.rare_event(
        Normal(torch.zeros(10), 1.0),
        lambda x: x.sum(1) / math.sqrt(10),
        options.threshold,
        options.runs,
        seed=options.seed,
    )
    assert result.log_z is not None and result.log_z_se is not None
    exact, moves = math.erfc(options.threshold / math.sqrt(2)) / 2, result.history["moves"]
    print(f"P = {result.log_z.exp():.3g} ± {result.log_z_se:.1%}, exact {exact:.3g}")
    print(f"{len(moves) - 1} thresholds, K = {moves[0]:.0f}, {result.evaluations:,} evaluations")


if __name__ == "__main__":
    main()
