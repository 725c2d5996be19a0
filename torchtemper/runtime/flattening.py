"""Take the tensors out of nested tuples, dicts and dataclasses, and put others in their place.

This runs at every leapfrog step, for which PyTorch's pytrees are several times too slow.
"""

from collections.abc import Hashable, Iterator
from typing import Any

from torch import Tensor


def flatten(item: Any, tensors: list[Tensor]) -> Hashable:
    """Append the tensors of `item` to `tensors`, and return all else there is to know of it."""
    if isinstance(item, Tensor):
        tensors.append(item)
        return (Tensor, item.shape, item.dtype)
    kind: Any = type(item)
    if kind is tuple:
        return (kind, None, *[flatten(part, tensors) for part in item])
    if kind is dict or hasattr(kind, "__dataclass_fields__"):
        fields = item if kind is dict else vars(item)
        return (kind, tuple(fields), *[flatten(part, tensors) for part in fields.values()])
    return (None, item)


def rebuild(outline: Any, tensors: Iterator[Tensor]) -> Any:
    """The item that `flatten` gave this outline, around the next of `tensors`."""
    kind = outline[0]
    if kind is Tensor:
        return next(tensors)
    if kind is None:
        return outline[1]
    parts = [rebuild(part, tensors) for part in outline[2:]]
    if kind is tuple:
        return tuple(parts)
    fields = dict(zip(outline[1], parts, strict=True))
    return fields if kind is dict else kind(**fields)
