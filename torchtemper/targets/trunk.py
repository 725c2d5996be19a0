"""The frozen start of a module, which runs once for each row and not once for each draw."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchtemper.targets.cutting import cuts
from torchtemper.targets.networks import Network
from torchtemper.targets.unfused import Unfused, UnfusedNetwork, count_work
from torchtemper.targets.wrappers import has_rows, thawed

_MOST_FEATURES = 2**28  # elements to store, if the data themselves have fewer


def run(module: nn.Module, x: Tensor) -> Tensor:
    """`module` at its own weights, on a copy of `x`."""
    with Unfused():
        return module(x.clone())


def in_chunks(module: nn.Module, x: Tensor, rows: int) -> Iterator[Tensor]:
    """The outputs for `rows` rows at a time. A lone row is doubled, lest `squeeze` drop it."""
    for part in x.split(rows):
        yield run(module, part) if len(part) > 1 else run(module, torch.cat([part, part]))[:1]


@dataclass(frozen=True, eq=False)
class Split:
    """A network as `head(points, trunk(x))`. With no trunk, the head is all of it.

    Attributes:
        row_work: Tensor elements that the trunk computes for one row.
    """

    head: Network
    trunk: nn.Module | None = None
    row_work: int = 1

    def features(self, x: Tensor, rows: int) -> Tensor:
        """The head's input, computed `rows` rows at a time."""
        if self.trunk is None:
            return x
        whole = None
        for i, part in enumerate(in_chunks(self.trunk, x, rows)):
            whole = part.new_empty(len(x), *part.shape[1:]) if whole is None else whole
            whole[i * rows : (i + 1) * rows] = part
        assert whole is not None
        return whole


def find_split(network: Network, points: dict[str, Tensor], probe: Tensor, rows: int) -> Split:
    """The longest frozen trunk whose features fit for `rows` rows and give the same outputs.

    Args:
        points: A few draws at which to compare with the whole network.
        probe: Two or more rows of the data.
    """
    if _size(network.module) == len(network.shapes):
        return Split(network)
    wanted, most = network(points, probe), max(probe[0].numel(), _MOST_FEATURES // rows)
    with contextlib.suppress(Exception):  # whatever the user's code makes of a symbolic tensor
        for trunk, head in cuts(network.module, network.shapes):
            if not _size(trunk):
                break
            features, more = run(trunk, probe), run(trunk, torch.cat([probe, probe[:1]]))
            by_row = has_rows(features, len(probe)) and has_rows(more, len(probe) + 1)
            if not by_row or more.shape[1:] != features.shape[1:] or features[0].numel() > most:
                continue
            sampled = UnfusedNetwork(thawed(head, network.shapes))
            # The last check fails if the head writes to the features.
            if _agree(sampled(points, features), wanted) and _agree(features, more[:-1]):
                work = count_work(functools.partial(run, trunk, probe))
                return Split(sampled, trunk, max(1, work // len(probe)))
    return Split(network)


def _size(module: nn.Module) -> int:
    return len([*module.parameters(), *module.buffers()])


def _agree(seen: Tensor, wanted: Tensor) -> bool:
    if not wanted.is_floating_point():
        return torch.equal(seen, wanted)
    tolerance = 1e3 * torch.finfo(wanted.dtype).eps * wanted.abs().max()
    return seen.shape == wanted.shape and bool(((seen - wanted).abs() <= tolerance).all())
