"""The factors of a prior: a distribution, one that depends on others, or the user's object."""

import contextlib
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, constraints

from torchtemper.runtime.modes import without_validation
from torchtemper.runtime.trees import map_tensors, sum_each, tensors_in
from torchtemper.targets.laws import Law, law_of
from torchtemper.targets.supports import Integers, Support, support_for

Values = dict[str, Tensor]


@dataclass
class Site:
    """One named tensor of a point. The name is empty when points are plain tensors."""

    name: str
    shape: Size
    dtype: torch.dtype
    support: Support

    @property
    def flat_shape(self) -> Size:
        return self.support.flat_shape(self.shape)


class Factor(ABC):
    """Part of a prior. `values` holds the points of all earlier factors."""

    sites: list[Site]

    @abstractmethod
    def draw(self, n: int, values: Values) -> list[Tensor]:
        """Coordinates of `n` draws for each site, from the global generator."""

    @abstractmethod
    def evaluate(self, parts: list[Tensor], values: Values) -> tuple[Tensor, Tensor | float]:
        """Add this factor's points to `values`; return the log density and the log Jacobian."""

    def coordinates(self, values: Values, like: Tensor) -> list[Tensor]:
        """The coordinates of this factor's points in `values`."""
        return [site.support.inverse(values[site.name].to(like)) for site in self.sites]


class Fixed(Factor):
    """A distribution, broadcast to `shape` if one is given."""

    def __init__(self, name: str, source: Distribution, shape: Size | None, like: Tensor) -> None:
        self.law = law_of(_prepare(name, source, shape, like), like)
        self.sites = [_site(name, self.law)]

    def draw(self, n: int, values: Values) -> list[Tensor]:
        return [self.law.draw((n,))]

    def evaluate(self, parts: list[Tensor], values: Values) -> tuple[Tensor, Tensor | float]:
        site = self.sites[0]
        values[site.name], log_density, log_jacobian = _score(self.law, parts[0], site.dtype)
        return log_density, log_jacobian


class Conditional(Factor):
    """A function from earlier entries, written for one point, to a distribution."""

    def __init__(
        self, name: str, fn: Callable[..., Any], shape: Size | None, like: Tensor, values: Values
    ) -> None:
        self.name, self.fn, self.shape, self.like = name, fn, shape, like
        self.parents = parents_of(name, fn, list(values))
        site = _site(name, self._law(*(values[parent][0] for parent in self.parents)))
        try:
            torch.vmap(self._parameters)(*self._inputs(values))
        except RuntimeError as error:
            raise ValueError(
                f"The prior of {name!r} must run under torch.vmap: use torch.where in place of "
                f"`if`, and no .item() or NumPy. It raised: {error}"
            ) from error
        if type(site.support) is Integers:  # the bounds may vary, so offer moves the widest ones
            low, high = torch.vmap(self._bounds)(*self._inputs(values))
            varies_low, varies_high = (low != low[0]).any(), (high != high[0]).any()
            site.support = Integers(
                torch.where(varies_low, -math.inf, low[0]),
                torch.where(varies_high, math.inf, high[0]),
            )
        self.sites = [site]

    def draw(self, n: int, values: Values) -> list[Tensor]:
        try:
            law = law_of(self._stacked(n, values), self.like)
            z = law.draw(())
            claimed = _score(law, z, self.sites[0].dtype)[1]
            if torch.allclose(claimed, self.evaluate([z], dict(values))[0], 1e-3, 1e-3):
                return [z]
        except (RuntimeError, ValueError, IndexError):
            pass
        # Its parameters do not stack along a new first axis, so it is drawn point by point.
        points = zip(*self._inputs(values), strict=True)
        return [torch.stack([self._law(*parents).draw(()) for parents in points])]

    def evaluate(self, parts: list[Tensor], values: Values) -> tuple[Tensor, Tensor | float]:
        def one(z: Tensor, *parents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            x, log_density, log_jacobian = _score(self._law(*parents), z[None], self.sites[0].dtype)
            return x[0], log_density[0], (torch.zeros_like(log_density) + log_jacobian)[0]

        values[self.name], density, jacobian = torch.vmap(one)(parts[0], *self._inputs(values))
        return density, jacobian

    def coordinates(self, values: Values, like: Tensor) -> list[Tensor]:
        def one(x: Tensor, *parents: Tensor) -> Tensor:
            return self._law(*parents).support.inverse(x[None])[0]

        return [torch.vmap(one)(values[self.name].to(like), *self._inputs(values))]

    def _inputs(self, values: Values) -> list[Tensor]:
        return [values[parent] for parent in self.parents]

    def _distribution(self, *parents: Tensor) -> Distribution:
        with without_validation():
            source = self.fn(**dict(zip(self.parents, parents, strict=True)))
        if not isinstance(source, Distribution):
            raise TypeError(
                f"The prior of {self.name!r} returned {type(source)}, not a distribution."
            )
        return _prepare(self.name, source, self.shape, self.like)

    def _law(self, *parents: Tensor) -> Law:
        return law_of(self._distribution(*parents), self.like)

    def _parameters(self, *parents: Tensor) -> list[Tensor]:
        return tensors_in(self._distribution(*parents))

    def _bounds(self, *parents: Tensor) -> tuple[Tensor, Tensor]:
        support: Any = self._law(*parents).support
        return support.low, support.high

    def _stacked(self, n: int, values: Values) -> Distribution:
        """One distribution with a leading batch axis, since few can `sample` under `vmap`."""

        def lengthen(distribution: Distribution) -> None:
            distribution._batch_shape = Size((n, *distribution.batch_shape))

        inputs = self._inputs(values)
        stacked = iter(torch.vmap(self._parameters)(*inputs))
        template = self._distribution(*(parent[0] for parent in inputs))
        return map_tensors(lambda _: next(stacked), template, lengthen)


class Joint(Factor):
    """The user's object with `sample` and `log_prob`, and perhaps `support`."""

    def __init__(self, name: str, source: Any, like: Tensor, n: int) -> None:
        self.source, self.like, self.name = source, like, name
        example = self._sample(n)
        declared = declared_support(source)
        self.sites = []
        for key, x in example.items():
            constraint = declared.get(key) if isinstance(declared, dict) else declared
            if constraint is None:
                constraint = self._infer_support(key, example)
            dtype = like.dtype if x.is_floating_point() else x.dtype
            self.sites.append(
                Site(key, x.shape[1:], dtype, support_for(constraint, x.shape[1:], like))
            )

    def draw(self, n: int, values: Values) -> list[Tensor]:
        return self.coordinates(self._sample(n), self.like)

    def evaluate(self, parts: list[Tensor], values: Values) -> tuple[Tensor, Tensor | float]:
        log_jacobian: Tensor | float = 0.0
        for site, z in zip(self.sites, parts, strict=True):
            x, term = site.support.forward(z)
            values[site.name], log_jacobian = x.to(site.dtype), log_jacobian + term
        try:
            log_prob = self._log_prob({site.name: values[site.name] for site in self.sites})
        except ValueError as error:
            raise ValueError(
                "The prior's log_prob refused a point. Give the prior a `support` attribute (a "
                "torch.distributions.constraints object, or a dict of them), or have log_prob "
                f"return -inf outside its support. It said: {error}"
            ) from error
        return log_prob + log_jacobian, log_jacobian

    def _sample(self, n: int) -> Values:
        draws = self.source.sample(Size((n,)))
        self.keyed = isinstance(draws, dict)
        draws = draws if self.keyed else {self.name: draws}
        for x in draws.values():
            if not isinstance(x, Tensor) or x.shape[:1] != (n,):
                seen = f"shape {list(x.shape)}" if isinstance(x, Tensor) else type(x)
                raise ValueError(f"The prior's sample(({n},)) must give [{n}, ...], not {seen}.")
        return {key: x.detach() for key, x in draws.items()}

    def _log_prob(self, values: Values) -> Tensor:
        n = len(next(iter(values.values())))
        log_prob = self.source.log_prob(values if self.keyed else values[self.name])
        if log_prob.shape[:1] != (n,):
            raise ValueError(
                f"log_prob gave shape {list(log_prob.shape)} for {n} points, not [{n}]."
            )
        return sum_each(log_prob)

    def _infer_support(self, key: str, example: Values) -> constraints.Constraint:
        """The narrowest common support outside which `log_prob` fails rather than give -inf."""
        x = example[key]

        def fails(points: Tensor) -> bool:
            try:
                return bool(self._log_prob({**example, key: points.to(x.dtype)}).isnan().all())
            except (ValueError, IndexError, RuntimeError):
                return True

        if x.dtype == torch.bool:
            return constraints.boolean
        bounded_below = bool((x >= 0).all()) and fails(-x - 1)
        if not x.is_floating_point() or bool(((x == x.round()) & (x.abs() < 2**20)).all()):
            top = int(x.max())
            high = top if fails(torch.full_like(x, top + 1)) else math.inf
            return constraints.integer_interval(0 if bounded_below else -math.inf, high)
        if not bounded_below:
            self._refuse_mirror(key, example)
            return constraints.real
        if x.ndim > 1 and x.shape[-1] > 1 and bool(((x.sum(-1) - 1).abs() < 1e-4).all()):
            return constraints.simplex
        is_share = bool((x <= 1).all()) and fails(x + 1.5)
        return constraints.unit_interval if is_share else constraints.positive

    def _refuse_mirror(self, key: str, example: Values) -> None:
        """Raise if the draws are all positive but `log_prob` is as high on the negative side."""
        if (example[key] < 0).any():
            return
        mirrored = self._log_prob({**example, key: -example[key]})
        if mirrored.median() >= self._log_prob(example).min():
            raise ValueError(
                f"The prior never draws a negative {key or 'value'}, but its log_prob is as high "
                "there. Give it a `support`, such as constraints.positive."
            )


def declared_support(source: Any) -> Any:
    """The `support` of a prior, or None if it has none."""
    try:
        return getattr(source, "support", None)
    except NotImplementedError:
        return None


def parents_of(name: str, fn: Callable[..., Any], earlier: list[str]) -> list[str]:
    """The earlier entries that the arguments of `fn` name."""
    arguments = inspect.signature(fn).parameters.values()
    wanted = [a.name for a in arguments if a.default is a.empty or a.name in earlier]
    if not wanted or not set(wanted) <= set(earlier):
        raise ValueError(
            f"The prior of {name!r} is a function of {wanted}, but its arguments must name one "
            f"or more of the entries before it, which are {earlier}."
        )
    return wanted


def _prepare(name: str, source: Distribution, shape: Size | None, like: Tensor) -> Distribution:
    """A copy on the model's device and dtype, without the checks that would stall a GPU."""

    def unchecked(distribution: Distribution) -> None:
        distribution._validate_args = False

    copy = map_tensors(
        lambda t: t.to(like if t.is_floating_point() else like.device), source, unchecked
    )
    own = copy.batch_shape + copy.event_shape
    if shape is None or own == shape:
        return copy
    with contextlib.suppress(RuntimeError):
        copy = copy.expand(shape[: len(shape) - len(copy.event_shape)])
    if copy.batch_shape + copy.event_shape != shape:
        raise ValueError(
            f"The prior of {name!r} has shape {list(own)}, which does not broadcast to the "
            f"parameter's shape {list(shape)}."
        )
    return copy


def _site(name: str, law: Law) -> Site:
    dtype = law.like.dtype
    if law.support.discrete and not (example := law.distribution.sample()).is_floating_point():
        dtype = example.dtype
    return Site(name, law.shape, dtype, law.support)


def _score(law: Law, z: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor | float]:
    x, log_jacobian = law.support.forward(z)
    x = x.to(dtype)
    return x, law.log_density(z, x, log_jacobian), log_jacobian
