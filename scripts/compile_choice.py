"""Time `compile="auto"` against `compile=False`, each run in a new process with empty caches."""

import argparse
import statistics
import tempfile
from pathlib import Path

from bench import pages
from bench.compile_cases import CASES
from bench.measuring import spawn

HEADER = ["Model", "Method", "Eager seconds", 'With `"auto"`', "Ratio", "Compiled by"]


def measure(case: str, compile: bool | str, seed: int) -> tuple[float, set[str]]:
    """The CPU seconds of one run on one thread, and the back ends that left code behind."""
    order = {"task": "compile_cases.run", "settings": {"case": case, "compile": compile}}
    order |= {"device": "cpu", "cores": 0, "seed": seed, "runs": 1, "warm_up": False, "patience": 0}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seconds = spawn(order, folder, folder / "figures.json")["runs"][0]["cpu"]
        code = {"SIMD": "torchtemper/*", "Inductor": "torchinductor*/**/*.so"}
        return seconds, {kind for kind, files in code.items() if any(folder.glob(files))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--runs", type=int, default=3, help="seeds, of which the median counts")
    pages.add_write_option(parser)
    options, rows = parser.parse_args(), []
    for case in options.cases:
        pairs = [[measure(case, how, s) for how in (False, "auto")] for s in range(options.runs)]
        eager, auto = (statistics.median(pair[side][0] for pair in pairs) for side in (0, 1))
        used = " and ".join(sorted(set().union(*(pair[1][1] for pair in pairs)))) or "neither"
        rows.append([*CASES[case][:2], f"{eager:.2f}", f"{auto:.2f}", f"{auto / eager:.2f}", used])
        print(*rows[-1], sep=", ", flush=True)
    pages.publish("compile-choice", pages.markdown(HEADER, rows), options.write)


if __name__ == "__main__":
    main()
