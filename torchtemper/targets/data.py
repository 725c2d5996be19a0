"""Turn the forms that data come in into clean tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from torchtemper.runtime.randomness import seeded


def as_rows(name: str, data: Any, like: Tensor) -> Tensor:
    """A copy of `data` on the device of `like`: floats in its dtype, whole numbers as int64."""
    if not isinstance(data, Tensor):
        if isinstance(data, list | tuple) and data and isinstance(data[0], Tensor):
            data = torch.stack(list(data))
        else:
            data = torch.from_numpy(_as_array(name, data))
    if data.ndim == 0 or len(data) == 0:
        raise ValueError(f"{name} has no rows: its shape is {list(data.shape)}.")
    dtype = like.dtype if data.is_floating_point() else torch.int64
    rows = data.detach().to(like.device, dtype, copy=True)
    broken = (~rows.isfinite()).nonzero()
    if len(broken):
        raise ValueError(
            f"{name} has {len(broken)} NaN or infinite cells, the first at {broken[0].tolist()}."
        )
    return rows


def as_pair(data: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """`(x, y)` from a pair of array-likes, a `Dataset` or a `DataLoader`."""
    if isinstance(data, DataLoader | Dataset):
        with seeded(0, 0, like.device):
            data = _read(data)
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(
            f"data must be a pair (x, y), or a Dataset or DataLoader of pairs: {type(data)}."
        )
    x, y = as_rows("x", data[0], like), as_rows("y", data[1], like)
    if len(x) != len(y):
        raise ValueError(f"x has {len(x)} rows but y has {len(y)}.")
    return x, y


def _as_array(name: str, data: Any) -> np.ndarray:
    try:
        array = np.array(data)
        return array.astype(np.int64 if array.dtype.kind in "biu" else np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular table of numbers: {error}") from error


def _read(source: DataLoader[Any] | Dataset[Any]) -> Any:
    if isinstance(source, TensorDataset):
        return source.tensors
    if not isinstance(source, DataLoader):
        loader = DataLoader(source, 1024)
    elif source.drop_last:
        raise ValueError(
            "The DataLoader has drop_last=True, which would leave rows out of the posterior."
        )
    elif source.batch_size is None or isinstance(source.dataset, IterableDataset):
        loader = source
    else:  # the loader's own rows, each once and in order, however it shuffles
        rows = sorted(source.sampler)
        if len(set(rows)) < len(rows):
            raise ValueError("The DataLoader's sampler repeats rows. Pass its dataset instead.")
        loader = DataLoader(
            source.dataset, source.batch_size, sampler=rows, collate_fn=source.collate_fn
        )
    batches = list(loader)
    if not batches or not all(isinstance(batch, tuple | list) for batch in batches):
        raise ValueError("The data must yield one or more pairs (x, y).")
    return [torch.cat(column) for column in zip(*batches, strict=True)]
