"""Run a method on a task, unless the results file has that run already."""

import importlib
import json
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from bench.worker import Figures, timed

from loops.members import Mixture
from loops.search import METHODS, SHORTENING, Settings, climb
from loops.tasks import Task, scores

SEARCH_SEED = 0


class NotRun(Exception):
    """The results file lacks a run, and it was not asked for."""


class Results:
    """A file with a line of JSON for each run. A later line replaces an earlier one."""

    def __init__(self, file: Path) -> None:
        self.file = file
        lines = file.read_text().splitlines() if file.exists() else []
        self.runs = {self._key(run["order"]): run for run in map(json.loads, lines)}

    def get(self, order: Figures) -> Figures | None:
        return self.runs.get(self._key(order))

    def add(self, run: Figures) -> None:
        self.runs[self._key(run["order"])] = run
        with self.file.open("a") as file:
            print(json.dumps(run), file=file)

    def forget(self, task: str, method: str) -> None:
        self.runs = {
            key: run
            for key, run in self.runs.items()
            if (run["order"]["task"], run["order"]["method"]) != (task, method)
        }
        self.file.write_text("".join(json.dumps(run) + "\n" for run in self.runs.values()))

    @staticmethod
    def _key(order: Figures) -> str:
        return json.dumps(order, sort_keys=True)


@dataclass(frozen=True)
class Entry:
    """One method on one task. With no way to `load` the task, it only reads the results."""

    results: Results
    task: str
    method: str
    load: Callable[[], Task] | None = None

    def run(self, settings: Settings, seed: int, short: bool = False) -> Figures:
        order = {"task": self.task, "method": self.method, "settings": settings}
        order |= {"seed": seed, "short": short}
        if (run := self.results.get(order)) is None:
            run = {"order": order} | self._perform(settings, seed, short)
            print(json.dumps(run), file=sys.stderr, flush=True)
            self.results.add(run)
        return run

    def search(self) -> tuple[Settings, int, int]:
        """The best settings found, and the numbers of short and of full runs that were tried."""
        tried: dict[bool, set[str]] = {True: set(), False: set()}

        def score(settings: Settings, short: bool) -> float:
            tried[short].add(repr(settings))
            found = self.run(settings, SEARCH_SEED, short)["test"]["log_score"]
            return -math.inf if math.isnan(found) else found

        method = METHODS[self.method]
        best = climb(lambda settings: score(settings, True), method.short, {})
        if method.short:
            best["members"] = replace(self, method="ensemble").search()[0]["members"]
        best = climb(lambda settings: score(settings, False), method.full, best)
        return best, len(tried[True]), len(tried[False])

    def _perform(self, settings: Settings, seed: int, short: bool) -> Figures:
        """Imports and predictions are outside the time."""
        if self.load is None:
            raise NotRun
        task, method = self.load(), METHODS[self.method]
        fit = importlib.import_module(f"loops.{method.module}").fit
        if short:
            task = replace(task, steps=task.steps // SHORTENING, draws=task.draws // SHORTENING)
            settings = settings | {"members": 1}
        given, earlier = self._ensemble(task, seed) if method.post_hoc else ({}, 0.0)
        torch.manual_seed(seed)
        outputs, seconds = timed(lambda: fit(task, **given, **settings))
        if self.method == "ensemble":
            torch.save(outputs.state_dict(), self._weights_file(settings, seed))
        seconds = {"cpu": earlier + seconds["cpu"]}
        return seconds | {name: scores(outputs(x), task.y_test) for name, x in task.tests.items()}

    def _ensemble(self, task: Task, seed: int) -> tuple[dict[str, Mixture], float]:
        """The tuned ensemble of this seed, and the seconds that it took."""
        entry = replace(self, method="ensemble")
        settings = entry.search()[0]
        seconds = entry.run(settings, seed)["cpu"]
        ensemble = Mixture(task.network() for _ in range(int(settings["members"])))
        ensemble.load_state_dict(torch.load(self._weights_file(settings, seed)))
        return {"ensemble": ensemble}, seconds

    def _weights_file(self, settings: Settings, seed: int) -> Path:
        folder = Path(f"{self.results.file}.ensembles")
        folder.mkdir(exist_ok=True)
        return folder / ("-".join(map(str, [self.task, seed, *settings.values()])) + ".pt")
