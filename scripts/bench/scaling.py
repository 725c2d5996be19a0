"""How time and memory grow with ten times the particles, levels or data rows."""

from collections.abc import Iterator

from bench.measuring import Bench
from bench.speed import hmc_betas, hmc_settings
from bench.tables import Aim, seconds, show, time_ratios
from bench.worker import Figures

BASE = {"particles": 256, "levels": 3, "rows": 277}
_SAME_MEMORY = 1.25  # leaves room for the data itself, and for the allocator's whims


def _task(bench: Bench, sizes: dict[str, int]) -> tuple[str, Figures]:
    settings = hmc_settings(bench, "6-50-1") | {"steps": 2, "compile": False}
    settings |= {name: sizes[name] for name in ("particles", "rows")}
    settings["betas"] = hmc_betas(sizes["levels"])
    return "with_torchtemper.hmc_annealing", settings


def scaling(bench: Bench) -> Iterator[Aim]:
    if not bench.problems(["6-50-1"]):
        return
    sizes = {name: bench.shrunk(size) for name, size in BASE.items()}
    cases = {"base": sizes} | {name: sizes | {name: 10 * size} for name, size in sizes.items()}
    measured = bench.compare({name: _task(bench, case) for name, case in cases.items()}, "scaling")
    base = measured["base"]
    held = base.peak - base.idle
    rows = [[*sizes.values(), seconds(base), None, held, None]]
    for name in sizes:
        larger, found = cases[name], measured[name]
        times, memory = time_ratios(found, base), found.peak - found.idle
        growth = max(memory, 1) / max(held, 1)
        rows.append([*larger.values(), seconds(found), times[0], memory, growth])
        yield Aim(f"Time for ten times the {name}", 12, *times, True)
        if name != "particles":
            yield Aim(f"Memory for ten times the {name}", _SAME_MEMORY, growth, at_most=True)
    show(
        "Scaling",
        "AIS with HMC on the 6-50-1 network, in eager mode so that no compiler's memory hides the "
        "run's. Memory is the peak beyond what the imports take.",
        ["Particles", "Levels", "Rows", "Seconds (CPU)", "Ratio", "MB", "Ratio"],
        rows,
    )
