"""Markdown tables, and the aims that the figures are held against."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bench.measuring import Measurement

TIMING = ["Seconds (CPU)", "Fastest", "Compiling, cold (CPU)", "Compiling, warm (CPU)", "Peak MB"]


@dataclass(frozen=True)
class Aim:
    """A figure that should be at least `bound`, or at most. `cpu` is the same by CPU seconds."""

    measure: str
    bound: float
    value: float
    cpu: float | None = None
    at_most: bool = False

    def row(self) -> list[object]:
        met = self.value <= self.bound if self.at_most else self.value >= self.bound
        aim = f"{'at most' if self.at_most else 'at least'} {self.bound:g}"
        return [self.measure, aim, self.value, self.cpu, "yes" if met else "no"]


def cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int) or (isinstance(value, float) and abs(value) >= 100):
        return f"{value:,.0f}"
    if isinstance(value, float):
        return f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.3g}"
    return str(value)


def show(title: str, method: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table under its heading and method, unless it is empty."""
    lines = [f"| {' | '.join(map(cell, row))} |" for row in rows]
    if lines:
        top = [f"| {' | '.join(header)} |", "|---" * len(header) + "|"]
        print(f"## {title}", "", method, "", *top, *lines, "", sep="\n", flush=True)


def seconds(found: Measurement) -> str:
    return f"{cell(found.median('wall'))} ({cell(found.median('cpu'))})"


def timing(found: Measurement) -> list[object]:
    """The `TIMING` columns. Compiling is what a first run takes beyond a rerun of its seed."""
    compiling = [
        first
        and "{:.1f} ({:.1f})".format(
            *(max(0.0, first[clock] - found.runs[0][clock]) for clock in ("wall", "cpu"))
        )
        for first in (found.cold, found.warm)
    ]
    return [seconds(found), min(found.each("wall")), *compiling, found.peak]


def time_ratios(above: Measurement, below: Measurement) -> tuple[float, float]:
    """By wall seconds and by CPU seconds."""
    return above.median("wall") / below.median("wall"), above.median("cpu") / below.median("cpu")
