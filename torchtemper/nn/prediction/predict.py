"""Run a posterior's draws on new rows, a chunk at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Size, Tensor

from torchtemper.nn.data.batches import Batch, Schema
from torchtemper.nn.data.padding import padded_cat
from torchtemper.nn.data.sources import is_dataset, open_source
from torchtemper.nn.forward.outputs import Output
from torchtemper.nn.forward.probing import failures_named, first_rows
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.likelihoods.predictive import SIMULATIONS
from torchtemper.nn.model import Model
from torchtemper.priors.space import Space
from torchtemper.stats.samples import WeightedSamples
from torchtemper.utils.budgets import items_at_once
from torchtemper.utils.flattening import over_chunks
from torchtemper.utils.precision import to_device
from torchtemper.utils.trees import leaves

_TEMPORARIES = 4  # tensors as large as the outputs that a summary holds at once


@dataclass(frozen=True, eq=False)
class Prediction:
    """What `ModulePosterior.predict` returns: the predictive distribution of each row, summarised.

    It describes a new y in the data's units or, in classification, the probabilities of the
    classes. A likelihood written as `fn(output, y)` says nothing of y's distribution, so there it
    describes the module's output. Each tensor has the rows on its first axis.

    Attributes:
        mean: The posterior predictive mean; for classes, their probabilities.
        std: The standard deviation about it.
        lower: The lower end of the central interval.
        upper: Its upper end.
        log_density: `[rows]` log predictive densities of the `y` that was given, else None.
        epistemic: The uncertainty that more data would remove. For numbers it is the variance of
            y's mean over the draws; for classes, the mutual information of the label and the
            weights, in nats.
        aleatoric: The rest of the uncertainty, which is the mean over the draws of y's variance, or
            of the label's entropy. None for a likelihood written as `fn(output, y)`.
    """

    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor
    log_density: Tensor | None = None
    epistemic: Tensor | None = None
    aleatoric: Tensor | None = None

    @property
    def log_score(self) -> Tensor | None:
        """The mean of `log_density` over the rows, or None with it. Higher is better."""
        return None if self.log_density is None else self.log_density.mean()


def as_samples(
    result: Any, space: Space, optional: Mapping[str, Size] | None = None
) -> WeightedSamples:
    """A result, or the equally weighted draws that `resample` returns, on the target's device.

    Args:
        optional: The shapes of further entries, which are kept if the draws hold any of them.
    """
    weighted = isinstance(result, WeightedSamples)
    if not weighted and not isinstance(result, Mapping):
        raise TypeError(
            "result must be a WeightedSamples, such as what a sampler returns, or the dict that "
            f"its resample returns, not {result!r}."
        )
    samples, like = result.samples if weighted else result, space.like
    wanted = {site.name: site.shape for site in space.sites}
    given = samples if isinstance(samples, Mapping) else {}
    if optional and optional.keys() & given.keys():
        wanted |= optional
    shapes = {name: getattr(given.get(name), "shape", ()) for name in wanted}
    count = next(iter(shapes.values()))[:1]
    if not count or any(shapes[name] != (*count, *shape) for name, shape in wanted.items()):
        raise ValueError(
            f"These samples are not of this target, whose parameters are {wanted}, each with the "
            "draws on a first axis."
        )
    dtypes = {site.name: site.dtype for site in space.sites}
    points = {k: to_device(samples[k], like.device, dtypes.get(k, like.dtype)) for k in wanted}
    log_weights = result.log_weights if weighted else like.new_zeros(count)
    return WeightedSamples(points, log_weights)


def new_batches(schema: Schema, x: Any, y: Any) -> Iterator[Batch]:
    """The rows of `x`, which may be a dataset or a loader, with `y` or their own labels."""
    if not is_dataset(x):
        yield schema.given(x, y)
        return
    source, start = open_source(x, schema, need_y=False), 0
    labels = None if y is None else schema.labels(y)
    if labels is not None and len(labels) != source.n_rows:
        raise ValueError(f"x has {source.n_rows} rows but y has {len(labels)}.")
    for batch in source.batches():
        yield batch if labels is None else Batch(batch.inputs, labels[start : start + len(batch)])
        start += len(batch)


def predict(
    model: Model, samples: WeightedSamples, batches: Iterable[Batch], level: float, noise: bool
) -> Prediction:
    """The summary of the mixture over `samples` at each row."""
    weights = samples.weights.to(model.encoder.like.dtype)
    points = samples.samples
    if not (counted := weights > 0).all():
        points, weights = (
            {name: values[counted] for name, values in points.items()},
            weights[counted],
        )

    def summary(output: Output, y: Tensor | None) -> dict[str, Tensor]:
        fields = model.likelihood.predictive(output, points).summary(weights, level, noise)
        if y is not None:
            scores = model.likelihood.log_density(output, y, points) + model.log_jacobian(y)
            fields["log_density"] = (scores + weights.log()[:, None]).logsumexp(0)
        return fields

    held = max(len(weights), SIMULATIONS * (noise and model.likelihood.simulates))
    fields = _over_rows(model, points, batches, summary, held, labelled=True)
    if (scale := model.encoder.y_scale) is not None:
        shift, spread = scale.for_rows(fields["mean"].shape[1:]).tensors(weights)
        fields |= {name: shift + spread * fields[name] for name in ("mean", "lower", "upper")}
        fields |= {name: spread.square() * fields[name] for name in ("epistemic", "aleatoric")}
        fields["std"] = spread * fields["std"]
    return Prediction(**fields)


def sample_y(model: Model, points: Named, batches: Iterable[Batch]) -> Tensor:
    """`[n, rows, ...]`: one value of y at each row from each of `n` points."""
    picks = torch.arange(len(leaves(points)[0]), device=model.encoder.like.device)

    def simulated(output: Output, y: Tensor | None) -> dict[str, Tensor]:
        if (simulate := model.likelihood.predictive(output, points).simulate) is None:
            raise ValueError(
                "y cannot be drawn from a likelihood of two arguments. Write it as a function of "
                "the output alone that returns a distribution."
            )
        return {"y": simulate(picks).movedim(0, 1)}

    return model.in_units(
        _over_rows(model, points, batches, simulated, len(picks))["y"].movedim(1, 0)
    )


def outputs(model: Model, points: Named, batches: Iterable[Batch]) -> Any:
    """What the module returns at each point, with the points on a first axis."""
    axes, shared = model.row_axes, {}

    def rows_first(output: Output, y: Tensor | None) -> dict[str, Tensor]:
        entries = output if isinstance(output, dict) else {"": output}
        shared.update({name: t for name, t in entries.items() if axes[name] is None})
        return {k: entries[k].movedim(axis + 1, 0) for k, axis in axes.items() if axis is not None}

    joined = _over_rows(model, points, batches, rows_first, len(leaves(points)[0]))
    shared |= {k: joined[k].movedim(0, axis + 1) for k, axis in axes.items() if axis is not None}
    return model.layout.rebuild(shared) if "" not in shared else shared[""]


def _over_rows(
    model: Model,
    points: Named,
    batches: Iterable[Batch],
    fn: Callable[[Output, Tensor | None], dict[str, Tensor]],
    held: int,
    labelled: bool = False,
) -> dict[str, Tensor]:
    """`fn(output, y)` on chunks of rows, joined along the first axis.

    Args:
        held: The values that `fn` holds for each number of a row's output.
    """
    parts, first, device = [], 0, model.encoder.like.device
    step = min(model.row_chunk_size, items_at_once(_TEMPORARIES * held * model.output_size, device))

    def of_chunk(*columns: Tensor) -> dict[str, Tensor]:
        rows, count = len(columns[0]), len(features)
        columns = first_rows(columns) if rows == 1 else columns  # lest `squeeze` drop its axis
        with failures_named(x):
            output = model.outputs(points, columns[:count])
        fields = fn(output, columns[-1] if len(columns) > count else None)
        return {name: value[:rows].contiguous() for name, value in fields.items()}

    for batch in batches:
        numbers = torch.arange(first, first := first + len(batch), device="cpu")
        x = model.encoder.inputs(batch, numbers)
        with failures_named(x):
            features = model.features(x)
        columns = list(features)
        if labelled and batch.y is not None:
            columns.append(model.prepared(features, model.encoder.labels(batch, numbers)))
        parts.append(over_chunks(of_chunk, tuple(columns), step, fill=False))
    if len(parts) == 1:
        return parts[0]
    return {name: padded_cat([part[name] for part in parts], math.nan) for name in parts[0]}
