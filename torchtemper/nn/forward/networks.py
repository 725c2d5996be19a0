"""Run a module under many settings of its parameters at once."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from torchtemper.nn.forward import stacks
from torchtemper.utils.batching import OverPoints
from torchtemper.utils.scopes import without_cudnn

STATISTICS = ("running_mean", "running_var")
"""The buffers of a batch-norm layer that a draw may hold beside its weights."""


class Network(nn.Module):
    """A private copy of the user's module, always in evaluation mode."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.shapes = {name: p.shape for name, p in module.named_parameters() if p.requires_grad}
        self.module = copy_of(module).eval().requires_grad_(False)
        one_dtype = len({parameter.dtype for parameter in module.parameters()}) == 1
        self.layers = stacks.linear_stack(self.module) if one_dtype else None
        self._image_layers = stacks.image_stack(self.module) if one_dtype else None
        self.slots = _slots(self.module, set(self.shapes))
        self._padding = _padding_rows(self.module, self.slots)
        self._each = OverPoints(self._one)
        self._statistics = [name for name, _ in module.named_buffers() if name.endswith(STATISTICS)]

    def train(self, mode: bool = True) -> "Network":
        return super().train(False)

    def weights(self, points: dict[str, Tensor]) -> dict[str, Tensor]:
        """The sampled parameters, and any batch-norm statistics that `points` hold.

        An embedding's padding row stays as it was, as in training.
        """
        weights = {name: points[name] for name in self.shapes}
        weights |= {name: points[name] for name in self._statistics if name in points}
        for name, row in self._padding.items():
            own = self.module.get_parameter(name)
            pads = torch.arange(len(own), device=own.device)[:, None] == row
            weights[name] = torch.where(pads, own, weights[name])
        return weights

    def forward(self, points: dict[str, Tensor], *x: Tensor) -> Any:
        """Outputs `[n, rows, ...]` for `n` settings of the trainable parameters."""
        weights = self.weights(points)
        if self.layers is not None and x[0].ndim == 2:
            return stacks.rows_last(self.module, self.layers, weights, x[0].T)
        if self._image_layers is not None and x[0].ndim == 4:
            before, after = self._image_layers
            features = stacks.channels_last(self.module, before, weights, x[0])
            return stacks.rows_last(self.module, after, weights, features)
        if x[0].is_cuda and any(isinstance(part, nn.RNNBase) for part in self.module.modules()):
            with without_cudnn():  # it has no backward pass for an RNN in evaluation mode
                return self._each(weights, *x)
        return self._each(weights, *x)

    def placed(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """`weights` as `functional_call` takes them, with `tie_weights=False`."""
        return weights | {slot: weights[name] for slot, name in self.slots.items()}

    def _one(self, weights: dict[str, Tensor], *x: Tensor) -> Any:
        return functional_call(self.module, self.placed(weights), x, tie_weights=False)


def copy_of(module: nn.Module, shared: Iterable[Tensor] = ()) -> nn.Module:
    """A deep copy but for `shared`, also of a module with computed tensors, as by `weight_norm`."""
    held = [value for part in module.modules() for value in vars(part).values()]
    computed = [t for t in held if isinstance(t, Tensor) and not t.is_leaf]
    known = {id(t): t.detach().clone() for t in computed} | {id(t): t for t in shared}
    return copy.deepcopy(module, known)


def _padding_rows(module: nn.Module, slots: dict[str, str]) -> dict[str, int]:
    """The `padding_idx` of each sampled embedding table."""
    return {
        slots[slot]: part.padding_idx
        for prefix, part in module.named_modules()
        if isinstance(part, nn.Embedding) and part.padding_idx is not None
        if (slot := f"{prefix}.weight".lstrip(".")) in slots
    }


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


def floating_like(module: nn.Module) -> Tensor:
    """An empty tensor with the dtype and device of the module's trainable parameters."""
    kinds = {(p.dtype, p.device) for p in module.parameters() if p.requires_grad}
    if not kinds:
        raise ValueError("The module has no trainable parameters to sample.")
    if len(kinds) > 1 or not {dtype for dtype, _ in kinds} <= {torch.float32, torch.float64}:
        raise ValueError(
            "The module's trainable parameters must all be float32 or all float64, on one device, "
            f"but they are {sorted(map(str, kinds))}. Only frozen ones may be in half precision."
        )
    dtype, device = kinds.pop()
    return torch.empty(0, dtype=dtype, device=device)
