"""Deep ensembles: networks from different first weights, each trained by AdamW on a cosine."""

import torch
from torch import nn

from loops.members import Mixture, Outputs, cosine
from loops.tasks import Task, loss


def train(task: Task, steps: int, weight_decay: float) -> nn.Module:
    network = task.network()
    optimizer = torch.optim.AdamW(
        network.parameters(), task.lr, weight_decay=weight_decay, fused=True
    )
    schedule = cosine(optimizer, steps)
    for x, y in task.batches(steps):
        optimizer.zero_grad()
        loss(network(x), y).backward()
        optimizer.step()
        schedule.step()
    return network


def fit(task: Task, members: int, weight_decay: float) -> Outputs:
    return Mixture([train(task, task.steps // members, weight_decay) for _ in range(members)])
