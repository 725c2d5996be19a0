"""Let plain code with long loops in it be resumed.

The loops run through a `ReplayLog`, which keeps the latest state of each. To resume, the code is
run again from its start: a finished loop returns at once, and the unfinished one goes on. So a loop
must have no effect but its state and its `SideEffects`, and must never change a state in place.

A stage is taken from the log only if its name and what it was given are as they were.
Otherwise it and all after it are done again. Rename a stage when the meaning of its state changes.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import torch

from torchtemper.serialization.descriptions import difference
from torchtemper.serialization.records import record, unpack
from torchtemper.utils.checks import TemperWarning

S = TypeVar("S")

Step = Callable[[S, int], S | None]
"""From a state and the number of steps made, the next state, or None if there is none."""

_TOLERANCE = 1e-4


class SideEffects(Protocol):
    """What a loop changes besides its state, such as the random generators."""

    def remember(self) -> Any: ...

    def recall(self, memory: Any) -> None: ...


@record("stage")
@dataclass(frozen=True, eq=False)
class _Stage:
    """`steps` is None until there is a first state."""

    name: str
    given: Any
    steps: int | None = None
    done: bool = False
    state: Any = None
    memory: Any = None


class ReplayLog:
    """The stages so far, in the order in which they began. Those inside a finished step are gone.

    Args:
        stages: As an earlier process packed them.
        changed: Called whenever there is more to save.
    """

    def __init__(
        self, stages: list[Any], device: torch.device, changed: Callable[[], None]
    ) -> None:
        self.stages, self._device, self._changed = stages, device, changed
        self._next = 0

    @property
    def upcoming(self) -> str | None:
        """The name of the saved stage that the next loop will be matched with, if there is one."""
        return self.stages[self._next]["name"] if self._next < len(self.stages) else None

    def rewrite(self, migrate: Callable[[list[Any]], list[Any]]) -> None:
        """Put what `migrate` makes of them in place of the packed stages that are still to come."""
        self.stages[self._next :] = migrate(self.stages[self._next :])

    def loop(
        self,
        name: str,
        given: Any,
        side_effects: SideEffects,
        first: Callable[[], S],
        step: Step[S],
    ) -> S:
        """The last state of a loop, which starts from the saved one if there is any."""
        place = self._next
        stage = self._saved(place, name, given)
        self._next = place + 1

        def keep(stage: _Stage) -> _Stage:
            self.stages[place:] = [stage := replace(stage, memory=side_effects.remember())]
            self._next = place + 1
            self._changed()
            return stage

        if stage.steps is None:
            stage = keep(replace(stage, state=first(), steps=0))
        else:
            side_effects.recall(stage.memory)
        while not stage.done:
            steps = stage.steps or 0
            if (state := step(stage.state, steps)) is None:
                stage = keep(replace(stage, done=True))
            else:
                stage = keep(replace(stage, state=state, steps=steps + 1))
        return stage.state

    def _saved(self, place: int, name: str, given: Any) -> _Stage:
        if place < len(self.stages):
            saved = self.stages[place]
            if saved["name"] == name and not difference(saved["given"], given, _TOLERANCE):
                try:
                    return unpack(saved, self._device)
                except (KeyError, TypeError):  # a record that has since changed
                    pass
            warnings.warn(
                f"The checkpoint's work from the stage {saved['name']!r} on does not fit this "
                "run, as can happen on another device or release, so it is done again.",
                TemperWarning,
                stacklevel=2,
            )
        self.stages[place:] = [_Stage(name, given)]
        return self.stages[place]
