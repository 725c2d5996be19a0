"""A prior that is the user's own object, with `sample` and `log_prob`."""

import math
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import constraints

from torchtemper.priors.factors import Factor, Site, Values, declared_support
from torchtemper.priors.supports import support_for
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.trees import sum_each

_DRAWS_FOR_A_BOUND = (256, 2**15)


class Joint(Factor):
    """The user's object with `sample` and `log_prob`, and perhaps `support`."""

    def __init__(self, name: str, source: Any, like: Tensor, n: int) -> None:
        self.source, self.like, self.name = source, like, name
        example = self._sample(n)
        declared = declared_support(source)
        self.sites, self._undeclared = [], []
        for key, x in example.items():
            constraint = declared.get(key) if isinstance(declared, dict) else declared
            if constraint is None:
                constraint = self._infer_support(key, example)
                self._undeclared.append(key)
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

    def strays(self, points: Values, weights: Tensor, least: float) -> str | None:
        """An entry with no declared support that crosses 0 or 1, where none of its draws do.

        Points with a weight of `least` must cross. It draws from the global generator.
        """
        for count in _DRAWS_FOR_A_BOUND:  # a few draws clear most priors
            draws, crossed = self._sample(count) if self._undeclared else {}, []
            for key in self._undeclared:
                x, seen = points[key], draws[key].to(points[key].device)
                positive = (seen >= 0).all(0)
                is_share = (seen <= 1).all(0) & (seen.amax(0) > 0.5)
                beyond = positive & ((x < 0) | is_share & (x > 1))
                if weights[sum_each(beyond).bool()].sum() > least:
                    crossed.append(key or "x")
            if not crossed:
                return None
        return crossed[0]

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
                with checked_ranges(x.device):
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
