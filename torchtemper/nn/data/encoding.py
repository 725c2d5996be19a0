"""From the user's batches to the tensors that the module and the likelihood see."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtemper.nn.data.batches import Batch, Key, Labels, Schema
from torchtemper.nn.data.scaling import Moments, Scaler, broadcasts
from torchtemper.nn.data.sources import Source
from torchtemper.nn.data.tables import Table, as_tensor
from torchtemper.nn.data.tokens import NextTokens
from torchtemper.utils.precision import to_device

Inputs = tuple[Tensor, ...]

# Scales and classes are learnt from a random part of a dataset with more rows or bytes than this.
_SURVEY_ROWS = 2**20
_SURVEY_BYTES = 2**30


class Encoder:
    """Casts, checks and standardises a batch, and numbers its classes.

    Attributes:
        like: An empty tensor with the target's dtype and device.
        floats: The inputs that the module gets as floats. The others stay whole or boolean.
        x_scales, y_scale: Those of the inputs, and of y, that are standardised.
        classes: The labels that the logits stand for, if they are not 0, 1, 2 and so on.
        next_tokens: For a causal language model, what puts its labels in their places.
    """

    def __init__(self, schema: Schema, first: Batch, like: Tensor) -> None:
        self.schema, self.like = schema, like
        self.floats = {key for key, x in first.inputs.items() if x.is_floating_point()}
        masks = {key for key, x in first.inputs.items() if x.dtype == torch.bool}
        self._masks = masks if len(first.inputs) > 1 else set()
        self.x_scales: dict[Key, Scaler] = {}
        self.y_scale: Scaler | None = None
        self.classes: tuple[Any, ...] | None = None
        self.next_tokens: NextTokens | None = None

    def inputs(self, batch: Batch, numbers: Tensor | None = None) -> Inputs:
        """Copies on the target's device. `numbers` are those of the rows, for messages."""
        encoded = []
        for key, x in batch.inputs.items():
            name, scale = self.schema.name(key), self.x_scales.get(key)
            whole = torch.bool if key in self._masks else torch.int64
            dtype = self.like.dtype if key in self.floats or x.is_floating_point() else whole
            encoded.append(self._cast(name, x, dtype, scale, numbers))
        return tuple(encoded)

    def labels(self, batch: Batch, numbers: Tensor | None = None) -> Tensor:
        """A copy of y on the target's device."""
        y = batch.y
        assert y is not None
        if isinstance(y, np.ndarray) or (self.classes and not isinstance(self.classes[0], str)):
            y = _as_numbers(y) if self.classes is None else self._codes(y)
        scale = None if self.y_scale is None else self.y_scale.for_rows(y.shape[1:])
        dtype = self.like.dtype if y.is_floating_point() else torch.int64
        y = self._cast("y", y, dtype, scale, numbers)
        return y if self.next_tokens is None else self.next_tokens(batch, y)

    def name_classes(self, names: set[Any], count: int) -> None:
        """Number the labels, unless they are the numbers of `count` classes already."""
        names = set(self.schema.categories or names)
        if all(str(name).removesuffix(".0") in map(str, range(count)) for name in names):
            return
        if self.schema.categories is None and not all(isinstance(name, str) for name in names):
            odd = next(name for name in names if not isinstance(name, str))
            raise ValueError(f"y holds {odd!r} among its labels. Drop the rows that have none.")
        self.classes = tuple(self.schema.categories or sorted(names))
        if len(self.classes) != count:
            raise ValueError(
                f"The module's output stands for {count} classes, but y has {len(self.classes)}: "
                f"{list(self.classes[:20])}. Name them all, in the order of the logits, by "
                "pandas.Categorical(y, categories), or pass their numbers."
            )

    def _codes(self, y: Labels) -> Tensor:
        codes = {name: code for code, name in enumerate(self.classes or ())}
        try:
            found = [codes[name] for name in y.flatten().tolist()]
        except KeyError as error:
            raise ValueError(
                f"y holds {error.args[0]!r}, which is not among the classes {list(codes)[:20]}."
            ) from None
        return torch.tensor(found, device="cpu").reshape(y.shape)

    def _cast(
        self, name: str, x: Tensor, dtype: torch.dtype, scale: Scaler | None, numbers: Tensor | None
    ) -> Tensor:
        table = self.schema.table(name)
        if scale is not None:
            _check_finite(table, x, numbers)  # before one cell's NaN spreads through the scale
            _check_shape(name, x, scale)
            return scale.standardized(x, self.like)
        cast = to_device(x, self.like.device, dtype)
        x = cast.clone() if cast is x else cast
        _check_finite(table, x, numbers)
        return x


class Survey:
    """One pass over the data, for the scales of its columns and the names of its classes.

    Args:
        x, y: The moments to gather, of some inputs and perhaps of y.
    """

    def __init__(self, source: Source, x: dict[Key, Moments], y: Moments | None) -> None:
        self.names: set[Any] = set()
        self._x, self._y = x, y
        if x or y or isinstance(source.first.y, np.ndarray):
            for batch in _surveyed(source):
                self._add(batch)

    def x_scales(self) -> dict[Key, Scaler]:
        """An input that is all 0 and 1 may be a mask, and is left alone."""
        return {key: moments.scale() for key, moments in self._x.items() if not moments.binary}

    def y_scale(self) -> Scaler | None:
        return None if self._y is None else self._y.scale()

    def _add(self, batch: Batch) -> None:
        pairs: list[Any] = [(moments, batch.inputs[key]) for key, moments in self._x.items()]
        y = batch.y
        if isinstance(y, np.ndarray):
            self.names.update(y.flatten().tolist())
            try:
                y = _as_numbers(y)
            except ValueError:
                self._y = None
        if self._y is not None:
            pairs.append((self._y, y))
        for moments, values in pairs:
            if values.shape[1:] != moments.row_shape:
                raise ValueError(
                    "standardize cannot tell padding from data in batches of different shapes. "
                    "Standardise in the dataset, before padding."
                )
            moments.add(values)


def _surveyed(source: Source) -> Iterator[Batch]:
    most = min(_SURVEY_ROWS, max(source.step, _SURVEY_BYTES // source.first.row_bytes))
    if not source.is_large or source.n_rows <= most:
        return source.batches()
    rows = np.unique(np.random.default_rng(0).integers(source.n_rows, size=most))
    return (
        source.read(rows[i : i + source.step].tolist()) for i in range(0, len(rows), source.step)
    )


def _as_numbers(y: Labels) -> Tensor:
    try:
        return as_tensor("y", y)
    except ValueError as error:
        raise ValueError(
            "y holds text or categories, but the likelihood is not one of classes. Use "
            "CategoricalLikelihood or BernoulliLikelihood, or encode y as numbers."
        ) from error


def _check_shape(name: str, x: Tensor, scale: Scaler) -> None:
    if not broadcasts(scale.shift.shape, row := x.shape[1:]):
        raise ValueError(
            f"{name} has rows of shape {list(row)}, which do not match those of the training data."
        )


def _check_finite(table: Table, x: Tensor, numbers: Tensor | None) -> None:
    # The sum needs no table as large as the data, but it can overflow.
    if not x.is_floating_point() or x.sum().isfinite():
        return
    if len(broken := (~x.isfinite()).nonzero()):
        row, *rest = broken[0].tolist()
        place = [row if numbers is None else int(numbers[row]), *rest]
        named = table.columns is not None and x.shape[1:] == (len(table.columns),)
        column = f", in the column {table.columns[rest[0]]!r}" if table.columns and named else ""
        raise ValueError(
            f"{table.name} has {len(broken)} NaN or infinite cells, the first at "
            f"{place}{column}. Drop those rows, or fill them in."
        )
