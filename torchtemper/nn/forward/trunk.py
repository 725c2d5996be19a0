"""The frozen start of a module, which runs once for each row and not once for each draw."""

import functools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchtemper.nn.data.encoding import Inputs
from torchtemper.nn.forward.networks import Network
from torchtemper.nn.forward.split_frozen import left_whole_on, split_frozen
from torchtemper.nn.forward.unfused import Unfused, UnfusedNetwork
from torchtemper.nn.forward.wrappers import unfrozen
from torchtemper.utils.flattening import over_chunks
from torchtemper.utils.torch_internals import DispatchMode, pytree, version_of
from torchtemper.utils.trees import leaves
from torchtemper.utils.work import largest_tensor

_MOST_FEATURES = 2**28  # elements to store, if the data themselves have fewer
# What the code that `torch.fx` writes can raise, if the module misled the trace.
_MISTRACED = (RuntimeError, TypeError, ValueError, LookupError, AttributeError, SyntaxError)


def run(module: nn.Module, x: Inputs) -> Any:
    """`module` at its own weights, on a copy of `x`."""
    with Unfused():
        return module(*(part.clone() for part in x))


def tolerance_of(module: nn.Module) -> float:
    """The share of a result by which rounding in the module's coarsest dtype may change it."""
    eps = max(torch.finfo(p.dtype).eps for p in module.parameters() if p.is_floating_point())
    return eps * (8 if eps > torch.finfo(torch.float32).eps else 1e3)


@dataclass(frozen=True, eq=False)
class Split:
    """A network as `head(points, *trunk(*x))`. With no trunk, the head is all of it.

    Attributes:
        growth: The size of the trunk's largest tensor, over that of its inputs.
    """

    head: Network
    trunk: nn.Module | None = None
    growth: float = 1.0

    def features(self, x: Inputs, rows: int) -> Inputs:
        """The head's inputs, computed `rows` rows at a time."""
        if (trunk := self.trunk) is None:
            return x

        def of_chunk(*part: Tensor) -> Inputs:
            count = len(part[0])  # a lone row is doubled, lest `squeeze` drop its axis
            made = _as_tuple(run(trunk, _with_one_more(part) if count == 1 else part))
            return tuple(column[:count].contiguous() for column in made)

        return over_chunks(of_chunk, x, rows, fill=False)


def find_split(network: Network, points: dict[str, Tensor], probe: Inputs, rows: int) -> Split:
    """The longest frozen trunk whose features fit for `rows` rows and give the same outputs.

    Args:
        points: A few draws at which to compare with the whole network.
        probe: Two or more rows of the data.
    """
    if _size(network.module) == len(network.shapes):
        return Split(network)
    wanted, most = network(points, *probe), max(row_elements(probe), _MOST_FEATURES // rows)
    count, tolerance = len(probe[0]), tolerance_of(network.module)
    with left_whole_on(*_MISTRACED):
        for trunk, head in split_frozen(network.module, network.shapes, len(probe)):
            if not _size(trunk):
                break
            features, more = (_as_tuple(run(trunk, x)) for x in (probe, _with_one_more(probe)))
            if not _by_row(features, more, count) or row_elements(features) > most:
                continue
            if not _is_faithful(network.module, trunk, head, probe):
                continue
            sampled = UnfusedNetwork(unfrozen(head, network.shapes))
            seen = [*leaves(sampled(points, *features)), *(column[:-1] for column in more)]
            pairs = zip(seen, [*leaves(wanted), *features], strict=True)
            if all(_agree(*pair, tolerance) for pair in pairs):
                largest = largest_tensor(functools.partial(run, trunk, probe))
                return Split(sampled, trunk, largest / count / row_elements(probe))
    return Split(network)


def row_elements(x: Inputs) -> int:
    """The numbers in one row."""
    return max(1, sum(column.shape[1:].numel() for column in x))


def _as_tuple(features: Any) -> Inputs:
    return features if type(features) is tuple else (features,)


def _with_one_more(x: Inputs) -> Inputs:
    return tuple(torch.cat([column, column[:1]]) for column in x)


def _by_row(features: Inputs, more: Inputs, rows: int) -> bool:
    return all(
        isinstance(a, Tensor) and a.shape[:1] == (rows,) and b.shape == (rows + 1, *a.shape[1:])
        for a, b in zip(features, more, strict=True)
    )


class _Operations(DispatchMode):
    """Counts the operations on `x` and on all that follows from it, views and copies aside."""

    def __init__(self, x: Inputs) -> None:
        super().__init__()
        self.counts, self._reached = Counter[str](), {id(part): part for part in x}

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        output = func(*args, **(kwargs or {}))
        if any(id(leaf) in self._reached for leaf in pytree.tree_leaves([args, kwargs])):
            self._reached |= {id(t): t for t in pytree.tree_leaves(output) if torch.is_tensor(t)}
            name = func.overloadpacket.__name__
            if not func.is_view and name != "clone":
                self.counts["add" if name == "add_" else name] += 1  # a trace reads += as +
        return output


def _is_faithful(whole: nn.Module, trunk: nn.Module, head: nn.Module, probe: Inputs) -> bool:
    """The halves do what the whole does, and the head does not write to the stored features.

    Values would not show it: an operation such as `clamp` may change only a few of the rows.
    """
    with _Operations(probe) as uncut:
        run(whole, probe)
    with _Operations(probe) as cut:
        features = [column.clone() for column in _as_tuple(run(trunk, probe))]
        with Unfused():
            head(*features)
    return cut.counts == uncut.counts and not any(map(version_of, features))


def _size(module: nn.Module) -> int:
    return len([*module.parameters(), *module.buffers()])


def _agree(seen: Tensor, wanted: Tensor, tolerance: float) -> bool:
    if not wanted.is_floating_point() or seen.shape != wanted.shape:
        return torch.equal(seen, wanted)
    size = wanted.nan_to_num(0.0, 0.0, 0.0).abs().max()
    return bool(((seen == wanted) | ((seen - wanted).abs() <= tolerance * size)).all())
