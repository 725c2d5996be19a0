"""Batch-norm statistics that fit a draw. The running ones lag behind weights that never rest."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchtemper.utils.torch_internals import NormWithStatistics, pytree

BATCHES = 10
"""How many of the last training batches give a draw's statistics."""

Call = tuple[tuple[Any, ...], dict[str, Any], torch.dtype | None]
"""The arguments of a forward pass, and the dtype of its autocast if it had one."""


def tracking_layers(model: nn.Module) -> list[NormWithStatistics]:
    """The normalisation layers that keep running statistics."""
    return [
        m for m in model.modules() if isinstance(m, NormWithStatistics) and m.track_running_stats
    ]


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put the model in evaluation mode, and then each of its parts back in its own."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def fresh_statistics(
    model: nn.Module, layers: Iterable[NormWithStatistics], run_batches: Callable[[], Any]
) -> Iterator[None]:
    """Inside, `layers` hold the averages over the passes that `run_batches` makes of `model`.

    Dropout is off for those passes, as it will be in prediction.
    """
    momenta = {layer: layer.momentum for layer in layers}
    saved = [(buffer, buffer.clone()) for layer in momenta for buffer in layer.buffers()]
    seen = dict.fromkeys(momenta, 0)

    def average(layer: Any, inputs: Any) -> None:
        if not seen[layer]:
            layer.reset_running_stats()  # which a NaN in any batch has spoilt for good
        seen[layer] += inputs[0].numel()
        layer.momentum = inputs[0].numel() / max(1, seen[layer])

    hooks = [layer.register_forward_pre_hook(average) for layer in momenta]
    try:
        with evaluating(model), torch.no_grad():
            for layer in momenta:
                layer.training = True
            run_batches()
        yield
    finally:
        for hook, (layer, momentum) in zip(hooks, momenta.items(), strict=True):
            hook.remove()
            layer.momentum = momentum
        for buffer, values in saved:
            buffer.data.copy_(values)


class LastCall:
    """A forward pre-hook that refers to the inputs of the last training pass.

    It does nothing else, so that `torch.compile` traces it with no break.
    """

    def __init__(self) -> None:
        self.call: Call | None = None

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if torch.is_grad_enabled():
            kind = next(module.parameters()).device.type
            dtype = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
            self.call = args, kwargs, dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return LastCall, ()  # a copy of the model takes no batch with it

    def copied(self) -> list[Call]:
        """The call, if there was one, safe from a loader that reuses its buffers."""
        found = [] if self.call is None else [self.call]
        return pytree.tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), found)


def replay(model: nn.Module, calls: Iterable[Call], device: torch.device) -> None:
    """Repeat the calls eagerly, and leave the random streams of training as they were."""
    devices = [] if device.type == "cpu" else [device]
    with (
        torch.random.fork_rng(devices, device_type=device.type),
        torch.compiler.set_stance("force_eager"),
    ):
        for args, kwargs, dtype in calls:
            with torch.autocast(device.type, dtype, dtype is not None):
                model(*args, **kwargs)
