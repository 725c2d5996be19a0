"""Read chosen rows of a dataset as its loader would: by its workers, and with its `collate_fn`."""

import random
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, TensorDataset, default_collate, get_worker_info

from torchtemper.utils.global_state_lock import restoring
from torchtemper.utils.randomness import seeded

_HOST = torch.device("cpu")


class Request(NamedTuple):
    """The places in the dataset of a batch's rows, and a seed for any random transform of them.

    Without a seed, the main process leaves PyTorch's generator as the caller has set it.
    """

    rows: list[int]
    seed: int | None = None


class Reader:
    """A loader whose batches the caller picks. Workers start when needed, and stay until `close`.

    A dataset that has workers is never read in this process, where `worker_init_fn` has not run.
    """

    def __init__(self, loader: DataLoader[Any]) -> None:
        self._batches = _Batches(loader.dataset, loader.collate_fn, loader.worker_init_fn)
        self._idle: DataLoader[Any] | None = None
        self._options: dict[str, Any] = {}
        if loader.num_workers and (loader.worker_init_fn or not self._batches.is_table):
            names = "num_workers", "prefetch_factor", "multiprocessing_context", "timeout"
            self._options = {name: getattr(loader, name) for name in names}
            self._options |= {"worker_init_fn": self._batches.start, "persistent_workers": True}
        if loader.pin_memory and torch.accelerator.is_available():
            self._options["pin_memory"] = True

    def stream(self, requests: Iterable[Request]) -> Iterator[Any]:
        """A collated batch for each request in turn. Workers read ahead."""
        if not self._options:
            yield from map(self._batches.__getitem__, requests)
            return
        loader: Any = self._new_loader() if self._idle is None else self._idle
        self._idle, loader.sampler.requests = None, requests  # two streams cannot share a loader
        yield from loader
        self._idle = loader

    def close(self) -> None:
        """Let the workers end."""
        self._idle = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": None}

    def _new_loader(self) -> DataLoader[Any]:
        return DataLoader(
            self._batches,
            batch_size=None,
            sampler=_Requests(),
            collate_fn=_unchanged,
            generator=torch.Generator(_HOST),
            **self._options,
        )


class _Requests:
    requests: Iterable[Request] = ()

    def __iter__(self) -> Iterator[Request]:
        yield from self.requests  # lazily, as a loader may call `iter` twice


@dataclass(eq=False)
class _Batches(Dataset[Any]):
    """Each batch seeds its own transforms, so it does not matter which worker reads it, or when."""

    dataset: Any
    collate: Any
    worker_init_fn: Any

    @property
    def is_table(self) -> bool:
        return type(self.dataset) is TensorDataset and self.collate is default_collate

    def start(self, worker: int) -> None:
        object.__setattr__(get_worker_info(), "dataset", self.dataset)  # the user's code expects it
        if self.worker_init_fn is not None:
            self.worker_init_fn(worker)

    def __getitem__(self, request: Request) -> Any:
        rows, seed = request
        if self.is_table:
            return [column[rows] for column in self.dataset.tensors]
        with ExitStack() as scopes:
            number = rows[0] if seed is None else seed
            if seed is not None or get_worker_info() is not None:
                scopes.enter_context(seeded(number, 0, _HOST))
            scopes.enter_context(restoring(random.getstate, random.setstate))
            scopes.enter_context(restoring(np.random.get_state, np.random.set_state))
            random.seed(number)
            np.random.seed(number % 2**32)
            return self._collated(rows)

    def _collated(self, rows: list[int]) -> Any:
        fetch = getattr(self.dataset, "__getitems__", None)
        examples = fetch(rows) if fetch else [self.dataset[row] for row in rows]
        try:
            return self.collate(examples)
        except RuntimeError as error:
            raise ValueError(
                f"The dataset's rows could not be put in a batch: {error}. If their lengths "
                "differ, pass a DataLoader with a collate_fn that pads them."
            ) from error


def _unchanged(batch: Any) -> Any:
    return batch
