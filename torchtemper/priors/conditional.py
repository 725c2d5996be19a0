"""A prior entry that is a function of earlier entries, as in a hierarchy."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from torchtemper.priors.factors import Factor, Values, prepared, score, site_of
from torchtemper.priors.supports import Circle, Integers
from torchtemper.priors.unconstrained import Unconstrained, unconstrain
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.torch_internals import set_batch_shape
from torchtemper.utils.trees import map_tensors, tensors_in


class Conditional(Factor):
    """A function from earlier entries, written for one point, to a distribution."""

    def __init__(
        self, name: str, fn: Callable[..., Any], shape: Size | None, like: Tensor, values: Values
    ) -> None:
        self.name, self.fn, self.shape, self.like = name, fn, shape, like
        self.parents = parents_of(name, fn, list(values))
        site = site_of(name, self.unconstrained(*(values[parent][0] for parent in self.parents)))
        try:
            torch.vmap(self._parameters)(*self.inputs(values))
        except RuntimeError as error:
            raise ValueError(
                f"The prior of {name!r} must run under torch.vmap: use torch.where in place of "
                f"`if`, and no .item() or NumPy. It raised: {error}"
            ) from error
        if type(site.support) is Integers:  # the bounds may vary, so offer moves the widest ones
            low, high = torch.vmap(self._bounds)(*self.inputs(values))
            varies_low, varies_high = (low != low[0]).any(), (high != high[0]).any()
            site.support = Integers(
                torch.where(varies_low, -math.inf, low[0]),
                torch.where(varies_high, math.inf, high[0]),
            )
        if isinstance(site.support, Circle):  # one that varies has no period for a summary
            low, high = torch.vmap(self._bounds)(*self.inputs(values))
            fixed = (low == low[0]).all(0) & (high == high[0]).all(0)
            site.support = Circle(low[0], torch.where(fixed, high[0], low[0]))
        self.sites = [site]

    def draw(self, n: int, values: Values) -> list[Tensor]:
        try:
            with checked_ranges(self.like.device):
                unconstrained = unconstrain(self._stacked(n, values), self.like)
                z = unconstrained.draw(())
                claimed = score(unconstrained, z, self.sites[0].dtype)[1]
            if torch.allclose(claimed, self.evaluate([z], dict(values))[0], 1e-3, 1e-3):
                return [z]
        except (RuntimeError, ValueError, IndexError):
            pass
        # Its parameters do not stack along a new first axis, so it is drawn point by point.
        points = zip(*self.inputs(values), strict=True)
        return [torch.stack([self.unconstrained(*parents).draw(()) for parents in points])]

    def evaluate(self, parts: list[Tensor], values: Values) -> tuple[Tensor, Tensor | float]:
        def one(z: Tensor, *parents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            x, log_density, log_jacobian = score(
                self.unconstrained(*parents), z[None], self.sites[0].dtype
            )
            return x[0], log_density[0], (torch.zeros_like(log_density) + log_jacobian)[0]

        values[self.name], density, jacobian = torch.vmap(one)(parts[0], *self.inputs(values))
        return density, jacobian

    def coordinates(self, values: Values, like: Tensor) -> list[Tensor]:
        def one(x: Tensor, *parents: Tensor) -> Tensor:
            return self.unconstrained(*parents).support.inverse(x[None])[0]

        return [torch.vmap(one)(values[self.name].to(like), *self.inputs(values))]

    def inputs(self, values: Values) -> list[Tensor]:
        return [values[parent] for parent in self.parents]

    def _distribution(self, *parents: Tensor) -> Distribution:
        with without_validation():
            source = self.fn(**dict(zip(self.parents, parents, strict=True)))
        if not isinstance(source, Distribution):
            raise TypeError(
                f"The prior of {self.name!r} returned {type(source)}, not a distribution."
            )
        return prepared(self.name, source, self.shape, self.like)

    def unconstrained(self, *parents: Tensor) -> Unconstrained:
        return unconstrain(self._distribution(*parents), self.like)

    def _parameters(self, *parents: Tensor) -> list[Tensor]:
        return tensors_in(self._distribution(*parents))

    def _bounds(self, *parents: Tensor) -> tuple[Tensor, Tensor]:
        support: Any = self.unconstrained(*parents).support
        return support.low, support.high

    def _stacked(self, n: int, values: Values) -> Distribution:
        """One distribution with a leading batch axis, since few can `sample` under `vmap`."""

        def lengthen(distribution: Distribution) -> None:
            set_batch_shape(distribution, Size((n, *distribution.batch_shape)))

        inputs = self.inputs(values)
        stacked = iter(torch.vmap(self._parameters)(*inputs))
        template = self._distribution(*(parent[0] for parent in inputs))
        return map_tensors(lambda _: next(stacked), template, lengthen)


def parents_of(name: str, fn: Callable[..., Any], earlier: list[str]) -> list[str]:
    """The earlier entries that the arguments of `fn` name."""
    if isinstance(names := getattr(fn, "parents", None), list):  # names need not be identifiers
        return names
    arguments = inspect.signature(fn).parameters.values()
    wanted = [a.name for a in arguments if a.default is a.empty or a.name in earlier]
    if not wanted or not set(wanted) <= set(earlier):
        raise ValueError(
            f"The prior of {name!r} is a function of {wanted}, but its arguments must name one "
            f"or more of the entries before it, which are {earlier}."
        )
    return wanted
