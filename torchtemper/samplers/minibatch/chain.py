"""One chain: an optimizer, and the minibatches that it steps on."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtemper.nn.likelihoods.base import Named
from torchtemper.optim.langevin import Langevin
from torchtemper.samplers.minibatch.loss import Loss
from torchtemper.samplers.minibatch.plan import batch_rows, statistics_batches
from torchtemper.serialization.records import pack
from torchtemper.targets.base import Rows
from torchtemper.utils.checks import TemperWarning
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.randomness import stream_of

_MOST_SHUFFLED = 2**22  # rows. Of more, each batch is drawn on its own, and takes no table


@dataclass(frozen=True, eq=False)
class Recipe:
    """What all the chains and trials of a run share.

    Attributes:
        starts: `[k, dim]` flat coordinates, which the chains take in turn.
        temperature: None for the optimizer's cool default.
    """

    loss: Loss
    starts: Tensor
    temperature: float | None
    stream: int


class Chain:
    """Chain `number` of a recipe. Its random transforms come from the global generator."""

    def __init__(self, recipe: Recipe, number: int, rate: float, steps: int) -> None:
        self._loss, self._target = recipe.loss, recipe.loss.target
        self.stream = stream_of(recipe.stream + number)
        self._tensors = self._loss.prior.tensors(recipe.starts[number % len(recipe.starts)])
        self.optimizer = Langevin(
            self._loss.prior.groups(self._tensors, rate),
            rate,
            n_rows=self._target.n_rows,
            steps=steps,
            temperature=recipe.temperature,
            chains=1,
            seed=self.stream,
        )

    def steps(self, count: int) -> Iterator[Tensor]:
        """Take so many steps, and after each give the mean log likelihood of its batch."""
        for rows in self._batches(self.optimizer.step_count, count):
            pulse()
            with torch.enable_grad():
                loss, fit = self._loss(self._tensors, rows)
                loss.backward()
            with warnings.catch_warnings():  # the run reports its rejected steps at its end
                warnings.simplefilter("ignore", TemperWarning)
                self.optimizer.step()
            self.optimizer.zero_grad()
            yield fit

    def draw(self) -> Named:
        """Where the chain stands, as a batch of one that may share its memory."""
        count = statistics_batches(self._target)
        return self._loss.draw(self._tensors, self._batches(self.optimizer.step_count, count))

    def snapshot(self) -> dict[str, Any]:
        return pack({"tensors": self._tensors, "optimizer": self.optimizer.state_dict()})

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, tensor in self._tensors.items():
            tensor.copy_(snapshot["tensors"][name])
        self.optimizer.load_state_dict(snapshot["optimizer"])

    def _batches(self, first: int, count: int) -> Iterator[Rows]:
        numbers = batch_numbers(self._target.n_rows, batch_rows(self._target), self.stream, first)
        return self._target.minibatches(itertools.islice(numbers, count))


def batch_numbers(rows: int, size: int, stream: int, first: int) -> Iterator[Tensor]:
    """Full batches without end, from number `first` on. Each epoch is shuffled anew."""
    generator, shuffles = torch.Generator("cpu"), rows <= _MOST_SHUFFLED
    each = rows // size if shuffles else 1
    for epoch in itertools.count(first // each):
        generator.manual_seed(stream + epoch)
        if shuffles:
            order = torch.randperm(rows, generator=generator, device="cpu")
        else:
            order = torch.randint(rows, (size,), generator=generator, device="cpu")
        for batch in range(max(0, first - epoch * each), each):
            yield order[batch * size : (batch + 1) * size]
