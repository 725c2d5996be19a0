"""Run on the host the operations for which a device has no kernel."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchtemper.utils.torch_internals import HAS_DISPATCH_MODES, DispatchMode, pytree


def host_fallback(device: torch.device) -> AbstractContextManager[Any]:
    """A scope for draws from distributions, many of which MPS cannot make: Gamma, Cauchy, Poisson.

    It slows every operation, so it is not for a kernel's step.
    """
    needed = device.type not in ("cpu", "cuda") and HAS_DISPATCH_MODES
    return _HostFallback(device) if needed else nullcontext()


class _HostFallback(DispatchMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        try:
            return func(*args, **(kwargs or {}))
        except NotImplementedError:
            host_args, host_kwargs = pytree.tree_map_only(Tensor, Tensor.cpu, (args, kwargs or {}))
            made = func(*host_args, **host_kwargs)
        if args and made is host_args[0]:  # it wrote in place
            return args[0].copy_(made)
        return pytree.tree_map_only(Tensor, lambda tensor: tensor.to(self.device), made)
