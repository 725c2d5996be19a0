"""Operations on tensors held inside other things."""

import copy
import functools
import types
import weakref
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchtemper.utils.torch_internals import map_module, pytree
from torchtemper.utils.traversal import leaves_by_place, map_tree

Points: TypeAlias = Any
"""A batch of points as the user sees it: a tensor, or a dict of tensors, draws first."""


def map_leaves(fn: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `fn` to the matching leaves of nested dicts."""
    if not isinstance(tree, dict):
        return fn(tree, *others)
    if _is_flat(tree):
        return {key: fn(tree[key], *(other[key] for other in others)) for key in tree}
    return pytree.tree_map(
        functools.partial(map_leaves, fn), dict(tree), *map(dict, others), is_leaf=_is_last
    )


def leaves(tree: Any) -> list[Any]:
    """The leaves of nested dicts, in order."""
    if not isinstance(tree, dict):
        return [tree]
    return list((tree if _is_flat(tree) else leaves_by_place(tree, _is_dict)).values())


def _is_flat(tree: dict[Any, Any]) -> bool:
    """Points come this way at every evaluation, and are spared the overhead of pytree."""
    return not any(map(_is_dict, tree.values()))


def _is_dict(item: Any) -> bool:
    return isinstance(item, dict)


def _is_last(item: Any) -> bool:
    return type(item) is not dict or _is_flat(item)


def along_draws(vector: Tensor, like: Tensor) -> Tensor:
    """View an `[n]` vector so that it broadcasts against `[n, ...]`."""
    return vector.reshape(-1, *[1] * (like.ndim - 1))


def select(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Row `i` of `chosen` where `mask[i]`, else of `other`."""
    return torch.where(along_draws(mask, chosen), chosen, other)


def sum_each(tensor: Tensor) -> Tensor:
    """Sum `[n, ...]` down to `[n]`."""
    return tensor if tensor.ndim == 1 else tensor.flatten(1).sum(1)


def map_tensors(
    fn: Callable[[Tensor], Tensor],
    root: Any,
    visit: Callable[[Distribution], None] | None = None,
) -> Any:
    """A copy of `root`, such as a distribution, with `fn` applied to every tensor it holds.

    `visit` sees the copy of each distribution. Tensors in a closure are out of reach.
    """
    copies: dict[int, Any] = {}

    def twin_of(item: Any) -> Any:
        if id(item) in copies:
            return copies[id(item)]
        if isinstance(item, Tensor):
            return fn(item)
        if isinstance(item, nn.Module):
            return map_module(copy.deepcopy(item), fn)
        if isinstance(item, weakref.ref):
            return None  # a transform's cached inverse, which it rebuilds
        if isinstance(item, types.MethodType) and isinstance(item.__self__, Distribution):
            return types.MethodType(item.__func__, twin_of(item.__self__))
        if not _holds_parameters(item):
            return item
        copies[id(item)] = twin = object.__new__(type(item))
        vars(twin).update({name: walked(part) for name, part in vars(item).items()})
        if visit is not None and isinstance(twin, Distribution):
            visit(twin)
        return twin

    def walked(item: Any) -> Any:  # a hierarchy's every evaluation comes here, and pytree is slow
        return map_tree(twin_of, item, _is_plain) if _is_plain(item) else twin_of(item)

    try:
        return walked(root)
    finally:
        copies.clear()  # `twin_of` refers to itself, so they would await a garbage collection


def tensors_in(root: Any) -> list[Tensor]:
    """The tensors that `map_tensors` would visit, in its order."""
    found = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, root)
    return found


def _is_plain(item: Any) -> bool:
    return type(item) in (list, tuple) or isinstance(item, dict)


def _holds_parameters(item: Any) -> bool:
    if isinstance(item, type | types.ModuleType) or not getattr(item, "__dict__", None):
        return False
    kinds = (
        Distribution,
        torch.distributions.Transform,
        torch.distributions.constraints.Constraint,
    )
    is_prior = hasattr(item, "sample") and hasattr(item, "log_prob")
    return isinstance(item, kinds) or (is_prior and not isinstance(item, types.SimpleNamespace))
