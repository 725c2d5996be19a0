"""Raise an ordinary error where a device would fail an assertion.

On the CPU an index out of range is an exception. On CUDA it is an assertion in a kernel, after
which every call in the process fails. So code that expects such errors looks at the values first.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchtemper.utils.torch_internals import HAS_DISPATCH_MODES, DispatchMode

_ALONG_DIM = {
    *("gather", "scatter", "scatter_add", "scatter_reduce"),
    *("index_select", "index_add", "index_copy", "index_fill", "index_reduce"),
}
_ALONG_AXES = {"index", "index_put", "index_put_impl", "unsafe_index"}
_TABLES = {"embedding", "embedding_bag", "embedding_bag_forward_only"}
_LOSSES = {"nll_loss_forward", "nll_loss2d_forward"}
_CHECKED = {*_ALONG_DIM, *_ALONG_AXES, *_TABLES, *_LOSSES}
_CHECKED |= {"embedding_renorm", "take", "put", "binary_cross_entropy"}


class OutOfRange(IndexError, RuntimeError):
    """The CPU raises one or the other, depending on the operation."""


def checked_ranges(device: torch.device) -> AbstractContextManager[Any]:
    """A scope in which an index, a class label or a probability out of range raises `OutOfRange`.

    It slows every operation and waits for the device, so it is for trying out the user's code.
    """
    return _CheckedRanges() if device.type != "cpu" and HAS_DISPATCH_MODES else nullcontext()


class _CheckedRanges(DispatchMode):
    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if (name := func.overloadpacket.__name__.strip("_")) in _CHECKED:
            for values, low, high in _ranges(name, args):
                if len(outside := values[~((values >= low) & (values <= high))]):
                    raise OutOfRange(
                        f"{name} got {outside[0].item()}, which is out of range: it takes "
                        f"{low} to {high}."
                    )
        return func(*args, **(kwargs or {}))


def _ranges(name: str, args: tuple[Any, ...]) -> Iterator[tuple[Tensor, int, int]]:
    """The arguments that have a range, each with its least and its greatest value."""
    source = args[0]
    if name in _ALONG_DIM:
        size = source.size(args[1]) if source.ndim else 1
        yield args[2], -size if name == "index_fill" else 0, size - 1
    elif name in _ALONG_AXES:
        axis = 0
        for index in args[1]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not is_mask and axis < source.ndim:
                yield index, -source.size(axis), source.size(axis) - 1
            axis += index.ndim if is_mask else 1
    elif name in _TABLES or name == "embedding_renorm":
        yield args[1], 0, len(source) - 1
    elif name in _LOSSES:
        labels, ignored = args[1], args[4]
        yield labels[labels != ignored], 0, source.size(min(1, source.ndim - 1)) - 1
    elif name == "binary_cross_entropy":
        yield from ((probabilities, 0, 1) for probabilities in args[:2])
    else:
        yield args[1], -source.numel(), source.numel() - 1
