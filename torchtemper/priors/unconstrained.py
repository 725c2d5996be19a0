"""A `torch.distributions` object as a density on unconstrained coordinates.

Gamma(0.001, 1) keeps nine tenths of its mass below the smallest float32, yet its logarithm is an
ordinary number. So the families that can pile up at an edge are drawn and scored directly in
their coordinates, and only the value shown to the likelihood is rounded into the support.
"""

import math
from typing import Any

import torch
from torch import Size, Tensor
from torch import distributions as D
from torch.nn.functional import logsigmoid

from torchtemper.priors.concatenated import Concatenated
from torchtemper.priors.concentrated import LARGE, log_dirichlet_density, log_gamma_density
from torchtemper.priors.supports import (
    Blocks,
    HalfLine,
    Interval,
    Support,
    Transformed,
    support_for,
)
from torchtemper.utils.precision import to_like
from torchtemper.utils.trees import sum_each

_IMPOSSIBLE = -1e30  # stands for a log probability of -inf, whose product with zero is NaN


class Unconstrained:
    """Any distribution, through its own `sample` and `log_prob`.

    Attributes:
        moderate: It is `fixed`, and has no concentration so large that plain formulas would fail.
        linear: It is `fixed`, and of bits that may each take either value.
    """

    linear = False

    def __init__(self, distribution: Any, like: Tensor, fixed: bool = False) -> None:
        self.distribution, self.like = distribution, like
        self.moderate = fixed and all(bool((a < LARGE).all()) for a in self._concentrations())
        self.shape = Size(distribution.batch_shape + distribution.event_shape)
        self.support = self._support()

    def draw(self, shape: tuple[int, ...]) -> Tensor:
        """Coordinates of draws from the global generator."""
        return self.support.inverse(to_like(self.distribution.sample(shape), self.like))

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        """The `[n]` log density of the coordinates `z` of the points `x`."""
        value = sum_each(self.distribution.log_prob(x)) + log_jacobian
        # A transformed distribution declares the range of its last transform, which can be wider.
        base: Any = self.distribution
        while getattr(type(base), "support", None) is D.TransformedDistribution.support:
            for transform in reversed(base.transforms):
                value = _only_inside(transform.codomain, x, value)
                x = transform.inv(x)
            base = base.base_dist
            value = _only_inside(base.support, x, value)
        return value

    def _concentrations(self) -> list[Tensor]:
        return []

    def _support(self) -> Support:
        return support_for(self.distribution.support, self.shape, self.like)


class _Positive(Unconstrained):
    def _support(self) -> Support:
        return HalfLine(self.like.new_zeros(()), 1.0, endless=True)


class _Gamma(_Positive):
    sign = 1.0

    def draw(self, shape: tuple[int, ...]) -> Tensor:
        source = self.distribution
        return self.sign * (_log_gamma(source.concentration, shape) - source.rate.log())

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        a, log_rate = self.distribution.concentration, self.distribution.rate.log()
        if not self.moderate:
            return sum_each(log_gamma_density(a, self.sign * z + (log_rate - a.log())))
        scaled = self.sign * z + log_rate
        return sum_each(a * scaled - scaled.exp() - a.lgamma())

    def _concentrations(self) -> list[Tensor]:
        return [self.distribution.concentration]


class _InverseGamma(_Gamma):
    sign = -1.0


class _LogNormal(_Positive):
    def draw(self, shape: tuple[int, ...]) -> Tensor:
        return self.distribution.base_dist.sample(shape)

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        return sum_each(self.distribution.base_dist.log_prob(z))


class _Beta(Unconstrained):
    def draw(self, shape: tuple[int, ...]) -> Tensor:
        source = self.distribution
        return _log_gamma(source.concentration1, shape) - _log_gamma(source.concentration0, shape)

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        a, b = self._concentrations()
        if not self.moderate:
            log_x = logsigmoid(torch.stack([z, -z], -1))
            return sum_each(log_dirichlet_density(torch.stack([a, b], -1), log_x))
        log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
        return sum_each(a * logsigmoid(z) + b * logsigmoid(-z) - log_beta)

    def _concentrations(self) -> list[Tensor]:
        return [self.distribution.concentration1, self.distribution.concentration0]


class _Dirichlet(Unconstrained):
    def draw(self, shape: tuple[int, ...]) -> Tensor:
        logs = _log_gamma(self.distribution.concentration, shape)
        return logs[..., :-1] - logs[..., -1:]

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        alpha = self.distribution.concentration
        log_x = torch.nn.functional.pad(z, (0, 1)).log_softmax(-1)
        if not self.moderate:
            return sum_each(log_dirichlet_density(alpha, log_x))
        return sum_each((alpha * log_x - alpha.lgamma()).sum(-1) + alpha.sum(-1).lgamma())

    def _concentrations(self) -> list[Tensor]:
        return [self.distribution.concentration]


class _LKJCholesky(Unconstrained):
    """tanh z are the partial correlations, which are independent scaled betas.

    PyTorch's `sample` does not follow its `log_prob` from the third row on.
    """

    def draw(self, shape: tuple[int, ...]) -> Tensor:
        shapes = self._beta_shapes()
        return (_log_gamma(shapes, shape) - _log_gamma(shapes, shape)) / 2

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        b = self._beta_shapes()
        log_beta = 2 * b.lgamma() - (2 * b).lgamma()
        return sum_each(b * (logsigmoid(2 * z) + logsigmoid(-2 * z)) - log_beta + math.log(2))

    def _support(self) -> Support:
        """A transformed one, such as Pyro's LKJ of the matrix itself, has the same coordinates."""
        steps = [D.CorrCholeskyTransform(), *getattr(self.distribution, "transforms", [])]
        return Transformed(D.ComposeTransform(steps))

    def _beta_shapes(self) -> Tensor:
        source = getattr(self.distribution, "base_dist", self.distribution)
        size = source.dim
        columns = self.like.new_tensor([column for row in range(size) for column in range(row)])
        return source.concentration[..., None] + (size - 2 - columns) / 2


class _Bernoulli(Unconstrained):
    """Fixed, finite log odds make the density one product. It is taken from the likeliest bits."""

    def __init__(self, distribution: Any, like: Tensor, fixed: bool = False) -> None:
        super().__init__(distribution, like, fixed)
        self.linear = fixed and bool(distribution.logits.isfinite().all())
        if self.linear:
            self.logits = distribution.logits.reshape(-1)
            self.mode = (self.logits > 0).to(like) if (self.logits > 0).any() else None
            self.top = logsigmoid(self.logits.abs()).sum()

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        if not self.linear:
            return super().log_density(z, x, log_jacobian)
        x = x.reshape(len(x), -1)
        return (x if self.mode is None else x - self.mode) @ self.logits + (self.top + log_jacobian)


class _OneHot(Unconstrained):
    """PyTorch's own formula takes an `argmax`, which has no gradient."""

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        value = sum_each(x * self.distribution.logits.clamp(min=_IMPOSSIBLE))
        return torch.where(value > _IMPOSSIBLE, value + log_jacobian, -math.inf)


class _VonMises(Unconstrained):
    def _support(self) -> Support:  # it declares the whole line, where its density repeats
        return Interval(self.like.new_full((), -math.pi), self.like.new_full((), math.pi))


class _GeneralizedPareto(Unconstrained):
    def _support(self) -> Support:  # it declares an interval, whose upper end may be infinite
        if (self.distribution.concentration >= 0).all():
            return HalfLine(self.distribution.loc, 1.0)
        return super()._support()


class _Concatenated(Unconstrained):
    """Each part keeps the coordinates and the formulas that it has alone."""

    support: Blocks

    def __init__(self, distribution: Any, like: Tensor, fixed: bool = False) -> None:
        self.parts = [unconstrain(part, like, fixed) for part in distribution.parts]
        super().__init__(distribution, like, fixed)

    def draw(self, shape: tuple[int, ...]) -> Tensor:
        return torch.cat([part.draw(shape).reshape(*shape, -1) for part in self.parts], -1)

    def log_density(self, z: Tensor, x: Tensor, log_jacobian: Tensor | float) -> Tensor:
        pairs = zip(self.parts, self.support.split(z), strict=True)
        terms = [part.log_density(own, *part.support.forward(own)) for part, own in pairs]
        return torch.stack(terms).sum(0)

    def _support(self) -> Support:
        return Blocks([part.support for part in self.parts], [part.shape for part in self.parts])


_SPECIAL: dict[type, type[Unconstrained]] = {
    Concatenated: _Concatenated,
    D.Gamma: _Gamma,
    D.Chi2: _Gamma,
    D.InverseGamma: _InverseGamma,
    D.LogNormal: _LogNormal,
    D.Beta: _Beta,
    D.Dirichlet: _Dirichlet,
    D.LKJCholesky: _LKJCholesky,
    D.Bernoulli: _Bernoulli,
    D.OneHotCategorical: _OneHot,
    D.VonMises: _VonMises,
    D.GeneralizedPareto: _GeneralizedPareto,
}


def unconstrain(distribution: D.Distribution, like: Tensor, fixed: bool = False) -> Unconstrained:
    """`distribution` in flat coordinates, whose batch axes count as independent coordinates.

    It is `fixed` if its arguments depend on no parameter, and so may be looked at.
    """
    while isinstance(distribution, D.Independent):
        distribution = distribution.base_dist
    transformed = type(distribution).log_prob is D.TransformedDistribution.log_prob
    if transformed and type(getattr(distribution, "base_dist", None)) is D.LKJCholesky:
        return _LKJCholesky(distribution, like)
    return _SPECIAL.get(type(distribution), Unconstrained)(distribution, like, fixed)


def _only_inside(constraint: Any, x: Tensor, value: Tensor) -> Tensor:
    return torch.where(sum_each(~constraint.check(x)) == 0, value, -math.inf)


def _log_gamma(concentration: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Logs of Gamma(a, 1) draws, from G(a) = G(a + 1) U^(1/a)."""
    boosted = D.Gamma(concentration + 1, 1.0, validate_args=False).sample(shape)
    return boosted.log() + torch.log1p(-torch.rand_like(boosted)) / concentration
