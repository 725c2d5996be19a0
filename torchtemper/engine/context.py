"""A bound path and kernel with the random stream, the replay log and the ranks of the moment."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import torch
from torch import Generator, Tensor

from torchtemper.distributed import Ranks
from torchtemper.engine.fingerprint import path_values
from torchtemper.engine.replay import ReplayLog, Step
from torchtemper.kernels.base import Kernel, Move, Tuning
from torchtemper.kernels.table import take_tunings
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.utils import memory
from torchtemper.utils.randomness import generator_states, restore_generators, seeded

S = TypeVar("S")
T = TypeVar("T")

Row = dict[str, Tensor | float]
Listener = Callable[[str, float, Row], None]
"""Takes the name of a stage, the share of it that is done, and figures for a logger."""


@dataclass(frozen=True)
class RunContext:
    """All that a walk needs besides its particles.

    With several `ranks`, each holds all the particles and draws the same numbers from `generator`,
    so they take the same decisions. Only the moves and the evaluations are split among them.

    Attributes:
        replay_log: Keeps the loops for a checkpoint. It tells their paths apart at the `probes`.
        label: A name for the stage in hand, in place of the walk's own.
    """

    path: Path
    kernel: Kernel
    generator: Generator
    listener: Listener | None = None
    replay_log: ReplayLog | None = None
    probes: Tensor | None = None
    ranks: Ranks = field(default_factory=Ranks)
    label: str | None = None

    def move(
        self, particles: Particles, tuning: Tuning, times: int = 1, levels: Tensor | None = None
    ) -> Move:
        """`times` steps of the kernel. The acceptance is their mean.

        Particles that stand at different `levels` take their rows of a stacked `tuning`.
        """

        def of_rows(context: RunContext, rows: slice | None) -> Move:
            own = particles if rows is None else particles[rows]
            if levels is None:
                return context._steps(own, tuning, times)
            return context._steps(own, take_tunings(tuning, levels[rows or ...]), times)

        return self.spread(particles, of_rows)

    def spread(self, particles: Particles, work: Callable[[Self, slice | None], T]) -> T:
        """`work` on each rank's rows, joined; or on all of them (None), if they are not split."""
        if not self.ranks.share(len(particles)):
            with self.ranks.apart():
                return work(self, None)
        made, counts = self.apart(lambda context: work(context, self.ranks.rows(len(particles))))
        made, counts = self.ranks.join("move", (made, counts), particles.z, particles.beta)
        self.count(counts)
        return made

    def apart(self, work: Callable[[Self], T]) -> tuple[T, Tensor]:
        """`work` on this rank's own random stream, and a row for `count` with what it counted."""
        device, stats = self.generator.device, self.path.stats
        stream = int(torch.randint(2**62, (), generator=self.generator, device=device))
        faults, evaluations = stats.faults, stats.evaluations
        with self.ranks.apart(), seeded(stream, self.ranks.rank, device) as generator:
            made = work(replace(self, generator=generator))
        counts = torch.cat(
            [stats.faults - faults, faults.new_full((1,), stats.evaluations - evaluations)]
        )
        stats.faults, stats.evaluations = faults, evaluations
        return made, counts[None]

    def count(self, counts: Tensor) -> None:
        """Add to the counts the rows that all the ranks got from `apart`."""
        stats, (*faults, evaluations) = self.path.stats, counts.sum(0).tolist()
        stats.evaluations += evaluations
        if any(faults):
            examples = self.ranks.concatenate("faults", stats.examples[None])
            finders, kinds = counts[:, :2].argmax(0), torch.arange(2, device=counts.device)
            stats.faults, stats.examples = (
                stats.faults + counts[:, :2].sum(0),
                examples[finders, kinds],
            )

    def report(self, stage: str, share: float, row: Row | None = None) -> None:
        """Tell the progress bar and the user's callback."""
        if self.listener is not None:
            row = {**(row or {}), "evaluations": self.path.stats.evaluations}
            self.listener(self.label or stage, share, row)

    def loop(self, name: str, first: Callable[[], S], step: Step[S], given: Any = None) -> S:
        """The last state of a loop that a checkpoint can resume at any step.

        States are tensors, records and plain data. `given` holds, as plain data, whatever besides
        the path they rest on. The rules are in `engine/replay.py`.
        """
        if self.replay_log is None or self.probes is None:
            state = first()
            for count in itertools.count():
                if (following := step(state, count)) is None:
                    return state
                state = following
        assert self.replay_log is not None
        name = f"{self.label}: {name}" if self.label else name
        return self.replay_log.loop(name, self.marks(given), self, first, step)

    def marks(self, given: Any) -> list[Any]:
        """What a saved stage must agree with, to stand for one that begins now."""
        assert self.probes is not None
        return [given, self.path.stats.evaluations, path_values(self.path, self.probes)]

    def once(self, name: str, work: Callable[[], S], given: Any = None) -> S:
        """Costly work that a resumed run need not repeat. It may have loops inside it."""
        return self.loop(name, work, lambda state, count: None, given)

    def skipped(self, name: str) -> bool:
        """The checkpoint in hand went on without the stage `name`, as an earlier release's did."""
        upcoming = self.replay_log.upcoming if self.replay_log else None
        return upcoming is not None and not upcoming.endswith(name)

    def remember(self) -> dict[str, Any]:
        return {"tally": replace(self.path.stats), "generators": generator_states(self.generator)}

    def recall(self, memory: dict[str, Any]) -> None:
        vars(self.path.stats).update(vars(memory["tally"]))
        restore_generators(self.generator, memory["generators"])

    def reserve(self, moving: int, kept: int = 0) -> None:
        """Refuse to move and keep so many points, if even the least that they take will not fit."""
        target, scalars = self.path.target, 32
        point = target.dim * target.space.like.element_size()
        # A particle may carry three gradients. A move holds it, a proposal and the outcome.
        particle = point * (4 if self.kernel.needs_gradient else 1) + scalars
        needed = moving * particle * (1 + 2 / self.ranks.size) + kept * (2 * point + scalars)
        counts = {"particles": moving, "kept draws": kept}
        points = " and ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        remedy = "Ask for fewer, or sample fewer parameters."
        memory.require(needed, target.device, f"{points} of {target.dim:,} coordinates. {remedy}")

    def _steps(self, particles: Particles, tuning: Tuning, times: int) -> Move:
        move = self.kernel.step(self.path, particles, tuning, self.generator)
        if times == 1:
            return move
        total = move.acceptance
        for _ in range(times - 1):
            move = self.kernel.step(self.path, move.particles, tuning, self.generator)
            total = total + move.acceptance
        return replace(move, acceptance=total / times)
