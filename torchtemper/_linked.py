"""Public names of the linked and bridged methods, tempered transitions and dragging."""

from torchtemper.samplers.bridged import bridged
from torchtemper.samplers.dragging import Dragging
from torchtemper.samplers.lis import LIS
from torchtemper.samplers.rare_event import rare_event
from torchtemper.samplers.tempered_transitions import TemperedTransitions
from torchtemper.stats.bridge import bridge_ratio, importance_ratio, product_ratio
from torchtemper.stats.linked import linked_ratio
from torchtemper.targets.fast_slow import FastSlowDensity

__all__ = [
    "LIS",
    "Dragging",
    "FastSlowDensity",
    "TemperedTransitions",
    "bridge_ratio",
    "bridged",
    "importance_ratio",
    "linked_ratio",
    "product_ratio",
    "rare_event",
]
