"""Parameters that FSDP or tensor parallelism has split among ranks."""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor, distributed

from torchtemper.utils.torch_internals import is_flat_parameter


def local(tensor: Tensor) -> Tensor:
    """The part of a tensor that this rank holds, sharing its memory."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def whole(tensor: Tensor) -> Tensor:
    """All of a tensor. If it is split, every rank must ask."""
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


def part_for(like: Any, values: Tensor) -> Tensor:
    """The part of `values` that matches what this rank holds of `like`."""
    if not hasattr(like, "placements"):
        return values
    from torch.distributed.tensor import distribute_tensor

    mesh = like.device_mesh
    return distribute_tensor(values, mesh, like.placements, src_data_rank=None).to_local()


def shard_index(parameter: Any) -> tuple[int, ...]:
    """Equal on the ranks that hold the same weights, and different on those that hold others."""
    if hasattr(parameter, "placements"):
        places = zip(parameter.device_mesh.get_coordinate(), parameter.placements, strict=True)
        return tuple(place + 1 for place, placement in places if not placement.is_replicate())
    return (distributed.get_rank() + 1,) if is_flat_parameter(parameter) else ()


def largest(value: Tensor, parameters: Iterable[Any]) -> Tensor:
    """The maximum of a scalar over the ranks that share these parameters. All of them must ask."""
    groups: dict[Any, None] = {}
    for parameter in parameters:
        if hasattr(parameter, "placements"):
            groups |= dict.fromkeys(parameter.device_mesh.get_all_groups())
        elif is_flat_parameter(parameter):
            groups[distributed.group.WORLD] = None
    for group in groups:
        value = value.nan_to_num(math.inf, math.inf)
        distributed.all_reduce(value, distributed.ReduceOp.MAX, group)
    return value
