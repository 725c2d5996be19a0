"""The factors of a prior, and the simplest of them: a fixed distribution."""

import contextlib
import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from torchtemper.priors.supports import Support
from torchtemper.priors.unconstrained import Unconstrained, unconstrain
from torchtemper.utils.torch_internals import set_validation
from torchtemper.utils.trees import map_tensors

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
        self.unconstrained = unconstrain(prepared(name, source, shape, like), like, fixed=True)
        self.sites = [site_of(name, self.unconstrained)]

    def draw(self, n: int, values: Values) -> list[Tensor]:
        return [self.unconstrained.draw((n,))]

    def evaluate(self, parts: list[Tensor], values: Values) -> tuple[Tensor, Tensor | float]:
        site = self.sites[0]
        values[site.name], log_density, log_jacobian = score(
            self.unconstrained, parts[0], site.dtype
        )
        return log_density, log_jacobian


def declared_support(source: Any) -> Any:
    """The `support` of a prior, or None if it has none."""
    try:
        return getattr(source, "support", None)
    except NotImplementedError:
        return None


def prepared(name: str, source: Distribution, shape: Size | None, like: Tensor) -> Distribution:
    """A copy on the model's device and dtype, without the checks that would stall a GPU."""
    unchecked = functools.partial(set_validation, enabled=False)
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


def site_of(name: str, unconstrained: Unconstrained) -> Site:
    dtype = unconstrained.like.dtype
    if (
        unconstrained.support.discrete
        and not (example := unconstrained.distribution.sample()).is_floating_point()
    ):
        dtype = example.dtype
    return Site(name, unconstrained.shape, dtype, unconstrained.support)


def score(
    unconstrained: Unconstrained, z: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor | float]:
    x, log_jacobian = unconstrained.support.forward(z)
    x = x.to(dtype)
    return x, unconstrained.log_density(z, x, log_jacobian), log_jacobian
