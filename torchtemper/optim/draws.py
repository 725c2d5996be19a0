"""Draws of a model's weights, held on the host or in a folder, and put into it one at a time."""

import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor, nn

from torchtemper.optim.shards import local, part_for, whole
from torchtemper.serialization import storage
from torchtemper.utils.torch_internals import is_persistent

FORMAT_VERSION = 1

Draw = dict[str, Tensor]


def current_draw(model: nn.Module, names: Collection[str]) -> Draw:
    """Host copies of the trainable parameters, the persistent floating buffers and `names`."""
    _reshard(model)
    saved = set(names) | {
        f"{prefix}.{name}".removeprefix(".")
        for prefix, module in model.named_modules()
        for name, buffer in module.named_buffers(recurse=False)
        if buffer.is_floating_point() and is_persistent(module, name)
    }
    return {k: _on_host(t) for k, t in _tensors(model).items() if t.requires_grad or k in saved}


def check_fits(model: nn.Module, draw: Draw) -> None:
    tensors = _tensors(model)
    for name, values in draw.items():
        if (shape := getattr(tensors.get(name), "shape", None)) != values.shape:
            has = "has none" if shape is None else f"has {list(shape)}"
            raise ValueError(
                f"These draws are of another model: they hold {name} with shape "
                f"{list(values.shape)}, where this one {has}."
            )


def put(model: nn.Module, draw: Draw) -> None:
    """Overwrite the model's tensors, unseen by any graph that autograd is holding."""
    _reshard(model)
    tensors = _tensors(model)
    for name, values in draw.items():
        local(tensors[name].detach()).data.copy_(part_for(tensors[name], values))
    torch.clear_autocast_cache()


@contextmanager
def restoring(model: nn.Module, names: list[str]) -> Iterator[None]:
    """Put these tensors of the model back afterwards. They wait on the host."""
    _reshard(model)
    tensors = _tensors(model)
    before = {name: _on_host(tensors[name]) for name in names}
    try:
        yield
    finally:
        put(model, before)


def write(folder: Path, step: int, draw: Draw) -> str:
    """The name of its file. It has a checksum, so no run or rank replaces another's draws."""
    checksum = 0
    for values in draw.values():
        checksum = zlib.crc32(values.reshape(-1).view(torch.uint8).numpy().data, checksum)
    name = f"draw-{step:07}-{checksum:08x}.pt"
    storage.write(folder / name, "draw", FORMAT_VERSION, draw)
    return name


def read(path: Path) -> Draw:
    return storage.read(path, "draw", FORMAT_VERSION, mmap=True)[1]


def _on_host(tensor: Tensor) -> Tensor:
    return whole(tensor.detach()).to("cpu", copy=True)


def _tensors(model: nn.Module) -> Draw:
    return dict(model.named_parameters()) | dict(model.named_buffers())


def _reshard(model: nn.Module) -> None:
    """After a forward pass, FSDP leaves gathered copies in the place of some parameters."""
    for module in model.modules():
        if hasattr(type(module), "reshard"):
            module.reshard()  # type: ignore[operator]
