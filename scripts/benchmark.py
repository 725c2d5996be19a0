"""torchtemper beside its peers, in one run on the same problems, as Markdown tables.

Each measurement has a process of its own. BlackJAX needs the `bench` extra.
"""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import tempfile
from collections.abc import Sequence
from pathlib import Path

from bench import evidence, overheads, scaling, speed
from bench.measuring import NEED_DATA, Bench
from bench.tables import show

SECTIONS = {
    "evidence": evidence.log_z_cost,
    "gradients": speed.gradients,
    "walk": speed.random_walk,
    "share": overheads.share,
    "step": overheads.large_networks,
    "first": overheads.first_answer,
    "scaling": scaling.scaling,
    "syncs": overheads.synchronisations,
}
WITH_PEERS = ("evidence", "gradients", "walk")
PROBLEMS = ["1-2-1", "6-50-1", "one_mode", "two_modes", "ffnn", *NEED_DATA, "mlp", "cnn"]
PACKAGES = {
    "torchtemper": ["torch"],
    "blackjax": ["blackjax", "jax"],
    "pocomc": ["pocomc"],
    "nautilus": ["nautilus-sampler"],
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", help=f"a folder with the CSV files; without it, no {', '.join(NEED_DATA)}")
    add("--device", default="cpu", help="such as cuda or cuda:1, for torchtemper and JAX")
    add("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    add("--problems", nargs="+", choices=PROBLEMS)
    add(
        "--libraries",
        nargs="+",
        choices=PACKAGES,
        default=["torchtemper", "blackjax"],
        help="pocomc and nautilus run only if named here, as each run takes minutes",
    )
    add("--runs", type=positive, help="for each figure; by default from 3 to 16, as time allows")
    add("--cores", type=positive, help="hold every library to this many cores (Linux)")
    add("--cache", type=Path, help="reuse the compiled code in this folder, and skip cold timing")
    add("--tune", action="store_true", help="search BlackJAX's settings again, and use the best")
    add("--eager", action="store_true", help="never let torchtemper compile")
    add("--shrink", type=positive, default=1, help="divide particles and levels by this")
    options = parser.parse_args(argv)

    if options.data is None and (needy := set(options.problems or ()) & set(NEED_DATA)):
        parser.error(f"--data is needed for {', '.join(sorted(needy))}")
    if options.data is not None:
        for problem in set(options.problems or NEED_DATA) & set(NEED_DATA):
            if not any(Path(options.data).glob(f"{problem}*.csv")):
                parser.error(f"{options.data} has no CSV file for {problem}")
    if options.cores and not hasattr(os, "sched_setaffinity"):
        parser.error("--cores needs Linux")
    for library in options.libraries:
        if importlib.util.find_spec(library) is None:
            parser.error(
                f"{library} is not installed. Install the bench extra for BlackJAX or bench-slow "
                "for pocoMC and nautilus, or leave it out of --libraries."
            )
    return options


def setting(options: argparse.Namespace) -> str:
    """The hardware, the versions, and what the columns of every table mean."""
    info = Path("/proc/cpuinfo")
    named = info.read_text().partition("model name")[2] if info.exists() else ""
    processor = named.partition("\n")[0].strip("\t :") or platform.machine()
    packages = [package for library in options.libraries for package in PACKAGES[library]]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"Device {options.device}, with {options.cores or os.cpu_count()} cores of {processor}; "
        f"{versions}. Seconds are the median wall time of a run after the first, with CPU time in "
        "brackets. Compiling is what the first run of a new process takes beyond that, with an "
        "empty cache (cold) and a filled one (warm). Peak memory is that of the whole process, or "
        "on an accelerator that of its tensors.\n"
    )


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    print(setting(options), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options, Path(scratch))
        ours = "torchtemper" in options.libraries
        sections = [SECTIONS[name] for name in options.sections if ours or name in WITH_PEERS]
        aims = [aim for section in sections for aim in section(bench)]
    show(
        "Aims",
        "Whether an aim is met is judged by wall time.",
        ["Measure", "Aim", "Measured", "By CPU time", "Met"],
        [aim.row() for aim in aims],
    )


if __name__ == "__main__":
    main()
