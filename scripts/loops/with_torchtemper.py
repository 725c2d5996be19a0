"""`tt.optim.Langevin` at its defaults, with the rate of the ensemble."""

import torchtemper as tt
from loops.members import Outputs
from loops.tasks import Task, loss


def fit(task: Task) -> Outputs:
    network = task.network()
    optimizer = tt.optim.Langevin(
        network.parameters(), task.lr, n_rows=task.n_rows, steps=task.steps
    )
    posterior = tt.optim.SampledModel(network, optimizer)
    for x, y in task.batches(task.steps):
        optimizer.zero_grad()
        loss(network(x), y).backward()
        optimizer.step()
    return posterior
