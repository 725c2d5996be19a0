"""From the outputs of all the draws, on batches of new rows, to a `Prediction`."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchtemper.nn.data.padding import IGNORED
from torchtemper.nn.data.tables import aligned, as_tensor
from torchtemper.nn.forward.outputs import Layout, Output, PickOutput
from torchtemper.nn.forward.probing import isolated
from torchtemper.nn.likelihoods.base import Likelihood
from torchtemper.nn.likelihoods.builtin import CategoricalLikelihood
from torchtemper.nn.likelihoods.distributions import DistributionLikelihood
from torchtemper.nn.likelihoods.predictive import SIMULATIONS
from torchtemper.nn.logits import probabilities_error, sum_to_one
from torchtemper.nn.model import as_likelihood
from torchtemper.utils.budgets import items_at_once
from torchtemper.utils.precision import to_device
from torchtemper.utils.torch_internals import pytree
from torchtemper.utils.trees import leaves, map_leaves

Batch = tuple[tuple[Any, ...], dict[str, Any], Tensor | None]
"""The model's arguments and keywords for some rows, and any labels."""

_BATCH = 256  # rows of a dataset that comes with no loader
_MOST_OUTPUTS = 2**28  # of all the draws at once, which is a gigabyte


def calls(x: Any, y: Any) -> Iterator[Batch]:
    """The batches of `x`. Unless it is a dataset or a loader, it is one."""
    if not isinstance(x, Dataset | DataLoader):
        yield _call(x, y)
        return
    if y is not None:
        raise ValueError("A dataset or loader gives its own labels, as (x, y) or under 'labels'.")
    for batch in x if isinstance(x, DataLoader) else DataLoader(x, _BATCH):
        if isinstance(batch, tuple | list) and len(batch) > 1:
            inputs = batch[0] if len(batch) == 2 else batch[:-1]
            yield _call(tuple(inputs) if isinstance(inputs, list) else inputs, batch[-1])
        else:
            yield _call(batch[0] if isinstance(batch, tuple | list) else batch, None)


def _call(x: Any, y: Any) -> Batch:
    x, y = aligned({"x": x, "y": y})
    if isinstance(x, Mapping):
        x, y = {k: v for k, v in x.items() if k != "labels"}, x.get("labels") if y is None else y
    elif not isinstance(x, tuple):
        x = (as_tensor("x", x) if isinstance(x, list) or hasattr(x, "to_numpy") else x,)
    y = None if y is None else as_tensor("y", y)
    return ((), x, y) if isinstance(x, dict) else (x, {}, y)


def check_shifted(args: tuple[Any, ...], keywords: dict[str, Any], y: Tensor | None) -> None:
    """A causal language model shifts its labels inside its own loss, which is not used here."""
    tokens = keywords.get("input_ids", args[0] if args else None)
    if not isinstance(tokens, Tensor) or y is None or y.is_floating_point() or y.ndim < 2:
        return
    if tokens.shape == y.shape and (tokens.to(y.device) == y)[y != IGNORED].all():
        raise ValueError(
            "The labels are the input tokens, so each would be scored on itself. For a causal "
            "language model pass tokens[:, :-1] as x and tokens[:, 1:] as y."
        )


def main_tensor(output: Any) -> Tensor:
    """The first tensor of an output that is no scalar. Its first axis is that of the rows."""
    for item in pytree.tree_leaves(output):
        if isinstance(item, Tensor) and item.ndim:
            return item
    raise TypeError(
        f"The model must return a tensor, tuple or mapping, not {type(output).__name__}."
    )


def in_parts(batch: Batch, run: Callable[[Batch], Any], draws: int) -> Iterator[Batch]:
    """The batch, cut by rows if the outputs of all the draws would take too much memory."""
    if doubled(batch)[1] == slice(1):
        yield batch
        return
    rows, y = len(main := main_tensor(run(batch))), batch[2]
    if y is not None and len(y) != rows:
        raise ValueError(f"x has {rows} rows but y has {len(y)}.")
    step = max(1, rows * _MOST_OUTPUTS // max(1, draws * main.numel()))
    del main
    for start in range(0, rows, step):

        def cut(values: Any, start: int = start) -> Any:
            return values[start : start + step] if values.shape[:1] == (rows,) else values

        yield pytree.tree_map_only((Tensor, np.ndarray), cut, batch)


def for_model(inputs: Any, like: Tensor) -> Any:
    """Copies on the model's device, which it may change. NumPy's float64 takes its dtype.

    If some tensors are there already the rest stay, as the lengths of sequences must.
    """
    placed = any(
        isinstance(t, Tensor) and t.device == like.device for t in pytree.tree_leaves(inputs)
    )

    def moved(values: Any) -> Tensor:
        if isinstance(values, np.ndarray):
            values, device = as_tensor("x", values), like.device
        else:
            device = values.device if placed else like.device
        return to_device(
            values, device, like.dtype if values.dtype == torch.float64 else None
        ).clone()

    return pytree.tree_map_only((Tensor, np.ndarray), moved, inputs)


def doubled(batch: Batch) -> tuple[Batch, slice]:
    """A lone row twice, lest `squeeze` drop its axis; and the rows that count."""
    lengths = [t.shape[:1] for t in pytree.tree_leaves(batch) if isinstance(t, Tensor | np.ndarray)]
    if set(lengths) != {(1,)}:
        return batch, slice(None)
    return pytree.tree_map_only((Tensor, np.ndarray), lambda t: t[[0, 0]], batch), slice(1)


def layout_of(output: Any) -> Layout:
    """The structure of an output, in which each tensor as long as the first runs over the rows."""
    rows = len(main_tensor(output))

    def longer(tensor: Tensor) -> Tensor:
        is_by_row = tensor.shape[:1] == (rows,)
        return torch.empty(rows + 1, *tensor.shape[1:], device="meta") if is_by_row else tensor

    return Layout(output, pytree.tree_map_only(Tensor, longer, output), rows)


def summary(
    outputs: list[Any], layout: Layout, y: Any, likelihood: Any, level: float, noise: bool
) -> dict[str, Tensor]:
    """The fields of a `Prediction`, from what each draw returned for one batch.

    With labels, "shuffled" has their log densities after they are shuffled among the rows.
    """
    rows = len(first := main_tensor(outputs[0]))
    dtype = torch.float64 if first.dtype == torch.float64 else torch.float32
    weights = torch.full((len(outputs),), 1 / len(outputs), dtype=dtype, device=first.device)
    likelihood = as_likelihood(likelihood, outputs[0], layout, weights)
    if likelihood.priors() or likelihood.keywords:
        raise ValueError(
            f"The draws hold no {', '.join([*likelihood.priors(), *likelihood.keywords])}. Fix it, "
            "as in GaussianLikelihood(0.1), or have the model return it and pass a function from "
            "the output to a distribution."
        )
    takes_all = isinstance(likelihood, DistributionLikelihood) and not layout.is_tensor
    pick = PickOutput(layout.places if takes_all else layout.only())
    picked = [pick(None, (), output) for output in outputs]
    axes = layout.axes if takes_all else 0
    size = sum(tensor.numel() for tensor in leaves(picked[0])) // rows

    def at(chunk: slice) -> Output:
        def stacked(axis: int | None, *each: Tensor) -> Tensor:
            tensor = torch.stack([t if axis is None else t[chunk] for t in each])
            return tensor.to(dtype) if tensor.is_floating_point() else tensor

        return map_leaves(stacked, axes, *picked)

    with isolated(first.device):
        y = _bind(likelihood, map_leaves(lambda t: t[0], at(slice(3))), y, weights)
        order = torch.randperm(rows, device="cpu")
        held = max(len(outputs), SIMULATIONS * (noise and likelihood.simulates))
        step, parts = items_at_once(4 * held * size, first.device), []
        for chunk in (slice(start, start + step) for start in range(0, rows, step)):
            output = at(chunk)
            labelled = {} if y is None else {"log_density": chunk, "shuffled": order[chunk]}
            parts.append(likelihood.predictive(output, {}).summary(weights, level, noise))
            for name, picks in labelled.items():
                scores = likelihood.log_density(output, y[picks], {})
                parts[-1][name] = scores.logsumexp(0) - math.log(len(outputs))
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _bind(likelihood: Likelihood, example: Output, y: Any, like: Tensor) -> Any:
    """Show the likelihood the output of a few rows, and return `y` in the form that it wants."""
    likelihood.adapt(example, None, leaves(example)[0].ndim - 1)
    is_categorical = isinstance(likelihood, CategoricalLikelihood)
    if is_categorical and sum_to_one(example) and example.min() < example.max():
        raise probabilities_error()
    if isinstance(likelihood, DistributionLikelihood):
        likelihood.bind(example, {})
    return None if y is None else likelihood.prepare(example, for_model(y, like))
