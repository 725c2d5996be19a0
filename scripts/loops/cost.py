"""The time and memory of a step of `tt.optim.Langevin`, beside AdamW's."""

import statistics
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from bench.worker import peak
from torch import Tensor, nn

import torchtemper as tt
from loops.tasks import loss

RATE, N_ROWS, CLASSES = 1e-4, 50_000, 10

Problem = Callable[[], tuple[nn.Module, Tensor]]
"""Builds a network that returns logits, and a batch of its inputs."""

HEADER = ["Optimizer", "Step, ms", "Ratio", "Optimizer alone, ms", "Ratio", "Extra copies"]


def perceptron(width: int) -> tuple[nn.Module, Tensor]:
    """With a width of 3,350 it has 25 million weights."""
    hidden = [nn.Linear(784, width), nn.Linear(width, width), nn.Linear(width, width)]
    layers = [part for layer in hidden for part in (layer, nn.ReLU())]
    return nn.Sequential(*layers, nn.Linear(width, CLASSES)), torch.randn(128, 784)


def resnet50() -> tuple[nn.Module, Tensor]:
    from transformers import ResNetConfig, ResNetForImageClassification

    network = ResNetForImageClassification(ResNetConfig(num_labels=CLASSES))
    network.register_forward_hook(lambda module, inputs, output: output.logits)
    return network, torch.randn(8, 3, 64, 64)


def _langevin(weights: Iterable[Tensor], steps: int) -> torch.optim.Optimizer:
    return tt.optim.Langevin(weights, RATE, n_rows=N_ROWS, steps=steps)


OPTIMIZERS: dict[str, Callable[[Iterable[Tensor], int], torch.optim.Optimizer]] = {
    "AdamW": lambda weights, steps: torch.optim.AdamW(weights, RATE),
    "AdamW, fused": lambda weights, steps: torch.optim.AdamW(weights, RATE, fused=True),
    "Langevin": _langevin,
}


class Loop:
    """A network that an optimizer fits to one batch."""

    def __init__(self, problem: Problem, optimizer: str, steps: int) -> None:
        torch.manual_seed(0)
        self.network, self.x = problem()
        self.y = torch.randint(CLASSES, (len(self.x),))
        self.optimizer = OPTIMIZERS[optimizer](self.network.parameters(), steps)

    def step(self) -> tuple[float, float]:
        """The seconds of the whole step, and of the optimizer's part."""
        start = time.perf_counter()
        self.optimizer.zero_grad()
        loss(self.network(self.x), self.y).backward()
        middle = time.perf_counter()
        self.optimizer.step()
        end = time.perf_counter()
        return end - start, end - middle


def rows(problem: Problem, steps: int) -> list[list[object]]:
    """Means over a whole run, less its first step, since not all steps need cost the same."""
    copies = {
        name: _in_fresh_process(partial(_copies, problem, name, steps)) for name in OPTIMIZERS
    }
    loops = {name: Loop(problem, name, steps) for name in OPTIMIZERS}
    rounds = [{name: loop.step() for name, loop in loops.items()} for _ in range(steps)][1:]
    whole, alone = (
        {name: statistics.mean(one[name][part] for one in rounds) for name in loops}
        for part in (0, 1)
    )
    for name, loop in loops.items():
        if not all(weight.isfinite().all() for weight in loop.network.parameters()):
            raise SystemExit(f"{name} left weights that are not finite.")
    return [
        [
            name,
            *(1000 * whole[name], f"{whole[name] / whole['AdamW']:.2f}"),
            *(1000 * alone[name], f"{alone[name] / alone['AdamW']:.2f}"),
            f"{copies[name] - copies['AdamW']:+.2f}",
        ]
        for name in loops
    ]


def _copies(problem: Problem, optimizer: str, steps: int) -> float:
    """The peak memory of this process after a run, over the size of the weights."""
    torch.set_num_threads(1)
    loop = Loop(problem, optimizer, steps)
    for _ in range(steps):
        loop.step()
    return peak(__name__, "cpu") / sum(weight.nbytes for weight in loop.network.parameters())


def _in_fresh_process(function: Callable[[], float]) -> float:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function).result()
