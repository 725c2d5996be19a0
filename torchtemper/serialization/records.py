"""Run state as tensors and plain data, which `torch.load(weights_only=True)` can open."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchtemper.utils.precision import to_float64
from torchtemper.utils.traversal import map_tree

T = TypeVar("T")

FORMAT_VERSION = 1
"""Of samplers' states and of checkpoints."""

_RECORDS: dict[str, type] = {}


def record(name: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass be saved. `name` and the field names are part of the saved format."""

    def register(cls: type[T]) -> type[T]:
        _RECORDS[name] = cls
        cls._record_name = name  # type: ignore[attr-defined]
        return cls

    return register


def pack(item: Any, device: str | None = None) -> Any:
    """A snapshot of nested records, dicts, lists and tensors that shares no memory with them."""

    def copied(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.detach().to(device or leaf.device, copy=True)
        if leaf is None or type(leaf) in (bool, int, float, str):
            return leaf
        raise TypeError(f"A run's state holds tensors, records and plain data, not {type(leaf)}.")

    return map_tree(copied, item, _is_saved_in_parts, _saved_form)


def _is_saved_in_parts(item: Any) -> bool:
    return isinstance(item, dict | list | tuple) or hasattr(item, "_record_name")


def _saved_form(kind: Any, parts: dict[Any, Any]) -> Any:
    if hasattr(kind, "_record_name"):
        return {"__record__": kind._record_name, **{key.name: part for key, part in parts.items()}}
    return parts if issubclass(kind, dict) else list(parts.values())


def map_records(fn: Callable[[Tensor], Tensor], item: Any) -> Any:
    """Nested dataclasses, dicts, lists and tuples, with `fn` applied to each tensor."""
    return map_tree(lambda leaf: fn(leaf) if isinstance(leaf, Tensor) else leaf, item)


def unpack(item: Any, device: torch.device) -> Any:
    """Rebuild what `pack` saved, on `device`."""

    def restored(leaf: Any) -> Any:
        if isinstance(leaf, dict):
            fields = dict(leaf)
            return _RECORDS[fields.pop("__record__")](**unpack(fields, device))
        if isinstance(leaf, Tensor) and leaf.dtype == torch.float64:
            return leaf.to(to_float64(torch.empty(0, device=device)).device, copy=True)
        return leaf.to(device, copy=True) if isinstance(leaf, Tensor) else leaf

    return map_tree(restored, item, _is_plain_data)


def _is_plain_data(item: Any) -> bool:
    return isinstance(item, list) or (isinstance(item, dict) and "__record__" not in item)
