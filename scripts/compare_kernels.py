"""The evaluations that an accurate log Z takes with `HMC` and with `MicrocanonicalHMC`."""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Sequence

from bench import pages

import torchtemper as tt
from torchtemper.problems import shapes

TARGETS = ["gaussian", "skewed", "heavy_tails", "banana", "ring", "hundred_dimensions"]


def row(name: str, method: str, n: int, seeds: int) -> list[str]:
    shape, costs, times, errors = getattr(shapes, name)(), [], [], []
    for kernel in (tt.HMC(), tt.MicrocanonicalHMC()):
        sampler = getattr(tt, method)(shape.target, kernel=kernel, check_mass=False, progress=False)
        began = time.process_time()
        runs = [sampler(n, seed=seed) for seed in range(seeds)]
        variance = statistics.mean(float(run.log_z_se) ** 2 for run in runs)
        times.append(variance * (time.process_time() - began))
        costs.append(statistics.mean(float(run.log_z_se) ** 2 * run.evaluations for run in runs))
        errors.append(max(float((run.log_z - shape.log_z).abs() / run.log_z_se) for run in runs))
    figures = [*(f"{cost:,.0f}" for cost in costs), *(f"{a / b:.1f}" for a, b in (costs, times))]
    return [name, method, *figures, ", ".join(f"{error:.1f}" for error in errors)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    parser.add_argument("--n", type=int, default=512)
    parser.add_argument("--seeds", type=int, default=4)
    pages.add_write_option(parser)
    args = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=tt.TemperWarning):
        cases = itertools.product(args.targets, ["AIS", "SMC"])
        rows = [row(name, method, args.n, args.seeds) for name, method in cases]
    header = ["Target", "Sampler", "`HMC`", "`MicrocanonicalHMC`", "Ratio", "By CPU time"]
    header += ["Most errors off, each"]
    pages.publish("kernels", pages.markdown(header, rows), args.write)


if __name__ == "__main__":
    main()
