"""The tensors in what a module returns, be it a tensor, tuple, mapping or dataclass."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor, nn
from torch.distributions import Distribution

Output: TypeAlias = Any
"""A tensor, or a flat dict of the several that a module returns."""


class _Field(NamedTuple):
    name: str


Place = tuple[Any, ...]
"""The keys, positions and fields that lead to a tensor."""


@dataclass(frozen=True)
class PickOutput:
    """A forward hook that leaves one tensor of the output, or a flat dict of them."""

    places: Place | dict[str, Place]

    def __call__(self, module: nn.Module | None, args: Any, output: Any) -> Output:
        if isinstance(self.places, dict):
            return {name: _at(output, place) for name, place in self.places.items()}
        return _at(output, self.places)


class Layout:
    """The structure of a module's output, learnt from calls on `rows` rows and on one more.

    Attributes:
        places: Where each tensor lies.
        axes: The axis of each that runs over the rows, or None if it is the same for all rows.
    """

    def __init__(self, output: Any, more: Any, rows: int) -> None:
        self._kind, others = type(output), tensors_by_place(more)
        found = {place: t for place, t in tensors_by_place(output).items() if place in others}
        self.places = {str(i): place for i, place in enumerate(found)}
        self.axes = {k: _row_axis(found[p], others[p], rows) for k, p in self.places.items()}
        self._template = _filled(output, dict.fromkeys(found), ())
        self.is_tensor = isinstance(output, Tensor)
        if 0 not in self.axes.values():
            seen = f"shape {list(output.shape)}" if self.is_tensor else self._kind
            advice = " Return its parameters, and build it in the likelihood."
            raise ValueError(
                f"For {rows} rows the module must return [{rows}, ...], not {seen}."
                + advice * isinstance(output, Distribution)
            )

    def only(self) -> Place:
        """The place of the one tensor with a value for each row, or else of the logits."""
        places = [place for name, place in self.places.items() if self.axes[name] == 0]
        places = [place for place in places if len(place) == min(map(len, places))]
        if len(places) > 1 and ("logits",) not in places:
            raise ValueError(
                f"The module returns a {self._kind.__name__} whose entries "
                f"{[place[-1] for place in places]} all have a value for each row. Pass a "
                "likelihood that takes them and returns a distribution, or wrap the module in one "
                "that picks one."
            )
        return places[0] if len(places) == 1 else ("logits",)

    def rebuild(self, output: Output) -> Any:
        """What the module returned, from the flat dict of its tensors."""
        if not isinstance(output, dict):
            return output
        return _filled(self._template, {p: output[k] for k, p in self.places.items()}, ())


def _children(item: Any) -> dict[Any, Any] | None:
    if isinstance(item, Mapping):
        return dict(item)
    if isinstance(item, tuple | list):
        return dict(enumerate(item))
    if dataclasses.is_dataclass(item):
        return {_Field(f.name): getattr(item, f.name) for f in dataclasses.fields(item) if f.init}
    return None


def tensors_by_place(item: Any, place: Place = ()) -> dict[Place, Tensor]:
    found = {place: item} if isinstance(item, Tensor) else {}
    for key, child in (_children(item) or {}).items():
        found |= tensors_by_place(child, (*place, key))
    return found


def _at(item: Any, place: Place) -> Any:
    for key in place:
        item = getattr(item, key.name) if isinstance(key, _Field) else item[key]
    return item


@dataclass(frozen=True)
class _Node:
    """A container taken apart, since some kinds drop their entries that are None."""

    kind: type
    children: dict[Any, Any]


def _filled(item: Any, values: dict[Place, Any], place: Place) -> Any:
    """A template from an output, or an output from a template. Other objects become None."""
    if place in values:
        return values[place]
    template = isinstance(item, _Node)
    if (children := item.children if template else _children(item)) is None:
        return item if isinstance(item, int | float | str) else None
    children = {key: _filled(child, values, (*place, key)) for key, child in children.items()}
    return _built(item.kind, children) if template else _Node(type(item), children)


def _built(kind: Any, children: dict[Any, Any]) -> Any:
    if hasattr(kind, "__dataclass_fields__"):
        return kind(**{getattr(key, "name", key): child for key, child in children.items()})
    if issubclass(kind, Mapping):
        return children
    return kind(*children.values()) if hasattr(kind, "_fields") else kind(children.values())


def _row_axis(tensor: Tensor, more: Tensor, rows: int) -> int | None:
    sizes = list(zip(tensor.shape, more.shape, strict=False))
    return sizes.index((rows, rows + 1)) if (rows, rows + 1) in sizes else None
