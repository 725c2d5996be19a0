"""Independent scalars, given that they come out in increasing order."""

import contextlib
import math
from typing import Any

import torch
from torch import Size, Tensor
from torch import distributions as D
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from torchtemper.priors import tails
from torchtemper.priors.distributions import in_float64, like_of, scalar_base, surely
from torchtemper.priors.supports import Increasing
from torchtemper.priors.truncated import Truncated
from torchtemper.utils.precision import to_like
from torchtemper.utils.torch_internals import is_all_true
from torchtemper.utils.trees import tensors_in

_QUANTILES = 96  # of each element, in the grid; the log probability of order is then right to 1e-4
_REACH = 7.0  # they go as far out as this many standard deviations of a normal
_MOST_CORRECTION = 0.05  # if halving the cells changes the probability more, the grid is too coarse
_ELEMENTWISE = (D.AffineTransform, D.ExpTransform, D.PowerTransform, D.SigmoidTransform)


class Ordered(Distribution):
    """A distribution of increasing vectors, such as cutpoints or the means of a mixture.

    It is `base`, given that its last axis increases: the density of `base` over the probability
    that its draws are in order. For K elements of one distribution that is 1 / K!, and a draw is
    a sorted draw of `base`. Otherwise it is found by quadrature.

    Args:
        base: A continuous distribution of scalars, whose last batch axis has the K elements.
        validate_args: Whether to check arguments and values, as in `torch.distributions`.

    Example:
        >>> cuts = Ordered(torch.distributions.Normal(torch.zeros(3), 1.0))
        >>> bool((cuts.sample().diff() > 0).all()), round(float(cuts.log_mass.exp()), 4)
        (True, 0.1667)
    """

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, base: Distribution, validate_args: bool | None = None) -> None:
        self.base = scalar_base("Ordered", base)
        shape = self.base.batch_shape
        if not shape or self.base.support.is_discrete:
            raise ValueError(
                "Ordered takes a continuous distribution with an axis of elements, such as "
                f"Normal(torch.zeros(4), 1.0), not {self.base}."
            )
        self.exchangeable = _is_exchangeable(self.base)
        if not (self.exchangeable or tails.has_tails(self.base)):
            raise ValueError(
                f"Ordered needs the cdf of {type(self.base).__name__}, which has none, unless all "
                "the elements have the same parameters."
            )
        super().__init__(shape[:-1], shape[-1:], validate_args)
        if self._validate_args and not is_all_true(self.log_mass.isfinite()):
            raise ValueError(
                f"Expected parameter base of Ordered to draw in order at times, but {self.base} "
                "next to never does. Put its locations in increasing order."
            )

    @property
    def support(self) -> constraints.Constraint:
        low, high = tails.edges(self.base)
        return Increasing(
            low.amin(-1, keepdim=True) if isinstance(low, Tensor) and low.ndim else low,
            high.amax(-1, keepdim=True) if isinstance(high, Tensor) and high.ndim else high,
        )

    @lazy_property
    def log_mass(self) -> Tensor:
        """The log probability that a draw of `base` is in order."""
        like = like_of(self.base)
        if self.exchangeable:
            return like.new_full(self.batch_shape, -math.lgamma(self.event_shape[0] + 1))
        below = self._grid()[1]
        fine, coarse = (_in_order(cdf)[-1][-1].log() for cdf in (below, below[::2]))
        # Richardson's extrapolation, as the error falls with the square of the cells' width.
        log_mass = fine + (fine - coarse) / 3
        return to_like(log_mass.where((fine - coarse).abs() < _MOST_CORRECTION, math.nan), like)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, which is -inf out of order."""
        inside = self.support.check(value) & self.base.support.check(value).all(-1)
        return torch.where(inside, self.base.log_prob(value).sum(-1) - self.log_mass, -math.inf)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Sorted draws or else, from the last element down, draws of each given the next."""
        if self.exchangeable:
            return self.base.sample(sample_shape).sort(-1).values
        nodes, below = self._grid()
        nodes, draws = nodes.movedim(0, -1), []
        chances = [chance.movedim(0, -1).contiguous() for chance in _in_order(below)]
        size = (*self.batch_shape, Size(sample_shape).numel())
        place = nodes.new_full(size, nodes.shape[-1] - 1)
        for chance in reversed(chances):
            place = _place_of(chance, _at(chance, place) * (1 - torch.rand_like(place)))
            draws.append(_at(nodes, place))
        stacked = torch.stack(draws[::-1], -1).movedim(-2, 0)
        return to_like(stacked.reshape(self._extended_shape(sample_shape)), like_of(self.base))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Ordered":
        return Ordered(self.base.expand(Size(batch_shape) + self.event_shape), self._validate_args)

    def __repr__(self) -> str:
        return f"Ordered({self.base})"

    def _grid(self) -> tuple[Tensor, Tensor]:
        """`[nodes, *batch]` points that resolve every element, and `[nodes, *batch, K]` cdfs there.

        Every second node is the middle of its neighbours.
        """
        base = in_float64(self.base)
        ends = _quantiles(base).movedim(-1, 0).flatten(0, 1).sort(0).values
        middles = (ends[:-1] + ends[1:]) / 2
        nodes = torch.cat([torch.stack([ends[:-1], middles], 1).flatten(0, 1), ends[-1:]])
        return nodes, tails.log_tails(base, nodes[..., None])[0].exp()


def _is_exchangeable(base: Any) -> bool:
    """All the parameters are known to be the same along the last axis."""
    if isinstance(base, Truncated):
        return _is_exchangeable(base.base) and _are_level([base.low, base.high])
    if type(base) is D.TransformedDistribution:
        known = all(type(step) in _ELEMENTWISE for step in base.transforms)
        return (
            known and _is_exchangeable(base.base_dist) and _are_level(tensors_in(base.transforms))
        )
    try:
        parameters = [getattr(base, name) for name in base.arg_constraints]
    except NotImplementedError:
        return False
    return bool(parameters) and _are_level(parameters)


def _are_level(parameters: list[Any]) -> bool:
    return all(
        t.ndim == 0
        or t.shape[-1] == 1
        or t.stride(-1) == 0
        or (not t.requires_grad and surely(t == t[..., :1]))
        for t in parameters
        if isinstance(t, Tensor)
    )


@torch.no_grad()
def _quantiles(base: Any) -> Tensor:
    """`[quantiles, *batch, K]`, at staggered levels, lest like elements repeat each other's."""
    like, size = like_of(base), base.batch_shape[-1]
    z = torch.linspace(-_REACH, _REACH, _QUANTILES * size, dtype=like.dtype, device=like.device)
    z = z.reshape(-1, *[1] * (len(base.batch_shape) - 1), size).expand(-1, *base.batch_shape)
    below, above = (((side * z) / math.sqrt(2)).erfc() / 2 for side in (-1, 1))
    with contextlib.suppress(NotImplementedError):
        return base.icdf(below)
    return tails.solve_tails(base, (below.log(), above.log()), *tails.edges(base))


def _in_order(below: Tensor) -> list[Tensor]:
    """For each k, the chance that the first k elements are in order and below each node."""
    chance, chances = torch.ones_like(below[..., 0]), []
    for masses in (below[1:] - below[:-1]).clamp(min=0).unbind(-1):
        chance = (masses * (chance[1:] + chance[:-1]) / 2).cumsum(0)
        chances.append(chance := pad(chance, (0, 0) * (chance.ndim - 1) + (1, 0)))
    return chances


def _at(table: Tensor, place: Tensor) -> Tensor:
    """The last axis of `table`, interpolated at fractional positions."""
    cell = place.nan_to_num().floor().clamp(0, table.shape[-1] - 2).long()
    return table.gather(-1, cell).lerp(table.gather(-1, cell + 1), place - cell)


def _place_of(table: Tensor, value: Tensor) -> Tensor:
    """The inverse of `_at`, for an increasing table."""
    cell = (torch.searchsorted(table, value) - 1).clamp(0, table.shape[-1] - 2)
    start, end = table.gather(-1, cell), table.gather(-1, cell + 1)
    return cell + ((value - start) / (end - start)).clamp(0, 1)
