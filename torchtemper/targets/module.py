"""The posterior over the weights of any module."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchtemper.runtime import checks
from torchtemper.runtime.modes import plain_mode
from torchtemper.runtime.randomness import seeded
from torchtemper.runtime.work import count_elements
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Rows, Target
from torchtemper.targets.data import as_pair, as_rows
from torchtemper.targets.factors import Conditional
from torchtemper.targets.likelihoods import (
    BernoulliLikelihood,
    CategoricalLikelihood,
    GaussianLikelihood,
    as_likelihood,
)
from torchtemper.targets.networks import Network, floating_like
from torchtemper.targets.prediction import Prediction, summarize
from torchtemper.targets.space import Located

_CHUNK_ELEMENTS = 2**22
_PROBE_ROWS = 7


class ModulePosterior(Target):
    """The posterior over a module's trainable parameters. Points are dicts keyed by their names.

    The module is copied and run in evaluation mode; the original is never changed.

    Args:
        module: Maps `x` of shape `[rows, ...]` to an output for each row.
        data: `(x, y)` as tensors, arrays, lists or data frames, or a `Dataset` or `DataLoader`.
        likelihood: `GaussianLikelihood()` (the default), `BernoulliLikelihood()`,
            `CategoricalLikelihood()`, or `fn(output, y)` giving each row's log likelihood.
        prior: One scalar distribution for every weight (default N(0, 1)), or a dict with one for
            each name. The dict may hold hyperparameters, and functions of earlier entries.
        chunk_size: The most settings of the weights run at once.
        row_chunk_size: The most data rows run at once. Both default to what bounds the memory.

    Example:
        >>> x, y = torch.zeros(5, 2), torch.zeros(5)
        >>> ModulePosterior(nn.Linear(2, 1), (x, y), likelihood=GaussianLikelihood(1.0)).dim
        3
    """

    role = "The module and its likelihood"
    x: Tensor
    y: Tensor
    row_numbers: Tensor

    def __init__(
        self,
        module: nn.Module,
        data: Any,
        likelihood: Any = None,
        prior: Any = None,
        *,
        chunk_size: int | None = None,
        row_chunk_size: int | None = None,
    ) -> None:
        checks.instance("module", module, nn.Module, "torch.nn.Linear(3, 1)")
        with torch.inference_mode(False):
            network, like = Network(module), floating_like(module)
            likelihood = as_likelihood(
                GaussianLikelihood() if likelihood is None else likelihood, like
            )
            entries = _name_priors(prior, network.shapes, likelihood.priors(), like)
            super().__init__(entries, chunk_size, network.shapes, like)
        self._check_hyperparameters({*network.shapes, *likelihood.priors()})
        self.network, self.likelihood = network, likelihood
        with plain_mode(like.device):
            x, y = as_pair(data, like)
            x = self._fit_inputs(x)
            output = self._probe(x)
            self._row_shape = output.shape[1:]
            self._check_outputs(x, output)
            buffers = {"x": x, "y": likelihood.prepare(output, y)}
            buffers["row_numbers"] = torch.arange(len(x), device=like.device)
            for name, tensor in buffers.items():
                self.register_buffer(name, tensor, persistent=False)
            self._row_work = self._count_row_work()
        most = max(1, _CHUNK_ELEMENTS // self._row_work)
        self.row_chunk_size = (
            most if row_chunk_size is None else checks.whole("row_chunk_size", row_chunk_size)
        )

    def row_chunks(self) -> list[Rows]:
        columns = (
            column.split(self.row_chunk_size) for column in (self.x, self.y, self.row_numbers)
        )
        return list(zip(*columns, strict=True))

    def work_per_point(self) -> int:
        return self._row_work * min(len(self.x), self.row_chunk_size) + 4 * self.dim

    def pointwise(self, points: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
        """Log likelihoods `[n, rows]`."""
        return self.likelihood(self._outputs(points, x), y, points)

    def predict(
        self,
        result: WeightedSamples,
        x: Any,
        y: Any = None,
        *,
        level: float = 0.9,
        noise: bool = True,
    ) -> Prediction:
        """The posterior prediction at new inputs.

        Args:
            result: A `Result`, or other weighted samples, of this target.
            x: New inputs, `[rows, ...]`.
            y: Their observed values, to get the log score.
            level: The probability inside the interval.
            noise: False leaves Gaussian noise out, to describe the module's output alone.
        """
        checks.fraction("level", level)
        with plain_mode(self.device):
            points, weights = self._weighted_points(result)
            x = self._fit_inputs(as_rows("x", x, self.space.like))
            example = self._probe(x)
            if y is not None:
                y = self.likelihood.prepare(example, as_pair((x, y), self.space.like)[1])
            step = max(1, 4 * _CHUNK_ELEMENTS // (len(weights) * self._row_work))
            parts = []
            for first in range(0, len(x), step):
                output = self._outputs(points, x[first : first + step])
                scale = self.likelihood.noise(output, points) if noise else None
                part = summarize(self.likelihood.mean(output), scale, weights, level)
                if y is not None:
                    scores = self.likelihood(output, y[first : first + step], points)
                    part.append((scores + weights.log()[:, None]).logsumexp(0))
                parts.append(part)
            return Prediction(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def _log_likelihood(self, located: Located, *rows: Tensor) -> Tensor:
        x, y = rows[:2] or (self.x, self.y)
        return self.pointwise(located.points, x, y).sum(1)

    def _outputs(self, points: dict[str, Tensor], x: Tensor) -> Tensor:
        """`[n, rows, ...]`, even from a module whose `squeeze` drops the axis of a single row."""
        output = self.network(points, x)
        return output if len(x) > 1 else output.reshape(len(output), 1, *self._row_shape)

    def _check_outputs(self, x: Tensor, output: Tensor) -> None:
        if len(x) > 2 and not self._probe(x[:2]).allclose(output[:2], 1e-3, 1e-3, equal_nan=True):
            raise ValueError(
                "The module's output for a row changes with the other rows, or from call to call. "
                "Look for batch norm without running statistics, dropout that ignores eval(), or "
                "a recurrent layer that takes the rows as its sequence."
            )
        last = self.network.module
        while isinstance(last, nn.Sequential):
            last = last[-1]
        on_logits = isinstance(self.likelihood, BernoulliLikelihood | CategoricalLikelihood)
        if on_logits and isinstance(last, nn.Sigmoid | nn.Softmax):
            raise ValueError(
                f"{type(self.likelihood).__name__} takes logits. Remove the module's last "
                f"{type(last).__name__} layer."
            )

    def _weighted_points(self, result: WeightedSamples) -> tuple[dict[str, Tensor], Tensor]:
        checks.instance("result", result, WeightedSamples, "what a sampler returns")
        wanted = {site.name: site.shape for site in self.space.sites}
        samples = result.samples
        if not isinstance(samples, dict) or {k: v.shape[1:] for k, v in samples.items()} != wanted:
            raise ValueError(
                f"These samples are not of this target, whose parameters are {wanted}."
            )
        weights = result.weights.to(self.dtype)
        kept = weights > 0
        points = {s.name: samples[s.name][kept].to(self.device, s.dtype) for s in self.space.sites}
        return points, weights[kept].to(self.device)

    def _fit_inputs(self, x: Tensor) -> Tensor:
        """Whole numbers become floats, unless the module looks them up."""
        looks_up = any(
            isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in self.network.modules()
        )
        if x.is_floating_point() or looks_up:
            return x
        try:
            self._probe(x.to(self.dtype))
        except ValueError:
            return x
        return x.to(self.dtype)

    def _probe(self, x: Tensor) -> Tensor:
        """The output for the first few rows at one draw from the prior."""
        head = x[:_PROBE_ROWS] if len(x) > 1 else torch.cat([x, x])
        points = self.space.points(self.space.examples[:1])
        try:
            with seeded(0, 0, self.device):
                output = self.network.module(head)
        except (RuntimeError, IndexError, TypeError) as error:
            raise ValueError(
                f"The module failed on x of shape {list(x.shape)} and dtype {x.dtype}: {error}"
            ) from error
        if not isinstance(output, Tensor) or output.shape[:1] != head.shape[:1]:
            seen = f"shape {list(output.shape)}" if isinstance(output, Tensor) else type(output)
            raise ValueError(
                f"For {len(head)} rows the module must return [{len(head)}, ...], not {seen}."
            )
        with seeded(0, 0, self.device):
            return self.network(points, head)[0, : len(x)]

    def _count_row_work(self) -> int:
        points, rows = self.space.points(self.space.examples[:1]), min(len(self.x), _PROBE_ROWS)
        with seeded(0, 0, self.device):
            elements = count_elements(lambda: self.pointwise(points, self.x[:rows], self.y[:rows]))
        return max(1, elements // rows)

    def _check_hyperparameters(self, known: set[str]) -> None:
        used = {p for f in self.space.factors if isinstance(f, Conditional) for p in f.parents}
        if stray := [name for name in self.space.columns if name not in known | used]:
            raise ValueError(
                f"The prior names {stray}, which are neither trainable parameters nor arguments "
                f"of another entry. The parameters are {sorted(known)}."
            )


def _name_priors(
    prior: Any, shapes: Mapping[str, Any], extra: dict[str, Any], like: Tensor
) -> dict[str, Any]:
    if prior is None:
        prior = Normal(like.new_zeros(()), like.new_ones(()))
    if isinstance(prior, Distribution) and not prior.batch_shape + prior.event_shape:
        prior = dict.fromkeys(shapes, prior)
    if not isinstance(prior, Mapping):
        raise ValueError(
            f"prior must be one scalar distribution, or a dict with the keys {list(shapes)}, "
            f"not {prior!r}."
        )
    if missing := [name for name in shapes if name not in prior]:
        raise ValueError(f"The prior has no entry for {missing}. It names {list(prior)}.")
    return {**{name: law for name, law in extra.items() if name not in prior}, **prior}
