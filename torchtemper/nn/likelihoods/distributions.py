"""A likelihood that the user writes as a function from the output to a distribution of y."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Size, Tensor
from torch import distributions as D
from torch.distributions import Distribution, constraints

from torchtemper.nn.data.scaling import Scaler
from torchtemper.nn.forward.outputs import Layout, Output
from torchtemper.nn.likelihoods.base import Likelihood, Named, each_row, squeezed
from torchtemper.nn.likelihoods.predictive import Kind, Predictive
from torchtemper.priors.factors import declared_support
from torchtemper.utils.batching import OverPoints
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.trees import leaves, map_leaves, tensors_in

_KINDS: list[tuple[Any, Kind]] = [
    (D.Categorical | D.OneHotCategorical, "classes"),
    (D.Bernoulli, "binary"),
    (D.Normal | D.MultivariateNormal | D.LowRankMultivariateNormal, "normal"),
]
_NEAR_ZERO = 1e-6  # in standardised units, and above the thresholds that stand in for y > 0
_JUMP, _JUMP_STEPS = 0.01, 8.0  # a jump exceeds so many nats, and so many of the steps beside it


class DistributionLikelihood(Likelihood):
    """y ~ `fn(output, **parameters)`, where `fn` is written for one setting of the weights.

    Args:
        layout: The structure in which `fn` wants the output.
        parameters: The entries of the prior that `fn` takes, by keyword.
    """

    def __init__(
        self, fn: Callable[..., Distribution], layout: Layout, parameters: Sequence[str]
    ) -> None:
        super().__init__()
        self.fn, self.layout, self.keywords = fn, layout, tuple(parameters)
        self._point: Named = {}
        self._log_probs = OverPoints(self._log_prob)
        self._kind: Kind = "other"
        self._moving_support = self._has_scale = False

    @property
    def samples_noise(self) -> bool:
        return self._has_scale and not self._is_by_row

    @property
    def _is_by_row(self) -> bool:
        """All that `fn` gets has the rows on its first axis."""
        return not self.keywords and set(self.layout.axes.values()) == {0}

    def bind(self, output: Output, point: Named) -> None:
        """Learn what kind of distribution it is, from the output and parameters of one point."""
        self._point = {name: point[name] for name in self.keywords}
        law = self._example_law(output)
        self._kind = next((k for kinds, k in _KINDS if isinstance(_base(law), kinds)), "other")
        self._has_scale = isinstance(_base(law), D.Normal | D.StudentT | D.Laplace | D.Cauchy)
        self._moving_support = bool(tensors_in(declared_support(law)))
        try:
            _moments(law)
        except NotImplementedError:
            self._kind = "no moments"
        self.simulates = self._kind in ("other", "no moments")

    def classes(self, output: Output) -> int | None:
        law = _base(self._example_law(output))
        if isinstance(law, D.Categorical):
            return law.logits.shape[-1]
        return 2 if isinstance(law, D.Bernoulli) else None

    def y_scale(self, output: Output, scale: Scaler) -> Scaler | None:
        """Real values are shifted and scaled, positive ones only scaled, and others left alone.

        A point mass at zero, as of a hurdle or zero-inflated distribution, is not shifted.
        """
        if _is_periodic(law := self._example_law(output)):
            return None
        support: Any = declared_support(law)
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        if support is constraints.positive or support is constraints.nonnegative:
            scale = scale.without_shift()
        elif support is not constraints.real:
            return None
        return scale.with_atom() if self._has_atom(output) else scale

    def _has_atom(self, output: Output) -> bool:
        """Also tried at another output, since a mass and a density may be equal by chance."""
        other = map_leaves(lambda t: 0.7 * t + 0.2 if t.is_floating_point() else t, output)
        like = next(t for t in leaves(output) if t.is_floating_point())
        with contextlib.suppress(RuntimeError, ValueError), without_validation():
            return any(_jumps_at_zero(self._example_law(each), like) for each in (output, other))
        return False

    def prepare(self, output: Output, y: Tensor) -> Tensor:
        law, rows = self._example_law(output), self._rows(output)
        shape = _shape(law)
        if shape[:1] != (rows,) or squeezed(shape[1:]) != squeezed(y.shape[1:]):
            raise ValueError(
                f"For {rows} rows the likelihood gives a {type(law).__name__} of shape "
                f"{list(shape)}, but y has shape {[rows, *y.shape[1:]]}. Give its arguments one "
                "shape, lest a column [rows, 1] broadcast against a vector [rows]."
            )
        y = y.reshape(len(y), *shape[1:])
        if not isinstance(_base(law), D.Categorical):
            y = y.to(next(t.dtype for t in leaves(output) if t.is_floating_point()))
        support = declared_support(law)
        if support is not None and not self._moving_support and not support.check(y).all():
            raise ValueError(
                f"y holds {y[~support.check(y)][0].tolist()}, which is outside the support of "
                f"{type(law).__name__}, {support}."
            )
        return y

    def inspect(self, outputs: Output, y: Tensor, points: Named) -> list[str]:
        """Refuse an argument that leaves its range, as a scale does without `softplus`."""
        arguments = self._arguments(outputs, points)
        for i in range(len(leaves(arguments)[0])):
            with without_validation():
                _check_arguments(self._law(map_leaves(lambda t, i=i: t[i], arguments)))
        return []

    def forward(self, output: Output, y: Tensor, points: Named) -> Tensor:
        return each_row(self._log_probs(self._arguments(output, points), y))

    def predictive(self, output: Output, points: Named) -> Predictive:
        arguments = self._arguments(output, points)
        described = OverPoints(self._described)(arguments)
        simulate = functools.partial(self._simulate, arguments)
        return Predictive(self._kind, described["mean"], described.get("std"), simulate)

    def _arguments(self, output: Output, points: Named) -> dict[str, Any]:
        return {"": output, **{name: points[name] for name in self.keywords}}

    def _law(self, arguments: dict[str, Any]) -> Distribution:
        parameters = {name: arguments[name] for name in self.keywords}
        law = self.fn(self.layout.rebuild(arguments[""]), **parameters)
        if self.floor:
            _base(law).scale = _base(law).scale.clamp(min=self.floor)
        return law

    def _example_law(self, output: Output) -> Distribution:
        try:
            with without_validation():
                law = self._law({"": output, **self._point})
        except (RuntimeError, TypeError, ValueError, LookupError, AttributeError) as error:
            shapes = [list(tensor.shape) for tensor in leaves(output)]
            raise ValueError(
                f"The likelihood failed on an output of shape {', '.join(map(str, shapes))}: "
                f"{error}. It gets a few rows at a time, so whatever differs from row to row must "
                "come through the module."
            ) from error
        if not isinstance(law, Distribution):
            raise TypeError(
                "A likelihood of one argument must return a torch.distributions object, not a "
                f"{type(law).__name__}. To return log likelihoods, take the output and y."
            )
        return law

    def _rows(self, output: Output) -> int:
        if not isinstance(output, dict):
            return len(output)
        return next(len(output[name]) for name, axis in self.layout.axes.items() if axis == 0)

    def _log_prob(self, arguments: dict[str, Any], y: Tensor) -> Tensor:
        law: Any = self._law(arguments)
        values = law.log_prob(y)
        # With validation off, a density such as Pareto's gives finite values beyond its support.
        return values.where(law.support.check(y), -math.inf) if self._moving_support else values

    def _described(self, arguments: dict[str, Any]) -> dict[str, Tensor]:
        law = self._law(arguments)
        if self._kind in ("classes", "binary"):
            return {"mean": _base(law).probs}
        if self._kind == "no moments":
            unknown = leaves(arguments)[0].new_full(_shape(law), math.nan)
            return {"mean": unknown, "std": unknown}
        return dict(zip(("mean", "std"), _moments(law), strict=True))

    def _simulate(self, arguments: dict[str, Any], picks: Tensor) -> Tensor:
        """`vmap` cannot draw from every distribution, so draws pose as more rows if they can."""
        with without_validation(), host_fallback(picks.device):
            if self._is_by_row:
                law = self._law(map_leaves(lambda t: t[picks].flatten(0, 1), arguments))
                return law.sample().unflatten(0, (len(picks), -1))
            runs, counts = (part.tolist() for part in picks.unique_consecutive(return_counts=True))
            laws = (self._law(map_leaves(lambda t, i=i: t[i], arguments)) for i in runs)
            return torch.cat([law.sample((n,)) for law, n in zip(laws, counts, strict=True)])


def _shape(law: Distribution) -> Size:
    return law.batch_shape + law.event_shape


def _base(law: Any) -> Any:
    return _base(law.base_dist) if isinstance(law, D.Independent) else law


def _is_periodic(law: Distribution) -> bool:
    """A von Mises distribution calls its support real, but is a density only on one turn."""
    parts = [part for part in vars(law).values() if isinstance(part, Distribution)]
    return isinstance(law, D.VonMises) or any(map(_is_periodic, parts))


def _jumps_at_zero(law: Distribution, like: Tensor) -> bool:
    zero = like.new_zeros(_shape(law))
    at, near, further = (law.log_prob(zero + k * _NEAR_ZERO) for k in range(3))
    least = _JUMP + _JUMP_STEPS * (further - near).abs() + 1e-4 * at.abs()
    return bool(((at - near).abs() > least).any())


def _moments(law: Distribution) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation. PyTorch's, of a Student-t, cannot be batched or traced."""
    if not isinstance(t := _base(law), D.StudentT):
        return law.mean, law.stddev
    factor = (t.df / (t.df - 2)).where(t.df > 2, math.inf).sqrt()
    return t.loc.where(t.df > 1, math.nan), t.scale * factor


def _check_arguments(law: Distribution) -> None:
    """Values at a bound pass, since a sound link function can round to one."""
    for part in vars(law).values():
        if isinstance(part, Distribution):
            _check_arguments(part)
    try:
        ranges = {k: v for k, v in law.arg_constraints.items() if k in vars(law)}
    except NotImplementedError:
        return
    for name, limits in ranges.items():
        low = 0 if limits is constraints.simplex else getattr(limits, "lower_bound", -math.inf)
        value, high = vars(law)[name], getattr(limits, "upper_bound", math.inf)
        if ((value < low) | (value > high)).any():
            remedy = (
                "Pass logits= instead" if name == "probs" else "Pass it through softplus or exp"
            )
            raise ValueError(
                f"At some weights the likelihood gives {type(law).__name__} a {name} outside "
                f"{limits}. {remedy}."
            )
