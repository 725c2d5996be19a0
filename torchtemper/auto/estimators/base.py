"""What an estimator is, and what it gives."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import Proposal
from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Tuning
from torchtemper.search.spikes import Spike

KEPT_ELEMENTS = 2**28
"""Coordinates in the whole result: a gigabyte of float32."""

MARGIN = 1.25
"""On the draws foreseen, as a variance from few weights is more often too low."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """Weighted draws in the coordinates of the findings, and log Z.

    Attributes:
        log_weights: Their mean weight is Z.
        note: A sentence on how it was made.
        groups: Each draw's ancestor or chain, unless all are independent.
        from_proposal: It can have only the mass that the proposal led to.
        funnel_check: The context and tuning by which to look for a funnel, if one could be missed.
        follows_tails: It cannot stall on the way along a ridge or into a neck.
        warnings: From the checks that are the estimator's own.
        spike: One that a draw of outsize weight fell on, which ended the run early.
    """

    z: Tensor
    log_weights: Tensor
    log_z: Tensor
    log_z_se: Tensor
    ess: Tensor
    note: str
    groups: Tensor | None = None
    from_proposal: bool = True
    funnel_check: tuple[RunContext, Tuning | None] | None = None
    follows_tails: bool = False
    details: dict[str, Tensor] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    spike: Spike | None = None


class Estimator(Protocol):
    """Usually a module. The proposal is None where no fit could be made."""

    def applies(self, found: Findings, proposal: Proposal | None) -> bool:
        """Whether it suits the findings. This costs no evaluation."""

    def pilot(self, found: Findings, proposal: Any) -> Any:
        """Frozen settings for `run`, or None if it would be unreliable or cost too much."""

    def run(self, found: Findings, plan: Any) -> Estimate | None:
        """From fresh draws, until the tolerance is met. None if it had to give up."""
