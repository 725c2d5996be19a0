"""Turn the forms that data come in into batches of tensors."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import length_hint
from typing import Any

import numpy as np
from torch import Tensor

from torchtemper.nn.data.tables import Table, aligned, holds_text, is_frame, select

Key = int | str
"""An input's position or keyword."""

Labels = Tensor | np.ndarray
"""y, which is an array of objects if it holds the names of classes."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows as the user gave them: not yet copied, cast, checked or standardised."""

    inputs: dict[Key, Tensor]
    y: Labels | None

    def __len__(self) -> int:
        return len(next(iter(self.inputs.values())))

    def __getitem__(self, rows: slice | list[int]) -> "Batch":
        inputs = {key: x[rows] for key, x in self.inputs.items()}
        return Batch(inputs, None if self.y is None else self.y[rows])

    @property
    def columns(self) -> list[Any]:
        return [*self.inputs.values(), *([] if self.y is None else [self.y])]

    @property
    def row_shapes(self) -> list[tuple[int, ...]]:
        return [tuple(column.shape[1:]) for column in self.columns]

    @property
    def row_bytes(self) -> int:
        return max(1, sum(column[:1].nbytes for column in self.columns))


class Schema:
    """How the training data are laid out, learnt from their first batch. New data must match.

    Args:
        label: The entry of a mapping, or the column of a frame, that is y.
        arity: The number of arguments that the module needs.

    Attributes:
        keys: The inputs, in order.
        categories: Those of a categorical y, in its own order.
    """

    def __init__(self, label: Any = "labels", arity: int = 1) -> None:
        self.label, self._arity = label, arity
        self.keys: tuple[Key, ...] = ()
        self.categories: list[Any] | None = None
        self._ndims: list[int] = []
        self._tables: dict[str, Table] = {}

    def labelled(self, data: Any) -> Batch:
        """`(x, y)`, `(x₁, x₂, …, y)`, or a mapping or frame that holds y."""
        if isinstance(data, Mapping) or is_frame(data):
            self._need_label(data)
            return self.given(data, None)
        if not isinstance(data, tuple | list) or len(data) < 2 or data[-1] is None:
            raise TypeError(
                "data must be a pair (x, y), a mapping or data frame that holds y, a Dataset or a "
                f"DataLoader: {type(data)}."
            )
        return self.given(data[0] if len(data) == 2 else dict(enumerate(data[:-1])), data[-1])

    def given(self, x: Any, y: Any) -> Batch:
        """The user's `x`, with `y` or else the labels that `x` holds, if any."""
        if isinstance(x, Mapping) and self.label in x:
            x, y = {k: x[k] for k in x if k != self.label}, x[self.label] if y is None else y
        elif is_frame(x) and self.label in x.columns and y is None and not self._is_input():
            x, y = self._without_label(x), x[self.label]
        if not isinstance(x, Mapping):
            x = dict(enumerate(x)) if self._are_inputs(x, y) else {0: x}
        if not self.keys:
            self.categories = _categories(y)
        self._check_keys(tuple(x))
        *tables, y = aligned({self.name(key): x[key] for key in self.keys} | {"y": y})
        labels = None if y is None else self.labels(y)
        inputs = {
            key: self.table(self.name(key)).tensor(table)
            for key, table in zip(self.keys, tables, strict=True)
        }
        self._ndims = self._ndims or [x.ndim for x in inputs.values()]
        batch = Batch(inputs, labels)
        for name, column in zip([*map(self.name, self.keys), "y"], batch.columns, strict=False):
            if len(column) != len(batch):
                first = self.name(self.keys[0])
                raise ValueError(f"{first} has {len(batch)} rows but {name} has {len(column)}.")
        return batch

    def collated(self, item: Any, need_y: bool) -> Batch:
        """One of a loader's batches."""
        x: Any = item
        y = None
        if isinstance(item, tuple | list) and item:
            nested = isinstance(item[0], Mapping | tuple | list) and len(item) <= 2
            has_y = len(item) > (1 if nested or need_y else len(self.keys))
            *inputs, y = item if has_y else (*item, None)
            x = inputs[0] if nested else inputs
            x = x if isinstance(x, Mapping) else dict(enumerate(x))
        elif isinstance(item, Mapping) and need_y:
            self._need_label(item)
        for key, value in x.items() if isinstance(x, Mapping) else ():
            if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
                raise ValueError(
                    f"A batch's entry {key!r} is a list of tensors. Have the dataset return a "
                    "tensor there, or give the DataLoader a collate_fn that makes one."
                )
        batch = self.given(x, y)
        if need_y and batch.y is None:
            raise ValueError("The data must yield pairs (x, y), or mappings that hold y.")
        return batch

    def name(self, key: Key) -> str:
        """What messages call an input."""
        return "x" if self.keys == (0,) else f"x[{key!r}]"

    def _is_input(self) -> bool:
        return self.label in (self.table("x").columns or [])

    def _without_label(self, frame: Any) -> Any:
        """Under a header of several levels, the label names all the columns beneath it."""
        names = list(select("The frame", frame, list(frame.columns)).columns)
        tops = [name[:1] if isinstance(name, tuple) else () for name in names]
        pairs = zip(names, tops, strict=True)
        return frame[[name for name, top in pairs if name != self.label and top != (self.label,)]]

    def _need_label(self, data: Any) -> None:
        names = data.columns if is_frame(data) else data
        if self.label not in names:
            raise ValueError(
                f"The data hold {list(names)}, but not {self.label!r}. Name the one that is y by "
                "label=, or pass pairs (x, y)."
            )

    def _are_inputs(self, x: Any, y: Any) -> bool:
        """Whether a sequence holds the module's several inputs, and not the rows of one."""
        if not isinstance(x, tuple | list) or not x:
            return False
        if self.keys:
            ndim = getattr(x[0], "ndim", None)
            return len(self.keys) > 1 or (len(x) == 1 and ndim == self._ndims[0])
        if 1 < self._arity <= len(x) and isinstance(x, tuple):
            return True
        tables = all(getattr(part, "ndim", 0) for part in x)
        return tables and y is not None and len(x) != _length(y) == len(x[0])

    def _check_keys(self, keys: tuple[Key, ...]) -> None:
        self.keys = self.keys or keys
        if not keys:
            raise ValueError("The data hold no input for the module.")
        if set(keys) != set(self.keys):
            raise ValueError(
                f"The training data have {_in_words(self.keys)}, but these have {_in_words(keys)}."
            )

    def labels(self, y: Any) -> Labels:
        """The user's `y` alone."""
        if _categories(y) is not None or holds_text(y):
            return np.asarray(y, dtype=object)
        return self.table("y").tensor(y)

    def table(self, name: str) -> Table:
        """That of "y", or of an input by its `name`."""
        return self._tables.setdefault(name, Table(name))


def _categories(y: Any) -> list[Any] | None:
    categories = getattr(getattr(y, "dtype", None), "categories", None)
    return None if categories is None else list(categories)


def _length(y: Any) -> int:
    return next(iter(y.shape), 0) if hasattr(y, "shape") else length_hint(y)


def _in_words(keys: tuple[Key, ...]) -> str:
    if all(isinstance(key, int) for key in keys):
        return f"{len(keys)} positional input{'s' * (len(keys) > 1)}"
    return f"the inputs {list(keys)}"
