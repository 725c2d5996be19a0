"""Log Z on spikes, shells, a curved ridge and swapped labels, beside dynesty."""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from bench import pages

import torchtemper as tt
from torchtemper.problems import labels, phases, ridges

METHODS = ("sample", "NestedSampling", "dynesty")
COLUMNS = ["Problem", "Method", "Error of log Z", "Its se", "Evaluations", "CPU s", "Remarks"]


@dataclass(frozen=True)
class Case:
    """A problem, the name of its NumPy form, and dynesty's settings for it."""

    make: Callable[[], Any]
    model: str
    options: dict[str, Any] = field(default_factory=dict)
    depth: float = 0.0


CASES = {
    "spike": Case(
        partial(phases.spike_and_slab, gradient=False),
        "spike_and_slab",
        {"nlive": 200, "sample": "rwalk", "walks": 100, "bound": "single"},
        60.0,
    ),
    "offset spike": Case(
        phases.offset_spike,
        "spike_and_slab",
        {"nlive": 200, "sample": "rwalk", "walks": 100, "bound": "single"},
        60.0,
    ),
    "turned spike": Case(phases.black_box_spike, "black_box_spike", {"nlive": 500}, 20.0),
    "shells": Case(phases.shells, "shells", {"nlive": 200, "sample": "rwalk", "walks": 180}),
    "ridge": Case(ridges.rosenbrock, "rosenbrock", {"nlive": 500, "sample": "rslice"}),
    "two planets": Case(
        labels.two_planets, "two_planets", {"nlive": 1000, "sample": "rwalk", "periodic": [4, 5]}
    ),
}


def by_dynesty(case: Case, target: tt.Target, seed: int, seconds: float) -> dict[str, Any]:
    from bench import with_dynesty

    model = getattr(with_dynesty, case.model)(target)
    x = np.stack([model[0](u) for u in np.random.default_rng(0).random((4, target.dim))])
    points = torch.from_numpy(x).to(target.dtype)
    if target.space.keyed:
        points = dict(zip(target.space.points(points), points.chunk(3, 1), strict=True))
    own = target.terms(target.space.coordinates(points)).log_likelihood
    np.testing.assert_allclose([model[1](point) for point in x], own, 1e-4, 1e-3)
    return with_dynesty.run(model, target.dim, seed, seconds, case.depth, **case.options)


def by_torchtemper(method: str, target: tt.Target, seed: int, n: int) -> dict[str, Any]:
    options = {"compile": False, "progress": False}
    if method == "sample":
        result = tt.sample(target, seed=seed, **options)
    else:
        result = tt.NestedSampling(target, **options)(n, seed=seed)
    return vars(result) | {"remark": "warned" * bool(result.warnings)}


def row(name: str, method: str, args: argparse.Namespace) -> list[str]:
    problem, began = CASES[name].make(), time.process_time()
    if method == "dynesty":
        run = by_dynesty(CASES[name], problem.target, args.seed, args.seconds)
    else:
        run = by_torchtemper(method, problem.target, args.seed, args.n)
    error, se = float(run["log_z"]) - problem.log_z, float(run["log_z_se"])
    remark = run["remark"] or "over 5 se off" * (abs(error) > 5 * se)
    seconds = f"{time.process_time() - began:.1f}"
    return [name, method, f"{error:+.3f}", f"{se:.3f}", f"{run['evaluations']:,}", seconds, remark]


def published_rows() -> dict[tuple[str, str], list[str]]:
    """They stay unless they are run again, so that the table can be made in parts."""
    lines = (pages.PAGES / "hard-shapes.md").read_text(encoding="utf-8").splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {(row[0], row[1]): row for row in rows if len(row) > 1 and row[1] in METHODS}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n", type=int, default=1024, help="for NestedSampling")
    parser.add_argument("--seconds", type=float, default=60, help="of CPU, for a run of dynesty")
    pages.add_write_option(parser)
    args = parser.parse_args(argv)

    rows = published_rows() if args.write else {}
    with warnings.catch_warnings(action="ignore"):
        for name, method in itertools.product(args.problems, args.methods):
            rows[name, method] = row(name, method, args)
            print(*rows[name, method], flush=True)
    pages.publish("hard shapes", pages.markdown(COLUMNS, rows.values()), args.write)


if __name__ == "__main__":
    main()
