"""Where float64 sums live."""

import torch
from torch import Tensor


def wide(tensor: Tensor) -> Tensor:
    """The tensor in float64: on its device, or on the host where the device has no float64."""
    if tensor.device.type == "mps":
        tensor = tensor.cpu()
    return tensor.to(torch.float64)


def deliver(tensor: Tensor, device: torch.device) -> Tensor:
    """Undo the move made by `wide`, at the best precision the device has."""
    if device.type == "mps" and tensor.dtype == torch.float64:
        tensor = tensor.float()
    return tensor.to(device)
