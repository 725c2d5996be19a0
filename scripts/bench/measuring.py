"""Send each measurement to a process of its own, with a compiler cache that is empty or not."""

import argparse
import hashlib
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from bench.worker import Figures

NEED_DATA = ("pima", "sonar", "pines", "airfoil")
POSTERIORS = ("kidscore_interaction", "hmm_example", "radon", "irt_2pl")

Task = tuple[str, Figures]
"""A function's name, as `worker.task_named` takes it, and its settings."""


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
    cores: int
    compiled: bool
    cold: Figures | None = None
    warm: Figures | None = None

    def each(self, name: str) -> list[float]:
        return [run[name] for run in self.runs]

    def median(self, name: str) -> float:
        return statistics.median(self.each(name))


Named = dict[str, Measurement]


@dataclass(frozen=True)
class Bench:
    """The command line's options, and a folder that lasts as long as the benchmark."""

    options: argparse.Namespace
    scratch: Path

    def problems(self, offered: Iterable[str]) -> list[str]:
        """Those of a section's problems that were asked for and have their data."""
        asked = self.options.problems
        missing = [problem for problem in NEED_DATA if not has_csv(self.options.data, problem)]
        missing += () if self.options.posteriors else POSTERIORS
        return [p for p in offered if (not asked or p in asked) and p not in missing]

    def shrunk(self, size: int) -> int:
        return max(2, size // self.options.shrink)

    def compiling(self) -> Figures:
        """torchtemper's default, unless --eager forbids it."""
        return {"compile": False if self.options.eager else "auto"}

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
        plan = self._plan(runs, patience) | {"seed": seed, "warm_up": warm_up}

        def made() -> Named:
            return {"only": self._send(task, settings, self._cache(cache), plan)}

        return self._kept((task, settings), plan, made)["only"]

    def compare(self, tasks: dict[str, Task], cache: str, apart: bool = True) -> Named:
        """The tasks' runs, taken in turn. Their compiled code is left in the cache `cache`.

        With `apart`, a task's first runs and its memory are from processes of its own.
        """
        folder, plan = self._cache(cache), self._plan(runs=11, patience=12)

        def alone(task: Task) -> Measurement:
            found = self._send(*task, folder, {"runs": 0})
            if self.options.cache:
                return replace(found, warm=found.first)
            if not found.compiled:
                return found
            return replace(
                found, cold=found.first, warm=self._send(*task, folder, {"runs": 0}).first
            )

        def made() -> Named:
            found = {name: alone(task) for name, task in tasks.items() if apart}
            both = self._send("in_turn.each", {"tasks": tasks}, folder, plan)
            return {n: replace(found.get(n, both), runs=[r[n] for r in both.runs]) for n in tasks}

        return self._kept(next(iter(tasks.values())), [tasks, plan], made)

    def first_answers(self, task: str, settings: Figures, runs: int) -> Measurement:
        """Each run in a new process with an empty cache, whatever --cache says.

        If anything was compiled, `warm` is the last run again with its cache.
        """
        runs = self.options.runs or runs

        def one(seed: int, folder: Path) -> Measurement:
            return self._send(task, settings, folder, {"runs": 1, "seed": seed, "warm_up": False})

        def made() -> Named:
            folders = [Path(tempfile.mkdtemp(dir=self.scratch)) for _ in range(runs)]
            *others, last = [one(seed, folder) for seed, folder in enumerate(folders)]
            warm = one(runs - 1, folders[-1]).runs[0] if last.compiled else None
            return {"only": replace(last, runs=[o.runs[0] for o in [*others, last]], warm=warm)}

        return self._kept((task, settings), ["first", runs], made)["only"]

    def empty_and_filled(self, task: str, settings: Figures, runs: int) -> Named:
        """Each run in a new process with an "empty" cache, then in one with what it "filled"."""
        runs, caches = self.options.runs or runs, ["empty", "filled"]

        def one(seed: int) -> Named:
            folder = Path(tempfile.mkdtemp(dir=self.scratch))
            plan = {"runs": 1, "seed": seed, "warm_up": False}
            return {cache: self._send(task, settings, folder, plan) for cache in caches}

        def made() -> Named:
            seeds = [one(seed) for seed in range(runs)]
            return {c: replace(seeds[-1][c], runs=[s[c].runs[0] for s in seeds]) for c in caches}

        return self._kept((task, settings), [*caches, runs], made)

    def _plan(self, runs: int, patience: float) -> Figures:
        if self.options.runs:
            runs, patience = self.options.runs, math.inf
        return {"runs": runs, "patience": patience}

    def _cache(self, name: str) -> Path:
        return self.options.cache or self.scratch / name

    def _kept(self, task: Task, plan: object, measure: Callable[[], Named]) -> Named:
        """`measure()`, unless --results holds what it gave for the same task, plan and device."""
        if self.options.results is None:
            return measure()
        order = json.dumps(_without_folders([task, plan, self.options.device]), sort_keys=True)
        name = [task[0], task[1].get("problem"), hashlib.sha256(order.encode()).hexdigest()[:8]]
        file = self.options.results / f"{'-'.join(filter(None, name))}.json"
        if not file.exists():
            found = {name: asdict(one) for name, one in measure().items()}
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps({"order": json.loads(order), "found": found}))
        return {n: Measurement(**one) for n, one in json.loads(file.read_text())["found"].items()}

    def _send(self, task: str, settings: Figures, cache: Path, plan: Figures) -> Measurement:
        print(task, settings.get("problem", ""), file=sys.stderr, flush=True)
        cache.mkdir(parents=True, exist_ok=True)
        order = {"task": task, "settings": settings, "patience": 0, "seed": 0, "warm_up": True}
        order |= plan | {"device": self.options.device, "cores": self.options.cores}
        before = _compiled_files(cache)
        figures = spawn(order, cache.resolve(), self.scratch / "figures.json")
        return Measurement(**figures, compiled=bool(_compiled_files(cache) - before))


def has_csv(folder: str | None, problem: str) -> bool:
    return folder is not None and any(Path(folder).glob(f"{problem}*.csv"))


def _without_folders(value: object) -> object:
    """Settings as they name a measurement, which is the same wherever its data lie."""
    if isinstance(value, dict):
        return {name: _without_folders(part) for name, part in value.items() if name != "data"}
    return [_without_folders(part) for part in value] if isinstance(value, list | tuple) else value


def _compiled_files(cache: Path) -> set[Path]:
    kinds = ("torchinductor*", "torchtemper", "jax")
    return {file for kind in kinds for file in cache.glob(f"{kind}/**/*") if file.is_file()}


def spawn(order: Figures, cache: Path, reply: Path) -> Figures:
    """Have a new process perform `order`. Inductor keeps all its caches under TMPDIR."""
    paths = [str(Path(__file__).parent.parent), os.environ.get("PYTHONPATH", "")]
    moved = ("TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in moved} | {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "TMPDIR": str(cache),
        "TORCHTEMPER_CACHE_DIR": str(cache / "torchtemper"),
        "JAX_COMPILATION_CACHE_DIR": str(cache / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "NUMBA_CACHE_DIR": str(cache / "numba"),
        # nutpie's gradient never runs PyTensor's C++, so building any would only delay it.
        "PYTENSOR_FLAGS": f"base_compiledir={cache / 'pytensor'},cxx=",
    }
    if order["cores"]:
        environment["OMP_NUM_THREADS"] = str(order["cores"])
    command = [sys.executable, "-m", "bench.worker", json.dumps(order), str(reply)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{order['task']} failed with {order['settings']}:\n{done.stderr}")
    return json.loads(reply.read_text())
