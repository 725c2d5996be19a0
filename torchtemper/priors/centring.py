"""The flat space of a hierarchical prior, with each element centred as far as its data call for."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from torchtemper.priors.conditional import Conditional
from torchtemper.priors.factors import Factor, Values
from torchtemper.priors.location_scale import Centring, LocationScale, location_scale
from torchtemper.priors.space import Space
from torchtemper.utils.portable import median
from torchtemper.utils.precision import to_float64, to_like

Centrings = dict[str, Centring]
"""By the name of the prior's entry. An entry that is left out stays as it was written."""

_BISECTIONS = 12  # they find λ within 2%
_LOG_RANGE = 20.0  # λ is sought within this many nats of the precision of the draws
_LONGEST_PULL = 10.0  # standard deviations by which an observation may lie from the draws


class Recentred(Factor):
    """A conditional prior in the coordinates v of `priors.location_scale`."""

    def __init__(self, written: Conditional, centring: Centring) -> None:
        self.written, self.centring, self.sites = written, centring, written.sites

    def draw(self, n: int, values: Values) -> list[Tensor]:
        written, shape = self.written, self.sites[0].flat_shape
        if (standard := _form(written, values).standard) is None:
            return [_converted(written, written.draw(n, values)[0], values, None, self.centring)]
        if isinstance(standard, D.StudentT):  # its one parameter may differ from point to point
            df = _each(written, lambda form: form.standard.df.expand(shape), values)
            standard = D.StudentT(df, validate_args=False)
        u = standard.expand((n, *shape)).sample()
        return [_each(written, lambda form, u: form.inverse(u, self.centring), values, u)]

    def evaluate(self, parts: list[Tensor], values: Values) -> tuple[Tensor, Tensor | float]:
        def one(v: Tensor, *parents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            unconstrained = self.written.unconstrained(*parents)
            form: Any = location_scale(unconstrained)
            u, log_det = form.forward(v, self.centring)
            z, log_volume = form.place(u)[None], log_det + form.log_volume()
            x, log_jacobian = unconstrained.support.forward(z)
            if form.standard is None:
                density = unconstrained.log_density(z, x, log_jacobian)[0] + log_volume
            else:
                density = form.standard.log_prob(u).sum() + log_det
            # Where z overflows, so that it names no point, the log Jacobian says so.
            return x[0], density, (log_volume[None] + log_jacobian)[0] + 0 * z.detach().sum()

        name, inputs = self.written.name, self.written.inputs(values)
        values[name], density, jacobian = torch.vmap(one)(parts[0], *inputs)
        return density, jacobian

    def coordinates(self, values: Values, like: Tensor) -> list[Tensor]:
        z = self.written.coordinates(values, like)[0]
        return [_converted(self.written, z, values, None, self.centring)]


class RecentredSpace(Space):
    """`written`, the space of the prior as the user wrote it, with these `centrings`."""

    def __init__(self, written: Space, centrings: Centrings) -> None:
        vars(self).update(vars(written))
        self._written, self.centrings = written, centrings
        self.factors = [
            Recentred(factor, centrings[factor.name])
            if isinstance(factor, Conditional) and factor.name in centrings
            else factor
            for factor in written.factors
        ]
        examples = self.from_written(written.examples)
        self.examples = examples[examples.isfinite().all(1)]

    @property
    def written(self) -> Space:
        return self._written

    def to_written(self, z: Tensor) -> Tensor:
        return self.recentre(z, {})

    def from_written(self, z: Tensor) -> Tensor:
        return _recentred(self.written, z, {}, self.centrings)

    def recentre(self, z: Tensor, centrings: Centrings) -> Tensor:
        """The coordinates that the same points have under other `centrings`."""
        return _recentred(self, z, self.centrings, centrings)

    def fit_centrings(self, z: Tensor, gradient: Tensor) -> Centrings:
        """The centrings that suit equally weighted draws, given the log density's gradient there.

        It is taken with all else held fixed in these coordinates. So an upper level sees its data
        through the levels below, as if they were integrated out.
        """
        centrings, pieces = {}, self.split(gradient)
        for factor, parts, values in _walk(self, z):
            own = [next(pieces) for _ in parts][0]
            if isinstance(factor, Recentred):
                centrings[factor.written.name] = _fit_centring(factor, parts[0], own, values)
        return centrings


def non_centred(space: Space) -> Centrings:
    """λ = 0 for each entry that can be recentred. It is empty if the prior is no hierarchy."""
    centrings = {}
    for factor, parts, values in _walk(space, space.examples[:1]):
        if isinstance(factor, Conditional) and _can_recentre(factor, values):
            zeros = torch.zeros_like(parts[0][0])
            centrings[factor.name] = Centring(zeros, zeros.clone())  # one graph for all centrings
    return centrings


def _can_recentre(factor: Conditional, values: Values) -> bool:
    form = _form(factor, values)
    return form is not None and form.loc.shape == factor.sites[0].flat_shape


def _form(factor: Conditional, values: Values) -> Any:
    """That of the first point."""
    return location_scale(factor.unconstrained(*(parent[0] for parent in factor.inputs(values))))


def _each(factor: Conditional, fn: Callable[..., Any], values: Values, *rows: Tensor) -> Any:
    """`fn(form, *row)` for each point, with the location and scale that its parents give."""

    def one(parents: list[Tensor], *row: Tensor) -> Any:
        return fn(location_scale(factor.unconstrained(*parents)), *row)

    return torch.vmap(one)(factor.inputs(values), *rows)


def _walk(space: Space, z: Tensor) -> Iterator[tuple[Factor, list[Tensor], Values]]:
    """Each factor, its part of `z`, and the points so far on which any factor depends."""
    pieces, values = space.split(z), Values()
    parents = {p for f in space.written.factors if isinstance(f, Conditional) for p in f.parents}
    for factor in space.factors:
        parts = [next(pieces) for _ in factor.sites]
        if any(site.name in parents for site in factor.sites):
            factor.evaluate(parts, values)
        yield factor, parts, values


def _recentred(space: Space, z: Tensor, old: Centrings, new: Centrings) -> Tensor:
    moved = []
    for factor, parts, values in _walk(space, z):
        written = factor.written if isinstance(factor, Recentred) else factor
        if isinstance(written, Conditional) and (name := written.name) in old | new:
            parts = [_converted(written, parts[0], values, old.get(name), new.get(name))]
        moved += [part.reshape(len(z), -1) for part in parts]
    return torch.cat(moved, 1)


def _converted(
    factor: Conditional, part: Tensor, values: Values, old: Centring | None, new: Centring | None
) -> Tensor:
    def one(form: LocationScale, x: Tensor) -> Tensor:
        u = form.standardize(x) if old is None else form.forward(x, old)[0]
        return form.place(u) if new is None else form.inverse(u, new)

    return _each(factor, one, values, part)


def _fit_centring(factor: Recentred, v: Tensor, gradient: Tensor, values: Values) -> Centring:
    """Heavy tails let an outlying element go, as a normal prior with a wider scale would."""

    def one(form: LocationScale, v: Tensor, gradient: Tensor) -> list[Tensor]:
        u = form.forward(v, factor.centring)[0]
        return [u, _local_variance(form, u), *form.data_gradient(v, gradient, factor.centring)]

    columns = _each(factor.written, one, values, v, gradient)
    u, variances, z, scale, pull = map(to_float64, columns)
    widening = median(variances, 0).clamp(min=1)
    pull = pull + u / scale * (1 / widening - 1)
    precision, loc = _fit_observation(z, pull, 1 / (widening * scale.square()))
    precision, loc = to_like(precision * widening, v), to_like(loc, v)
    known = (precision * loc).isfinite()
    return Centring(torch.where(known, precision, 0.0), torch.where(known, loc, 0.0))


def _local_variance(form: LocationScale, u: Tensor) -> Tensor:
    """The variance of the normal whose log density has the standard form's gradient at `u`."""
    if isinstance(form.standard, D.StudentT | D.Cauchy):
        df = getattr(form.standard, "df", 1.0)
        return (df + u * u) / (df + 1)
    return u.abs() if isinstance(form.standard, D.Laplace) else torch.ones_like(u)


def _fit_observation(z: Tensor, pull: Tensor, prior_precision: Tensor) -> tuple[Tensor, Tensor]:
    """The λ and y for which λ (y - z) best stands in for `pull`, the data's gradient.

    They minimise the Fisher divergence of v from a standard normal, which is the sum over the draws
    of (pull - λ (y - z))² / (prior_precision + λ). That is convex, so bisection finds λ.
    """
    middle = median(z, 0)
    z = z - middle
    log_precision = -2 * median(z.abs(), 0).log()

    def solve(precision: Tensor) -> tuple[Tensor, Tensor]:
        """The best λ y for this λ, and the derivative of the divergence in λ."""
        weights, residuals = 1 / (prior_precision + precision), pull + precision * z
        tilt = (weights * residuals).sum(0) / weights.sum(0)
        errors = weights * (residuals - tilt)
        return tilt, (errors * (2 * z - errors)).sum(0)

    for halvings in range(1, _BISECTIONS + 1):
        rising = solve(log_precision.exp())[1] > 0
        log_precision = log_precision + torch.where(rising, -1, 1) * _LOG_RANGE / 2**halvings
    precision = log_precision.exp()
    tilt = solve(precision)[0]
    precision = torch.maximum(precision, (tilt / _LONGEST_PULL).square())
    return precision, middle + tilt / precision
