"""Faster routes than `vmap` for a plain `Sequential` of convolutions, then `Linear` layers."""

import functools

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from torchtemper.compilation.formulas import in_whole_vectors
from torchtemper.compilation.tracing import is_tracing, is_tracing_batch, stored
from torchtemper.utils.torch_internals import forward_hooks

Weights = dict[str, Tensor]

_ELEMENTWISE = (
    nn.Tanh, nn.ReLU, nn.Sigmoid, nn.GELU, nn.SiLU, nn.ELU, nn.LeakyReLU, nn.Softplus,
    nn.Identity, nn.Dropout,
)  # fmt: skip
_POOLS = (nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d)

_NARROW = 16
_FEW_INPUTS = 8


def linear_stack(module: nn.Module) -> list[str] | None:
    """The layers' name prefixes if `module` is only `Linear` layers and activations, in order."""
    layers = _plain_layers(module)
    return list(layers) if layers and all(map(_takes_rows, layers.values())) else None


def image_stack(module: nn.Module) -> tuple[list[str], list[str]] | None:
    """The prefixes before and after a `Flatten` that parts convolutions from a linear stack."""
    layers = _plain_layers(module)
    names, parts = list(layers), list(layers.values())
    cut = next((i for i, part in enumerate(parts) if type(part) is nn.Flatten), None)
    if cut is None or (parts[cut].start_dim, parts[cut].end_dim) != (1, -1):
        return None
    if not (all(map(_takes_images, parts[:cut])) and all(map(_takes_rows, parts[cut + 1 :]))):
        return None
    return names[:cut], names[cut + 1 :]


def rows_last(module: nn.Module, layers: list[str], weights: Weights, h: Tensor) -> Tensor:
    """Outputs `[n, rows, units]` from inputs `[units, rows]`, or `[n, units, rows]`.

    The rows stay last on the way, so that every loop runs along the long axis.
    """
    rows = h.shape[-1]
    # Padding the rows costs a pass over the output, which the smallest stacks do not repay.
    padded = is_tracing_batch() and sum(w.shape[1:].numel() for w in weights.values()) > _NARROW
    h = stored(in_whole_vectors(h) if padded else h)
    for prefix in layers:
        layer = module.get_submodule(prefix.rstrip("."))
        if not isinstance(layer, nn.Linear):
            h = layer(h)
            continue
        h = _product(weights.get(prefix + "weight", layer.weight), h)
        if (bias := weights.get(prefix + "bias", layer.bias)) is not None:
            h = h + bias.unsqueeze(-1)
    return (stored(h).split(rows, -1)[0] if padded else stored(h)).mT


def channels_last(module: nn.Module, layers: list[str], weights: Weights, x: Tensor) -> Tensor:
    """Inputs for `rows_last` from images `[rows, channels, height, width]`.

    The draws lie side by side along the channels, as the groups of one convolution.
    """
    n, groups = len(next(iter(weights.values()))), 1
    h = x.to(memory_format=torch.channels_last)
    for prefix in layers:
        layer = module.get_submodule(prefix.rstrip("."))
        if not isinstance(layer, nn.Conv2d):
            h = layer(h)
            continue
        weight, bias = (
            None if own is None else weights.get(prefix + name, own).expand(n, *own.shape)
            for name, own in (("weight", layer.weight), ("bias", layer.bias))
        )
        assert weight is not None
        weight, bias = weight.flatten(0, 1), None if bias is None else bias.flatten()
        h = conv2d(h, weight, bias, layer.stride, layer.padding, layer.dilation, groups)
        groups = n
    features = h.reshape(len(x), groups, -1).permute(1, 2, 0)
    return features if groups == n else features[0]


def _product(weight: Tensor, h: Tensor) -> Tensor:
    """`weight @ h`. Either may lack the leading axis of draws."""
    outputs, inputs = weight.shape[-2:]
    if is_tracing() and h.ndim == 2 and inputs <= _FEW_INPUTS:
        # Spelled out, a layer fuses with the next, and its activations never reach memory.
        columns = zip(weight.unsqueeze(-1).unbind(-2), h.unsqueeze(-3).unbind(-2), strict=True)
        terms = [column * row for column, row in columns]
        halves = terms[::2], terms[1::2]  # two short sums wait less than one long one
        return _total([_total(half) for half in halves] if inputs > 3 else terms)
    # Tiny batched matrix products are far slower than multiplying and summing.
    if outputs == 1 and h.ndim == 3:
        return (weight.mT * h).sum(1, keepdim=True)
    if inputs == 1 or (h.ndim == 3 and inputs * outputs <= _NARROW):
        return (weight.unsqueeze(-1) * h.unsqueeze(-3)).sum(-2)
    if h.ndim == 2:  # the rows are the same for every draw: one large product
        return (weight.reshape(-1, inputs) @ h).reshape(*weight.shape[:-1], -1)
    return weight @ h


def _total(terms: list[Tensor]) -> Tensor:
    return functools.reduce(torch.add, terms)


def _plain_layers(module: nn.Module) -> dict[str, nn.Module]:
    """The layers by prefix, or none if a hook, a tie or work in place makes them more than that."""
    layers = {}
    for name, part in module.named_modules(remove_duplicate=False):
        hooked = any(forward_hooks(part)) or "forward" in vars(part)
        if hooked or getattr(part, "inplace", False):
            return {}
        if type(part) is not nn.Sequential:
            layers[f"{name}." if name else ""] = part
    slots = list(module.named_parameters(remove_duplicate=False))
    return {} if len(slots) > len(list(module.parameters())) else layers


def _takes_rows(layer: nn.Module) -> bool:
    return type(layer) in (nn.Linear, *_ELEMENTWISE)


def _takes_images(layer: nn.Module) -> bool:
    if type(layer) is nn.Conv2d:
        return layer.groups == 1 and layer.padding_mode == "zeros"
    return type(layer) in (*_POOLS, *_ELEMENTWISE) and not getattr(layer, "return_indices", False)
