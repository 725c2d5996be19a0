"""Find what a module computes from its weights only in training, and a draw would leave stale."""

import contextlib
from itertools import chain

import torch
from torch import Tensor, nn

from torchtemper.nn.data.encoding import Inputs
from torchtemper.nn.forward.networks import STATISTICS, Network, copy_of
from torchtemper.nn.forward.probing import FAILURES, are_close, isolated
from torchtemper.nn.forward.trunk import run
from torchtemper.utils.trees import leaves


def check_training_mode(network: Network, points: dict[str, Tensor], x: Inputs) -> None:
    """Refuse a module whose output at a draw changes once it has been through training mode.

    Statistics of the data are spared, since using the stored ones is what evaluation means. So is
    what changes alike at any weights, such as a count of steps.
    """
    if not (layers := _stateful_layers(network)):
        return
    run(network.module, x)  # to replace what `vmap` left in it, which cannot be copied
    point = {name: values[:1] for name, values in points.items() if name in network.shapes}
    twin = _trained_on(network, layers, x, point)
    state = _state(twin, network)
    if not (stale := _differing(state, _state(network.module, network))):
        return
    other_x = tuple(part[:2] + 1 if part.is_floating_point() else part[:2] for part in x)
    of_weights, of_data = (
        _differing(state, _state(_trained_on(network, layers, *other), network))
        for other in ((x, {}), (other_x, point))
    )
    stale = (stale & of_weights) - of_data
    pairs = zip(leaves(network(point, *x)), leaves(run(twin, x)), strict=True)
    if stale and not all(are_close(ours[0], own, twin) for ours, own in pairs):
        raise ValueError(
            f"The module computes {sorted(stale)} from its weights only in training mode, as "
            "spectral_norm does, so they would be wrong for every draw. Freeze that layer, or "
            "compute them in each forward pass: for a spectral norm, by a parametrization that "
            "divides by torch.linalg.matrix_norm(weight, 2)."
        )


def _stateful_layers(network: Network) -> list[str]:
    """Those with sampled parameters, and with buffers or a `train` of their own."""
    sampled, found = {id(network.module.get_parameter(name)) for name in network.shapes}, []
    for name, layer in network.module.named_modules():
        owns = any(id(p) in sampled for p in layer.parameters(recurse=False))
        buffers = layer.named_buffers(recurse=owns)
        holds = any(b.is_floating_point() and not k.endswith(STATISTICS) for k, b in buffers)
        switches = owns and type(layer).train is not nn.Module.train
        if (holds or switches) and any(id(p) in sampled for p in layer.parameters()):
            found.append(name)
    return found


def _trained_on(
    network: Network, layers: list[str], x: Inputs, point: dict[str, Tensor]
) -> nn.Module:
    """A copy whose `layers` took these weights and rows in training mode, and then left it."""
    module = network.module
    changing = {id(module.get_parameter(name)) for name in network.shapes}
    changing |= {id(p) for name in layers for p in module.get_submodule(name).parameters()}
    twin = copy_of(module, shared=[p for p in module.parameters() if id(p) not in changing])
    for name in layers:
        twin.get_submodule(name).train()
    for part in twin.modules():
        if hasattr(part, STATISTICS[0]):
            part.eval()
    for name, values in network.weights(point).items() if point else ():
        twin.get_parameter(name).copy_(values[0])
    with isolated(x[0].device), contextlib.suppress(*FAILURES, ValueError):  # it may want labels
        run(twin, x)
    for name in layers:
        twin.get_submodule(name).eval()
    return twin


def _state(module: nn.Module, network: Network) -> dict[str, Tensor]:
    held = chain(module.named_buffers(), module.named_parameters())
    return {k: t for k, t in held if k not in network.shapes and t.layout == torch.strided}


def _differing(one: dict[str, Tensor], other: dict[str, Tensor]) -> set[str]:
    return {k for k, t in one.items() if k in other and not torch.equal(t, other[k])}
