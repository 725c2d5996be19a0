"""The posterior over the weights of any module."""

import copy
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchtemper.nn import faults
from torchtemper.nn.building import build_model, build_store
from torchtemper.nn.data.sources import PROBE_ROWS
from torchtemper.nn.forward.batch_norm import statistic_shapes
from torchtemper.nn.forward.hooks import remove_hooks
from torchtemper.nn.forward.networks import Network, copy_of
from torchtemper.nn.forward.probing import isolated
from torchtemper.nn.forward.wrappers import load_draw, unfrozen
from torchtemper.nn.initialization import fresh_weights, trained_point
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.likelihoods.builtin import GaussianLikelihood
from torchtemper.nn.prediction import serving
from torchtemper.nn.prediction.predict import (
    Prediction,
    as_samples,
    new_batches,
    outputs,
    predict,
    sample_y,
)
from torchtemper.nn.priors import LivePrior, name_priors
from torchtemper.priors.space import Located
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Rows, Target
from torchtemper.utils import checks
from torchtemper.utils.randomness import seeded, stream_of
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.trees import leaves, map_tensors

Draws = WeightedSamples | Mapping[str, Tensor]

_PROBE_DRAWS = 3
_RANDOM_DATA = (
    "The dataset's rows are random, as under augmentation. Minibatches draw them afresh; all else "
    "sees one fixed draw of each."
)


class ModulePosterior(Target):
    """The posterior over the weights of an `nn.Module`, given data: a Bayesian neural network.

    Every parameter with `requires_grad` is sampled. Samples are dicts keyed by the parameters'
    names, with any hyperparameters and `"noise_scale"` beside them. Where `sample` takes
    minibatches, they also hold each draw's batch-norm statistics. The module is copied and run in
    evaluation mode; the original is never changed. Frozen layers that come before the first
    trainable one run only once for each row.

    Args:
        module: Maps inputs of shape `[rows, ...]` to an output for each row. The output for a row
            must not depend on the other rows.
        data: `(x, y)` as tensors, arrays, lists or data frames, where `x` may be a tuple or a
            mapping of several inputs; a mapping or frame that holds y too; or a `Dataset` or
            `DataLoader`, which is read lazily if it is large, and by its workers if it has any.
        likelihood: How y depends on the output: a `GaussianLikelihood`, `BernoulliLikelihood` or
            `CategoricalLikelihood`; `fn(output)`, which returns the distribution of y; or
            `fn(output, y)`, which returns each row's log likelihood or their sum. A function sees
            one setting of the weights. By default `GaussianLikelihood()`, which samples the noise
            scale too.
        prior: One scalar distribution for every weight, by default N(0, 1); or a dict with one for
            each parameter's name, such as `fan_in_prior` returns. The dict may also hold
            hyperparameters, and functions of earlier entries, as for `Posterior`.
        standardize: True lets the module see x and y at mean 0 and variance 1. `"x"` or `"y"` does
            one side, and a list picks inputs by name or position, and `"y"`. Predictions and log Z
            stay in the data's units; the weights do not.
        label: The entry of a mapping, or the column of a frame, that is y.
        chunk_size: The most settings of the weights to run at once. The default bounds the memory.
        row_chunk_size: The most rows of data to run at once. The default bounds the memory.

    Example:
        >>> x, y = torch.zeros(5, 2), torch.zeros(5)
        >>> ModulePosterior(nn.Linear(2, 1), (x, y), likelihood=GaussianLikelihood(1.0)).dim
        3
    """

    role = "The module and its likelihood"

    def __init__(
        self,
        module: nn.Module,
        data: Any,
        likelihood: Any = None,
        prior: Any = None,
        *,
        standardize: bool | Literal["x", "y"] | Collection[int | str] = False,
        label: str = "labels",
        chunk_size: int | None = None,
        row_chunk_size: int | None = None,
    ) -> None:
        limits = {"chunk_size": chunk_size, "row_chunk_size": row_chunk_size}
        sizes = [None if size is None else checks.whole(k, size) for k, size in limits.items()]
        model, source, survey = build_model(module, data, likelihood, standardize, label, *sizes)
        like, shapes = model.encoder.like, model.network.shapes
        with torch.inference_mode(False):
            entries = name_priors(prior, module, shapes, model.likelihood.priors(), like)
            super().__init__(map_tensors(Tensor.detach, entries), chunk_size, shapes, like)
        self._live = LivePrior(entries)
        self.network, self.likelihood, self._model = model.network, model.likelihood, model
        self._default_prior = prior is None
        self._unstreamed: list[Self] = []  # in a list, so that it is not registered
        with isolated(self.device):
            points = self._probe_points()
            self._store = build_store(model, source, survey, self.space, points)
            self._cautions = faults.model_cautions(model, self._store, source, points)
        source.close()
        for sentence in self._cautions:
            warnings.warn(sentence, checks.TemperWarning, stacklevel=2)
        self.register_load_state_dict_post_hook(_after_loading)

    def predict(
        self, result: Draws, x: Any, y: Any = None, *, level: float = 0.9, noise: bool = True
    ) -> Prediction:
        """Summarise the posterior predictive distribution at new inputs.

        Args:
            result: Draws of this target: a `Result`, other `WeightedSamples`, or the dict that
                their `resample` returns.
            x: New inputs in any form that `data` could have, a `Dataset` or `DataLoader` included.
            y: Their observed values, to get log predictive densities. By default, any that `x`
                holds.
            level: The probability inside the central interval.
            noise: True describes a new y. False leaves out the observation noise, and so describes
                the mean of y.

        Returns:
            A `Prediction`, with an entry for each row of `x`.
        """
        checks.fraction("level", level)
        with isolated(self.device):
            batches = new_batches(self._model.encoder.schema, x, y)
            samples = self._samples(result)
            return predict(self._model, samples, batches, level, noise)

    def sample_y(
        self, result: Draws, x: Any, n: int | None = None, *, seed: int | None = None
    ) -> Tensor:
        """Draw y from the posterior predictive distribution at new inputs.

        A likelihood written as `fn(output, y)` cannot be drawn from.

        Args:
            result, x: As in `predict`.
            n: The number of draws; by default, as many as `result` has.
            seed: Fixes the draws. By default one is drawn from PyTorch's global generator.

        Returns:
            `[n, rows, ...]` equally weighted draws, in the data's units. All the rows of one draw
            come from the same weights.
        """
        stream = stream_of(seed)
        with plain_mode(self.device), seeded(stream, 1, self.device):
            points = self._equally_weighted(result, n, stream)
            batches = new_batches(self._model.encoder.schema, x, None)
            return sample_y(self._model, points, batches)

    def outputs(self, result: Draws, x: Any) -> Any:
        """Run the module on new inputs with the weights of each draw.

        Args:
            result, x: As in `predict`.

        Returns:
            What the module returns, with the shape `[draws, rows, ...]` and in the order of
            `result`. Averages over weighted draws need `result.weights`. With `standardize`, a
            `GaussianLikelihood`'s outputs are in the data's units, and any other's are as that
            likelihood gets them.
        """
        with isolated(self.device):
            batches = new_batches(self._model.encoder.schema, x, None)
            found = outputs(self._model, self._samples(result).samples, batches)
            are_means = isinstance(self.likelihood, GaussianLikelihood)
            return self._model.in_units(found) if are_means else found

    def ensemble(
        self, result: Draws, n: int | None = None, *, std: bool = False, seed: int | None = 0
    ) -> nn.Module:
        """Build a plain module that predicts, for `torch.export` or `torch.save`.

        Args:
            result: As in `predict`.
            n: The number of draws to average. By default, 32 of a result, or all of a dict.
            std: Have the module return the pair of the predictive mean and standard deviation.
            seed: Fixes which draws are taken. None draws one from PyTorch's global generator.

        Returns:
            A module that maps input tensors, in the data's units, to the predictive mean. It runs
            where torchtemper is not installed.
        """
        n = serving.MEMBERS if n is None and isinstance(result, WeightedSamples) else n
        stream = stream_of(seed)
        with isolated(self.device):
            points = self._equally_weighted(result, n, stream)
            return serving.ensemble(self._model, points, self._store.probe()[:-2], std)

    def trained(self, n: int = 1) -> dict[str, Tensor]:
        """The weights that the module came with, as a `start` for `sample` or for Markov chains.

        The noise scale and hyperparameters are those, among some prior draws, that best suit them.

        Args:
            n: The number of copies, such as one for each chain.

        Returns:
            A dict with a tensor `[n, ...]` for each sampled parameter.
        """
        n = checks.whole("n", n)
        with isolated(self.device):
            point = trained_point(self._model, self._store, self.space)
            return {name: value.expand(n, *value.shape).clone() for name, value in point.items()}

    def initialized(self, n: int = 1) -> dict[str, Tensor]:
        """Fresh initialisations of the sampled weights, by the layers' own `reset_parameters`.

        Args:
            n: How many to draw, from PyTorch's global generator.

        Returns:
            A dict with a tensor `[n, ...]` for each sampled parameter of the module.
        """
        with plain_mode(self.device):
            return fresh_weights(self.network, checks.whole("n", n))

    def load(self, draw: Mapping[str, Tensor], *, into: nn.Module | None = None) -> nn.Module:
        """Put the weights of one draw, and any batch-norm statistics that it holds, into a module.

        With `standardize`, that module still expects standardised inputs and gives standardised
        outputs; `ensemble` works in the data's units.

        Args:
            draw: A tensor for each sampled parameter, such as `result.resample(1)`.
            into: A module whose sampled parameters to overwrite. By default, a new copy of the
                target's module, in evaluation mode.

        Returns:
            The module that holds the draw.
        """
        with isolated(self.device):
            if into is None:
                self._model.tidy(self._store.probe()[:-2])
                remove_hooks(into := unfrozen(self.network.module, self.network.shapes))
            checks.instance("into", into, nn.Module, "the module that the target was made from")
            load_draw(into, draw, self.network)
        return into

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The labels that the logits stand for, in order, if y holds strings or categories."""
        return self._model.encoder.classes

    @property
    def n_rows(self) -> int:
        """The number of rows in the data."""
        return self._store.n_rows

    @property
    def x(self) -> Any:
        """The inputs as the module sees them: a tensor, or a tuple of several."""
        return _whole(self._store.inputs(), slice(-2))

    @property
    def features(self) -> Any:
        """`x` after the frozen trunk, if there is one."""
        return _whole(self._store.blocks(), slice(-2))

    @property
    def y(self) -> Tensor:
        """y as the likelihood sees it."""
        return _whole(self._store.blocks(), slice(-2, -1))

    @property
    def head(self) -> Network:
        """The part of the network that maps `features` to outputs."""
        return self._model.split.head

    def head_copy(self) -> nn.Module:
        """The head's module, with modes and buffers of its own. Its parameters are shared."""
        with isolated(self.device):
            self._model.tidy(self._store.probe()[:-2])
        return copy_of(self.head.module, shared=self.head.module.parameters())

    def first_rows(self, most: int = PROBE_ROWS) -> Rows:
        """A few rows in the form of one of `row_chunks`. Of large data, only those are read."""
        with isolated(self.device):
            return self._store.first(most)

    @property
    def is_classifier(self) -> bool:
        """y holds labels, hard or soft."""
        *features, y, _ = self.first_rows()
        with isolated(self.device):
            classes = self.likelihood.classes(self._model.example(tuple(features)))
        return classes is not None or not y.is_floating_point()

    @property
    def row_work(self) -> int:
        """Tensor elements computed for one row and one draw."""
        return self._model.row_work

    @property
    def row_chunk_size(self) -> int:
        return self._model.row_chunk_size

    def row_chunks(self) -> Sequence[Rows]:
        """Each is `(*features, y, row numbers)`. Unless `streamed`, this holds all the rows."""
        return self._store.chunks(lazily=bool(self._unstreamed))

    def streamed(self) -> Self:
        """The same target for minibatches: its `row_chunks` are read singly if they are large."""
        if not self._store.is_lazy or self._unstreamed:
            return self
        with isolated(self.device):
            self._store.hold_if_cheap()
        view = copy.copy(self)
        view._unstreamed = [self]
        return view

    def take(self, numbers: Tensor) -> Rows:
        """The rows with these numbers, in the form of one of `row_chunks`."""
        return self._store.take(numbers)

    def minibatches(self, numbers: Iterable[Tensor]) -> Iterator[Rows]:
        """As `take` for each in turn, but read ahead, and with random transforms drawn afresh.

        A stream whose batches differ in shape gives other rows, which are as likely, and no more.
        """
        return self._store.minibatches(numbers)

    def close_workers(self) -> None:
        """Let a loader's worker processes end, until more rows are read."""
        self._store.close()

    @property
    def is_random(self) -> bool:
        """A row differs each time that it is read, as under augmentation."""
        return self._store.is_random

    @property
    def batch_size(self) -> int | None:
        """That of the loader, if the data came as one."""
        return self._store.batch_size

    def pointwise(self, points: Named, *rows: Tensor) -> Tensor:
        """Log likelihoods `[n, rows]` of one of `row_chunks`, given without its row numbers."""
        return self._model.pointwise(points, rows[:-1], rows[-1])

    def row_log_likelihoods(self, z: Tensor, *rows: Tensor) -> Tensor:
        """Log likelihoods `[n, rows]` at flat coordinates, of one of `row_chunks`."""
        return self.pointwise(self.space.points(z), *rows[:-1])

    def outputs_in_chunks(self, points: Named, *features: Tensor) -> Any:
        return self._model.outputs(points, features)

    def work_per_point(self) -> int:
        return self._model.row_work * min(self.n_rows, self.row_chunk_size) + 4 * self.dim

    def pointwise_log_likelihood(self, points: Named) -> dict[str, Tensor]:
        with isolated(self.device):
            points = self._samples(points).samples
            table = self.space.like.new_empty(len(leaves(points)[0]), self.n_rows)
            for *features, y, numbers in self.row_chunks():
                table[:, numbers] = self._model.log_densities(points, tuple(features), y)
        return {"y": table}

    def observed_data(self) -> dict[str, Tensor]:
        if (y := getattr(self, "y", None)) is None:
            return {}
        return {"y": self._model.in_units(y[None])[0].squeeze(tuple(range(1, y.ndim)))}

    def live_prior(self) -> Any:
        prior, like = self._live.prior or super().live_prior(), self.space.like
        return map_tensors(lambda x: x.to(like if x.is_floating_point() else like.device), prior)

    @property
    def unsampled(self) -> list[str]:
        return [*super().unsampled, *statistic_shapes(self.head)]

    def data_digest(self) -> str:
        with isolated(self.device):
            return self._store.digest()

    def data_notes(self) -> list[str]:
        return [_RANDOM_DATA] * self.is_random

    def fit_faults(self, posterior: WeightedSamples) -> list[str]:
        with isolated(self.device):
            samples = self._samples(posterior)
            model, store = self._model, self._store
            found = faults.fit_faults(model, store, self.space, samples, self._default_prior)
        return self._cautions + found

    def _log_likelihood(self, located: Located, *rows: Tensor) -> Tensor:
        parts = [rows] if rows else self.row_chunks() if self._unstreamed else self._store.blocks()
        totals = [self.pointwise(located.points, *part[:-1]).sum(1) for part in parts]
        return sum(totals[1:], totals[0])

    def _probe_points(self) -> Named:
        return self.space.points(
            self.space.few_examples(2 if self.space.is_large else _PROBE_DRAWS)
        )

    def _samples(self, result: Draws) -> WeightedSamples:
        return as_samples(result, self.space, statistic_shapes(self.head))

    def _equally_weighted(self, result: Draws, n: int | None, seed: int) -> Named:
        samples = self._samples(result)
        as_given = isinstance(result, Mapping) and n in (None, len(samples))
        return samples.samples if as_given else samples.resample(n, seed=seed)

    def _refresh(self, move: Callable[[Tensor], Tensor] | None = None) -> None:
        self._model.encoder.like = self.space.like
        with isolated(self.device):
            self._store.refresh(self._probe_points(), move)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for target in self._unstreamed:  # the two share their modules, so they move as one
            vars(self).update(vars(target._apply(fn, recurse)), _unstreamed=[target])
            return self
        before = self.dtype, self.device
        super()._apply(fn, recurse)
        if (self.dtype, self.device) != before:
            self._refresh(fn)
        return self


def _after_loading(target: ModulePosterior, keys: Any) -> None:
    """A `state_dict` holds the frozen weights, on which the features depend."""
    target._refresh()


def _whole(blocks: list[Rows], columns: slice) -> Any:
    parts = blocks[0][columns]
    if len(blocks) > 1:
        pieces = list(zip(*(block[columns] for block in blocks), strict=True))
        if any(piece.shape[1:] != column[0].shape[1:] for column in pieces for piece in column):
            raise AttributeError("Batches padded to different lengths do not make one tensor.")
        order = torch.cat([block[-1] for block in blocks]).argsort()
        parts = tuple(torch.cat(column)[order] for column in pieces)
    return parts[0] if len(parts) == 1 else parts
