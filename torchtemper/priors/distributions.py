"""Bring a distribution from any source into PyTorch's own form."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from torchtemper.priors.concatenated import Concatenated
from torchtemper.priors.scipy_frozen import from_scipy, is_scipy
from torchtemper.priors.supports import Circular
from torchtemper.utils.precision import to_float64
from torchtemper.utils.torch_internals import set_validation
from torchtemper.utils.trees import map_tensors, tensors_in


def standardized(source: Any, dtype: torch.dtype) -> Any:
    """`source` with floating parameters and as a class of PyTorch's, wherever it can be.

    It is `source` itself if that needs no change. Whole numbers and SciPy's become `dtype`.
    """
    if is_scipy(source):
        return from_scipy(source, dtype)
    if isinstance(source, list | tuple) and source:
        parts = [standardized(part, dtype) for part in source]
        return Concatenated(parts) if all(isinstance(p, D.Distribution) for p in parts) else source
    if not isinstance(source, D.Distribution):
        return source
    state, declared = vars(source), getattr(type(source), "arg_constraints", None)
    names = declared if isinstance(declared, dict) else ("low", "high")  # a Uniform's is a property
    whole = [name for name in names if _is_whole(state.get(name))]
    changes = {
        name: state[name].to(dtype)
        for name in whole
        if _family(source).__module__.startswith("torch.")
    }
    for name, part in state.items():
        if isinstance(part, D.Distribution) and (new := standardized(part, dtype)) is not part:
            changes[name] = new
    if not changes and _family(source) is type(source):
        return source
    twin = copy.copy(source)
    twin.__class__ = _family(source)
    vars(twin).update(changes)
    return twin


def scalar_base(user: str, base: Any) -> Any:
    """`base`, which the class called `user` needs to be a distribution of scalars."""
    base = standardized(base, torch.get_default_dtype())
    if not isinstance(base, D.Distribution):
        raise TypeError(f"{user} takes a distribution, such as Normal(0.0, 1.0), not {base!r}.")
    while isinstance(base, D.Independent):
        base = base.base_dist
    if isinstance(base.support, Circular):
        raise ValueError(
            f"{user} cannot take {base}, as a circle has no ends and no order. Put Periodic "
            "outermost, or leave it out."
        )
    if base.event_shape:
        raise ValueError(
            f"{user} takes a distribution of scalars, with any batch shape, but "
            f"{type(base).__name__} has the event shape {list(base.event_shape)}."
        )
    return base


def like_of(distribution: D.Distribution) -> Tensor:
    """An empty tensor with the dtype and device of the parameters."""
    held = next((t for t in tensors_in(distribution) if t.is_floating_point()), None)
    if held is None:
        return torch.empty(0, device=torch.get_default_device())
    return torch.empty(0, dtype=held.dtype, device=held.device)


def in_float64(distribution: D.Distribution) -> Any:
    """A copy in float64 that checks nothing."""
    unchecked = functools.partial(set_validation, enabled=False)
    return map_tensors(
        lambda t: to_float64(t) if t.is_floating_point() else t, distribution, unchecked
    )


def surely(condition: Tensor) -> bool:
    """Whether all of `condition` is known to hold. Use it only to take a shortcut.

    Nothing is known of values that `vmap` or tracing hides, or that a device would stall to show.
    """
    try:
        return condition.is_cpu and bool(condition.all())
    except RuntimeError:
        return False


def _is_whole(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_floating_point()


def _family(source: D.Distribution) -> type:
    """Pyro wraps each of PyTorch's classes in one of the same name and density."""
    own = type(source)
    plain = getattr(D, own.__name__, own)
    return plain if own.__module__.startswith("pyro.") and issubclass(own, plain) else own
