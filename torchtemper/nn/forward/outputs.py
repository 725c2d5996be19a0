"""The tensors in what a module returns, be it a tensor, tuple, mapping or dataclass."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any, TypeAlias

from torch import Tensor, nn
from torch.distributions import Distribution

from torchtemper.utils.traversal import Place, at, built, leaves_by_place, map_tree

Output: TypeAlias = Any
"""A tensor, or a flat dict of the several that a module returns."""


@dataclass(frozen=True)
class PickOutput:
    """A forward hook that leaves one tensor of the output, or a flat dict of them."""

    places: Place | dict[str, Place]

    def __call__(self, module: nn.Module | None, args: Any, output: Any) -> Output:
        if isinstance(self.places, dict):
            return {name: at(output, place) for name, place in self.places.items()}
        return at(output, self.places)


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
        self._template = _template(output, self.places)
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
        return _filled(self._template, output)


def tensors_by_place(item: Any) -> dict[Place, Tensor]:
    return {place: t for place, t in leaves_by_place(item).items() if isinstance(t, Tensor)}


@dataclass(frozen=True)
class _Node:
    """A container taken apart, since some kinds drop their entries that are None."""

    kind: type
    parts: dict[Any, Any]


def _template(output: Any, places: dict[str, Place]) -> Any:
    """`output` with a getter from the flat dict at each of these places. Objects become None."""
    getters = {place: itemgetter(name) for name, place in places.items()}
    slots = (
        leaf if isinstance(leaf, int | float | str) else getters.get(place)
        for place, leaf in leaves_by_place(output).items()
    )
    return map_tree(lambda _: next(slots), output, build=_Node)


def _filled(template: Any, output: dict[str, Tensor]) -> Any:
    def fill(slot: Any) -> Any:
        if isinstance(slot, _Node):
            return built(slot.kind, _filled(slot.parts, output))
        return slot(output) if isinstance(slot, itemgetter) else slot

    return map_tree(fill, template, lambda item: isinstance(item, dict | list))


def _row_axis(tensor: Tensor, more: Tensor, rows: int) -> int | None:
    sizes = list(zip(tensor.shape, more.shape, strict=False))
    return sizes.index((rows, rows + 1)) if (rows, rows + 1) in sizes else None
