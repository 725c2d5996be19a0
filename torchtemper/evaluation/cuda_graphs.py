"""Replay a whole step as one CUDA graph, of whatever kernels the back ends have made for it."""

import functools
import logging
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Generator, Tensor

from torchtemper.compilation.capture import Recorder, Replay
from torchtemper.evaluation.stats import EvaluationStats
from torchtemper.utils.flattening import flatten, rebuild
from torchtemper.utils.heartbeat import muted, pulse

Step = Callable[..., Any]
"""`step(*arguments, generator)`. No other tensor that it reads may change from call to call."""

_PLAIN_CALLS = 2  # before a capture: the first compiles, and a rare step would not repay it
_MOST_BYTES = 2**30  # of inputs and outputs in all graphs; beyond it, launches matter little
_log = logging.getLogger("torchtemper")


class CudaGraphs:
    """The captured steps of one bound path.

    A replay draws the same random numbers as a plain call, so it may take over at any time.

    Attributes:
        capturing: A step is being captured, so its parts must run plainly.
        steps: By name and outline. None marks one that cannot be captured.
    """

    def __init__(self, device: torch.device) -> None:
        self.capturing = False
        self.steps: dict[Hashable, _Captured | None] = {}
        self._device, self._calls, self._room = device, Counter[Hashable](), _MOST_BYTES

    @functools.cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self._device)

    def __call__(
        self,
        stats: EvaluationStats,
        name: Hashable,
        step: Step,
        arguments: tuple[Any, ...],
        generator: Generator,
    ) -> tuple[Any] | None:
        """What the step returns, in a tuple, or None if the caller is to run it."""
        inputs: list[Tensor] = []
        outline = flatten(arguments, inputs)
        if (key := (name, outline)) not in self.steps:
            self._calls[key] += 1
            if self._calls[key] <= _PLAIN_CALLS:
                return None
            self.steps[key] = self._capture(stats, step, outline, inputs)
        if (captured := self.steps[key]) is None:
            return None
        pulse()
        return (captured(stats, inputs, generator),)

    def _capture(
        self, stats: EvaluationStats, step: Step, outline: Hashable, inputs: list[Tensor]
    ) -> "_Captured | None":
        if 2 * sum(tensor.numel() * tensor.element_size() for tensor in inputs) > self._room:
            return None
        self.capturing = True
        try:
            with muted("compiling"):
                captured = _Captured(self._recorder, stats, step, outline, inputs)
        except RuntimeError as error:  # the plain call that follows raises any of the model's own
            _log.info("A step is not captured as a CUDA graph: %s", error)
            return None
        finally:
            self.capturing = False
        self._room -= captured.replay.nbytes
        return captured


class _Captured:
    """The counts of faults pass through the graph as two more inputs and outputs."""

    def __init__(
        self,
        recorder: Recorder,
        stats: EvaluationStats,
        step: Step,
        outline: Hashable,
        inputs: list[Tensor],
    ) -> None:
        def flat(generator: Generator | None, *tensors: Tensor) -> list[Tensor]:
            before, outputs = vars(stats).copy(), list[Tensor]()
            try:
                stats.faults, stats.examples = tensors[-2:]
                self.returned = flatten(step(*rebuild(outline, iter(tensors)), generator), outputs)
                self.evaluations = stats.evaluations - before["evaluations"]
                return [*outputs, stats.faults, stats.examples]
            finally:
                vars(stats).update(before)

        self.replay: Replay = recorder.capture(flat, [*inputs, stats.faults, stats.examples])

    def __call__(self, stats: EvaluationStats, inputs: list[Tensor], generator: Generator) -> Any:
        made = self.replay(generator, *inputs, stats.faults, stats.examples)
        *outputs, stats.faults, stats.examples = made
        stats.evaluations += self.evaluations
        return rebuild(self.returned, iter(outputs))
