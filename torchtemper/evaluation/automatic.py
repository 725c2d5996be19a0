"""Decide what `compile="auto"` compiles."""

from dataclasses import dataclass

from torch import nn

from torchtemper.evaluation.evaluator import Compile
from torchtemper.nn.module import ModulePosterior
from torchtemper.targets.base import Target
from torchtemper.utils.budgets import parallel_width

_WORTH_COMPILING = 10**7  # elements in one batch; below this a run ends before compiling would
_WORTH_COMPILING_FOR_LONG = 20_000  # elements a point, from which a long run of any batch repays it
# Elements that eager mode computes in about twice the time that Inductor takes to start.
_SLOW_START = 6 * 10**10
_SOME_SECONDS = 5 * 10**9  # likewise, for the several pieces of a kernel in SIMD code


@dataclass(frozen=True)
class Automatic:
    """What `compile="auto"` means for a target whose points each compute `work` elements."""

    target: Target
    work: int
    long_run: bool

    def repays(self, n: int) -> bool:
        """Whether to compile a batch of `n`. A target may stop being compilable during a run."""
        work = self.work / parallel_width(self.target.device)  # a GPU is no faster at compiling
        for_long = self.long_run and work >= _WORTH_COMPILING_FOR_LONG
        return (for_long or work * n >= _WORTH_COMPILING) and self.target.compilable

    def affords_slow_start(self, spent: int) -> bool:
        """Whether a run of so many evaluations, made or planned, may start a slow back end.

        A budget says little of how long a run will last. One that waits until its work dwarfs the
        start loses little even if it ends at once, and a long one soon makes up for the wait.
        """
        return spent * self.work >= _SLOW_START * parallel_width(self.target.device)

    def has_lasted(self, spent: int) -> bool:
        """Whether so many evaluations take some seconds, as compiling a kernel's pieces does.

        Until then only the terms are compiled, which is quick and brings most of the gain.
        """
        return spent * self.work >= _SOME_SECONDS


def rule_for(compile: Compile, target: Target, work: int, long_run: bool) -> bool | Automatic:
    """The setting, with `"auto"` made into a rule.

    Convolutions run no faster compiled, and a recurrent layer is unrolled over its sequence.
    """
    if compile != "auto":
        return bool(compile)
    sampled = target.head if isinstance(target, ModulePosterior) else target
    slow = nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.RNNBase | nn.RNNCellBase
    if any(isinstance(part, slow) for part in sampled.modules()):
        return False
    return Automatic(target, work, long_run)
