"""Where rows come from: memory, a dataset that is read by row number, or a stream."""

import copy
import functools
import itertools
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    default_collate,
)

from torchtemper.nn.data.batches import Batch, Schema
from torchtemper.nn.data.disk_cache import DiskCache, as_bytes
from torchtemper.nn.data.loading import Reader, Request
from torchtemper.utils import memory
from torchtemper.utils.randomness import seeded, stream_of

SMALL_BYTES = 2**24
"""A dataset of at most this size is read at once, since reading it lazily would save nothing."""

PROBE_ROWS = 7
_BATCH_ROWS = 1024
_TWICE_READ_ROWS = 32  # which show a transform that is applied to one row in ten
_BINS = 1024  # for the hashes of rows: by chance, so many counts share no factor
_HOST = torch.device("cpu")


class Source(ABC):
    """The user's rows, numbered from zero.

    Attributes:
        first: The first few rows.
        batch_size: That of the user's loader, if they gave one.
    """

    first: Batch
    n_rows: int
    batch_size: int | None = None

    @property
    def is_ragged(self) -> bool:
        """It came in batches of different shapes, which cannot be made anew."""
        return False

    @functools.cached_property
    def is_random(self) -> bool:
        """A row differs each time that it is read, as under augmentation."""
        return False

    @property
    def is_large(self) -> bool:
        """The rows are read only when they are asked for."""
        return self.n_rows * self.first.row_bytes > SMALL_BYTES

    @property
    def step(self) -> int:
        """How many rows to read at a time."""
        return max(1, min(_BATCH_ROWS, SMALL_BYTES // self.first.row_bytes))

    def batches(self) -> Iterator[Batch]:
        """Every row once, in order."""
        for start in range(0, self.n_rows, self.step):
            yield self.read(list(range(start, min(start + self.step, self.n_rows))))

    def minibatches(self, numbers: Iterable[list[int]]) -> Iterator[Batch]:
        """These batches, with random transforms drawn afresh from the global generator."""
        return map(self.read, numbers)

    def close(self) -> None:  # noqa: B027
        """Let any worker processes end. Reading starts them again."""

    def padded_twins(self) -> tuple[Batch, Batch] | None:
        """A row alone, and the same row first in a batch where it is padded, if any is."""
        return None

    @abstractmethod
    def read(self, numbers: list[int]) -> Batch: ...


def open_source(data: Any, schema: Schema, need_y: bool = True) -> Source:
    """The rows of any form of data. Of a large dataset, only the first few are read."""
    if not is_dataset(data):
        return InMemory([schema.labelled(data)])
    loader = data if isinstance(data, DataLoader) else DataLoader(data, _BATCH_ROWS)
    streams = loader.batch_sampler is None or isinstance(loader.dataset, IterableDataset)
    source = (Stream if streams else Indexed)(loader, schema, need_y)
    if loader is data and loader.batch_sampler is not None:
        source.batch_size = _batch_size(loader, source.n_rows)
    return source


def is_dataset(data: Any) -> bool:
    """A loader, or what a loader takes: a `Dataset`, one of `datasets`, or a list of examples."""
    if isinstance(data, list) and len(data) > 2:
        return all(isinstance(row, Mapping) or _is_example(row) for row in data[:PROBE_ROWS])
    return isinstance(data, DataLoader | Dataset) or hasattr(data, "__getitems__")


class InMemory(Source):
    """Batches that are held as they came."""

    def __init__(self, batches: list[Batch]) -> None:
        alike = all(batch.row_shapes == batches[0].row_shapes for batch in batches)
        self._batches = [_joined(batches)] if alike and len(batches) > 1 else batches
        self.first, self.n_rows = self._batches[0][:PROBE_ROWS], sum(map(len, batches))

    @property
    def is_large(self) -> bool:
        return False

    @property
    def is_ragged(self) -> bool:
        return len(self._batches) > 1

    def batches(self) -> Iterator[Batch]:
        return iter(self._batches)

    def read(self, numbers: list[int]) -> Batch:
        if self.is_ragged:
            raise ValueError(
                "Rows of a stream whose batches differ in shape cannot be batched anew. Pad them "
                "all to one length, or use a Dataset with __getitem__ and a collate_fn."
            )
        return self._batches[0][numbers]


class Indexed(Source):
    """A loader's own rows, each once and in the dataset's order, however it shuffles."""

    def __init__(self, loader: DataLoader[Any], schema: Schema, need_y: bool) -> None:
        self._reader = Reader(loader)
        self._collate, self.schema, self._need_y = loader.collate_fn, schema, need_y
        self._rows = _rows_of(loader)
        self.n_rows = len(self._rows)
        self._size = loader.batch_size or _BATCH_ROWS
        if not self.n_rows:
            raise ValueError("The data have no rows.")
        with seeded(0, 0, _HOST):
            self.first = self.read(list(range(min(self.n_rows, self._size, PROBE_ROWS))))

    @functools.cached_property
    def is_random(self) -> bool:
        rows = list(range(min(self.n_rows, self._size, self.step, _TWICE_READ_ROWS)))
        seeds = range(1, 2 * math.ceil(_TWICE_READ_ROWS / len(rows)) + 1)
        batches = itertools.pairwise(self._stream((rows, seed) for seed in seeds))
        return not all(itertools.starmap(_are_equal, batches))

    def batches(self) -> Iterator[Batch]:
        size = min(self._size, self.step) if self._collate is default_collate else self._size
        starts = range(0, self.n_rows, size)
        parts = (range(start, min(start + size, self.n_rows)) for start in starts)
        return self._stream((part, None) for part in parts)

    def minibatches(self, numbers: Iterable[list[int]]) -> Iterator[Batch]:
        seeds = itertools.count(stream_of(None), 2)  # `seeded` takes two numbers
        return self._stream(zip(numbers, seeds, strict=False))

    def close(self) -> None:
        self._reader.close()

    def padded_twins(self) -> tuple[Batch, Batch] | None:
        if self._collate is default_collate or self._size == 1:
            return None
        rows = sorted({(self.n_rows - 1) * i // PROBE_ROWS for i in range(PROBE_ROWS + 1)})
        for row in rows:
            twins = []
            for numbers in ([row], [row, *rows]):
                with seeded(0, 0, _HOST):  # the same random transform for both
                    twins.append(self.read(numbers))
            if twins[0].row_shapes != twins[1].row_shapes:
                return twins[0], twins[1]
        return None

    def read(self, numbers: list[int]) -> Batch:
        (batch,) = self._stream([(numbers, None)])
        return batch

    def _stream(self, wanted: Iterable[tuple[Sequence[int], int | None]]) -> Iterator[Batch]:
        """For each pair of row numbers and a seed, their batch."""
        requests = (Request([self._rows[i] for i in numbers], seed) for numbers, seed in wanted)
        return (self.schema.collated(item, self._need_y) for item in self._reader.stream(requests))


class Stream(Source):
    """A loader that can only be iterated. It is read once, into a temporary file if it is large."""

    def __init__(self, loader: DataLoader[Any], schema: Schema, need_y: bool) -> None:
        self._loader = _changed(loader, drop_last=False) if loader.drop_last else loader
        self.schema, self._need_y = schema, need_y
        self._kept: InMemory | DiskCache | None = None
        tally = _Tally(loader)
        batches = self._pass(self._loader, tally)
        if (first := next(batches, None)) is None:
            raise ValueError("The data have no rows.")
        self.first = first[list(range(min(len(first), PROBE_ROWS)))]
        sized = isinstance(loader.dataset, Sized) and loader.batch_sampler is not None
        self.n_rows = len(loader.dataset) if sized else 0  # type: ignore[arg-type]
        if not self.is_large:
            self._kept = self._each_once(_keep(itertools.chain([first], batches)), tally)
            self.n_rows = self._kept.n_rows

    @property
    def is_large(self) -> bool:
        return not isinstance(self._kept, InMemory) and super().is_large

    @property
    def is_ragged(self) -> bool:
        return isinstance(self._kept, InMemory) and self._kept.is_ragged

    def batches(self) -> Iterator[Batch]:
        kept = self._whole()
        return kept.batches() if isinstance(kept, InMemory) else super().batches()

    def read(self, numbers: list[int]) -> Batch:
        return self._whole().read(numbers)

    def _pass(self, loader: DataLoader[Any], tally: "_Tally") -> Iterator[Batch]:
        return (tally.add(self.schema.collated(item, self._need_y)) for item in loader)

    def _each_once(self, kept: InMemory | DiskCache, tally: "_Tally") -> InMemory | DiskCache:
        """One worker's rows, if the stream is not sharded and so each worker yields them all."""
        if not tally.may_repeat:
            return kept
        lone, own = _changed(self._loader, num_workers=1), _Tally(self._loader)
        once = _keep(self._pass(lone, own))
        same_x, same_y = (tally.counts == tally.workers * own.counts).all(1)
        if same_y and not same_x:
            raise ValueError(
                f"Each of the loader's {tally.workers} workers seems to yield the whole stream, "
                f"under random transforms, so every row would count {tally.workers} times. Pass "
                "num_workers=0, or shard the dataset by torch.utils.data.get_worker_info()."
            )
        return once if same_y else kept

    def _whole(self) -> InMemory | DiskCache:
        if self._kept is None:
            DiskCache.require(self.n_rows, self.first.row_bytes)
            with seeded(0, 0, _HOST):
                tally = _Tally(self._loader)
                kept = self._each_once(_keep(self._pass(self._loader, tally)), tally)
            if kept.n_rows != self.n_rows:
                raise ValueError(
                    f"The dataset's length is {self.n_rows:,}, but it yields {kept.n_rows:,} rows. "
                    "With several workers, each must yield only its own share."
                )
            self._kept = kept
        return self._kept


class _Tally:
    """Histograms of the hashes of a stream's inputs and of its labels, if workers share it."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.workers = loader.num_workers if isinstance(loader.dataset, IterableDataset) else 0
        self.counts = np.zeros((2, _BINS), np.int64)

    @property
    def may_repeat(self) -> bool:
        """Every label could have come once from each worker."""
        return self.workers > 1 and not (self.counts[1] % self.workers).any()

    def add(self, batch: Batch) -> Batch:
        columns = batch.columns if self.workers > 1 else []
        for counts, column in zip(self.counts, columns[:1] + columns[-1:], strict=False):
            is_text = isinstance(column, np.ndarray)
            rows = (str(row).encode() for row in column) if is_text else as_bytes(column).numpy()
            counts += np.bincount([zlib.crc32(row) % _BINS for row in rows], minlength=_BINS)
        return batch


def _changed(loader: DataLoader[Any], **options: Any) -> DataLoader[Any]:
    loader = copy.copy(loader)
    vars(loader).update(options, _iterator=None)
    return loader


def _keep(batches: Iterable[Batch]) -> InMemory | DiskCache:
    held, size, alike, rest = [], 0, True, iter(batches)
    for batch in rest:
        held.append(batch)
        size += len(batch) * batch.row_bytes
        alike = alike and batch.row_shapes == held[0].row_shapes
        if alike and size > SMALL_BYTES:
            return DiskCache(itertools.chain(held, rest))
        purpose = "a stream whose batches differ in shape. Use a Dataset with __getitem__."
        memory.require(size, _HOST, purpose)
    return InMemory(held)


def _joined(batches: list[Batch]) -> Batch:
    columns: list[Any] = [
        torch.cat(parts) if isinstance(parts[0], torch.Tensor) else np.concatenate(parts)
        for parts in zip(*(batch.columns for batch in batches), strict=True)
    ]
    inputs = dict(zip(batches[0].inputs, columns, strict=False))
    return Batch(inputs, None if batches[0].y is None else columns[-1])


def _are_equal(one: Batch, other: Batch) -> bool:
    def equal(a: Any, b: Any) -> bool:
        if not isinstance(a, torch.Tensor):
            return np.array_equal(a, b)
        return a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())

    return all(map(equal, one.columns, other.columns))


def _batch_size(loader: DataLoader[Any], rows: int) -> int | None:
    """The usual size of its batches, which a sampler of batches may not state."""
    size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", None)
    if size is None and isinstance(loader.batch_sampler, Sized):
        return math.ceil(rows / len(loader.batch_sampler))
    return size


def _is_example(row: Any) -> bool:
    """Whether it is an `(x, y)`, and not a row of numbers."""
    if not isinstance(row, tuple) or len(row) < 2:
        return False
    return isinstance(row[0], Mapping) or getattr(row[0], "shape", ()) != getattr(
        row[-1], "shape", ()
    )


def _rows_of(loader: DataLoader[Any]) -> Sequence[int]:
    """The places in the dataset that a loader visits, in increasing order."""
    sampler: Any = getattr(loader.batch_sampler, "sampler", None)
    if isinstance(sampler, DistributedSampler):  # every rank needs the whole likelihood
        return range(len(loader.dataset))  # type: ignore[arg-type]
    if type(loader.batch_sampler) is BatchSampler and _visits_all(sampler):
        return range(len(sampler))
    # A copy, so that a generator of the loader's own is not advanced.
    batches: Any = copy.deepcopy(loader.batch_sampler, {id(loader.dataset): loader.dataset})
    if getattr(batches, "drop_last", False):  # the last rows count too
        batches.drop_last = False
    rows = sorted(int(row) for batch in batches for row in batch)
    if len(set(rows)) < len(rows):
        raise ValueError("The DataLoader's sampler repeats rows. Pass its dataset instead.")
    return rows


def _visits_all(sampler: Any) -> bool:
    if type(sampler) is RandomSampler:
        return not sampler.replacement and len(sampler) == len(sampler.data_source)
    return type(sampler) is SequentialSampler
