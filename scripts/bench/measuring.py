"""Send each measurement to a process of its own, with a compiler cache that is empty or not."""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from bench.worker import Figures

NEED_DATA = ("pima", "sonar", "pines")


@dataclass(frozen=True)
class Measurement:
    """What a worker saw. Memory is in MB, and the other dicts hold wall and CPU seconds.

    Attributes:
        idle: The memory held after the imports.
        compiled: The worker left compiled code in its cache.
        cold, warm: The first run in a new process, with an empty cache and with a filled one.
    """

    importing: Figures
    building: Figures
    first: Figures
    runs: list[Figures]
    peak: float
    idle: float
    compiled: bool
    cold: Figures | None = None
    warm: Figures | None = None

    def each(self, name: str) -> list[float]:
        return [run[name] for run in self.runs]

    def median(self, name: str) -> float:
        return statistics.median(self.each(name))


@dataclass(frozen=True)
class Bench:
    """The command line's options, and a folder that lasts as long as the benchmark."""

    options: argparse.Namespace
    scratch: Path

    def problems(self, offered: Iterable[str]) -> list[str]:
        """Those of a section's problems that were asked for and have their data."""
        asked, data = self.options.problems, self.options.data
        return [p for p in offered if (not asked or p in asked) and (data or p not in NEED_DATA)]

    def shrunk(self, size: int) -> int:
        return max(2, size // self.options.shrink)

    def measure(
        self,
        task: str,
        settings: Figures,
        *,
        runs: int = 5,
        patience: float = 10.0,
        seed: int = 0,
        warm_up: bool = True,
        cache: str = "common",
    ) -> Measurement:
        """`runs` runs, or as few as three if they take `patience` seconds; or else --runs."""
        if runs and self.options.runs:
            runs, patience = self.options.runs, math.inf
        folder = self.options.cache or self.scratch / cache
        plan = {"runs": runs, "patience": patience, "seed": seed, "warm_up": warm_up}
        return self._send(task, settings, folder, plan)

    def measure_with_compiling(
        self, task: str, settings: Figures, *, cache: str, runs: int = 5, patience: float = 10.0
    ) -> Measurement:
        """`measure` with a cache used by nothing before, then one run more in a new process."""
        found = self.measure(task, settings, runs=runs, patience=patience, cache=cache)
        if self.options.cache:
            return replace(found, warm=found.first)
        if not found.compiled:
            return found
        warm = self.measure(task, settings, runs=0, cache=cache).first
        return replace(found, cold=found.first, warm=warm)

    def compare(self, tasks: dict[str, tuple[str, Figures]], cache: str) -> dict[str, Measurement]:
        """Each task's compiling and memory from its own process, and its runs taken in turn.

        A task's compiled code is left in the cache `{cache}-{name}`.
        """
        alone = {
            name: self.measure_with_compiling(task, settings, cache=f"{cache}-{name}", runs=1)
            for name, (task, settings) in tasks.items()
        }
        first = f"{cache}-{next(iter(tasks))}"
        rounds = self.measure(
            "in_turn.each", {"tasks": tasks}, runs=21, patience=45, cache=first
        ).runs
        return {name: replace(one, runs=[r[name] for r in rounds]) for name, one in alone.items()}

    def measure_on_new_machine(self, task: str, settings: Figures) -> Measurement:
        """Only the first run, with an empty cache whatever --cache says."""
        plan = {"runs": 0, "patience": 0, "seed": 0, "warm_up": True}
        return self._send(task, settings, Path(tempfile.mkdtemp(dir=self.scratch)), plan)

    def _send(self, task: str, settings: Figures, cache: Path, plan: Figures) -> Measurement:
        print(task, settings.get("problem", ""), file=sys.stderr, flush=True)
        cache.mkdir(parents=True, exist_ok=True)
        order = {"task": task, "settings": settings, **plan}
        order |= {"device": self.options.device, "cores": self.options.cores}
        figures = spawn(order, cache.resolve(), self.scratch / "figures.json")
        caches = [*cache.glob("torchinductor*/*"), *cache.glob("jax/*")]
        return Measurement(**figures, compiled=bool(caches))


def spawn(order: Figures, cache: Path, reply: Path) -> Figures:
    """Have a new process perform `order`. Inductor keeps all its caches under TMPDIR."""
    paths = [str(Path(__file__).parent.parent), os.environ.get("PYTHONPATH", "")]
    moved = ("TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in moved} | {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "TMPDIR": str(cache),
        "JAX_COMPILATION_CACHE_DIR": str(cache / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    if order["cores"]:
        environment["OMP_NUM_THREADS"] = str(order["cores"])
    command = [sys.executable, "-m", "bench.worker", json.dumps(order), str(reply)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{order['task']} failed with {order['settings']}:\n{done.stderr}")
    return json.loads(reply.read_text())
