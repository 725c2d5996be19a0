"""The processes that share a run, and what they send each other.

Every exchange opens with a header of fixed size. So a rank that fails, or that has fallen out of
step, can always say so, whatever the others are waiting for. Headers go by gloo if the group has
it: gloo raises an error when a rank dies, where NCCL waits for its timeout and ends the process.
"""

import io
import itertools
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchtemper.serialization.records import map_records
from torchtemper.utils import checks
from torchtemper.utils.global_state_lock import lock_released
from torchtemper.utils.traversal import leaves_by_place

T = TypeVar("T")

Group: TypeAlias = "dist.ProcessGroup | None"

_FAILED = -1
_WORD = 8  # bytes, to which each tensor is padded so that it can be viewed in place


class Ranks:
    """The members of a process group or, without one, this process alone."""

    def __init__(self, group: Group = None, device: torch.device | None = None) -> None:
        self.group, self.rank, self.size = group, 0, 1
        self._apart = self._broken = self._failed = False
        if group is not None:
            checks.instance("group", group, dist.ProcessGroup, "torch.distributed.group.WORLD")
            self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
            backends, host = dist.get_backend_config(group), torch.device("cpu")
            self._device = _carrier(backends, device or host)
            self._header_device = host if "cpu:" in backends else self._device

    def share(self, n: int) -> bool:
        """Whether a batch of `n` rows is to be split here."""
        return 1 < self.size <= n and not self._apart

    def rows(self, n: int) -> slice:
        """This rank's part of `n` rows."""
        return slice(n * self.rank // self.size, n * (self.rank + 1) // self.size)

    def own(self, tree: T) -> T:
        """This rank's rows of each tensor: the inverse of `concatenate`."""
        return map_records(lambda tensor: tensor[self.rows(len(tensor))].clone(), tree)

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Within this, each rank has rows of its own, which are not split again."""
        before, self._apart = self._apart, True
        try:
            yield
        finally:
            self._apart = before

    @contextmanager
    def together(self, on_failure: Callable[[bool], None]) -> Iterator[None]:
        """Work that ends on every rank if it fails on one.

        `on_failure` is then told whether the ranks can still exchange, and none leaves before it
        has returned on all: a launcher would end the rest.
        """
        self._failed = False
        try:
            yield
            self.any("end", False)
        except BaseException as error:
            if self.size > 1 and not (self._broken or self._failed):
                with suppress(RuntimeError):
                    self._exchange(_FAILED, _encode(f"{type(error).__name__}: {error}"))
            with suppress(RuntimeError):
                on_failure(not self._broken)
                self.any("failure", False)
            raise

    def any(self, topic: str, flag: bool) -> bool:
        """Whether `flag` holds on any rank."""
        if self.size == 1:
            return flag
        data = torch.zeros(int(flag), dtype=torch.uint8, device=self._device)
        return any(len(part) for part in self._exchange(_code(topic), data))

    def broadcast(self, topic: str, item: Any) -> Any:
        """The tensors and plain data of rank 0. The other ranks get them on the CPU."""
        if self.size == 1:
            return item
        data = _encode(None if self.rank else item).to(self._device)
        size = self._sizes(_code(topic), data)[0]
        data = data.new_empty(size) if self.rank else data
        with self._sending():
            dist.broadcast(data, dist.get_global_rank(self.group, 0), self.group)  # type: ignore[arg-type]
        return _decode(data) if self.rank else item

    def gather(self, topic: str, item: Any) -> list[Any]:
        """The tensors and plain data of each rank in turn. Those that were sent are on the CPU."""
        if self.size == 1:
            return [item]
        return [_decode(part) for part in self._exchange(_code(topic), _encode(item))]

    def concatenate(self, topic: str, tree: T) -> T:
        """`tree`, with each tensor joined to those of the other ranks along its first axis."""
        if self.size == 1:
            return tree
        held = leaves_by_place(tree).values()
        own = list({id(item): item for item in held if isinstance(item, Tensor)}.values())
        lengths = torch.tensor([len(tensor) for tensor in own], device="cpu")
        data = torch.cat([_bytes(tensor.to(self._device)) for tensor in (lengths, *own)])
        layout = [(tensor.dtype, tensor.shape[1:]) for tensor in own]
        parts = [_split(part, own) for part in self._exchange(_code(f"{topic} {layout}"), data)]
        joined = {
            id(t): torch.cat(column).to(t.device) for t, *column in zip(own, *parts, strict=True)
        }
        return map_records(lambda tensor: joined[id(tensor)], tree)

    def join(self, topic: str, tree: T, z: Tensor, beta: Tensor) -> T:
        """Concatenate what the ranks made of their `rows` of a batch that all of them hold."""
        marks = z.abs().sum(1) + beta
        tree, seen = self.concatenate(f"{topic} {len(z)}", (tree, marks[self.rows(len(z))]))
        if not torch.allclose(seen, marks, 1e-4, 0.0, equal_nan=True):
            raise _out_of_step()
        return tree

    def _exchange(self, code: int, data: Tensor) -> list[Tensor]:
        data = data.to(self._device)
        return self._gather(data, self._sizes(code, data))

    def _sizes(self, code: int, data: Tensor) -> list[int]:
        """How many bytes each rank has to send, unless one has failed or is elsewhere."""
        header = torch.tensor([code, len(data)], device=self._header_device)
        codes, sizes = torch.stack(self._gather(header, [2] * self.size)).T.tolist()
        if _FAILED in codes:
            sizes = [size * (other == _FAILED) for other, size in zip(codes, sizes, strict=True)]
            rank = codes.index(_FAILED)
            reason = _decode(self._gather(data[: sizes[self.rank]], sizes)[rank])
            self._failed = True
            raise RuntimeError(f"Rank {rank} of the group failed with {reason}")
        if len(set(codes)) > 1:
            self._failed = True
            raise _out_of_step()
        return sizes

    def _gather(self, data: Tensor, sizes: list[int]) -> list[Tensor]:
        parts = data.new_empty(self.size, max(sizes)).unbind()
        if max(sizes):
            padded = torch.cat([data, data.new_zeros(max(sizes) - len(data))])
            with self._sending():
                dist.all_gather(list(parts), padded, self.group)
        return [part[:size] for part, size in zip(parts, sizes, strict=True)]

    @contextmanager
    def _sending(self) -> Iterator[None]:
        """After an exchange that was cut short, no other can be trusted."""
        lost = (
            "A rank of the group has died or does not answer. Start the job again; with a "
            "checkpoint it goes on from there."
        )
        if self._broken:
            raise RuntimeError(lost)
        self._broken = True
        try:
            with lock_released():  # the other ranks may be threads of this process
                yield
        except RuntimeError as error:
            raise RuntimeError(lost) from error
        self._broken = False


def _carrier(backends: str, device: torch.device) -> torch.device:
    """Where to put what is sent, given backends such as `"cpu:gloo,cuda:nccl"`."""
    served = dict(pair.split(":") for pair in backends.split(","))
    if served.get(device.type, "gloo") != "gloo":
        return device
    return torch.device("cpu" if "cpu" in served else next(iter(served)))


def _out_of_step() -> RuntimeError:
    return RuntimeError(
        "The ranks are out of step. Every rank of the group must make the same calls, on the same "
        "kind of hardware and with the same number of threads."
    )


def _code(topic: str) -> int:
    return zlib.crc32(topic.encode())


def _bytes(tensor: Tensor) -> Tensor:
    flat = tensor.new_empty(tensor.shape).copy_(tensor).flatten().view(torch.uint8)
    return torch.cat([flat, flat.new_zeros(-len(flat) % _WORD)]) if len(flat) % _WORD else flat


def _split(data: Tensor, like: list[Tensor]) -> list[Tensor]:
    """One rank's tensors, which differ from `like` only in their lengths."""
    lengths = data[: _WORD * len(like)].view(torch.int64).tolist()
    sizes = [n * t.shape[1:].numel() * t.element_size() for n, t in zip(lengths, like, strict=True)]
    starts = itertools.accumulate(
        (size + -size % _WORD for size in sizes), initial=_WORD * len(like)
    )
    return [
        data[start : start + size].view(tensor.dtype).reshape(n, *tensor.shape[1:])
        for start, size, n, tensor in zip(starts, sizes, lengths, like, strict=False)
    ]


def _encode(item: Any) -> Tensor:
    file = io.BytesIO()
    torch.save(item, file)
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8)


def _decode(data: Tensor) -> Any:
    file = io.BytesIO(data.cpu().numpy().tobytes())
    return torch.load(file, map_location="cpu", weights_only=True, mmap=False)
