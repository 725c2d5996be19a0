"""torchtemper beside its peers, in one run on the same problems, as Markdown tables.

Each measurement has a process of its own. The peers need the `bench` extra. The pages in
docs/benchmarks/ say what each table means.
"""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import tempfile
from collections.abc import Sequence
from pathlib import Path

from bench import applied, evidence, overheads, pages, scaling, speed
from bench.measuring import NEED_DATA, POSTERIORS, Bench, has_csv
from bench.tables import show
from bench.worker import cores

SECTIONS = {
    "evidence": evidence.log_z_cost,
    "applied": applied.against_nuts,
    "groups": applied.many_groups,
    "langevin": speed.langevin_step,
    "gradients": speed.same_runs,
    "walk": speed.same_runs,
    "share": overheads.share,
    "step": overheads.large_networks,
    "first": overheads.first_answer,
    "scaling": scaling.scaling,
    "rows": scaling.many_rows,
    "syncs": overheads.synchronisations,
}
WITH_PEERS = ("evidence", "applied", "langevin", "gradients", "walk")
PROBLEMS = ["1-2-1", "6-50-1", "one_mode", "two_modes", "ffnn", *NEED_DATA, "mlp", "cnn"]
PROBLEMS += [*POSTERIORS, "groups", "linear"]
PACKAGES = {
    "torchtemper": ["torch"],
    "blackjax": ["blackjax", "jax"],
    "numpyro": ["numpyro"],
    "nutpie": ["nutpie", "pymc", "numba"],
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
    add("--posteriors", help=f"a folder with a JSON file for each of {', '.join(POSTERIORS)}")
    add("--results", type=Path, help="keep each measurement here, and repeat none that is here")
    add("--device", default="cpu", help="such as cuda or cuda:1, for torchtemper and JAX")
    add("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    add("--problems", nargs="+", choices=PROBLEMS)
    add(
        "--libraries",
        nargs="+",
        choices=PACKAGES,
        help="by default torchtemper, blackjax and, with --posteriors, numpyro and nutpie; pocomc "
        "and nautilus take minutes a run, and run on pima unless --problems names others",
    )
    add("--runs", type=positive, help="for each figure; by default from 3 to 16, as time allows")
    add("--cores", type=positive, help="hold every library to this many cores (Linux)")
    add("--cache", type=Path, help="reuse the compiled code in this folder, and skip cold timing")
    add("--tune", action="store_true", help="search BlackJAX's settings again, and use the best")
    add("--eager", action="store_true", help="never let torchtemper compile")
    add("--shrink", type=positive, default=1, help="divide particles and levels by this")
    pages.add_write_option(parser)
    options = parser.parse_args(argv)

    usual = ["torchtemper", "blackjax", *(["numpyro", "nutpie"] if options.posteriors else [])]
    options.libraries = options.libraries or usual
    if options.write:
        whole = options.posteriors and set(usual) <= set(options.libraries)
        whole = whole and (options.data or options.sections == ["applied"])
        whole = whole and ("gradients" in options.sections) == ("walk" in options.sections)
        if not whole or options.problems or options.eager or options.cache or options.shrink > 1:
            parser.error(
                "--write replaces whole tables. It needs --posteriors, --data unless the only "
                "section is applied, the default libraries, and both or neither of the sections "
                "gradients and walk. It takes no "
                "--problems, --eager, --cache or --shrink: measure parts with --results."
            )
    for problem in set(options.problems or POSTERIORS) & set(POSTERIORS):
        if options.posteriors is None and options.problems:
            parser.error(f"--posteriors is needed for {problem}")
        if options.posteriors and not Path(options.posteriors, f"{problem}.json").exists():
            parser.error(f"{options.posteriors} has no {problem}.json")
    if options.data is None and (needy := set(options.problems or ()) & set(NEED_DATA)):
        parser.error(f"--data is needed for {', '.join(sorted(needy))}")
    if options.data is not None:
        # The airfoil network is left out if its file is not there, unless it is asked for.
        needed = options.problems or (NEED_DATA if options.write else ("pima", "sonar", "pines"))
        for problem in set(needed) & set(NEED_DATA):
            if not has_csv(options.data, problem):
                parser.error(f"{options.data} has no CSV file for {problem}")
    if options.cores and not hasattr(os, "sched_setaffinity"):
        parser.error("--cores needs Linux")
    for library in options.libraries:
        if importlib.util.find_spec(library) is None:
            parser.error(
                f"{library} is not installed. Install the bench extra for BlackJAX, NumPyro and "
                "nutpie or bench-slow for pocoMC and nautilus, or leave it out of --libraries."
            )
    return options


def setting(options: argparse.Namespace) -> str:
    """The hardware and the versions."""
    info = Path("/proc/cpuinfo")
    named = info.read_text().partition("model name")[2] if info.exists() else ""
    processor = named.partition("\n")[0].strip("\t :") or platform.machine()
    packages = [package for library in options.libraries for package in PACKAGES[library]]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    count = options.cores or cores()
    return f"Device: {options.device}. Processor: {processor}. Cores: {count}. {versions}."


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    for page in {"applied" if name == "applied" else "timing" for name in options.sections}:
        pages.publish(f"{page}-machine", setting(options), options.write)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options, Path(scratch))
        ours = "torchtemper" in options.libraries
        sections = [SECTIONS[name] for name in options.sections if ours or name in WITH_PEERS]
        aims = [aim for section in dict.fromkeys(sections) for aim in section(bench)]
    show(
        "Aims",
        "Whether an aim is met is judged by wall time.",
        ["Measure", "Aim", "Measured", "By CPU time", "Met"],
        [aim.row() for aim in aims],
    )


if __name__ == "__main__":
    main()
