"""Run a module under many settings of its parameters at once."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from torchtemper.runtime.batching import OverPoints
from torchtemper.runtime.tracing import is_tracing, stored

_ELEMENTWISE = (
    nn.Tanh, nn.ReLU, nn.Sigmoid, nn.GELU, nn.SiLU, nn.ELU, nn.LeakyReLU, nn.Softplus,
    nn.Identity, nn.Dropout,
)  # fmt: skip

_NARROW = 16
_FEW_INPUTS = 8


class Network(nn.Module):
    """A private copy of the user's module, always in evaluation mode."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        module = getattr(module, "_orig_mod", module)  # from under torch.compile
        if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):
            module = module.module
        self.shapes = {name: p.shape for name, p in module.named_parameters() if p.requires_grad}
        if not self.shapes:
            raise ValueError("The module has no trainable parameters to sample.")
        self.module = _copy(module).eval().requires_grad_(False)
        self.layers = _linear_stack(self.module)
        self.slots = _slots(self.module, set(self.shapes))
        self._each = OverPoints(self._one)

    def train(self, mode: bool = True) -> "Network":
        return super().train(False)

    def forward(self, points: dict[str, Tensor], x: Tensor) -> Tensor:
        """Outputs `[n, rows, ...]` for `n` settings of the trainable parameters."""
        weights = {name: points[name] for name in self.shapes}
        if self.layers is not None and x.ndim == 2:
            return self._rows_last(self.layers, weights, x)
        if not x.is_cuda:
            return self._each(weights, x)
        # cuDNN has no backward pass for an RNN in evaluation mode, and TF32 is too coarse.
        recurrent = any(isinstance(part, nn.RNNBase) for part in self.module.modules())
        with torch.backends.cudnn.flags(
            enabled=not recurrent, deterministic=True, allow_tf32=False
        ):
            return self._each(weights, x)

    def _one(self, weights: dict[str, Tensor], x: Tensor) -> Any:
        placed = {slot: weights[name] for slot, name in self.slots.items()}
        return functional_call(self.module, placed, (x,), tie_weights=False)

    def _rows_last(self, layers: list[str], weights: dict[str, Tensor], x: Tensor) -> Tensor:
        """Activations are `[n, units, rows]`, so that every loop runs along the long axis."""
        h = stored(x.T)
        for prefix in layers:
            layer = self.module.get_submodule(prefix.rstrip("."))
            if not isinstance(layer, nn.Linear):
                h = layer(h)
                continue
            weight = weights.get(prefix + "weight", layer.weight)
            bias = weights.get(prefix + "bias", layer.bias)
            h = _product(weight, h)
            if bias is not None:
                h = h + bias.unsqueeze(-1)
        return stored(h).mT


def _product(weight: Tensor, h: Tensor) -> Tensor:
    """`weight @ h`. Either may lack the leading axis of draws."""
    outputs, inputs = weight.shape[-2:]
    if is_tracing() and h.ndim == 2 and inputs <= _FEW_INPUTS:
        # Spelled out, a layer fuses with the next, and its activations never reach memory.
        columns = zip(weight.unsqueeze(-1).unbind(-2), h.unsqueeze(-3).unbind(-2), strict=True)
        return functools.reduce(torch.add, (column * row for column, row in columns))
    if outputs == 1 and h.ndim == 3:
        return (weight.mT * h).sum(1, keepdim=True)
    if inputs == 1 or (h.ndim == 3 and inputs * outputs <= _NARROW):
        # Tiny batched matrix products are far slower than multiplying and summing.
        return (weight.unsqueeze(-1) * h.unsqueeze(-3)).sum(-2)
    if h.ndim == 2:  # the rows are the same for every draw: one large product
        return (weight.reshape(-1, inputs) @ h).reshape(*weight.shape[:-1], -1)
    return weight @ h


def _copy(module: nn.Module) -> nn.Module:
    """A deep copy, also of a module that holds computed tensors, as under `weight_norm`."""
    held = [value for part in module.modules() for value in vars(part).values()]
    computed = [t for t in held if isinstance(t, Tensor) and not t.is_leaf]
    return copy.deepcopy(module, {id(t): t.detach().clone() for t in computed})


def _slots(module: nn.Module, sampled: set[str]) -> dict[str, str]:
    """Each attribute that holds a sampled parameter, and that parameter's name.

    `functional_call` can find ties itself, but then fails to restore a layer that is used twice.
    """
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    return {
        slot: names[id(parameter)]
        for prefix, part in module.named_modules()
        for slot, parameter in part.named_parameters(prefix, recurse=False, remove_duplicate=False)
        if names[id(parameter)] in sampled
    }


def _linear_stack(module: nn.Module) -> list[str] | None:
    """The layers' name prefixes if `module` is only `Linear` layers and activations, in order."""
    layers = []
    for name, part in module.named_modules(remove_duplicate=False):
        plain = type(part) in (nn.Sequential, nn.Linear, *_ELEMENTWISE) and "forward" not in vars(
            part
        )
        if (
            not plain
            or part._forward_hooks
            or part._forward_pre_hooks
            or getattr(part, "inplace", False)
        ):
            return None
        if type(part) is not nn.Sequential:
            layers.append(f"{name}." if name else "")
    tied = len(list(module.named_parameters(remove_duplicate=False))) > len(
        list(module.parameters())
    )
    return None if tied else layers


def floating_like(module: nn.Module) -> Tensor:
    """An empty tensor with the dtype and device of the module's trainable parameters."""
    kinds = {(p.dtype, p.device) for p in module.parameters() if p.requires_grad}
    if len(kinds) > 1 or not {dtype for dtype, _ in kinds} <= {torch.float32, torch.float64}:
        raise ValueError(
            "The module's trainable parameters must all be float32 or all float64, on one device, "
            f"but they are {sorted(map(str, kinds))}."
        )
    dtype, device = kinds.pop()
    return torch.empty(0, dtype=dtype, device=device)
