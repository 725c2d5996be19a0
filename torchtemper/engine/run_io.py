"""All that surrounds a run: its progress bar, callback, checkpoint and process group."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import torch
from torch import Generator, Tensor

from torchtemper.distributed import Group, Ranks
from torchtemper.engine.callbacks import Callback, CallbackRaised, Reporter
from torchtemper.engine.checkpoint import Checkpoint, CheckpointFile, Identity
from torchtemper.engine.context import Row, RunContext
from torchtemper.engine.progress import Progress
from torchtemper.engine.replay import ReplayLog
from torchtemper.kernels.base import Kernel
from torchtemper.paths.base import Path
from torchtemper.serialization.records import unpack
from torchtemper.serialization.storage import FilePath
from torchtemper.targets.base import Target
from torchtemper.utils.checks import TemperWarning
from torchtemper.utils.global_state_lock import let_others_run
from torchtemper.utils.heartbeat import Heartbeat, beating
from torchtemper.utils.randomness import stream_of
from torchtemper.utils.traversal import leaves_by_place

CheckpointLike: TypeAlias = FilePath | Checkpoint | None

_SHOWN: tuple[str, ...] = ("beta", "log_z")


class RunIO:
    """Looks after one run. Only rank 0 shows progress, and reads and writes the checkpoint.

    Until the run has a state to `keep`, the checkpoint holds the replay log of its stages.
    """

    def __init__(
        self,
        name: str,
        target: Target,
        progress: bool,
        group: Group = None,
        callback: Callback = None,
    ) -> None:
        self.ranks, self._target = Ranks(group, target.device), target
        self._heartbeat = Heartbeat()
        self._bar = Progress(name, progress and self.ranks.rank == 0, self._heartbeat)
        self._callback = callback
        self._reporter: Reporter | None = None
        self._path: Path | None = None
        self._file: CheckpointFile | None = None
        self._replay_log: ReplayLog | None = None
        self._whole: Callable[[], Any] | None = None
        self._resumed_facts: dict[str, Any] | None = None
        self._sharded = self._unsaved = self._finished = self._watching = False

    def open(
        self, path: Path, settings: dict[str, Any], seed: int | None, checkpoint: CheckpointLike
    ) -> tuple[int, Any]:
        """The run's random stream, and the state that its checkpoint keeps, if any."""
        self._stream = stream_of(seed)
        if checkpoint is not None:
            given = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
            self._file = CheckpointFile(given)
        if self._file is None and self.ranks.size == 1:
            return self._stream, None
        settings = {"sampler": self._bar.name, "seed": seed, **settings}
        self._identity = Identity(path, settings)
        self._identity.saved()  # now, since the likelihood cannot be asked once it has failed
        self._agree()
        return self._resume(self._file) if self._file else (self._stream, None)

    def predates(self, setting: str) -> bool:
        """Whether the run resumes one that a release without this setting began."""
        return self._resumed_facts is not None and setting not in self._resumed_facts

    def context(
        self, path: Path, kernel: Kernel, generator: Generator, kind: type[RunContext] = RunContext
    ) -> RunContext:
        """A context that reports here, and whose loops are logged until there is a state."""
        self._path = path
        probes = None if self._replay_log is None else self._identity.probes
        return kind(path, kernel, generator, self.report, self._replay_log, probes, self.ranks)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Work that, if it fails on any rank, leaves a checkpoint and ends on all."""
        if self._watching:
            yield
            return
        self._watching = True
        try:
            with self._bar.showing(), self.ranks.together(self._rescue), self._beating():
                yield
        except BaseException:
            self._bar.close()
            raise
        finally:
            self._watching, self._path = False, None

    def report(self, stage: str, share: float, row: Row) -> None:
        """Tell the bar and the callback that this `share` of a stage is done."""
        let_others_run()
        shown = {key: row[key] for key in _SHOWN if key in row and self._bar.enabled}
        self._bar.report(stage, share, on_host(shown))
        if self._reporter is not None:
            self._reporter.report(stage, {"progress": min(share, 1.0), **on_host(row)})

    def keep(self, whole: Callable[[], Any], sharded: bool = False, last: bool = False) -> None:
        """The run has a new state, which `whole` gives: by an exchange, if it is `sharded`."""
        if self._file is None:
            return
        if last and self._replay_log is not None and self.ranks.rank == 0:
            self._identity.visit(self._replay_log.stages)
        self._whole, self._sharded, self._replay_log = whole, sharded, None
        self._changed(last)

    @contextmanager
    def _beating(self) -> Iterator[None]:
        """A bad callback is refused here, where the other ranks hear of it."""
        if self._callback is not None and self._reporter is None:
            self._reporter = Reporter(self._callback, self._target.device, self._heartbeat)
            self._heartbeat.listener = self._break_silence
        try:
            with beating(self._heartbeat):
                yield
        except CallbackRaised as carrier:
            assert carrier.__cause__ is not None
            raise carrier.__cause__ from carrier.__cause__.__cause__

    def _break_silence(self) -> None:
        """A callback that asks its sampler for a result would reset the counts in mid-level."""
        assert self._reporter is not None
        path, stats = self._path, self._path and self._path.stats
        self._reporter.break_silence()
        if path and stats:
            path.stats = stats
        self._path = path

    def _agree(self) -> None:
        """Refuse a call that is not rank 0's, and take on that rank's stream."""
        if self.ranks.size == 1:
            return
        own = [self._identity.saved(), self._file is not None, self._stream]
        identity, with_file, self._stream = self.ranks.broadcast("identity", own)
        if self.ranks.rank:
            words = self._identity.adopt(identity)
            if words or with_file != own[1]:
                words = words or f"{'a' if with_file else 'no'} checkpoint"
                raise ValueError(f"All ranks must make the same call, but rank 0 has {words}.")

    def _resume(self, file: CheckpointFile) -> tuple[int, Any]:
        saved = None
        if self.ranks.rank == 0:
            saved = file.read()
            if saved and (words := self._identity.adopt(saved["identity"])):
                raise ValueError(
                    f"{file.path} is the checkpoint of a run with {words}. It was left untouched: "
                    "give another path, or delete it to start afresh."
                )
            if not (saved and saved["finished"]):
                file.claim()
        saved = self.ranks.broadcast("checkpoint", saved)
        if saved:
            self._stream, self._identity.probes = saved["stream"], saved["identity"]["probes"]["z"]
            self._resumed_facts = saved["identity"]["facts"]
        if saved and self._reporter is not None:
            self._reporter.resume_from(_evaluations_in([saved["state"], saved["stages"]]))
        if saved and saved["state"] is not None:
            return self._stream, unpack(saved["state"], self._target.device)
        self._replay_log = ReplayLog(
            saved["stages"] if saved else [], self._target.device, self._changed
        )
        return self._stream, None

    def _changed(self, last: bool = False) -> None:
        assert self._file is not None
        self._unsaved, self._finished = True, last
        due = last or (self.ranks.rank == 0 and self._file.due)
        if self.ranks.any("due", due) if self._sharded else due:
            self._save(visit=True)

    def _rescue(self, connected: bool) -> None:
        """Save what there is. The likelihood may be what failed, so it is not called."""
        if connected and self.ranks.any("unsharded", not self._sharded):
            connected = False  # the ranks were stopped on either side of a change of state
        if self._unsaved if not self._sharded else connected:
            with suppress(TemperWarning):  # raised as an error, it would hide the cause
                self._save(visit=False)

    def _save(self, visit: bool) -> None:
        assert self._file is not None
        state = self._whole() if self._whole else None
        if self.ranks.rank:
            return
        stages = self._replay_log.stages if self._replay_log else []
        if visit:
            self._identity.visit([stages, state])
        content = {"identity": self._identity.saved(), "stream": self._stream, "stages": stages}
        self._unsaved = not self._file.write(
            {**content, "state": state, "finished": self._finished}
        )


def _evaluations_in(packed: Any) -> int:
    counts = (n for place, n in leaves_by_place(packed).items() if place[-1:] == ("evaluations",))
    return max((count for count in counts if isinstance(count, int)), default=0)


def on_host(row: Row) -> dict[str, float]:
    """The row as floats, by one transfer from each device."""
    names, floats = defaultdict(list), dict[str, Any]()
    for name, value in row.items():
        if isinstance(value, Tensor):
            names[value.device].append(name)
    for batch in names.values():
        values: list[Any] = [row[name] for name in batch]
        floats.update(zip(batch, torch.stack(values).tolist(), strict=True))
    return {name: float(floats.get(name, value)) for name, value in row.items()}
