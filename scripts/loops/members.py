"""What the methods share: mixtures of networks, draws, and the schedule of the rate."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from loops.tasks import Task

Outputs = Callable[[Tensor], Tensor]
"""What a method returns: from inputs to the logits of equally weighted draws."""

WARM_UP = 100
STATISTICS_BATCHES = 8


class Mixture(nn.ModuleList):
    """Networks, as `Outputs`."""

    @torch.no_grad()
    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([torch.cat([*map(net.eval(), x.split(256))]) for net in self])


def draw_of(network: nn.Module, task: Task) -> nn.Module:
    """A copy, whose batch-norm statistics are computed afresh for its weights."""
    draw = copy.deepcopy(network)
    update_bn(task.batches(STATISTICS_BATCHES), draw)
    return draw


def warm_up(step: int) -> float:
    return min(1.0, (step + 1) / WARM_UP)


def cosine(optimizer: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.LambdaLR:
    return torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: warm_up(step) * (1 + math.cos(math.pi * step / steps)) / 2
    )
