"""The training rows: held on the target's device, or read when they are asked for."""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Size, Tensor

from torchtemper.nn.data.batches import Batch
from torchtemper.nn.data.disk_cache import as_bytes
from torchtemper.nn.data.padding import padded_cat
from torchtemper.nn.data.sources import SMALL_BYTES, Source
from torchtemper.nn.forward.probing import check_indices, failures_named, isolated
from torchtemper.nn.forward.trunk import row_elements
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.model import Model
from torchtemper.targets.base import Rows
from torchtemper.utils import memory
from torchtemper.utils.scopes import plain_mode

_FEW_FEATURES = 2**28  # bytes that are worth holding, to run a trunk once and not once an epoch


class Store:
    """Rows are `(*inputs, y, numbers)` when encoded, and `(*features, y, numbers)` when ready.

    Rows of one shape make a block, so there are several only if batches were padded differently.
    """

    def __init__(self, source: Source, model: Model) -> None:
        self.n_rows, self.is_lazy, self._model = source.n_rows, source.is_large, model
        self.batch_size = source.batch_size
        self._source: Source | None = source
        self._encoded: list[Rows] | None = None
        self._ready: list[Rows] | None = None
        self._digest: str | None = None
        if not self.is_lazy:
            self._encoded = _in_blocks(self._read_all())
            for *x, _, _ in self._encoded:
                check_indices(model.network.module, tuple(x), len(self._encoded) == 1)
            if len(self._encoded) == 1 and not source.is_random:
                self._source = None  # keep no hold on the user's own data

    @property
    def device(self) -> torch.device:
        return self._model.encoder.like.device

    @property
    def is_random(self) -> bool:
        """A row differs each time that it is read, so `minibatches` never uses a held one."""
        return self._source is not None and self._source.is_random

    def close(self) -> None:
        """Let any worker processes end."""
        if self._source is not None:
            self._source.close()

    def probe(self) -> Rows:
        """Encoded rows, of the widest kind that has been seen."""
        if self._encoded is not None:
            return max(self._encoded, key=row_elements)
        assert self._source is not None
        return self._encode(self._source.first, range(len(self._source.first)))

    def first(self, most: int) -> Rows:
        """Up to so many ready rows, of those that `probe` gives."""
        return self._make_ready(tuple(column[:most] for column in self.probe()))

    def refresh(self, points: Named, move: Callable[[Tensor], Tensor] | None = None) -> None:
        """Cut the model anew and run its trunk again, after moving the rows as `.to()` does."""
        if move is not None and self._encoded is not None:
            self._encoded = [tuple(map(move, rows)) for rows in self._encoded]
        *x, y, _ = self.probe()
        self._model.cut(points, tuple(x), y, self.n_rows)
        self._digest = None
        self._ready = self._encoded and [self._make_ready(rows) for rows in self._encoded]

    def inputs(self) -> list[Rows]:
        """The blocks of encoded rows. Lazy ones are read each time."""
        return self._encoded or self._hold(lambda rows: rows)

    def blocks(self) -> list[Rows]:
        """The blocks of ready rows, which are read now if they have not been."""
        self._ready = self._ready or self._hold(self._make_ready)
        return self._ready

    def chunks(self, lazily: bool = False) -> Sequence[Rows]:
        """Ready rows, in parts that bound the working memory."""
        size = self._model.row_chunk_size
        if lazily and self._ready is None:
            assert self._source is not None
            return _LazyChunks(self, min(size, self._source.step))
        return in_chunks(self.blocks(), size)

    def hold_if_cheap(self) -> None:
        """Keep a trunk's features if they are small, however large the inputs."""
        cheap = (
            self._model.split.trunk is not None and self._bytes(self._make_ready) <= _FEW_FEATURES
        )
        if cheap and not self.is_random:
            self.blocks()

    def take(self, numbers: Tensor) -> Rows:
        """The ready rows with these numbers. Random ones are the same each time."""
        if self._ready is not None and len(self._ready) == 1:
            numbers = numbers.to(self.device, non_blocking=self.device.type == "cuda")
            return tuple(column[numbers] for column in self._ready[0])
        if self._ready is not None and self._model.ignores_padding:
            found = self._found(numbers.unique())
            rows = tuple(padded_cat(list(column), 0.0) for column in zip(*found, strict=True))
            held, order = rows[-1].sort()
            places = order[torch.searchsorted(held, numbers.to(self.device))]
            return tuple(column[places] for column in rows)
        assert self._source is not None
        wanted = numbers.tolist()
        with isolated(self.device, wanted[0]):
            return self.ready(self._source.read(wanted), wanted)

    def minibatches(self, numbers: Iterable[Tensor]) -> Iterator[Rows]:
        """The ready rows of each batch in turn. Random ones are drawn by the global generator."""
        source, held = self._source, self._ready is not None
        joins = held and (len(self.blocks()) == 1 or self._model.ignores_padding)
        if source is None or (joins and not self.is_random):
            yield from map(self.take, numbers)
        elif source.is_ragged:
            yield from map(self._beside_first, numbers)
        else:
            ahead, behind = itertools.tee(part.tolist() for part in numbers)
            for batch in source.minibatches(ahead):
                with plain_mode(self.device):
                    rows = self.ready(batch, next(behind))
                yield rows

    def ready(self, batch: Batch, numbers: Sequence[int]) -> Rows:
        return self._make_ready(self._encode(batch, numbers))

    def spread(self, count: int) -> list[Rows]:
        """About `count` ready rows from all over the data, in chunks."""
        generator, size = torch.Generator().manual_seed(0), self._model.row_chunk_size
        picks = torch.randint(self.n_rows, (count,), generator=generator, device="cpu").unique()
        picks = picks if self.n_rows > count else torch.arange(self.n_rows, device="cpu")
        if self._ready is None:
            assert self._source is not None
            return [self.take(part) for part in picks.split(min(size, self._source.step))]
        return in_chunks(self._found(picks), size)

    def digest(self) -> str:
        """A hash of every encoded row. Each column has its own, so batch sizes do not matter."""
        if self._digest is None:
            hashes: dict[int, Any] = {}
            for rows in self._encoded or self._read_all():
                for i, column in enumerate(rows):
                    for part in column.split(max(1, SMALL_BYTES // max(1, column[:1].nbytes))):
                        hashes.setdefault(i, hashlib.sha256()).update(as_bytes(part).numpy().data)
            self._digest = hashlib.sha256(b"".join(h.digest() for h in hashes.values())).hexdigest()
        return self._digest

    def _found(self, numbers: Tensor) -> list[Rows]:
        """The ready rows with these distinct numbers, block by block."""
        found, numbers = [], numbers.to(self.device)
        for block in self.blocks():  # whose row numbers are in order
            places = torch.searchsorted(block[-1], numbers).clamp(max=len(block[-1]) - 1)
            if len(places := places[block[-1][places] == numbers]):
                found.append(tuple(column[places] for column in block))
        return found

    def _beside_first(self, numbers: Tensor) -> Rows:
        """Up to as many rows, from the first one on in its block. All are then equally likely."""
        first = int(numbers[0])
        block = next(block for block in self.blocks() if first in block[-1])
        count, start = len(block[-1]), torch.searchsorted(block[-1], first)
        places = (start + torch.arange(min(count, len(numbers)), device=self.device)) % count
        return tuple(column[places] for column in block)

    def _read_all(self) -> Iterator[Rows]:
        assert self._source is not None
        start = 0
        for batch in self._source.batches():
            yield self._encode(batch, range(start, start := start + len(batch)))

    def _encode(self, batch: Batch, rows: Sequence[int]) -> Rows:
        encoder, device = self._model.encoder, self.device
        if isinstance(rows, range):
            numbers = torch.arange(rows.start, rows.stop, device=device)
        else:
            numbers = torch.tensor(rows, device=device)
        return *encoder.inputs(batch, numbers), encoder.labels(batch, numbers), numbers

    def _make_ready(self, rows: Rows) -> Rows:
        x, y, numbers = rows[:-2], *rows[-2:]
        with failures_named(x):
            features = self._model.features(x)
        return *features, self._model.prepared(features, y), numbers

    def _bytes(self, make: Callable[[Rows], Rows]) -> int:
        return self.n_rows * sum(column[:1].nbytes for column in make(self.probe()))

    def _hold(self, make: Callable[[Rows], Rows]) -> list[Rows]:
        with isolated(self.device):
            size = self._bytes(make)
            memory.require(
                2 * size,  # the batches, and the blocks that they are joined into
                self.device,
                f"all {self.n_rows:,} rows at once, of {size // self.n_rows:,} bytes each. Use "
                "LangevinEnsemble(target, batch_size=...), which reads a minibatch at a time.",
            )
            return _in_blocks(map(make, self._read_all()))


class _LazyChunks(Sequence[Rows]):
    """Chunks that are read anew whenever they are indexed, with the same random transforms."""

    def __init__(self, store: Store, size: int, starts: range | None = None) -> None:
        self._store, self._size = store, size
        self._starts = range(0, store.n_rows, size) if starts is None else starts

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _LazyChunks(self._store, self._size, self._starts[index])
        start, store = self._starts[index], self._store
        return store.take(torch.arange(start, min(start + self._size, store.n_rows), device="cpu"))


def in_chunks(blocks: list[Rows], size: int) -> list[Rows]:
    """The same rows, at most `size` at a time."""
    columns = ([column.split(size) for column in block] for block in blocks)
    return [rows for parts in columns for rows in zip(*parts, strict=True)]


def _in_blocks(batches: Iterable[Rows]) -> list[Rows]:
    groups: dict[tuple[Size, ...], list[Rows]] = {}
    for rows in batches:
        groups.setdefault(tuple(column.shape[1:] for column in rows), []).append(rows)
    return [
        group[0] if len(group) == 1 else tuple(map(torch.cat, zip(*group, strict=True)))
        for group in groups.values()
    ]
