"""Maps from unconstrained coordinates onto the support of a distribution."""

import math
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.nn.functional import logsigmoid, pad

from torchtemper.utils.portable import cholesky
from torchtemper.utils.precision import to_like
from torchtemper.utils.trees import select, sum_each


class Support:
    """The real line, and the base of every other support. Tensors have draws first."""

    discrete = False

    def flat_shape(self, shape: Size) -> Size:
        """The shape of the coordinates of a point of this shape."""
        return shape

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """Points strictly inside the support, and the log Jacobian (-inf if `z` names no point)."""
        return z, 0.0

    def inverse(self, x: Tensor) -> Tensor:
        """Coordinates of `x`: finite on the edge of the support, NaN beyond it."""
        return x


class HalfLine(Support):
    """x = edge ± exp(z). Past the largest float, x stays there if `endless`, else is excluded."""

    def __init__(self, edge: Tensor, sign: float, endless: bool = False) -> None:
        self.edge, self.sign, self.endless = edge, sign, endless
        self.gap = _gap(edge)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        ceiling = math.log(torch.finfo(z.dtype).max) - 1
        x = self.edge + self.sign * torch.maximum(z.clamp(max=ceiling).exp(), self.gap)
        return x, sum_each(z if self.endless else torch.where(z < ceiling, z, -math.inf))

    def inverse(self, x: Tensor) -> Tensor:
        return _log_distance(self.sign * (x - self.edge), self.gap)


class Interval(Support):
    """x = low + (high - low) sigmoid(z), measured from the nearest of the edges and the middle.

    A wide interval would otherwise round x to a fraction of its whole width.
    """

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        self.middle, self.half = (low + high) / 2, (high - low) / 2
        self.gaps = _gap(low), _gap(high)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        size, width = z.abs(), 2 * self.half
        inset = width * (-size).sigmoid()
        outer = torch.where(z < 0, self.low + inset, self.high - inset)
        x = torch.where(size < 1, self.middle + self.half * _half_tanh(z), outer)
        x = x.clamp(self.low + self.gaps[0], self.high - self.gaps[1])
        return x, sum_each(width.log() - size + 2 * logsigmoid(size))

    def inverse(self, x: Tensor) -> Tensor:
        above, below = x - self.low, self.high - x
        z = _log_distance(above, self.gaps[0]) - _log_distance(below, self.gaps[1])
        return torch.where(z.abs() < 1, 2 * ((x - self.middle) / self.half).atanh(), z)


class Circular(constraints.half_open_interval):
    """An interval whose ends are joined."""


class Circle(Support):
    """x runs evenly from `low` to `high` as z does from -π to π.

    Beyond, z names no point. So a move that knows nothing of circles meets a wall, and is still
    exact, and one that does wraps its proposal.
    """

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        self.middle, self.radius = (low + high) / 2, (high - low) / math.tau
        self.last = high - _gap(high)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        x = self.middle + self.radius * z
        # Only rounding is clamped away, so that the gradient goes on to the very ends.
        x = x + (x.clamp(self.low, self.last) - x).detach()
        inside = z.abs() <= math.pi * (1 + 4 * torch.finfo(z.dtype).eps)
        return x, sum_each(torch.where(inside, self.radius.log(), -math.inf))

    def inverse(self, x: Tensor) -> Tensor:
        z = ((x - self.middle) / self.radius).clamp(-math.pi, math.pi)
        return torch.where((x >= self.low) & (x <= self.high), z, math.nan)


class Simplex(Support):
    """x = softmax(z, 0)."""

    def flat_shape(self, shape: Size) -> Size:
        return Size((*shape[:-1], shape[-1] - 1))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        log_x, info = pad(z, (0, 1)).log_softmax(-1), torch.finfo(z.dtype)
        return log_x.exp().clamp(info.tiny, 1 - info.eps / 2), sum_each(log_x)

    def inverse(self, x: Tensor) -> Tensor:
        log_x = _log_distance(x, x.new_full((), torch.finfo(x.dtype).tiny))
        off = (x.sum(-1, keepdim=True) - 1).abs() > 1e-4
        return torch.where(off, math.nan, log_x[..., :-1] - log_x[..., -1:])


class Increasing(constraints.Constraint):
    """Vectors that never fall, between bounds that may be None."""

    event_dim = 1

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def check(self, value: Tensor) -> Tensor:
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        return ((value >= low) & (value <= high)).all(-1) & (value.diff() >= 0).all(-1)


class Sorted(Support):
    """The first of the elements' own coordinates, then the logs of the gaps between them."""

    def __init__(self, elements: Support) -> None:
        self.elements = elements
        self.sign = elements.sign if isinstance(elements, HalfLine) else 1.0

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        rising = torch.cat([z[..., :1], z[..., 1:].exp()], -1).cumsum(-1)
        x, log_jacobian = self.elements.forward(self.sign * rising)
        return x, log_jacobian + sum_each(z[..., 1:])

    def inverse(self, x: Tensor) -> Tensor:
        rising = self.sign * self.elements.inverse(x)
        gaps = _log_distance(rising.diff(), _gap(rising[..., 1:]) / 2)
        return torch.cat([rising[..., :1], gaps], -1)


class PositiveDefinite(Support):
    """x = L Lᵀ, where z holds the lower triangle of L with the log of its diagonal."""

    def flat_shape(self, shape: Size) -> Size:
        return Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        size = math.isqrt(2 * z.shape[-1])
        rows = [pad(row, (0, size - row.shape[-1])) for row in z.split([*range(1, size + 1)], -1)]
        square = torch.stack(rows, -2)
        log_diagonal = square.diagonal(dim1=-2, dim2=-1)
        factor = square.tril(-1) + torch.diag_embed(log_diagonal.exp())
        x = factor @ factor.mT
        powers = torch.arange(size + 1, 1, -1, dtype=z.dtype, device=z.device)
        log_jacobian = sum_each(math.log(2) + powers * log_diagonal)
        sound = (sum_each(cholesky(x)[1]) == 0) & sum_each(x).isfinite()
        eye = torch.eye(size, dtype=z.dtype, device=z.device)
        return select(sound, x, eye), torch.where(sound, log_jacobian, -math.inf)

    def inverse(self, x: Tensor) -> Tensor:
        factor, failed = cholesky(x)
        square = factor.tril(-1) + torch.diag_embed(factor.diagonal(dim1=-2, dim2=-1).log())
        z = torch.cat([square[..., i, : i + 1] for i in range(x.shape[-1])], -1)
        return torch.where(failed[..., None], math.nan, z)


class Integers(Support):
    """Whole numbers from `low` to `high`, held as floats."""

    discrete = True

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        x = z.detach().round().clamp(self.low, self.high)
        return x, torch.where(sum_each((x - z.detach()).abs()) == 0, z.new_zeros(()), -math.inf)


class OneHot(Integers):
    """One-hot vectors, held as the index of the one."""

    def __init__(self, size: int, like: Tensor) -> None:
        super().__init__(like.new_zeros(()), like.new_full((), size - 1))
        self.size = size

    def flat_shape(self, shape: Size) -> Size:
        return shape[:-1]

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        index, log_jacobian = super().forward(z)
        return (index[..., None] == torch.arange(self.size, device=z.device)).to(z), log_jacobian

    def inverse(self, x: Tensor) -> Tensor:
        return torch.where(constraints.one_hot.check(x), x.argmax(-1).to(x), math.nan)


class Transformed(Support):
    """Any other support for which PyTorch has a bijection."""

    def __init__(self, transform: Transform) -> None:
        self.transform = transform

    def flat_shape(self, shape: Size) -> Size:
        return Size(self.transform.inverse_shape(shape))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        x = self.transform(z)
        return x, sum_each(self.transform.log_abs_det_jacobian(z, x))

    def inverse(self, x: Tensor) -> Tensor:
        return self.transform.inv(x)


class Blocks(Support):
    """A vector whose consecutive blocks, of these `shapes`, each have a support of their own."""

    def __init__(self, supports: list[Support], shapes: list[Size]) -> None:
        self.supports, self.shapes = supports, shapes
        self.flat_shapes = [s.flat_shape(shape) for s, shape in zip(supports, shapes, strict=True)]

    def flat_shape(self, shape: Size) -> Size:
        return Size((sum(own.numel() for own in self.flat_shapes),))

    def split(self, z: Tensor, shapes: list[Size] | None = None) -> list[Tensor]:
        """The blocks of coordinates or, given their `shapes`, of points."""
        shapes = shapes or self.flat_shapes
        pieces = z.split([shape.numel() for shape in shapes], 1)
        return [x.reshape(len(z), *shape) for x, shape in zip(pieces, shapes, strict=True)]

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        made = [s.forward(own) for s, own in zip(self.supports, self.split(z), strict=True)]
        return torch.cat([x.reshape(len(z), -1) for x, _ in made], 1), sum(j for _, j in made)

    def inverse(self, x: Tensor) -> Tensor:
        pairs = zip(self.supports, self.split(x, self.shapes), strict=True)
        return torch.cat([s.inverse(own).reshape(len(x), -1) for s, own in pairs], 1)


def range_constraint(low: Any, high: Any, discrete: bool = False) -> constraints.Constraint:
    """The numbers between two bounds, each None if there is none."""
    if discrete:
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        return constraints.integer_interval(low, high)
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than_eq(low) if high is None else constraints.interval(low, high)


def support_for(constraint: Any, shape: Size, like: Tensor) -> Support:
    """The map onto `constraint` for points of `shape`, with the dtype and device of `like`."""
    mixed = False
    while hasattr(constraint, "base_constraint"):
        mixed |= not isinstance(constraint, constraints.independent)
        constraint = constraint.base_constraint

    def bound(name: str, default: float) -> Tensor:
        value = getattr(constraint, name, default)
        if not isinstance(value, Tensor):
            return like.new_full((), value)
        if mixed:  # a mixture's components each have a bound; the support spans them all
            value = value.min() if default < 0 else value.max()
        return to_like(value, like)

    if isinstance(constraint, type(constraints.real)):
        return Support()
    if isinstance(constraint, Increasing):
        return Sorted(support_for(range_constraint(constraint.low, constraint.high), shape, like))
    if isinstance(constraint, type(constraints.boolean)):
        return Integers(like.new_zeros(()), like.new_ones(()))
    if isinstance(constraint, type(constraints.one_hot)):
        return OneHot(shape[-1], like)
    if isinstance(constraint, type(constraints.simplex)):
        return Simplex()
    if isinstance(constraint, type(constraints.positive_definite)):
        return PositiveDefinite()
    has_low, has_high = hasattr(constraint, "lower_bound"), hasattr(constraint, "upper_bound")
    if not has_low and not has_high or isinstance(constraint, constraints.multinomial):
        try:
            return Transformed(biject_to(constraint))
        except NotImplementedError:
            raise ValueError(f"A prior with the support {constraint} cannot be sampled.") from None
    low, high = bound("lower_bound", -math.inf), bound("upper_bound", math.inf)
    if constraint.is_discrete:
        return Integers(low, high)
    if has_low and has_high:
        return (Circle if isinstance(constraint, Circular) and not mixed else Interval)(low, high)
    return HalfLine(low, 1.0) if has_low else HalfLine(high, -1.0)


def _half_tanh(z: Tensor) -> Tensor:
    """tanh(z/2) on [-1, 1], exact near 0 even when compiled, as the fast tanh is not."""
    z = z.clamp(-1, 1)
    return (z / 2).sinh() / (z / 2).cosh()


def _gap(edge: Tensor) -> Tensor:
    """A distance from `edge` that rounding cannot erase."""
    info = torch.finfo(edge.dtype)
    return (edge.detach().abs() * info.eps).clamp(min=info.tiny)


def _log_distance(distance: Tensor, gap: Tensor) -> Tensor:
    return torch.where(distance >= 0, torch.maximum(distance, gap).log(), math.nan)
