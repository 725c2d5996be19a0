"""IVON (Shen and others 2024), which learns a mean and a variance for each weight."""

from collections.abc import Iterator

from ivon import IVON
from torch import nn

from loops.members import Mixture, Outputs, cosine, draw_of
from loops.tasks import Task, Transformer, loss

FIRST_HESSIAN = 0.1
FORGETTING = 2
"""Over a run, the first guess of the Hessian fades by e to this power.

At IVON's default of 0.99999 for `beta2`, runs as short as these would end with that guess.
"""


def fit(task: Task, members: int, **settings: float) -> Outputs:
    shares = task.steps // members, task.draws // members
    return Mixture([draw for _ in range(members) for draw in _draws(task, *shares, **settings)])


def _draws(
    task: Task, steps: int, draws: int, ess_per_row: float, **settings: float
) -> Iterator[nn.Module]:
    network = task.network()
    if isinstance(network, Transformer):  # which is unstable unless clipped, here at Adam's step
        settings["clip_radius"] = task.lr / (settings["lr"] * FIRST_HESSIAN)
    ess, beta2 = ess_per_row * task.n_rows, 1 - FORGETTING / steps
    optimizer = IVON(
        network.parameters(), ess=ess, hess_init=FIRST_HESSIAN, beta2=beta2, **settings
    )
    schedule = cosine(optimizer, steps)
    for x, y in task.batches(steps):
        with optimizer.sampled_params(train=True):
            optimizer.zero_grad()
            loss(network(x), y).backward()
        optimizer.step()
        schedule.step()
    for _ in range(draws):
        with optimizer.sampled_params():
            draw = draw_of(network, task)
        yield draw
