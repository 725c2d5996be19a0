"""Arrays, lists, series and frames as tensors, with their columns and rows matched by label."""

import math
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtemper.utils import memory


class _Time(NamedTuple):
    """What a column of dates or durations counts in."""

    dtype: np.dtype[Any]
    has_zone: bool

    def __str__(self) -> str:
        if self.dtype.kind == "m":
            return "durations"
        return f"dates {'with' if self.has_zone else 'without'} a time zone"

    @property
    def tick(self) -> Any:
        unit, count = np.datetime_data(self.dtype)
        return np.timedelta64(count, unit)  # type: ignore[call-overload]


class Table:
    """One input, or y. The first data that it converts fix its columns, and their units of time.

    Args:
        name: What messages call it.

    Attributes:
        columns: Their names, if it first came as a frame.
    """

    def __init__(self, name: str) -> None:
        self.name, self._is_fixed = name, False
        self.columns: list[Any] | None = None
        self._times: dict[int, _Time] = {}

    def tensor(self, data: Any) -> Tensor:
        """Real numbers with one row or more, and NaN for a missing one. It may share memory."""
        if is_frame(data):
            self.columns = self.columns if self._is_fixed else list(data.columns)
            data = self._in_order(data)
        if not isinstance(data, Tensor):
            data = self._converted(data)
        if data.is_complex():
            raise ValueError(
                f"{self.name} is complex. Pass its real and imaginary parts as columns."
            )
        if data.ndim == 0 or len(data) == 0:
            raise ValueError(f"{self.name} has no rows: its shape is {list(data.shape)}.")
        self._is_fixed = True
        return data.detach().to_dense()

    def _in_order(self, frame: Any) -> Any:
        """The frame's columns in the order of training. Those with no names go by position."""
        seen, wanted = list(frame.columns), self.columns
        if wanted is None or seen == wanted:
            return frame
        if not (missing := [column for column in wanted if column not in seen]):
            return select(self.name, frame, wanted)
        if len(seen) == len(wanted) and list(range(len(seen))) in (seen, wanted):
            return frame
        raise ValueError(
            f"{self.name} lacks the columns {missing}, which the training data have. If "
            "get_dummies made them, add them by frame.reindex(columns=training.columns, "
            "fill_value=0)."
        )

    def _converted(self, data: Any) -> Tensor:
        if is_frame(data) and _has_index(data) and data.size:
            _require_room(data.shape)
            return _stacked(self._numbers(c, i, data) for i, (_, c) in enumerate(data.items()))
        if isinstance(data, list | tuple) and data and isinstance(data[0], Tensor):
            try:
                return torch.stack(list(data))
            except (TypeError, RuntimeError) as error:
                raise self._not_numbers(data, None, error) from error
        if hasattr(data, "toarray"):  # SciPy's sparse matrix, as an encoder of categories gives
            data = data.toarray()
        if isinstance(data, np.ndarray) and data.dtype.kind in "mM" and data.ndim == 2:
            return _stacked(self._numbers(column, i) for i, column in enumerate(data.T))
        return torch.from_numpy(self._numbers(data, 0))

    def _numbers(self, data: Any, place: int, frame: Any = None) -> np.ndarray:
        """A copy as bool, int64, float64 or complex128, of the column at `place` or of an array."""
        try:
            array, has_zone = _as_array(data)
            if frame is None:
                _require_room(array.shape)
            if array.dtype.kind not in "mM":
                kinds = {"b": np.bool_, "i": np.int64, "u": np.int64, "c": np.complex128}
                return array.astype(kinds.get(array.dtype.kind, np.float64), order="C")
        except (TypeError, ValueError, RuntimeError) as error:
            label = None if frame is None else frame.columns[place]
            raise self._not_numbers(data if frame is None else frame, label, error) from error
        given = _Time(array.dtype, has_zone)
        trained = self._times.get(place) if self._is_fixed else self._times.setdefault(place, given)
        where = self.name + ("" if frame is None else f"'s column {frame.columns[place]!r}")
        if trained is None or str(trained) != str(given):
            raise ValueError(
                f"{where} holds {given}, but in the training data it holds "
                f"{trained or 'numbers'}. Convert it as you did those."
            )
        try:
            ticks = array.astype(np.float64, order="C") * (given.tick / trained.tick)
        except TypeError as error:  # months and years have no fixed length
            raise ValueError(f"{where} is {given.dtype}. Convert it to {trained.dtype}.") from error
        return np.where(np.isnat(array), np.nan, ticks)

    def _not_numbers(self, data: Any, column: Any, error: Exception) -> ValueError:
        if is_frame(data):
            parts = data.items() if _has_index(data) else ((k, data[k]) for k in data.columns)
            if text := [key for key, part in parts if holds_text(part)]:
                return ValueError(
                    f"{self.name} has columns of text or categories, {text}. Encode them, as by "
                    f"pandas.get_dummies(frame, columns={text}, dtype=float), or pass their codes "
                    "to an nn.Embedding as a second input."
                )
        if column is not None:
            return ValueError(
                f"{self.name}'s column {column!r} does not hold numbers: {error}. Convert it, as "
                "by pandas.to_numeric or pandas.to_datetime, or drop it."
            )
        return ValueError(f"{self.name} is not a rectangular table of numbers: {error}")


def as_tensor(name: str, data: Any) -> Tensor:
    """The numbers of a table that has no other to match."""
    return Table(name).tensor(data)


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "__array__")


def holds_text(data: Any) -> bool:
    if isinstance(data, Tensor):
        return False
    if isinstance(data, list | tuple):
        return any(isinstance(v, str) or (isinstance(v, list) and holds_text(v)) for v in data)
    array = np.asarray(data)
    return array.dtype.kind in "UOT" and any(isinstance(value, str) for value in array.flat)


def select(name: str, frame: Any, columns: list[Any]) -> Any:
    """These columns of a frame, each of which must be the only one of its name."""
    chosen = frame[columns]
    if len(chosen.columns) > len(columns) or len(set(columns)) < len(columns):
        names = list(chosen.columns)
        twice = [column for column in dict.fromkeys(names) if names.count(column) > 1]
        raise ValueError(f"{name} has several columns named {twice}. Rename or drop all but one.")
    return chosen


def aligned(tables: dict[str, Any]) -> list[Any]:
    """The tables, with the rows of each series or frame in the order of the first one's index.

    Rows go by position where an index has other labels, as after a lag or `reset_index`.
    """
    first = next((name for name, table in tables.items() if _has_index(table)), "")
    return [
        _reordered(name, table, first, tables[first].index) if _has_index(table) else table
        for name, table in tables.items()
    ]


def _reordered(name: str, table: Any, other: str, wanted: Any) -> Any:
    own = table.index
    if len(own) != len(wanted) or own.nlevels != wanted.nlevels:
        return table
    if own.nlevels > 1 and set(own.names) == set(wanted.names) and len(set(own.names)) > 1:
        own = own.reorder_levels(wanted.names)
    if own.equals(wanted):
        return table
    shared, theirs = own[own.isin(wanted)].tolist(), wanted[wanted.isin(own)].tolist()
    is_whole = len(shared) == len(theirs) == len(own)
    is_default = list(range(len(own))) in (own.tolist(), wanted.tolist())
    if is_whole and own.is_unique and wanted.is_unique and not is_default:
        return table.iloc[own.get_indexer(wanted)]
    if not is_whole:
        shared, theirs = list(dict.fromkeys(shared)), list(dict.fromkeys(theirs))
    if shared == theirs or (is_default and not is_whole):
        return table
    # 0, 1, 2, ... may be the rows' labels, or the default of a table that was made from an array.
    raise ValueError(
        f"The indexes of {other} and {name} share labels in different orders, so it is "
        "unclear which rows belong together. To pair them by label, give both one order, as by "
        f"{name}.loc[{other}.index] or sort_index(). To pair them by position, call "
        "reset_index(drop=True) on both."
    )


def _has_index(data: Any) -> bool:
    return hasattr(data, "iloc")


def _as_array(data: Any) -> tuple[np.ndarray, bool]:
    """With NaN or NaT in missing cells; and whether its dates had a zone, and are now in UTC."""
    if np.ma.is_masked(data):
        data = data.filled("NaT") if data.dtype.kind in "mM" else data.astype(float).filled(np.nan)
    if hasattr(data, "infer_objects"):
        data = data.infer_objects()
    if getattr(getattr(data, "dtype", None), "tz", None) is not None:
        return np.asarray(data, f"datetime64[{data.dtype.unit}]"), True
    array = np.asarray(data)
    if array.dtype == object and (pandas := sys.modules.get("pandas")) is not None:
        array = np.where(pandas.isna(array), np.nan, array)
    return array, False


def _stacked(columns: Iterable[np.ndarray]) -> Tensor:
    """In their dtype if they share one, and else as floats."""
    arrays = list(columns)
    dtypes = {array.dtype for array in arrays}
    dtype = dtypes.pop() if len(dtypes) == 1 else np.result_type(np.float64, *dtypes)
    return torch.from_numpy(np.stack(arrays, 1, dtype=dtype))


def _require_room(shape: tuple[int, ...]) -> None:
    remedy = "Pass a Dataset, from which LangevinEnsemble can read a minibatch at a time."
    memory.require(8 * math.prod(shape), torch.device("cpu"), f"a copy of {shape} values. {remedy}")
