"""Hooks on the target's copy of a module, which let it be called as `module(*tensors)`."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchtemper.nn.data.batches import Key
from torchtemper.nn.forward.outputs import PickOutput
from torchtemper.utils.torch_internals import forward_hooks, pytree, remove_forward_hook

HALVES = (torch.float16, torch.bfloat16)


@dataclass(frozen=True)
class PassInputs:
    """A forward pre-hook that hands the inputs over as the module wants them.

    Attributes:
        style: By position, by keyword, or as one dict or tuple.
        copies: Pass copies, as the module writes to them.
    """

    keys: tuple[Key, ...]
    style: Literal["position", "keyword", "whole"]
    copies: bool = False

    def __call__(self, module: nn.Module | None, args: Any, kwargs: Any) -> tuple[Any, Any]:
        args = tuple(x.clone() for x in args) if self.copies else tuple(args)
        named = dict(zip(self.keys, args, strict=True))
        if self.style == "whole":
            return (named if isinstance(self.keys[0], str) else args,), kwargs
        return (args, kwargs) if self.style == "position" else ((), named | kwargs)

    def attach(self, module: nn.Module) -> None:
        if self.copies or self.style != "position":
            module.register_forward_pre_hook(self, prepend=True, with_kwargs=True)


def remove_hooks(module: nn.Module) -> list[Any]:
    """Take `PassInputs` and `PickOutput` off `module`, and return them."""
    removed = []
    for hooks in forward_hooks(module):
        for key in [k for k, hook in hooks.items() if isinstance(hook, PassInputs | PickOutput)]:
            removed.append(hooks[key])
            remove_forward_hook(module, key)
    return removed


def half_parts(module: nn.Module) -> list[nn.Module]:
    """The largest submodules whose parameters are all in half precision."""
    dtypes = {p.dtype for p in module.parameters() if p.is_floating_point()}
    container = isinstance(module, nn.ModuleList | nn.ModuleDict)
    if dtypes and dtypes <= set(HALVES) and not container:
        return [module]
    return [part for child in module.children() for part in half_parts(child)]


def bridge_precision(module: nn.Module, dtype: torch.dtype) -> None:
    """Cast what enters and leaves the half-precision parts, as `autocast` does in training."""
    for part in half_parts(module):
        part.register_forward_pre_hook(_to_own_dtype, with_kwargs=True)
        part.register_forward_hook(_FromHalf(dtype))


def _to_own_dtype(module: nn.Module, args: Any, kwargs: Any) -> Any:
    own = next(p.dtype for p in module.parameters() if p.is_floating_point())
    return _cast((args, dict(kwargs)), (*HALVES, torch.float32, torch.float64), own)


@dataclass(frozen=True)
class _FromHalf:
    dtype: torch.dtype

    def __call__(self, module: nn.Module, args: Any, output: Any) -> Any:
        return _cast(output, HALVES, self.dtype)


def _cast(tree: Any, old: tuple[torch.dtype, ...], new: torch.dtype) -> Any:
    return pytree.tree_map_only(Tensor, lambda t: t.to(new) if t.dtype in old else t, tree)
