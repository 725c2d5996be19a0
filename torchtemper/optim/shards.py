"""Parameters that FSDP or tensor parallelism has split among ranks."""

from typing import Any

from torch import Tensor, distributed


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
    # The older `FullyShardedDataParallel` marks its plain tensors, but not with their group.
    is_flat = hasattr(parameter, "_fsdp_flattened") or hasattr(parameter, "_is_flat_param")
    return (distributed.get_rank() + 1,) if is_flat else ()
