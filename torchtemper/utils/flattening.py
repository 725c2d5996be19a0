"""Take the tensors out of nested tuples, dicts and dataclasses, and put others in their place.

This is the one walk that does not use pytree. It runs at every compiled step, where flattening by
pytree and hashing its outline would add about 4% to the time of a small run.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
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


def outside_dicts(outline: Any) -> list[bool]:
    """For each tensor of an outline, whether no dict holds it."""
    if outline[0] is Tensor:
        return [True]
    flags = [flag for part in outline[2:] for flag in outside_dicts(part)]
    return [False] * len(flags) if outline[0] is dict else flags


def over_chunks(fn: Callable[..., Any], arguments: tuple[Any, ...], size: int, fill: bool) -> Any:
    """`fn` on at most `size` rows of every tensor at a time, with what it returns joined again.

    With `fill`, the last chunk is filled up with repeats, so that all have one shape.
    """
    tensors: list[Tensor] = []
    outline, n = flatten(arguments, tensors), len(tensors[0])
    if n <= size:
        return fn(*arguments)
    wholes: list[Tensor] = []
    for first in range(0, n, size):
        rows: Any = slice(first, first + size)
        if fill and first + size > n:
            rows = torch.arange(first, first + size, device=tensors[0].device) % n
        parts: list[Tensor] = []
        returned = flatten(fn(*rebuild(outline, (tensor[rows] for tensor in tensors))), parts)
        # Small parts, if kept to the end, would pin the freed work of every chunk in the heap.
        wholes = wholes or [part.new_empty(n, *part.shape[1:]) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[first : first + size] = part[: n - first]
    return rebuild(returned, iter(wholes))
