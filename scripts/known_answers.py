"""AIS and SMC at their defaults on regressions whose log Z is known."""

import argparse
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torchtemper as tt
from torchtemper.problems import regressions

PROBLEMS = {
    "radiata1": partial(regressions.radiata, model=1),
    "radiata2": partial(regressions.radiata, model=2),
    "pima": regressions.pima,
    "sonar": regressions.sonar,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with the CSV files")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--n", type=int, default=4096)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    problems = {name: PROBLEMS[name](args.data) for name in args.problems}

    print("| Problem | Known | Sampler | log Z | Errors off | Evaluations | Warnings |")
    print("|---" * 7 + "|")
    for name, problem in problems.items():
        for sampler in (tt.AIS, tt.SMC):
            result = sampler(problem.target)(args.n, seed=args.seed)
            off = (result.log_z - problem.log_z) / math.hypot(result.log_z_se, problem.log_z_se)
            print(
                f"| {name} | {problem.log_z:.3f} | {sampler.__name__} "
                f"| {result.log_z:.3f} ± {result.log_z_se:.3f} | {off:+.1f} "
                f"| {result.evaluations:,} | {len(result.warnings)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
