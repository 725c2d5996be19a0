"""Weighted draws and the estimates they give."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtemper.stats.circular import Circle, mean_direction
from torchtemper.stats.pareto import decided_by_few
from torchtemper.stats.resampling import systematic
from torchtemper.stats.spread import weighted_quantile
from torchtemper.stats.weights import sum_by_group
from torchtemper.utils import checks, memory
from torchtemper.utils.precision import host_float64, to_device, to_float64
from torchtemper.utils.randomness import seeded, stream_of
from torchtemper.utils.trees import Points, along_draws, leaves, map_leaves

_INDEX_BYTES = 16  # for each draw: its row, and its place in the shuffle
_REACH = 2  # standard errors of a quantile's level, over which its own error is measured


@dataclass(eq=False, repr=False)
class WeightedSamples:
    """Draws with importance weights, and the estimates that they give. The base of `Result`.

    Attributes:
        samples: A tensor `[n, ...]`, or a dict of them.
        log_weights: `[n]` log weights, up to a constant. They are stored in float64, and shifted so
            that the weights sum to one.
        groups: `[n]` integer labels. Draws with one label may depend on each other, as those of one
            chain or with one ancestor do; draws with different labels do not. None if all are
            independent.

    Example:
        >>> draws = WeightedSamples(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 3.0]).log())
        >>> draws.expectation()[0]
        tensor(0.7500)
    """

    samples: Points
    log_weights: Tensor
    groups: Tensor | None = None

    def __post_init__(self) -> None:
        first = leaves(self.samples)[0]
        for name, vector in [("log_weights", self.log_weights), ("groups", self.groups)]:
            if vector is not None and vector.shape != first.shape[:1]:
                raise ValueError(
                    f"{name} has shape {list(vector.shape)}, but there are {len(first)} samples."
                )
        log_weights = to_float64(self.log_weights).log_softmax(0)
        if log_weights.isnan().any():
            raise ValueError("log_weights needs a finite entry, and no NaN or +inf.")
        self.log_weights = to_device(log_weights, first.device)

    def __len__(self) -> int:
        return len(self.log_weights)

    @property
    def weights(self) -> Tensor:
        """`[n]` weights that sum to one."""
        return self.log_weights.exp()

    def expectation(self, fn: Callable[[Points], Any] | None = None) -> tuple[Any, Any]:
        """Estimate a posterior mean, with its Monte Carlo standard error.

        With weights w that sum to one, the mean is m = Σᵢ wᵢ f(xᵢ), and the error is the root of Σᵢ
        (wᵢ (f(xᵢ) - m))². The terms of each group are summed before they are squared. With a single
        group the error is infinite.

        Args:
            fn: The function f. It maps all of `samples` at once to a tensor `[n, ...]`, or to a
                dict of them. Booleans give a probability. By default the samples themselves are
                averaged, and a `Periodic` one gets its circular mean.

        Returns:
            The pair `(mean, standard_error)`. Each is a tensor without the axis of draws, or a dict
            of them.
        """
        return self._with_errors(self._estimate, fn, self._circular_mean)

    def std(self, fn: Callable[[Points], Any] | None = None) -> tuple[Any, Any]:
        """Estimate a posterior standard deviation, with its Monte Carlo standard error.

        The error is infinite where a few draws far out in a heavy tail decide the estimate. The
        true value may then be much larger, or infinite, and quantiles describe the spread better.
        With no `fn`, a `Periodic` parameter gets its circular one, √(-2 log R) in radians.

        Args:
            fn: As in `expectation`.

        Returns:
            The pair `(standard_deviation, standard_error)`, each as in `expectation`.
        """
        return self._with_errors(self._deviation, fn, self._circular_deviation)

    def quantile(
        self,
        q: float | Sequence[float] | Tensor,
        fn: Callable[[Points], Any] | None = None,
        *,
        with_error: bool = False,
    ) -> Any:
        """Estimate posterior quantiles, for each coordinate separately.

        With no `fn`, those of a `Periodic` parameter are taken within half a period of its circular
        mean. So an interval across the join is in order, and has an end beyond the prior's bounds.

        Args:
            q: A probability from 0 to 1, or a sequence of them, such as `[0.05, 0.95]`.
            fn: As in `expectation`.
            with_error: Also give the Monte Carlo standard error. It is infinite if fewer than about
                four effective draws lie beyond the quantile.

        Returns:
            A tensor without the axis of draws, or a dict of them. If `q` is a sequence, its entries
            lie along a new first axis. `with_error` gives a pair of these, as `expectation` does.
        """
        levels = host_float64(q)
        if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be one level in [0, 1] or a list of them, not {q!r}.")

        def of(values: Tensor) -> Tensor:
            found = weighted_quantile(values, to_float64(self.weights), levels.reshape(-1))
            return found if levels.ndim else found[0]

        def and_error(values: Tensor, labels: Tensor | None) -> tuple[Tensor, Tensor]:
            found = of(values)
            each = zip(
                levels.reshape(-1).tolist(), found.reshape(-1, *values.shape[1:]), strict=True
            )
            errors = [self._quantile_error(values, labels, *pair) for pair in each]
            return found, _like(torch.stack(errors).reshape(found.shape), values)

        if checks.one_of("with_error", with_error, [True, False]):
            return self._with_errors(and_error, fn)
        return map_leaves(of, self._values(fn))

    def resample(self, n: int | None = None, *, seed: int | None = None) -> Points:
        """Turn the weighted draws into equally weighted ones, by systematic resampling.

        Heavy draws are repeated, so the copies are not independent.

        Args:
            n: The number of draws to return; by default, as many as there are.
            seed: Fixes the choice. By default one is drawn from PyTorch's global generator.

        Returns:
            A tensor `[n, ...]` or a dict of them, in random order.
        """
        n = len(self) if n is None else checks.whole("n", n)
        device, parts = self.log_weights.device, leaves(self.samples)
        each = sum(x[0].numel() * x.element_size() for x in parts)
        purpose = f"{n:,} draws of {each:,} bytes each. Ask for fewer."
        memory.require(n * (each + _INDEX_BYTES), device, purpose)
        with seeded(stream_of(seed), 0, device) as generator:
            picks = systematic(self.weights, n, generator)
            picks = picks[torch.randperm(n, generator=generator, device=device)]
        return map_leaves(lambda values: values[picks], self.samples)

    def _values(self, fn: Callable[[Points], Any] | None) -> Any:
        values = (
            self._on_circles(self.samples, self._in_one_piece) if fn is None else fn(self.samples)
        )
        for leaf in leaves(values):
            if not isinstance(leaf, Tensor) or leaf.shape[:1] != (len(self),):
                seen = f"shape {list(leaf.shape)}" if isinstance(leaf, Tensor) else type(leaf)
                raise ValueError(
                    f"fn gets all the samples at once and must return a tensor of shape "
                    f"[{len(self)}, ...], but it returned {seen}."
                )
        return values

    def _with_errors(
        self,
        estimate: Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]],
        fn: Callable[[Points], Any] | None,
        circular: Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor, bool]] | None = None,
    ) -> tuple[Any, Any]:
        labels = None if self.groups is None else self.groups.unique(return_inverse=True)[1]
        pairs = map_leaves(lambda values: estimate(values, labels), self._values(fn))

        def in_units(pair: tuple[Tensor, Tensor], circle: Circle) -> tuple[Tensor, Tensor]:
            assert circular is not None
            value, error, is_place = circular(circle.angles, labels)
            value = circle.place(value) if is_place else circle.radius * value
            return circle.or_else(value, pair[0]), circle.or_else(circle.radius * error, pair[1])

        if circular and fn is None:
            pairs = self._on_circles(pairs, in_units)
        return map_leaves(lambda pair: pair[0], pairs), map_leaves(lambda pair: pair[1], pairs)

    def _circles(self) -> dict[str, Tensor]:
        """`[2, ...]` bounds of the entries that are periodic. A bare tensor's name is empty."""
        return {}

    def _on_circles(self, tree: Any, fn: Callable[[Any, Circle], Any]) -> Any:
        """`tree`, which is laid out as the samples are, with `fn` of each periodic entry."""
        circles = self._circles()
        if not isinstance(self.samples, dict):
            return fn(tree, Circle(self.samples, circles[""])) if "" in circles else tree
        own = circles.keys() & self.samples.keys()
        return tree | {k: fn(tree[k], Circle(self.samples[k], circles[k])) for k in own}

    def _in_one_piece(self, values: Tensor, circle: Circle) -> Tensor:
        centre = circle.place(mean_direction(circle.angles, to_float64(self.weights)))
        turns = ((to_float64(values) - centre) / circle.period).round()
        return circle.or_else(to_float64(values) - turns * circle.period, values)

    def _circular_mean(self, angles: Tensor, labels: Tensor | None) -> tuple[Tensor, Tensor, bool]:
        centre = mean_direction(angles, to_float64(self.weights))
        along, across = (self._estimate(f(angles - centre), labels) for f in (torch.cos, torch.sin))
        return centre, across[1] / along[0], True

    def _circular_deviation(
        self, angles: Tensor, labels: Tensor | None
    ) -> tuple[Tensor, Tensor, bool]:
        offsets = angles - mean_direction(angles, to_float64(self.weights))
        variance, error = self._estimate(2 * (offsets / 2).sin().square(), labels)  # 1 - R
        deviation = (-2 * (-variance).log1p()).sqrt()
        return deviation, (error / ((1 - variance) * deviation)).nan_to_num(0.0, math.inf), False

    def _deviation(self, values: Tensor, labels: Tensor | None) -> tuple[Tensor, Tensor]:
        weights, x = to_float64(self.weights), to_float64(values)
        # From one of the draws, so that a constant has no spread at all.
        x = torch.where(along_draws(weights, x) > 0, x - x[weights.argmax()], 0.0)
        squares = (x - self._estimate(x, labels)[0]).square()
        variance, error = self._estimate(squares, labels)
        error = torch.where(variance > 0, error / (2 * variance.sqrt()), error)
        error = error.masked_fill(decided_by_few(squares, weights), math.inf)
        return _like(variance.sqrt(), values), _like(error, values)

    def _quantile_error(
        self, values: Tensor, labels: Tensor | None, level: float, found: Tensor
    ) -> Tensor:
        """The error of the weight below `found`, carried through the quantile function.

        The longer side counts, since that function is steep and curved in a heavy tail.
        """
        weights, x, found = to_float64(self.weights), to_float64(values), to_float64(found)
        sides = [self._estimate(to_float64(side), labels)[1] for side in (x < found, x <= found)]
        reach = _REACH * torch.maximum(*sides)
        marks = torch.stack([level - reach, level + reach]).reshape(2, -1)
        ends = weighted_quantile(x, weights, marks.clamp(0, 1))
        error = (ends - found).abs().amax(0) / _REACH
        # Nothing is known beyond the outermost draw, unless many share its value.
        share, noise = self._estimate(to_float64(x == found), labels)
        unknown = (reach >= min(level, 1 - level)) & (share <= _REACH * noise)
        return error.masked_fill(unknown, math.inf)

    def _estimate(self, values: Tensor, labels: Tensor | None) -> tuple[Tensor, Tensor]:
        weights = along_draws(to_float64(self.weights), values)
        counted = torch.where(weights > 0, to_float64(values), 0.0)
        mean = (weights * counted).sum(0)
        residuals = weights * (counted - mean)
        if labels is not None:
            residuals = sum_by_group(residuals, labels)
        error = residuals.square().sum(0).sqrt()
        if labels is not None and not labels.any():
            error = torch.full_like(error, math.inf)
        return _like(mean, values), _like(error, values)


def _like(estimate: Tensor, values: Tensor) -> Tensor:
    dtype = values.dtype if values.is_floating_point() else torch.get_default_dtype()
    return estimate.to(values.device, dtype)
