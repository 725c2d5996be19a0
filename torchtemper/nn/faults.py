"""Warnings about a network and its data, before a run and after it."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Size, Tensor
from torch.nn.functional import one_hot

from torchtemper.nn.data.padding import IGNORED
from torchtemper.nn.data.sources import Source
from torchtemper.nn.data.store import Store
from torchtemper.nn.forward.batch_norm import lacks_statistics, statistic_shapes
from torchtemper.nn.forward.hooks import half_parts
from torchtemper.nn.forward.probing import are_close, first_rows
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.likelihoods.predictive import Predictive
from torchtemper.nn.logits import check_logits, copied_tokens
from torchtemper.nn.model import Model
from torchtemper.priors.space import Space
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Rows
from torchtemper.utils.precision import host_float64
from torchtemper.utils.trees import map_leaves

_DRAWS, _ROWS, _OUTPUTS = 64, 1024, 2**16  # enough to see a gross fault
_LARGE_DRAWS = 4  # of a large network, which take as long as a few dozen minibatches
_FAR_NATS = 10.0  # below the least of the prior's own draws, besides one for each coordinate
_FAR_SPREADS = 10.0  # between the data and what the prior predicts
_ODD_SCALE = 100.0  # the factor by which an input's size may differ from one
_POOR, _USELESS = 0.5, 0.9  # shares of a constant's squared error
_WORSE = 0.25  # of a constant's error plus the noise, so that a fit to pure noise passes
_STANDARD_ERRORS = 3.0
_NO_GAIN = 0.002  # of a constant's error, or in nats a row: what chance gives among so many rows

_CONFLICT = "The data's scale conflicts with the prior: "
_REMEDY = " Pass standardize=True, or a prior that suits the data's units."


def model_cautions(model: Model, store: Store, source: Source, points: Named) -> list[str]:
    """What a few rows and a few draws from the prior show."""
    found = check_logits(model, points, first_rows(model.encoder.inputs(source.first)))
    with suppress(torch.linalg.LinAlgError):  # the samplers count such a draw as impossible
        *features, y, _ = first_rows(store.ready(source.first, range(len(source.first))))
        found += model.likelihood.inspect(model.outputs(points, tuple(features)), y, points)
        found += _padding_counts(model, store, source, points)
        found += copied_tokens(model, points, source.first, y)
    if half_parts(model.split.head.module):
        found.append(
            "Half-precision layers run at every evaluation, and their rounding makes the "
            "likelihood rough. Call module.float(), or sample only layers that come after them."
        )
    return found


def _padding_counts(model: Model, store: Store, source: Source, points: Named) -> list[str]:
    if (twins := source.padded_twins()) is None:
        return []
    rows = [store.ready(batch, range(len(batch))) for batch in twins]
    alone, padded = (model.pointwise(points, r[:-2], r[-2])[:, 0] for r in rows)
    if are_close(padded, alone, model.network.module):
        return []
    return [
        "Padding changes a row's likelihood, so the posterior and its predictions depend on how "
        "the rows are batched. Give the module a mask or the lengths, set padding_idx, or pass "
        "ignore_index for padded labels."
    ]


def fit_faults(
    model: Model, store: Store, space: Space, posterior: WeightedSamples, default_prior: bool
) -> list[str]:
    """What some draws show on some of the training rows."""
    rows = min(_ROWS, max(2, _OUTPUTS // model.output_size))
    points, chunks = _some_draws(posterior, space), store.spread(rows)
    chunks = [rows if len(rows[-1]) > 1 else first_rows(rows) for rows in chunks]
    return _untrained_norms(model, points) + _misfit(model, space, points, chunks, default_prior)


def _some_draws(posterior: WeightedSamples, space: Space) -> Named:
    """Of a large network, just a few, and no copies if they are equally weighted."""
    if not space.is_large:
        return posterior.resample(_DRAWS, seed=0)
    if len(posterior) > 1 and (posterior.log_weights == posterior.log_weights[0]).all():
        return map_leaves(lambda values: values[-_LARGE_DRAWS:], posterior.samples)
    return posterior.resample(_LARGE_DRAWS, seed=0)


def _untrained_norms(model: Model, points: Named) -> list[str]:
    head = model.split.head
    if not lacks_statistics(head) or statistic_shapes(head).keys() <= points.keys():
        return []
    return [
        "Batch norm was never trained, so it normalised nothing in this run. Train the module "
        "first, or use sample(evidence=False), which gives each draw statistics of its own."
    ]


def _misfit(
    model: Model, space: Space, points: Named, chunks: list[Rows], default_prior: bool
) -> list[str]:
    """The first that applies: an exact fit, a prior at odds with the data, or a useless fit."""
    if (fit := _fit(model, points, chunks)) is None:
        return _far_in_the_tail(space, points) or _no_better_than_a_constant(model, points, chunks)
    if fit.errors.mean() < fit.y.shape[1] * model.likelihood.floor**2:
        return [
            f"The module fits y exactly, as far as {space.like.dtype} can tell, so the noise "
            "scale was held at the size of rounding, and log Z depends on that. If the data have "
            "no noise, fix a scale, as in GaussianLikelihood(0.01). If they have some, use float64."
        ]
    found = _far_in_the_tail(space, points)
    if not found and fit.errors.mean() > _POOR * fit.baseline.mean():
        with suppress(torch.linalg.LinAlgError):
            found = _far_from_the_data(model, space, chunks)
    if not found and fit.errors.mean() > _USELESS * fit.baseline.mean() and default_prior:
        found = _odd_inputs(model, chunks)
    return (
        found
        or _worse_than_a_constant(fit)
        or _no_better_than_a_constant(model, points, chunks, fit)
    )


class _Fit(NamedTuple):
    """Tables `[values, k]`: y, the mean and variance over the draws of its mean, and its noise."""

    y: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor

    @property
    def errors(self) -> Tensor:
        return (self.y - self.mean).square().sum(1)

    @property
    def baseline(self) -> Tensor:
        """The squared errors of the best constant."""
        return (self.y - self.y.mean(0)).square().sum(1)

    def surely_loses_by(self, margin: Tensor | float) -> bool:
        """Its mean error exceeds the constant's by more than `margin`, and than chance would."""
        excess = self.errors - self.baseline
        error = excess.std(correction=0) / len(excess) ** 0.5
        return bool(excess.mean() > max(margin, _STANDARD_ERRORS * error))


def _far_in_the_tail(space: Space, points: Named) -> list[str]:
    count = 1 if space.is_large else _DRAWS  # in so many dimensions, one draw is like another
    lowest = space.locate(space.few_examples(count)).log_prior.min()
    z = space.coordinates({name: values[-count:] for name, values in points.items()})
    if space.locate(z).log_prior.median() >= lowest - _FAR_NATS - space.dim:
        return []
    prior = space.few_examples(_DRAWS)
    distances = ((z.mean(0) - prior.mean(0)) / prior.std(0)).abs().nan_to_num(0.0)
    name = space.label(int(distances.argmax()))
    return [f"{_CONFLICT}the posterior of {name} lies far out in the prior's tail.{_REMEDY}"]


def _far_from_the_data(model: Model, space: Space, chunks: list[Rows]) -> list[str]:
    prior = _fit(model, space.points(space.few_examples(_DRAWS)), chunks)
    assert prior is not None
    distances = (prior.y - prior.mean).abs() / (prior.variance + prior.noise).sqrt()
    if not (distance := distances.nanquantile(0.5, 0).max()) > _FAR_SPREADS:
        return []
    cause = f"y lies {distance:,.0f} standard deviations from what the prior predicts."
    return [_CONFLICT + cause + _REMEDY]


def _odd_inputs(model: Model, chunks: list[Rows]) -> list[str]:
    """Some input is all tiny, or has a huge column."""
    floats = [x for x in chunks[0][:-2] if x.is_floating_point() and model.split.trunk is None]
    for size in (x.reshape(len(x), -1).abs().mean(0).max() for x in floats):
        if size > _ODD_SCALE or 0 < size < 1 / _ODD_SCALE:
            return [f"{_CONFLICT}the fit is poor, and x has values of about {size:.2g}.{_REMEDY}"]
    return []


def _worse_than_a_constant(fit: _Fit) -> list[str]:
    margin = _WORSE * (fit.baseline.mean() + fit.noise.nanquantile(0.5, 0).sum())
    if not fit.surely_loses_by(margin):
        return []
    return [
        "The posterior fits the training rows worse than a constant does: its mean squared error "
        f"is {fit.errors.mean():.3g}, against {fit.baseline.mean():.3g}. Check the likelihood and "
        "the prior, try standardize=True, and see that the sampler has converged."
    ]


def _no_better_than_a_constant(
    model: Model, points: Named, chunks: list[Rows], fit: _Fit | None = None
) -> list[str]:
    """One with a constant's squared error is spared if it has learnt something else of y."""
    if fit is not None and not fit.errors.mean() >= (1 - _NO_GAIN) * fit.baseline.mean() > 0:
        return []
    if not (fit is not None and fit.surely_loses_by(0.0)):
        with suppress(torch.linalg.LinAlgError):
            if _gain(model, points, chunks) > _NO_GAIN:
                return []
    return [
        "The posterior fits the training rows no better than a constant does. Unless the inputs "
        "say nothing of y, check the prior and the likelihood, try standardize=True, or run longer."
    ]


def _gain(model: Model, points: Named, chunks: list[Rows]) -> float:
    """The nats a row by which the draws beat their own outputs, averaged over the rows."""

    def joined(axis: int | None, *parts: Tensor) -> Tensor:
        return parts[0] if axis is None else torch.cat(parts, axis + 1)

    def averaged(axis: int | None, output: Tensor) -> Tensor:
        if axis is None or not output.is_floating_point():
            return output
        return output.mean(axis + 1, keepdim=True).expand_as(output)

    alike: dict[tuple[Size, ...], list[Rows]] = {}  # a lone chunk of sorted rows has a telling mean
    for rows in chunks:
        alike.setdefault(tuple(column.shape[1:] for column in rows), []).append(rows)
    axes, gains = model.row_axes.get("", model.row_axes), []
    for group in alike.values():
        output = map_leaves(joined, axes, *(model.outputs(points, rows[:-2]) for rows in group))
        y = torch.cat([rows[-2] for rows in group])
        own, constant = (
            model.likelihood(each, y, points).logsumexp(0)
            for each in (output, map_leaves(averaged, axes, output))
        )
        gains.append((own - constant).nan_to_num(0.0))
    return float(host_float64(torch.cat(gains)).mean())


def _fit(model: Model, points: Named, chunks: list[Rows]) -> _Fit | None:
    """None if the likelihood does not predict y."""
    parts = []
    for *features, y, _ in chunks:
        predictive = model.likelihood.predictive(model.outputs(points, tuple(features)), points)
        weighted = getattr(model.likelihood, "weight", None) is not None  # it leans on purpose
        if predictive.kind in ("output", "no moments") or weighted:
            return None
        parts.append(_table(predictive, y))
    return _Fit(*(host_float64(torch.cat(column)) for column in zip(*parts, strict=True)))


def _table(predictive: Predictive, y: Tensor) -> list[Tensor]:
    means = predictive.means.movedim(predictive.dim, -1)
    noise = means * (1 - means) if predictive.stds is None else predictive.stds.square()
    columns = [means.mean(0), means.var(0), noise.expand_as(means).sort(0).values[len(means) // 2]]
    width = means.shape[-1] if means.ndim == 3 or predictive.kind == "classes" else 1
    kept: Tensor | slice = slice(None)
    if y.numel() < columns[0].numel():  # labels
        kept = y.flatten() != IGNORED
        y = one_hot(y.long().clamp(min=0), width).to(means.dtype)
    return [column.reshape(-1, width)[kept] for column in (y, *columns)]
