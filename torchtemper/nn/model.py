"""A module and its likelihood, run on rows for many settings of the weights."""

import contextlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from torchtemper.nn.data.encoding import Encoder, Inputs
from torchtemper.nn.forward.networks import Network
from torchtemper.nn.forward.outputs import Layout, Output, PickOutput
from torchtemper.nn.forward.probing import failures_named, first_rows, positional_counts
from torchtemper.nn.forward.trunk import Split, find_split, row_elements, run
from torchtemper.nn.forward.unfused import count_work
from torchtemper.nn.likelihoods.base import Likelihood, Named
from torchtemper.nn.likelihoods.builtin import (
    GaussianLikelihood,
)
from torchtemper.nn.likelihoods.distributions import DistributionLikelihood
from torchtemper.nn.likelihoods.functions import FunctionLikelihood
from torchtemper.utils.budgets import items_at_once
from torchtemper.utils.flattening import over_chunks
from torchtemper.utils.precision import to_device, to_like
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.torch_internals import LossModule
from torchtemper.utils.trees import leaves, map_leaves, map_tensors

_ROUNDINGS = 4  # of the largest y: a noise below this is the arithmetic's, and not the data's


class Model:
    """The steps from encoded inputs to log likelihoods: trunk, head and likelihood.

    Args:
        output: What the module returned for a few rows.
        most_draws, most_rows: The user's limits on a chunk.

    Attributes:
        row_axes: The axis of rows in each of the head's outputs; a lone tensor is named "".
        row_work, output_size: Tensor elements computed, and returned, for one row and one draw.
    """

    def __init__(
        self,
        network: Network,
        likelihood: Any,
        encoder: Encoder,
        output: Any,
        layout: Layout,
        most_draws: int | None,
        most_rows: int | None,
    ) -> None:
        self.network, self.encoder, self.layout = network, encoder, layout
        self.likelihood = as_likelihood(likelihood, output, layout, encoder.like)
        self.row_axes: dict[str, int | None] = {"": 0}
        if not layout.is_tensor:
            whole = isinstance(self.likelihood, DistributionLikelihood)
            self.row_axes = layout.axes if whole else self.row_axes
            pick = PickOutput(layout.places if whole else layout.only())
            network.module.register_forward_hook(pick)
        self.split = Split(network)
        self.row_work = self.row_chunk_size = self.output_size = 1
        self._most_draws, self._most_rows = most_draws, most_rows
        self._point: Named = {}
        self._examples: dict[tuple[Size, ...], Output] = {}

    @property
    def ignores_padding(self) -> bool:
        """The head treats each position of a row apart, and a position can be told not to count."""
        ignores = getattr(self.likelihood, "ignore_index", None) is not None
        return ignores and self.split.head.layers is not None

    def own_weights(self) -> Named:
        """The module's own sampled parameters, as one point."""
        return {k: self.network.module.get_parameter(k).detach()[None] for k in self.network.shapes}

    def own_output(self, x: Inputs) -> Output:
        """The output of a few rows at the module's own weights."""
        return run(self.network.module, first_rows(x))

    def tidy(self, x: Inputs) -> None:
        """Run the modules plainly, to replace what `vmap` left in them and let them be copied."""
        self.own_output(x)
        if self.split.trunk is not None:
            run(self.split.head.module, self.features(first_rows(x)))

    def bind(self, points: Named, x: Inputs) -> None:
        """Shapes are found at the module's own weights, and the rest of the first of `points`."""
        # At a wild draw, a covariance matrix may not factor.
        others = {k: v[:1].clone() for k, v in points.items() if k not in self.network.shapes}
        self._point, self._examples = others | self.own_weights(), {}
        if isinstance(self.likelihood, DistributionLikelihood):
            self.likelihood.bind(self.own_output(x), {k: v[0] for k, v in points.items()})

    def cut(self, points: Named, x: Inputs, y: Tensor, n_rows: int) -> None:
        """Cut off the trunk, and size the chunks for what is left, by the first rows of `x`."""
        self.bind(points, x)
        if self.likelihood.samples_noise:
            size = float(y.abs().amax(0).min())  # that of the smallest output
            size = math.ldexp(1, math.frexp(size)[1])  # the next power of two
            self.likelihood.floor = _ROUNDINGS * torch.finfo(self.encoder.like.dtype).eps * size
        self.split = find_split(self.network, points, first_rows(x), n_rows)
        *probe, y = (column[: len(first_rows(x)[0])] for column in (*x, y))
        features = self.split.features(tuple(probe), len(y))
        y = self.prepared(features, y)
        work = count_work(lambda: self.pointwise(self._point, features, y))
        returned = sum(tensor.numel() for tensor in leaves(self.example(features)))
        self.output_size = max(1, returned // max(2, len(y)))
        self.row_work = max(1, work // max(2, len(y)))
        self.row_chunk_size = self._most_rows or items_at_once(self.row_work, y.device)

    def features(self, x: Inputs) -> Inputs:
        """The inputs after the frozen trunk, if there is one."""
        each = int(self.split.growth * row_elements(x))
        return self.split.features(x, self._most_rows or items_at_once(each, x[0].device))

    def example(self, features: Inputs) -> Output:
        """The output of a few rows shaped like these, at one point."""
        if (shapes := tuple(part.shape[1:] for part in features)) not in self._examples:
            output = self.split.head(self._point, *first_rows(features))
            self._examples[shapes] = map_leaves(lambda values: values[0], output)
        return self._examples[shapes]

    def prepared(self, features: Inputs, y: Tensor) -> Tensor:
        """`y` checked, and in the shape that the likelihood wants."""
        with failures_named(features):
            example = self.example(features)
        return self.likelihood.prepare(example, y)

    def pointwise(self, points: Named, features: Inputs, y: Tensor) -> Tensor:
        """Log likelihoods `[n, rows]`. A lone row is doubled, lest `squeeze` drop its axis."""
        if len(y) == 1:
            return self.pointwise(points, first_rows(features), torch.cat([y, y]))[:, :1]
        values = self.likelihood(self.split.head(points, *features), y, points)
        return values if self.encoder.y_scale is None else values + self.log_jacobian(y)

    def outputs(self, points: Named, features: Inputs) -> Output:
        """`[n, rows, ...]`, computed for a bounded number of points at a time."""
        return self._in_chunks(self.split.head, points, *features)

    def log_densities(self, points: Named, features: Inputs, y: Tensor) -> Tensor:
        """`pointwise`, for a bounded number of points at a time."""
        return self._in_chunks(lambda p, *x: self.pointwise(p, x, y), points, *features)

    def log_jacobian(self, y: Tensor) -> Tensor | float:
        """What turns the log density of each standardised row into that of the data's own."""
        if (scale := self.encoder.y_scale) is None:
            return 0.0
        if not scale.zero_is_atom:
            return -scale.log_spread * y.shape[1:].numel()
        logs = scale.for_rows(y.shape[1:]).tensors(y)[1].log()
        return -(logs * (y != 0)).reshape(len(y), -1).sum(1)

    def in_units(self, y: Tensor) -> Tensor:
        """Standardised values `[n, rows, ...]` in the data's units."""
        if (scale := self.encoder.y_scale) is None:
            return y
        shift, spread = scale.for_rows(y.shape[2:]).tensors(y)
        return shift + spread * y

    def row_outputs(self, points: Named, x: Inputs) -> Tensor:
        """`[rows, k]`: all that the whole network gives for each row, at the first point."""
        output = leaves(self.network({name: values[:1] for name, values in points.items()}, *x))
        pairs = zip(output, self.row_axes.values(), strict=True)
        tables = [t[0].movedim(axis, 0) for t, axis in pairs if axis is not None]
        return torch.cat([table.reshape(len(table), -1) for table in tables], 1)

    def _in_chunks(self, fn: Callable[..., Any], points: Named, *features: Tensor) -> Any:
        weights = sum(shape.numel() for shape in self.network.shapes.values())
        work, device = max(weights, len(features[0]) * self.row_work), features[0].device
        size = self._most_draws or items_at_once(work, device)
        return over_chunks(lambda part: fn(part, *features), (points,), size, fill=False)


def as_likelihood(likelihood: Any, output: Any, layout: Layout, like: Tensor) -> Likelihood:
    """A private `Likelihood` with the dtype and device of `like`."""
    likelihood = GaussianLikelihood() if likelihood is None else likelihood
    if isinstance(likelihood, type) or not callable(likelihood):
        raise TypeError(
            "likelihood must be an object such as GaussianLikelihood(), a function from the output "
            f"to a distribution, or a function of the output and y, not {likelihood!r}."
        )
    if isinstance(likelihood, LossModule):
        raise TypeError(
            f"{type(likelihood).__name__} is a loss, not a log likelihood. Use GaussianLikelihood, "
            "BernoulliLikelihood or CategoricalLikelihood."
        )
    if not isinstance(likelihood, Likelihood):
        if _takes_output_alone(likelihood, output):
            likelihood = DistributionLikelihood(likelihood, layout, _keywords(likelihood))
        else:
            likelihood = FunctionLikelihood(likelihood)
    return map_tensors(
        lambda t: to_like(t, like) if t.is_floating_point() else to_device(t, like.device),
        likelihood,
    )


def _takes_output_alone(fn: Any, output: Any) -> bool:
    """If `fn` could take one argument or two, what it makes of one decides."""
    least, most = positional_counts(fn)
    if least < 2 <= most:
        with contextlib.suppress(Exception), without_validation():
            return isinstance(fn(output), Distribution)
    return most == 1


def _keywords(fn: Any) -> list[str]:
    parameters = inspect.signature(getattr(fn, "forward", fn)).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.default is p.empty]
