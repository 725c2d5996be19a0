"""Equally weighted `[chain, draw, ...]` arrays, which are all that ArviZ understands."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtemper.reports.columns import named
from torchtemper.stats.chains import watched
from torchtemper.stats.dependence import dependent_size
from torchtemper.stats.resampling import systematic
from torchtemper.stats.samples import WeightedSamples
from torchtemper.stats.weights import effective_size, sum_by_group
from torchtemper.utils.extras import need
from torchtemper.utils.precision import to_float64
from torchtemper.utils.randomness import seeded, stream_of

Arrays = dict[str, np.ndarray]

_LEAST_GROUPS = 10  # with fewer, the scatter between them says little about their worth


def chain_rows(n: int, chains: int) -> Tensor:
    """`[chains, steps]` indices of `n` interleaved draws, less a last step that some lack."""
    chains = min(chains, n)
    return torch.arange(n - n % chains, device="cpu").reshape(-1, chains).T


def resampled_rows(draws: WeightedSamples, ess: float, seed: int | None) -> Tensor:
    """`[1, size]` indices: no more draws than the weighted ones are worth.

    Copies of a draw, and the draws of a group, stay side by side, where ArviZ takes them for
    autocorrelation and lowers its own ESS and widens its errors. A shuffle would hide them.
    """
    weights, device = draws.weights, draws.weights.device
    with seeded(stream_of(seed), 0, device) as generator:
        order = torch.randperm(len(draws), generator=generator, device=device)
        if draws.groups is not None:
            order = order[draws.groups[order].argsort(stable=True)]
        size = max(1, round(min(float(effective_size(draws.log_weights)), _worth(draws), ess)))
        return order[systematic(weights[order], size, generator)][None].cpu()


def arrays(tensors: dict[str, Tensor], rows: Tensor) -> Arrays:
    """The tensors at `rows`, on the host."""
    if taken := sorted({"chain", "draw"} & set(tensors)):
        raise ValueError(f"ArviZ keeps the name {taken[0]!r} for an axis. Rename that parameter.")
    return {name: x.detach()[rows.to(x.device)].cpu().numpy() for name, x in tensors.items()}


def convert(groups: dict[str, Arrays], attrs: dict[str, Any], numbers: Arrays) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    `numbers` labels the first axis of some observed variables.
    """
    arviz, xarray = need("arviz", "arviz"), need("xarray", "arviz")
    names = _storable([name for group in groups.values() for name in group])
    datasets = {
        title: _dataset(xarray, group, names, () if title == "observed_data" else ("chain", "draw"))
        for title, group in sorted(groups.items(), key=lambda item: item[0] != "posterior")
    }
    for title, name in itertools.product(
        set(groups) & {"log_likelihood", "observed_data"}, numbers
    ):
        if name in groups[title]:
            axis = datasets[title][names[name]].dims[2 * (title == "log_likelihood")]
            if datasets[title].sizes[axis] == len(numbers[name]):
                datasets[title] = datasets[title].assign_coords({axis: numbers[name]})
    datasets["posterior"].attrs.update(attrs)
    if int(arviz.__version__.partition(".")[0]) < 1:
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _storable(names: list[str]) -> dict[str, str]:
    """A distinct name for each, with no slash, which netCDF and `DataTree` read as a path."""
    stored = {name: name for name in names if name == _plain(name)}
    for name in names:
        if name not in stored:
            stored[name] = _unused(_plain(name), set(stored.values()))
    return stored


def _plain(name: Any) -> str:
    text = str(name).replace("/", "_")
    return text + "_" * (text in ("", "chain", "draw"))


def _unused(name: str, taken: set[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _dataset(xarray: Any, group: Arrays, names: dict[str, str], leading: tuple[str, ...]) -> Any:
    """Axes are named as ArviZ names them, unless a variable has that name and would vanish."""
    taken, variables = set(names.values()), {}
    for name, values in group.items():
        own = (f"{names[name]}_dim_{axis}" for axis in range(values.ndim - len(leading)))
        variables[names[name]] = (*leading, *(_unused(axis, taken) for axis in own)), values
    dataset = xarray.Dataset(variables)
    return dataset.assign_coords({axis: np.arange(size) for axis, size in dataset.sizes.items()})


def _worth(draws: WeightedSamples) -> float:
    """The number of independent draws that the groups are worth."""
    if draws.groups is None:
        return len(draws)
    shares = sum_by_group(draws.weights, draws.groups.unique(return_inverse=True)[1])
    groups = float(shares.square().sum().reciprocal())
    if groups < _LEAST_GROUPS:
        return groups
    flat = [x.reshape(len(x), -1) for x in named(draws.samples).values()]
    columns = torch.cat([to_float64(watched(x)) for x in flat], 1)
    return float(dependent_size(WeightedSamples(columns, draws.log_weights, draws.groups)))
