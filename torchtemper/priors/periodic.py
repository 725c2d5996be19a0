"""A prior for an angle, or anything else whose range closes on itself."""

import math
from typing import Any

import torch
from torch import Size, Tensor
from torch import distributions as D
from torch.distributions import Distribution, constraints

from torchtemper.priors.distributions import like_of, scalar_base
from torchtemper.priors.supports import Circular
from torchtemper.utils.torch_internals import is_all_true


class Periodic(Distribution):
    """A distribution on a circle, such as that of a phase or a time of day.

    It is `base` with the two ends of its interval joined. Kernels and optimisers step across the
    join, so a posterior that lies across it is one mode, and a result's mean, standard deviation
    and quantiles are circular. Log Z is that of `base`. Draws stay within the interval.

    Args:
        base: A continuous distribution of scalars between finite bounds, such as `Uniform`, with
            any batch shape. For `VonMises`, or a mixture of them, the bounds are -π and π.
        validate_args: Whether to check arguments and values, as in `torch.distributions`.

    Example:
        >>> hour = Periodic(torch.distributions.Uniform(0.0, 24.0))
        >>> round(float(hour.log_prob(torch.tensor(25.0)).exp()), 4)
        0.0417
    """

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, base: Distribution, validate_args: bool | None = None) -> None:
        self.base = scalar_base("Periodic", base)
        super().__init__(self.base.batch_shape, Size(), validate_args)
        low, high = self._bounds()
        if self._validate_args and not is_all_true((high - low).isfinite()):
            raise self._refusal()

    @property
    def support(self) -> constraints.Constraint:
        return Circular(*self._bounds())

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of `base`, at the value that is a whole number of periods away."""
        low, high = self._bounds()
        turns = ((value - low) / (high - low)).floor()
        inside = (value >= low) & (value < high)
        return self.base.log_prob(value.where(inside, self._within(value - turns * (high - low))))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws of `base`."""
        return self._within(self.base.sample(sample_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Periodic":
        return Periodic(self.base.expand(batch_shape), self._validate_args)

    def __repr__(self) -> str:
        return f"Periodic({self.base})"

    def _within(self, x: Tensor) -> Tensor:
        """Rounding can reach the upper bound, which is the lower one."""
        low, high = self._bounds()
        return torch.where((x < low) | (x >= high), low, x)

    def _bounds(self) -> tuple[Tensor, Tensor]:
        like, support = like_of(self.base), self.base.support
        if isinstance(getattr(self.base, "component_distribution", self.base), D.VonMises):
            return like.new_full((), -math.pi), like.new_full((), math.pi)
        low, high = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
        if low is None or high is None or support.is_discrete:
            raise self._refusal()
        return like.new_zeros(()) + low, like.new_zeros(()) + high

    def _refusal(self) -> ValueError:
        return ValueError(
            "Periodic joins the ends of a continuous distribution between two finite bounds, such "
            f"as Uniform(0.0, math.tau), or of a VonMises. The support of {self.base} is "
            f"{self.base.support}."
        )
