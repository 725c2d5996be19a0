"""Ask a module that can compute its own loss which label each of its positions predicts."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call

from torchtemper.nn.data.encoding import Inputs
from torchtemper.nn.data.padding import IGNORED
from torchtemper.nn.forward.networks import Network
from torchtemper.nn.forward.outputs import tensors_by_place
from torchtemper.nn.forward.probing import FAILURES
from torchtemper.nn.forward.unfused import Unfused
from torchtemper.utils.assertions import checked_ranges


def label_offset(network: Network, x: Inputs, logits: Tensor, keyword: Any) -> int | None:
    """1 if the module's loss scores each position on the next label, and 0 if on its own.

    The loss falls fastest along the logit of the label that it scores, whatever its reduction,
    class weights or further terms. So its gradient shows the labels.

    Args:
        logits: `[rows, positions, classes]`, of `x`.
        keyword: The name under which the module may take labels, besides "labels".

    Returns:
        None if it has no such loss, or none that takes `IGNORED`.
    """
    _, positions, classes = logits.shape
    x = tuple(part[:2].clone() for part in x)
    labels = (torch.arange(positions, device=logits.device) % classes).repeat(2, 1)
    labels[0, -1] = IGNORED
    for name in dict.fromkeys([keyword, "labels"]):
        with contextlib.suppress(*FAILURES, ValueError), checked_ranges(logits.device):
            scored = _loss_gradient(network, x, {name: labels.clone()}, logits[:2])[1].argmin(-1)
            for offset in (0, 1):
                if (scored[: positions - offset] == labels[1, offset:]).float().mean() > 0.75:
                    return offset
    return None


def _loss_gradient(network: Network, x: Inputs, labels: dict[str, Tensor], like: Tensor) -> Tensor:
    """In the first output shaped `like` the logits. Raises `IndexError` if there is none."""
    own = {k: network.module.get_parameter(k).detach().requires_grad_() for k in network.shapes}
    with torch.enable_grad(), Unfused():
        output = functional_call(network.module, network.placed(own), x, labels, tie_weights=False)
        tensors = [t for t in tensors_by_place(output).values() if t.requires_grad]
        losses = [tensor for tensor in tensors if not tensor.ndim]
        logits = [tensor for tensor in tensors if tensor.shape == like.shape]
        return torch.autograd.grad(losses[0], logits[0])[0]
