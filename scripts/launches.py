"""Count the launches and waits of `sample` on small regressions, in eager mode.

It needs no GPU: by default it runs on the tests' stand-in for one, which needs pytest.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from bench import pages, syncs

import torchtemper as tt

SIZES = [(False, 5, 100), (False, 10, 500), (True, 5, 100), (True, 8, 300), (True, 10, 100)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, help="such as cuda")
    pages.add_write_option(parser)
    options = parser.parse_args(argv)
    if options.device is None:
        sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
        options.device = importlib.import_module("stand_in").install("cuda")
    rows = []
    for logistic, *sizes in SIZES:
        target = syncs.regression(options.device, logistic, *sizes)
        counts = syncs.count(partial(tt.sample, target, seed=0, compile=False, progress=False))
        rows.append(["logistic" if logistic else "linear", *sizes, *(f"{n:,}" for n in counts)])
    header = ["Regression", "Weights", "Rows", "Launches", "Waits"]
    pages.publish("launches", pages.markdown(header, rows), options.write)


if __name__ == "__main__":
    main()
