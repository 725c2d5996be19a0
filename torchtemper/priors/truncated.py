"""A scalar distribution cut to a range, and normalised there."""

import math
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Cauchy, Distribution, Laplace, Normal, StudentT, constraints
from torch.distributions.utils import lazy_property

from torchtemper.priors import tails
from torchtemper.priors.distributions import in_float64, like_of, scalar_base, surely
from torchtemper.priors.supports import range_constraint
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.torch_internals import is_all_true, set_validation

_REJECTION_ROUNDS = 24  # a half-distribution is then left with one draw in 16 million to invert
_SYMMETRIC = (Normal, StudentT, Cauchy, Laplace)


class Truncated(Distribution):
    """A distribution cut to a range and normalised there, for a prior or a likelihood.

    The density is that of `base` over the probability of the range, which is accurate far into the
    tails and differentiable in the bounds and in the parameters of `base`.

    Args:
        base: A distribution of scalars, with any batch shape: one of PyTorch's continuous or
            counting families, or your own with a `cdf`.
        low: The least value, as a number or a tensor that broadcasts with `base`. By default there
            is no cut below.
        high: The greatest value, in the same form. By default there is no cut above.
        validate_args: Whether to check arguments and values, as in `torch.distributions`.

    Example:
        >>> half_t = Truncated(torch.distributions.StudentT(3.0), low=0)
        >>> round(float(half_t.log_prob(torch.tensor(1.0)).exp()), 4)
        0.4135
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    base: Any
    low: Tensor | None
    high: Tensor | None

    def __init__(
        self,
        base: Distribution,
        low: Tensor | float | None = None,
        high: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        base = scalar_base("Truncated", base)
        bounds = [_bound("low", low, base, -math.inf), _bound("high", high, base, math.inf)]
        if isinstance(base, Truncated):
            bounds, base = _narrowed(bounds[0], bounds[1], base.low, base.high), base.base
        if not tails.has_tails(base):
            raise ValueError(f"Truncated needs the cdf of {type(base).__name__}, which has none.")
        shape = torch.broadcast_shapes(
            base.batch_shape, *(bound.shape for bound in bounds if bound is not None)
        )
        self.base = base if shape == base.batch_shape else base.expand(shape)
        self.low, self.high = (None if bound is None else bound.expand(shape) for bound in bounds)
        super().__init__(shape, validate_args=validate_args)
        if self._validate_args:
            self._validate_range()

    @property
    def support(self) -> constraints.Constraint:
        low, high = self._range()
        return range_constraint(low, high, self.base.support.is_discrete)

    @lazy_property
    def log_mass(self) -> Tensor:
        """The log probability that `base` gives the range."""
        like = like_of(self.base)
        if self._is_half():
            return like.new_full(self.batch_shape, -math.log(2))
        return to_like(tails.log_between(*self._ends(in_float64(self.base))), like)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, which is -inf outside the range."""
        scored = self.support.check(value) | value.isnan()
        if self._validate_args:  # `base` would refuse a value outside its own support
            value = torch.where(scored, value, self._inner_point())
        return torch.where(scored, self.base.log_prob(value) - self.log_mass, -math.inf)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws by rejection, and by inverting the distribution function where that is slow."""
        draws, support = self.base.sample(sample_shape), self.support
        for _ in range(_REJECTION_ROUNDS):
            if (inside := support.check(draws)).all():
                return draws
            draws = torch.where(inside, draws, self.base.sample(sample_shape))
        inverted = self._quantile(torch.rand_like(to_float64(draws)))
        return torch.where(support.check(draws), draws, to_like(inverted, draws))

    def cdf(self, value: Tensor) -> Tensor:
        """The probability of a draw at or below `value`."""
        base = in_float64(self.base)
        start, end = self._ends(base)
        part = tails.log_between(start, tails.log_tails(base, to_float64(value)))
        share = (part - tails.log_between(start, end)).exp().nan_to_num(0.0)
        return to_like(share.clamp(max=1), like_of(self.base))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Truncated":
        expanded = Truncated(self.base.expand(Size(batch_shape)), self.low, self.high, False)
        set_validation(expanded, self._validate_args)
        return expanded

    def __repr__(self) -> str:
        return f"Truncated({self.base}, low={self.low}, high={self.high})"

    def _range(self) -> list[Any]:
        low, high = _narrowed(self.low, self.high, *tails.edges(self.base))
        if self.base.support.is_discrete:
            return [-(-low // 1), None if high is None else high // 1]
        return [low, high]

    def _inner_point(self) -> Tensor:
        point = tails.between(like_of(self.base).new_zeros(()), *self._range())
        return point.floor() if self.support.is_discrete else point

    def _is_half(self) -> bool:
        """It is cut at its centre, which spares Student's t a quadrature."""
        bounds = [bound for bound in (self.low, self.high) if bound is not None]
        if type(self.base) not in _SYMMETRIC or len(bounds) != 1:
            return False
        centre = self.base.loc
        return not (centre.requires_grad or bounds[0].requires_grad) and surely(centre == bounds[0])

    def _ends(self, base: Any) -> tuple[tails.Tails, tails.Tails]:
        """The tails of `base` just before the range and at its end."""
        whole = like_of(base).new_zeros(self.batch_shape)
        start, end = (whole - math.inf, whole), (whole, whole - math.inf)
        if self.low is not None:
            low = to_float64(self.low)
            start = tails.log_tails(base, low.ceil() - 1 if base.support.is_discrete else low)
        if self.high is not None:
            end = tails.log_tails(base, to_float64(self.high))
        return start, end

    def _quantile(self, share: Tensor) -> Tensor:
        base, discrete = in_float64(self.base), self.support.is_discrete
        start, end = self._ends(base)
        log_mass = tails.log_between(start, end)
        wanted = (
            start[0].logaddexp(log_mass + share.log()),
            end[1].logaddexp(log_mass + (-share).log1p()),
        )
        low, high = (to_float64(b) if isinstance(b, Tensor) else b for b in self._range())
        x = tails.solve_tails(base, wanted, low, high)
        return x.round() if discrete else x  # the search ends beside a step of the tails

    def _validate_range(self) -> None:
        if self.low is None and self.high is None:
            return
        low, high = self._range()
        room = (math.inf if high is None else high) - (-math.inf if low is None else low)
        room = torch.as_tensor(room, device=like_of(self.base).device)
        if not is_all_true(room >= 0 if self.support.is_discrete else room > 0):
            raise ValueError(
                "Expected parameter low of Truncated to lie below high, with some of the support "
                f"of {self.base} between them, but found {self.low} and {self.high}."
            )


def flat_location(distribution: Truncated) -> tuple[Tensor, float] | None:
    """About where the log of a half-distribution's distance from its edge lies, and how widely."""
    one_sided = (distribution.low is None) != (distribution.high is None)
    base = distribution.base
    return (base.scale.log(), 1.0) if one_sided and type(base) in _SYMMETRIC else None


def _bound(name: str, value: Any, base: Distribution, absent: float) -> Tensor | None:
    if value is None or (isinstance(value, float) and value == absent):
        return None
    like = like_of(base)
    try:
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a number or a tensor, not {value!r}. For a bound that is another "
            "entry of the prior, make the whole entry a function: lambda a: Truncated(..., low=a)."
        ) from error


def _narrowed(low: Any, high: Any, other_low: Any, other_high: Any) -> list[Any]:
    """The bounds of the overlap of two ranges."""
    return [
        other_low if low is None else low if other_low is None else low.clamp(min=other_low),
        other_high if high is None else high if other_high is None else high.clamp(max=other_high),
    ]
