"""Describe settings as plain data, and tell whether two descriptions are of the same thing."""

import math
import numbers
import types
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MOST_VALUES = 1024


def describe(item: Any, within: tuple[int, ...] = ()) -> Any:
    """An object is its class and public attributes. All functions and modules look alike."""
    if item is None or type(item) in (bool, int, float, str):
        return item
    if isinstance(item, np.ndarray | np.generic):
        return describe(item.tolist())
    if isinstance(item, numbers.Real):
        return float(item)
    if isinstance(item, Tensor):
        flat = item.detach().flatten()
        some = flat[:: max(1, math.ceil(len(flat) / _MOST_VALUES))].cpu().double()
        if len(some) == len(flat):
            return {"shape": list(item.shape), "values": some}
        # A stride can miss whole columns, so every value also counts in a sum.
        parts = (part.cpu().double() for part in flat.tensor_split(_MOST_VALUES))
        sums = torch.stack([part.nan_to_num(0.0, 0.0, 0.0).sum() for part in parts])
        return {"shape": list(item.shape), "values": some, "sums": sums}
    if callable(item) or isinstance(item, types.ModuleType) or id(item) in within:
        return "a function"
    within = (*within, id(item))
    if isinstance(item, Set):
        item = sorted(item, key=repr)
    if isinstance(item, list | tuple | range):
        return [describe(part, within) for part in item]
    if isinstance(item, Mapping):
        return {str(key): describe(part, within) for key, part in item.items()}
    public = {k: v for k, v in getattr(item, "__dict__", {}).items() if not k.startswith("_")}
    return {"class": type(item).__name__, **describe(public, within)}


def difference(theirs: Any, ours: Any, tolerance: float, name: str = "") -> str | None:
    """The first thing that differs, in words. A key that only one side has is a later addition."""
    if isinstance(theirs, dict) and isinstance(ours, dict):
        pairs = [(f"{name}.{k}".lstrip("."), theirs[k], ours[k]) for k in theirs if k in ours]
    elif isinstance(theirs, list) and isinstance(ours, list) and len(theirs) == len(ours):
        pairs = [(f"{name}[{i}]", *pair) for i, pair in enumerate(zip(theirs, ours, strict=True))]
    elif Tensor in (type(theirs), type(ours)):
        return (
            None
            if type(theirs) is type(ours) and alike(theirs, ours, tolerance)
            else f"other {name}"
        )
    elif isinstance(theirs, float) and isinstance(ours, float) and math.isclose(theirs, ours):
        return None
    else:
        same = theirs == ours or repr(theirs) == repr(ours)  # NaN too
        return None if same else f"{name} = {_brief(theirs)}, where this call has {_brief(ours)}"
    found = (difference(a, b, tolerance, label) for label, a, b in pairs)
    return next(filter(None, found), None)


def alike(theirs: Tensor, ours: Tensor, tolerance: float) -> bool:
    """Equal within `tolerance` times their own size and a typical one, as sums round."""
    if (theirs.device, theirs.dtype) == (ours.device, ours.dtype) and theirs.equal(ours):
        return True
    theirs, ours = theirs.cpu().double(), ours.cpu().double()
    typical = float(ours[ours.isfinite()].abs().median().nan_to_num(0.0))
    return theirs.shape == ours.shape and torch.allclose(
        theirs, ours, tolerance, tolerance * typical, equal_nan=True
    )


def _brief(item: Any) -> str:
    if isinstance(item, dict) and ("class" in item or "shape" in item):
        return item.get("class") or f"a tensor of shape {item['shape']}"
    if isinstance(item, list | dict) and len(repr(item)) > 60:
        return f"{len(item)} entries"
    return repr(item)
