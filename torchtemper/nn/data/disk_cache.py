"""Rows kept in a temporary file, so that a stream can be read in any order."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchtemper.nn.data.batches import Batch


class DiskCache:
    """Batches of one shape, written row after row. The file goes when this object does."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._codes: dict[Any, int] = {}
        self.n_rows = 0
        for batch in batches:
            columns = [self._numbers(column) for column in batch.columns]
            layout = [(column.dtype, column.shape[1:]) for column in columns]
            if not self.n_rows:
                self._keys, self._layout = tuple(batch.inputs), layout
            if layout != self._layout:
                raise ValueError(
                    "The batches of a large stream must all have one shape and dtype. Pad them to "
                    "one length, or use a Dataset with __getitem__ and a collate_fn."
                )
            table = torch.cat([as_bytes(column) for column in columns], 1)
            self._file.write(table.numpy().data)
            self.n_rows += len(batch)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @staticmethod
    def require(rows: int, row_bytes: int) -> None:
        """Refuse a stream that the temporary folder cannot take."""
        folder = tempfile.gettempdir()
        if rows * row_bytes > (free := shutil.disk_usage(folder).free):
            raise MemoryError(
                f"A stream is copied to {folder}, which has {free / 1e9:,.1f} GB free, but these "
                f"{rows:,} rows take {rows * row_bytes / 1e9:,.1f} GB. Set TMPDIR, or use a "
                "Dataset with __getitem__."
            )

    def read(self, numbers: list[int]) -> Batch:
        widths = [dtype.itemsize * shape.numel() for dtype, shape in self._layout]
        table = np.empty((len(numbers), sum(widths)), np.uint8)
        with self._lock:
            for row, number in zip(table, numbers, strict=True):
                self._file.seek(number * len(row))
                self._file.readinto(row.data)
        parts = torch.from_numpy(table).split(widths, 1)
        columns: list[Any] = [
            part.flatten().clone().view(dtype).reshape(len(numbers), *shape)
            for part, (dtype, shape) in zip(parts, self._layout, strict=True)
        ]
        y = columns[-1] if len(columns) > len(self._keys) else None
        if y is not None and self._codes:
            y = np.array(list(self._codes), dtype=object)[y.numpy()]
        return Batch(dict(zip(self._keys, columns, strict=False)), y)

    def _numbers(self, column: Tensor | np.ndarray) -> Tensor:
        if isinstance(column, Tensor):
            return column
        codes = [self._codes.setdefault(name, len(self._codes)) for name in column.flat]
        return torch.tensor(codes, device="cpu").reshape(column.shape)


def as_bytes(column: Tensor) -> Tensor:
    """`[rows, bytes]` on the host."""
    flat = column.cpu().clone(memory_format=torch.contiguous_format).view(-1)
    return flat.view(torch.uint8).reshape(len(column), -1)
