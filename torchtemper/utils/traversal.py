"""The walk through nested containers, by PyTorch's pytree.

Pytree enters only registered types, and a registration would change PyTorch's behaviour for the
whole process. So it walks plain dicts and lists, and `parts_of` opens other containers as dicts.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchtemper.utils.torch_internals import pytree


class Field(NamedTuple):
    """The key of a dataclass's field, which is read as an attribute."""

    name: str


Place = tuple[Any, ...]
"""The keys, positions and fields that lead to a leaf."""

Enters = Callable[[Any], bool]
"""Whether to look inside an item. All others are leaves."""


def is_container(item: Any) -> bool:
    """A mapping, tuple, list or dataclass."""
    return isinstance(item, Mapping | tuple | list) or dataclasses.is_dataclass(type(item))


def parts_of(item: Any) -> dict[Any, Any]:
    """What a container holds, by key, position or `Field`."""
    if isinstance(item, Mapping):
        return dict(item)
    if isinstance(item, tuple | list):
        return dict(enumerate(item))
    return {Field(f.name): getattr(item, f.name) for f in dataclasses.fields(item) if f.init}


def built(kind: Any, parts: dict[Any, Any]) -> Any:
    """The inverse of `parts_of`. A mapping that is no dataclass becomes a dict."""
    if dataclasses.is_dataclass(kind):
        return kind(**{getattr(key, "name", key): part for key, part in parts.items()})  # type: ignore[operator]
    if issubclass(kind, Mapping):
        return parts
    return kind(*parts.values()) if hasattr(kind, "_fields") else kind(parts.values())


def map_tree(
    fn: Callable[[Any], Any],
    tree: Any,
    enters: Enters = is_container,
    build: Callable[[Any, dict[Any, Any]], Any] = built,
) -> Any:
    """`tree` with `fn` of each leaf. `build` makes each container but a plain dict or list."""

    def mapped(item: Any) -> Any:
        if not enters(item):
            return fn(item)
        return build(type(item), map_tree(fn, parts_of(item), enters, build))

    return pytree.tree_map(mapped, tree, is_leaf=_stops(enters))


def leaves_by_place(tree: Any, enters: Enters = is_container) -> dict[Place, Any]:
    """The leaves, in the order in which `map_tree` visits them."""
    found: dict[Place, Any] = {}
    for path, item in pytree.tree_flatten_with_path(tree, _stops(enters))[0]:
        place = tuple(key.key if isinstance(key, pytree.MappingKey) else key.idx for key in path)
        inner = leaves_by_place(parts_of(item), enters) if enters(item) else {(): item}
        found |= {place + rest: leaf for rest, leaf in inner.items()}
    return found


def at(tree: Any, place: Place) -> Any:
    """What lies at a place."""
    for key in place:
        tree = getattr(tree, key.name) if isinstance(key, Field) else tree[key]
    return tree


def _stops(enters: Enters) -> Callable[[Any], bool]:
    return lambda item: type(item) not in (dict, list) or not enters(item)
