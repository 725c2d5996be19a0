"""Get a plain module out of the user's, and put weights back into either."""

from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchtemper.nn.forward.batch_norm import statistic_shapes
from torchtemper.nn.forward.networks import Network, copy_of
from torchtemper.utils.precision import to_like
from torchtemper.utils.torch_internals import children_of, uncompiled_module, with_children


def unwrapped(module: nn.Module) -> nn.Module:
    """`module` without any compiled or data-parallel wrapper in it. The parameters are shared."""
    if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(module.module)
    if (original := uncompiled_module(module)) is not None:
        return unwrapped(original)
    children = {k: None if v is None else unwrapped(v) for k, v in children_of(module).items()}
    if any(child is not children_of(module)[name] for name, child in children.items()):
        return with_children(module, children)
    return module


def plain_names(module: nn.Module) -> dict[str, str]:
    """From each parameter's name in `module` to its name without the wrappers."""
    plain = {id(parameter): name for name, parameter in unwrapped(module).named_parameters()}
    return {name: plain[id(parameter)] for name, parameter in module.named_parameters()}


def check_samplable(module: nn.Module) -> None:
    """Refuse a module whose trainable parameters cannot be swapped for draws."""
    if any(nn.parameter.is_lazy(parameter) for parameter in module.parameters()):
        raise ValueError("The module has lazy layers with no shape yet. Call it once on some rows.")
    for part in module.modules():
        if isinstance(part, torch.jit.ScriptModule) and any(
            parameter.requires_grad for parameter in part.parameters()
        ):
            raise TypeError(
                "The parameters of a TorchScript module cannot be sampled. Pass the module that "
                "it was made from."
            )


def unfrozen(module: nn.Module, names: Collection[str]) -> nn.Module:
    """A copy in which just the named parameters are trainable."""
    module = copy_of(module)
    for name, parameter in module.named_parameters():
        parameter.requires_grad_(name in names)
    return module


def load_draw(module: nn.Module, draw: Any, network: Network) -> None:
    """Write one draw over the module's parameters and statistics, or raise and write nothing."""
    if not isinstance(draw, Mapping):
        raise TypeError(
            f"draw must be a dict of tensors, such as result.resample(1), not a {type(draw)}."
        )
    module, shapes = unwrapped(module), dict(network.shapes)
    shapes |= {name: shape for name, shape in statistic_shapes(network).items() if name in draw}
    parameters, held = (
        dict(chain(m.named_parameters(), m.named_buffers())) for m in (module, network.module)
    )
    for name, shape in shapes.items():
        if name not in parameters or parameters[name].shape != shape:
            raise ValueError(f"The module has no parameter {name!r} of shape {list(shape)}.")
        value = draw.get(name)
        if not isinstance(value, Tensor) or value.shape not in (shape, (1, *shape)):
            seen = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(
                f"One draw, such as result.resample(1), holds {name!r} in shape {list(shape)} or "
                f"{[1, *shape]}, but this has {seen}."
            )
    own = {name: to_like(draw[name], held[name]) for name in shapes}
    for name, value in network.weights(own).items():
        parameters[name].copy_(value.reshape(shapes[name]))
