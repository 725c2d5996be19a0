"""The flat space of a prior: `[n, dim]` coordinates, unconstrained where they are continuous."""

import functools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from torchtemper.compilation.tracing import patched, stored
from torchtemper.priors.conditional import Conditional, parents_of
from torchtemper.priors.factors import Factor, Fixed, Values, declared_support
from torchtemper.priors.gaussian import compact, flat_gaussian
from torchtemper.priors.joint import Joint
from torchtemper.priors.ordered import Ordered
from torchtemper.priors.supports import Blocks, Circle, Integers, Support
from torchtemper.priors.truncated import Truncated
from torchtemper.serialization.records import map_records
from torchtemper.utils import memory
from torchtemper.utils.budgets import items_at_once
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.precision import to_device
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode, without_validation
from torchtemper.utils.trees import Points, leaves, map_leaves, map_tensors, select, tensors_in

T = TypeVar("T")

_EXAMPLES = 256
_MANY_WEIGHTS = 2**14  # from here on, the examples of a module would take 16 MB and more
_FEW_EXAMPLES, _TRIES = 4, 8  # of so large a module: the most draws to hold, and the most to try
_TEMPORARIES = 16  # about as many as finding a point makes of each coordinate
_SCORING_COPIES = 3  # of the examples, while their density is found


class Located(NamedTuple):
    """What coordinates stand for. Where `log_prior` is -inf, `points` holds a stand-in."""

    points: Points
    log_prior: Tensor
    log_jacobian: Tensor


class Space:
    """Draws from a prior, and the two-way map between the user's points and flat coordinates.

    Attributes:
        like: An empty tensor with the dtype and device of the coordinates.
        columns: The columns of each named tensor.
        discrete: Column numbers; `is_discrete` is the same as a mask.
        angles: `[dim]` mask of the columns that wrap at -π and π, or None if none does.
        low, high: `[dim]` bounds of the discrete columns, infinite elsewhere.
        is_large: It holds so many weights of a module that `examples` are drawn only on demand.
    """

    def __init__(
        self, prior: Any, shapes: Mapping[str, Size] | None = None, like: Tensor | None = None
    ) -> None:
        entries = dict(prior) if isinstance(prior, Mapping) else {"": prior}
        _check_entries(entries)
        self.like = _common_type(entries) if like is None else like.new_empty(0)
        self.factors: list[Factor] = []
        weights = sum(shape.numel() for shape in (shapes or {}).values())
        self.is_large, count = weights >= _MANY_WEIGHTS, _example_count(weights)
        with seeded(0, 0, self.like.device), host_fallback(self.like.device):
            values, size = Values(), 0
            for name, source in entries.items():
                if self.is_large and name in (shapes or {}):
                    count, values = 2, {key: x[:2] for key, x in values.items()}
                if name not in (shapes or {}):
                    size += self._size_of(name, source, values)
                    _require_memory(count, size, self.like)
                factor = self._factor(name, source, (shapes or {}).get(name), values)
                if not self.is_large or not all(map(_is_prior, entries.values())):
                    factor.evaluate(factor.draw(count, values), values)
                self.factors.append(factor)
            self._lay_out()
            self._gaussian = flat_gaussian(self.factors, in_one=not self.is_large)
            self._free_bits = all(
                isinstance(f, Fixed) and f.unconstrained.linear for f in self.factors
            )
            first = self.few_examples(1) if self.is_large else self._draw_examples()
        if not self.is_large:
            self.examples = first
        if self._gaussian is None:
            self._stand_in = self._evaluate(first[:1].clone()).points

    @functools.cached_property
    def examples(self) -> Tensor:
        """Coordinates of some draws, for checking a model before a run."""
        copies = _SCORING_COPIES * _example_count(self.dim)
        memory.require(
            copies * self.dim * self.like.element_size(),
            self.like.device,
            f"{copies} copies of {self.dim:,} sampled weights. Use sample(evidence=False), which "
            "holds a few dozen, or freeze all but the last layers by requires_grad_(False).",
        )
        with plain_mode(self.like.device), seeded(0, 0, self.like.device):
            return self._draw_examples()

    def few_examples(self, most: int) -> Tensor:
        """Up to `most` examples. Of a large space, just a few, which are drawn and not kept."""
        if not self.is_large:
            return self.examples[:most]
        z, found = self.like.new_empty(min(most, _FEW_EXAMPLES), self.dim), 0
        with plain_mode(self.like.device), seeded(0, 0, self.like.device):
            for _ in range(_TRIES):
                found += self._draw_into(z[found])
                if found == len(z):
                    return z
        raise _unsound(_TRIES - found, _TRIES)

    @functools.cached_property
    def continuous(self) -> list[int]:
        """The numbers of the columns that are not `discrete`."""
        sites = (site for site in self.sites if not site.support.discrete)
        return [column for site in sites for column in self.columns[site.name]]

    def draw(self, n: int) -> Tensor:
        """Coordinates of `n` draws from the global generator; call it under `seeded`."""
        values: Values = {}
        parts = []
        with host_fallback(self.like.device):
            for factor in self.factors:
                drawn = factor.draw(n, values)
                if factor is not self.factors[-1]:
                    factor.evaluate(drawn, values)
                parts += drawn
        return torch.cat([part.reshape(n, -1).to(self.like) for part in parts], 1)

    def locate(self, z: Tensor, within_prior: bool = True) -> Located:
        """The points at `z`, each safe to pass to a likelihood, with the density of `z`.

        Unless `within_prior`, a point of the declared support is kept though its density is zero.
        """
        if self._gaussian is not None:  # any finite coordinates name a point: no stand-in is needed
            points, log_jacobian = self._constrain(stored(patched(z, 0.0)))
            log_prior = patched(self._gaussian.log_density(z), -math.inf, fresh=True)
            return Located(points, log_prior, log_jacobian)
        if self._free_bits:  # likewise, as they all round to bits that the prior allows
            return self._evaluate(z.nan_to_num(-1.0))
        points, log_prior, log_jacobian = self._evaluate(patched(z, 0.0))
        named = (z.detach().sum(1) + log_jacobian.detach()).isfinite()
        possible = named & log_prior.isfinite()
        kept = possible if within_prior else named
        return Located(
            map_leaves(lambda x, safe: select(kept, x, safe), points, self._stand_in),
            torch.where(possible, log_prior, -math.inf),
            torch.where(kept, log_jacobian, -math.inf),
        )

    def points(self, z: Tensor) -> Points:
        """The user's points at `z`."""
        if self._gaussian is not None and self.written is self:  # spares the density's temporaries
            return self._constrain(stored(z.nan_to_num(0.0, 0.0, 0.0)))[0]
        parts = z.split(items_at_once(_TEMPORARIES * self.dim, z.device))
        points = [self.locate(part, within_prior=False).points for part in parts]
        return points[0] if len(points) == 1 else map_leaves(lambda *x: torch.cat(x), *points)

    def coordinates(self, points: Points) -> Tensor:
        """The `[n, dim]` coordinates of the user's points, NaN for a point outside the support."""
        given = dict(points) if isinstance(points, Mapping) else {"": points}
        if not set(given) >= set(self.columns):
            wanted = f"a dict with the keys {list(self.columns)}" if self.keyed else "a tensor"
            seen = f"the keys {list(given)}" if isinstance(points, Mapping) else type(points)
            raise ValueError(f"Points of this target are {wanted}, but these have {seen}.")
        values = {
            site.name: torch.as_tensor(given[site.name], device=self.like.device)
            for site in self.sites
        }
        count = values[self.sites[0].name].shape[:1]
        for site in self.sites:
            x = values[site.name]
            if not count or x.shape != count + site.shape:
                raise ValueError(
                    f"Points{f' of {site.name!r}' if site.name else ''} must have shape "
                    f"{['n', *site.shape]}, with one n throughout, not {list(x.shape)}."
                )
            values[site.name] = x.to(site.dtype) if site.dtype.is_floating_point else x
        parts = [part for factor in self.factors for part in factor.coordinates(values, self.like)]
        return torch.cat([part.reshape(*count, -1) for part in parts], 1)

    @property
    def written(self) -> "Space":
        """The space of the prior as the user wrote it. A subclass has other coordinates."""
        return self

    def to_written(self, z: Tensor) -> Tensor:
        """The coordinates that the same points have in `written`."""
        return z

    def from_written(self, z: Tensor) -> Tensor:
        """The inverse of `to_written`."""
        return z

    def adopt(self, item: T) -> T:
        """Nested records, with their tensors in the dtype and on the device of the coordinates."""
        return map_records(
            lambda t: to_device(
                t, self.like.device, self.like.dtype if t.is_floating_point() else None
            ),
            item,
        )

    def label(self, column: int) -> str:
        """A name for one column, for messages."""
        name, span = next((n, span) for n, span in self.columns.items() if column in span)
        return (name or "x") + (f"[{column - span.start}]" if len(span) > 1 else "")

    def split(self, z: Tensor) -> Iterator[Tensor]:
        """The coordinates of each site in turn."""
        sizes = [len(span) for span in self.columns.values()]
        for site, piece in zip(
            self.sites, z.split(sizes, 1) if len(sizes) > 1 else [z], strict=True
        ):
            yield piece.reshape(len(z), *site.flat_shape)

    def parts(self) -> Iterator[tuple[Support, Size, range]]:
        """Each support, with the shape and the columns of its coordinates."""
        start = 0
        for site in self.sites:
            parts = [(site.support, site.flat_shape)]
            if isinstance(site.support, Blocks):
                parts = [*zip(site.support.supports, site.support.flat_shapes, strict=True)]
            for support, shape in parts:
                yield support, shape, range(start, start := start + shape.numel())

    def circles(self) -> dict[str, Tensor]:
        """`[2, *shape]` bounds of each entry with periodic elements. They are 0 for the others."""
        found = {}
        for site in self.sites:
            parts = [(site.support, site.shape)]
            if isinstance(site.support, Blocks):
                parts = [*zip(site.support.supports, site.support.shapes, strict=True)]
            if any(isinstance(support, Circle) for support, _ in parts):
                bounds = [
                    torch.stack([own.low.expand(shape), own.high.expand(shape)]).reshape(2, -1)
                    if isinstance(own, Circle)
                    else self.like.new_zeros(2, shape.numel())
                    for own, shape in parts
                ]
                found[site.name] = torch.cat(bounds, 1).reshape(2, *site.shape)
        return found

    def _draw_examples(self) -> Tensor:
        z = self.draw(_example_count(self.dim))
        sound = self._evaluate(z).log_prior.isfinite() & z.isfinite().all(1)
        if sound.float().mean() < 0.9:
            raise _unsound(int((~sound).sum()), len(z))
        return z[sound]

    def _draw_into(self, z: Tensor) -> bool:
        """Fill `z` with one draw, a tensor at a time, and say whether its density is finite."""
        values: Values = {}
        pieces, total = self.split(z[None]), z.new_zeros(1)
        with host_fallback(self.like.device):
            for factor in self.factors:
                parts = [next(pieces).copy_(part) for part in factor.draw(1, values)]
                total += factor.evaluate(parts, values)[0]
        return bool((total + z.sum()).isfinite())

    def _constrain(self, z: Tensor) -> tuple[Points, Tensor]:
        values, log_jacobian = {}, z.new_zeros(len(z))
        for site, piece in zip(self.sites, self.split(z), strict=True):
            values[site.name], jacobian = site.support.forward(piece)
            if isinstance(jacobian, Tensor):
                log_jacobian = log_jacobian + jacobian
        return values if self.keyed else values[""], log_jacobian

    def _evaluate(self, z: Tensor) -> Located:
        pieces = self.split(z)
        values: Values = {}
        log_prior = log_jacobian = z.new_zeros(len(z))
        for factor in self.factors:
            parts = [next(pieces) for _ in factor.sites]
            density, jacobian = factor.evaluate(parts, values)
            log_prior = log_prior + density
            if isinstance(jacobian, Tensor):
                log_jacobian = log_jacobian + jacobian
        return Located(values if self.keyed else values[""], log_prior, log_jacobian)

    def _factor(self, name: str, source: Any, shape: Size | None, values: Values) -> Factor:
        if isinstance(source, Distribution) and _describes_itself(source):
            return Fixed(name, _snapshot(source, not self.is_large), shape, self.like)
        if not _is_prior(source):
            return Conditional(name, source, shape, self.like, values)
        factor = Joint(name, source, self.like, _EXAMPLES)
        if shape is not None and [site.shape for site in factor.sites] != [shape]:
            raise ValueError(f"The prior of {name!r} must draw tensors of shape {list(shape)}.")
        return factor

    def _size_of(self, name: str, source: Any, values: Values) -> int:
        """About the numbers in one draw of an entry. A fault of the entry is reported later."""
        with seeded(0, 0, self.like.device), without_validation(), suppress(Exception):
            if not _is_prior(source):
                source = source(**{p: values[p][0] for p in parents_of(name, source, [*values])})
            if isinstance(source, Distribution):
                return math.prod(source.batch_shape + source.event_shape)
            return sum(x.numel() for x in leaves(source.sample(Size((1,)))))
        return 0

    def _lay_out(self) -> None:
        self.sites = [site for factor in self.factors for site in factor.sites]
        self.keyed = self.sites[0].name != ""
        self.columns: dict[str, range] = {}
        self.discrete: list[int] = []
        self.dim, lows, highs = 0, [], []
        for site in self.sites:
            span = self.columns[site.name] = range(self.dim, self.dim + site.flat_shape.numel())
            self.discrete += span if site.support.discrete else ()
            self.dim = span.stop
            low, high = self.like.new_full((), -math.inf), self.like.new_full((), math.inf)
            if isinstance(site.support, Integers):
                low, high = site.support.low, site.support.high
            lows.append(low.expand(site.flat_shape).reshape(-1))
            highs.append(high.expand(site.flat_shape).reshape(-1))
        if self.dim == 0:
            raise ValueError("The prior has no coordinates to sample.")
        if self.is_large and not self.discrete:  # views, which take no memory
            self.low, self.high = lows[0][:1].expand(self.dim), highs[0][:1].expand(self.dim)
        else:
            self.low, self.high = torch.cat(lows), torch.cat(highs)
        self.is_discrete = torch.zeros_like(self.low, dtype=torch.bool)
        self.is_discrete[
            torch.tensor(self.discrete, dtype=torch.int64, device=self.like.device)
        ] = True
        self.angles: Tensor | None = None
        if spans := [own for support, _, own in self.parts() if isinstance(support, Circle)]:
            self.angles = torch.zeros_like(self.is_discrete)
            for own in spans:
                self.angles[own.start : own.stop] = True


def _example_count(dim: int) -> int:
    return max(64, min(_EXAMPLES, 2**24 // max(1, dim)))


def _require_memory(count: int, size: int, like: Tensor) -> None:
    memory.require(
        _SCORING_COPIES * count * size * like.element_size(),
        like.device,
        f"checking {count} draws from a prior of {size:,} coordinates. Sample fewer parameters or, "
        "for a network, use ModulePosterior or optim.Langevin.",
    )


def _snapshot(source: Distribution, copied: bool) -> Distribution:
    """The distribution as it stands, without what it has cached of its earlier parameters."""

    def forget(part: Distribution) -> None:
        if isinstance(part, Truncated | Ordered):
            vars(part).pop("log_mass", None)
        if isinstance(part, Ordered):
            Ordered.__init__(part, part.base, False)

    def kept(x: Tensor) -> Tensor:
        return compact(x.detach()).clone().expand(x.shape) if copied else x.detach()

    snapshot: Distribution = map_tensors(kept, source, forget)
    return snapshot


def _unsound(faulty: int, count: int) -> ValueError:
    return ValueError(
        f"The prior's log density is not finite at {faulty} of {count} of its own draws. Check "
        "its parameters, or use float64 if its draws overflow."
    )


def _is_prior(source: Any) -> bool:
    return hasattr(source, "sample") and hasattr(source, "log_prob")


def _describes_itself(source: Distribution) -> bool:
    """False for a user's subclass that leaves out its support or its shape."""
    support = declared_support(source)
    if support is None or isinstance(support, dict):
        return False
    draw = source.sample()
    return isinstance(draw, Tensor) and draw.shape == source.batch_shape + source.event_shape


def _check_entries(entries: dict[str, Any]) -> None:
    if not entries:
        raise ValueError("The prior is an empty dict.")
    for position, (name, source) in enumerate(entries.items()):
        if isinstance(source, type) or not (_is_prior(source) or (position and callable(source))):
            raise TypeError(
                f"The prior{f' of {name!r}' if name else ''} must be a torch.distributions object, "
                "an object with sample and log_prob, or, in a dict, a function of the entries "
                f"before it. It is {source!r}."
            )


def _common_type(entries: dict[str, Any]) -> Tensor:
    """An empty tensor on the prior's device, in its widest floating dtype."""
    held: list[Tensor] = []
    with seeded(0, 0, torch.device("cpu")):
        for source in filter(_is_prior, entries.values()):
            if isinstance(source, Distribution):
                held += tensors_in(source)
            if not isinstance(source, Distribution) or not held:
                held += [x for x in leaves(source.sample(Size((2,)))) if isinstance(x, Tensor)]
    devices = {t.device for t in held if t.ndim or t.device.type != "cpu"} or {torch.device("cpu")}
    if len(devices) > 1:
        raise ValueError(
            f"The prior's tensors lie on several devices: {sorted(map(str, devices))}."
        )
    dtypes = {t.dtype for t in held if t.is_floating_point()} or {torch.get_default_dtype()}
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    return torch.empty(0, dtype=dtype, device=devices.pop())
