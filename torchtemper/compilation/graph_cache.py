"""Compiled graphs that can be used again, on any function of the same `Signature`."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

from torch import Tensor

from torchtemper.compilation.signature import Signature
from torchtemper.compilation.tracing import Noise, Trace

G = TypeVar("G")

_KEPT = 64


@dataclass(frozen=True, eq=False)
class CachedGraph(Generic[G]):
    """A compiled graph and its other inputs. A number is a place in `Signature.captured`."""

    graph: G
    noise: Noise
    constants: list[Tensor | int]
    reusable: bool

    @classmethod
    def of(cls, graph: G, traced: Trace, signature: Signature) -> Self:
        places = {id(tensor): place for place, tensor in enumerate(signature.captured)}
        constants = [places.get(id(tensor), tensor) for tensor in traced.constants]
        reusable = all(isinstance(c, int) or id(c) in traced.literals for c in constants)
        return cls(graph, traced.noise, constants, reusable)

    def constants_of(self, signature: Signature) -> list[Tensor]:
        captured = signature.captured
        return [(captured[c] if isinstance(c, int) else c).detach() for c in self.constants]


def store(cache: OrderedDict[Hashable, Any], key: Hashable, value: Any) -> None:
    """Add to a cache that holds only the latest few."""
    cache[key] = value
    if len(cache) > _KEPT:
        cache.popitem(last=False)
