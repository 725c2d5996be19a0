"""A run's file: when it is written, and whose it is."""

import functools
import os
import time
import warnings
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchtemper.engine.fingerprint import path_values, target_values
from torchtemper.paths.base import Path
from torchtemper.serialization import storage
from torchtemper.serialization.descriptions import alike, describe, difference
from torchtemper.serialization.records import FORMAT_VERSION, pack
from torchtemper.serialization.storage import FilePath
from torchtemper.targets.base import Target
from torchtemper.targets.inspection import probe_points
from torchtemper.utils import checks
from torchtemper.utils.traversal import Field, leaves_by_place

_KIND = "checkpoint"
_LEAST_SECONDS = 10.0
_WORK_PER_WRITING = 50
_VISITED = 8
_MOST_ROWS_READ = 10**5  # for a `state_dict`, which must stay quick; more are only counted
# By dtype: what other threads or processors may change, and what another kind of device may.
_ROUNDING = {torch.float32: (1e-5, 2e-3), torch.float64: (1e-10, 1e-7)}


@dataclass(frozen=True)
class Checkpoint:
    """A file that a run keeps up to date and resumes from, with how often to write it.

    Pass it as `checkpoint=`, where a bare path stands for `Checkpoint(path)`. The file is also
    written at the end, on Ctrl-C and on an exception. One that belongs to another target, seed or
    setting is refused, and left untouched.

    Args:
        path: The file. Its folder must exist.
        every: The least seconds between two writes; 0 writes after every level. By default 10, or
            more where writing would take over 2% of the time.
    """

    path: FilePath
    _: KW_ONLY
    every: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path or a Checkpoint, not {self.path!r}.")
        if self.every not in (None, 0):
            checks.positive("every", self.every)


class TargetIdentity:
    """What makes a target this target: its shapes, its data, and its densities at some points."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._facts = {**layout_of(target), "data rows": getattr(target, "n_rows", 0)}

    def at(self, state: Any) -> dict[str, Any]:
        """As tensors and plain data, with the densities at points that `state` has reached."""
        saved: dict[str, Any] = {"facts": self._facts}
        if self._facts["data rows"] <= _MOST_ROWS_READ:
            with suppress(Exception):  # a run can be saved after its pool or its files have closed
                saved |= {"data digest": self._digest, "probes": self._marks(self._prior_draws())}
                saved |= self._visited(state)
        return saved

    def difference(self, saved: dict[str, Any]) -> str | None:
        """What a `saved` identity has in place of this one's, in words."""
        if list(saved["facts"]["parameters"]) != list(self._facts["parameters"]):
            return f"other parameters, {list(saved['facts']['parameters'])}"
        if words := difference(saved["facts"], self._facts, 1e-5):
            return words
        if (digest := saved.get("data digest")) and digest != self._digest:  # not all have one
            return "other data: at least one row has been edited, or the rows are in another order"
        for marks in (saved[place] for place in ("probes", "visited") if place in saved):
            for name, values in target_values(self._target, marks["z"]).items():
                if not alike(marks["values"][name], values, self._rounding(marks)):
                    return f"another target: its {name} gave other values at the same points"
        return None

    @functools.cached_property
    def _digest(self) -> str | None:
        return self._target.data_digest()

    def _prior_draws(self) -> Tensor:
        space = self._target.space
        return (space.few_examples(2) if space.is_large else probe_points(space)[1]).cpu()

    def _visited(self, state: Any) -> dict[str, Any]:
        """Two targets may differ only where their mass is."""
        found = [z for place, z in leaves_by_place(state).items() if place[-1:] == (Field("z"),)]
        if found:
            z = found[-1][:: max(1, len(found[-1]) // _VISITED)][:_VISITED].cpu()
            with suppress(torch.linalg.LinAlgError):
                return {"visited": self._marks(z)}
        return {}

    def _marks(self, z: Tensor) -> dict[str, Any]:
        values = target_values(self._target, z)
        return {"z": z, "values": values, "device": self._target.device.type}

    def _rounding(self, marks: dict[str, Any]) -> float:
        return _ROUNDING[self._target.dtype][marks["device"] != self._target.device.type]


class Identity(TargetIdentity):
    """What makes a run this run: its target, its settings and its path.

    Attributes:
        probes: Draws from the prior.
    """

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        super().__init__(path.target)
        self._path, self.probes = path, self._prior_draws()
        self._facts |= describe(settings)
        self._saved: dict[str, Any] = {}

    def saved(self) -> dict[str, Any]:
        """As tensors and plain data."""
        self._saved = self._saved or {
            "facts": self._facts,
            "data digest": self._digest,
            "probes": self._marks(self.probes),
            "path": sum(path_values(self._path, self.probes)),
        }
        return self._saved

    def visit(self, state: Any) -> None:
        """Add points that the run has reached."""
        self.saved().update(self._visited(state))

    def adopt(self, saved: dict[str, Any]) -> str | None:
        """Take on a `saved` identity, or else say what differs."""
        if words := self.difference(saved):
            return words
        self.probes, tolerance = saved["probes"]["z"], 10 * self._rounding(saved["probes"])
        if difference(saved["path"], sum(path_values(self._path, self.probes)), tolerance):
            return "another path"
        self._saved = {**saved, "data digest": self._digest}
        return None


class CheckpointFile:
    """Reads a `Checkpoint`, and writes it no more often than it asks."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.path, self._every = os.path.abspath(checkpoint.path), checkpoint.every
        self._last, self._took, self._warned = time.monotonic(), 0.0, False
        self._written: tuple[int, ...] | None = None

    def read(self) -> dict[str, Any] | None:
        """What the file holds, or None if there is none yet."""
        if not os.path.isfile(self.path):
            return None
        return storage.read(self.path, _KIND, FORMAT_VERSION)[1]

    def claim(self) -> None:
        """Refuse a path that cannot be written."""
        storage.claim(self.path, _KIND)

    @property
    def due(self) -> bool:
        default = max(_LEAST_SECONDS, _WORK_PER_WRITING * self._took)
        return time.monotonic() - self._last >= (default if self._every is None else self._every)

    def write(self, content: dict[str, Any]) -> bool:
        """Whether it was written. A full disk is no reason to give up the run in memory."""
        began = time.monotonic()
        try:
            self._refuse_anothers(content)
            storage.write(self.path, _KIND, FORMAT_VERSION, pack(content, "cpu"))
            self._written = self._stamp()
        except OSError as error:
            if not self._warned:
                sentence = (
                    f"The checkpoint could not be written to {self.path}: "
                    f"{error.__cause__ or error}. The last good one stays, and the run goes on and "
                    "will try again."
                )
                warnings.warn(sentence, checks.TemperWarning, stacklevel=2)
            self._warned = True
        else:
            self._warned = False
        self._last = time.monotonic()
        self._took = self._last - began
        return not self._warned

    def _refuse_anothers(self, content: dict[str, Any]) -> None:
        """Jobs that start together with one path all find it free. The first to write keeps it."""
        if self._stamp() == self._written:
            return
        try:
            theirs = self.read()
        except ValueError:
            raise OSError("Another file has taken its place") from None
        if theirs is None:
            return
        ours = {key: content["identity"][key] for key in ("facts", "data digest", "probes", "path")}
        if theirs["stream"] != content["stream"] or difference(theirs["identity"], ours, 1e-5):
            raise OSError("Another run is using that file")

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns


def layout_of(target: Target) -> dict[str, Any]:
    """The dtype and shapes that a saved run must share with a target."""
    shapes = {site.name: list(site.shape) for site in target.space.sites}
    return {"dtype": str(target.dtype), "parameters": shapes}
