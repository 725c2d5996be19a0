"""Priors over a module's weights."""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchtemper.nn.forward.networks import copy_of
from torchtemper.nn.forward.probing import FAILURES, isolated
from torchtemper.nn.forward.wrappers import plain_names, unwrapped
from torchtemper.priors.conditional import Conditional
from torchtemper.priors.space import Space
from torchtemper.utils import checks
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.trees import map_tensors, tensors_in

_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def fan_in_prior(module: nn.Module, gain: float = 1.0) -> dict[str, Normal]:
    """Normal priors for a network, under which each layer's outputs are as large as its inputs.

    A weight has the standard deviation `gain` / √fan-in, where the fan-in counts the inputs of one
    unit. Biases, embeddings and other vectors are N(0, 1), and the gains of normalisation layers
    N(1, 0.5²).

    Section 2.1 of Neal (1996), *Bayesian Learning for Neural Networks*

    Args:
        module: The network.
        gain: Multiplies the weights' standard deviations. √2 keeps the size through ReLU layers.

    Returns:
        A dict from the name of each trainable parameter to its prior, for `ModulePosterior`.

    Example:
        >>> fan_in_prior(nn.Linear(4, 1))["weight"].scale
        tensor(0.5000)
    """
    checks.instance("module", module, nn.Module, "torch.nn.Linear(3, 1)")
    gain, module, prior = checks.positive("gain", gain), unwrapped(module), {}
    for name, parameter in module.named_parameters():
        owner, _, own_name = name.rpartition(".")
        layer, mean, spread = module.get_submodule(owner), 0.0, 1.0
        if own_name == "weight" and "Norm" in type(layer).__name__:
            mean, spread = 1.0, 0.5
        elif isinstance(layer, _TRANSPOSED) and parameter.ndim > 1:
            spread = gain / math.sqrt(parameter[:, 0].numel() // layer.groups)
        elif parameter.requires_grad and own_name == "weight" and _is_transposed(layer, parameter):
            spread = gain / math.sqrt(len(parameter))
        elif parameter.ndim > 1 and not isinstance(layer, nn.Embedding | nn.EmbeddingBag):
            spread = gain / math.sqrt(parameter[0].numel())
        if parameter.requires_grad:
            prior[name] = Normal(parameter.new_full((), mean), parameter.new_full((), spread))
    return prior


def _is_transposed(layer: nn.Module, weight: Tensor) -> bool:
    """Whether the layer's matrix is `[inputs, outputs]`, as in `x @ weight`, by what it accepts."""
    if weight.ndim != 2 or isinstance(layer, nn.Linear | nn.Embedding | nn.EmbeddingBag):
        return False
    inputs, outputs = weight.shape
    if (stated := getattr(layer, "in_features", None)) is not None:
        return bool(stated == inputs)
    if inputs == outputs or next(layer.children(), None) is not None:
        return False
    x = weight.new_zeros(2, inputs)
    with contextlib.suppress(*FAILURES, ValueError), isolated(x.device), checked_ranges(x.device):
        return bool(copy_of(layer)(x).shape == (2, outputs))
    return getattr(getattr(layer, "bias", None), "shape", None) == (outputs,)


def name_priors(
    prior: Any, module: nn.Module, shapes: Mapping[str, Any], extra: dict[str, Any], like: Tensor
) -> dict[str, Any]:
    """An entry for each sampled parameter, after the `extra` ones that `prior` does not replace."""
    if prior is None:
        prior = Normal(like.new_zeros(()), like.new_ones(()))
    if isinstance(prior, Distribution) and not prior.batch_shape + prior.event_shape:
        prior = dict.fromkeys(shapes, prior)
    if not isinstance(prior, Mapping):
        raise ValueError(
            f"prior must be one scalar distribution, or a dict with the keys {list(shapes)}, "
            f"not {prior!r}."
        )
    names = plain_names(module)
    prior = {names.get(name, name): law for name, law in prior.items()}
    if missing := [name for name in shapes if name not in prior]:
        raise ValueError(f"The prior has no entry for {missing}. It names {list(prior)}.")
    # A prior centred on the module's own tensors must not move when they do.
    prior = map_tensors(Tensor.clone, prior)
    return {**{name: law for name, law in extra.items() if name not in prior}, **prior}


class LivePrior:
    """Holds a prior whose tensors have graphs. Those cannot be copied, so its copies are empty."""

    def __init__(self, prior: Any = None) -> None:
        self.prior = prior if any(x.requires_grad for x in tensors_in(prior)) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return LivePrior, ()


def check_names(space: Space, needed: Collection[str]) -> None:
    """The prior must hold what the model needs, and besides that only hyperparameters."""
    if missing := [name for name in needed if name not in space.columns]:
        raise ValueError(
            f"The likelihood takes {missing}, for which the prior has no entry. Pass a dict, such "
            f"as fan_in_prior(module) | {{{missing[0]!r}: HalfNormal(1.0)}}."
        )
    used = {p for f in space.factors if isinstance(f, Conditional) for p in f.parents}
    if stray := [name for name in space.columns if name not in {*needed, *used}]:
        raise ValueError(
            f"The prior names {stray}, which are neither trainable parameters nor arguments "
            f"of another entry. The parameters are {sorted(needed)}."
        )
