"""Targets given by a prior and a function."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtemper.compilation.tracing import is_tracing
from torchtemper.priors.space import Located
from torchtemper.targets.base import Target, Terms
from torchtemper.targets.one_point import OnePoint, over_points
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.trees import Points, leaves, map_leaves, map_tensors
from torchtemper.utils.work import count_elements

_IMAGINARY = 1e-4  # of the real part, which is the most that rounding leaves in a sum of products
_WITH_BATCHED_OPTION = ("log_likelihood", "log_prob", "fn", "score")


class ShapeError(ValueError):
    """A user's function did not return one real number for each point."""


def single_point_advice(role: str) -> str:
    """How to use the function with this role if it takes no batch."""
    remedy = "pass batched=False" if role in _WITH_BATCHED_OPTION else "wrap it in torch.vmap"
    return f"If it is written for a single point, {remedy}."


def real_part(role: str, values: Tensor) -> Tensor:
    """Complex values are taken only if rounding is all that their imaginary part holds."""
    if values.is_complex() and not is_tracing():
        stray = values.imag.abs() > _IMAGINARY * (1 + values.real.abs())
        if stray.any():
            raise ShapeError(
                f"{role} returned the complex number {values[stray][0].item():.4g}, but a log "
                "density is real. For a squared size write abs(r) ** 2, not r ** 2 or r * r; if "
                "only the real part is meant, return that."
            )
    return values.real


def one_each(role: str, values: Any, points: Points) -> Tensor:
    """What the user's function returned for `points`, as an `[n]` floating tensor."""
    first = leaves(points)[0]
    if not isinstance(values, Tensor):
        values = torch.as_tensor(values, device=first.device)
    n = len(first)
    if values.shape not in ((n,), (n, 1)):
        shapes = map_leaves(lambda x: list(x.shape), points)
        raise ShapeError(
            f"{role} returned shape {list(values.shape)} for {n} points of shape {shapes}, but it "
            f"must return shape [{n}]: one value a point, summed over the data. "
            + single_point_advice(role)
        )
    values = real_part(role, values).reshape(n)
    return values if values.is_floating_point() else values.float()


class _FunctionTarget(Target):
    def __init__(
        self,
        prior: Any,
        fn: Callable[[Points], Any],
        batched: bool,
        chunk_size: int | None,
        pool: Executor | None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"{self.role} must be a function of the points, not {fn!r}.")
        if pool is not None and not callable(getattr(pool, "submit", None)):
            raise TypeError(
                "pool must be an executor of concurrent.futures, such as ProcessPoolExecutor(), "
                f"not {pool!r}."
            )
        if pool is not None and batched:
            raise ValueError(
                f"A pool calls {self.role} on one point at a time. Write it so, and pass "
                "batched=False."
            )
        super().__init__(prior, chunk_size)
        self.function, self.batched = fn, batched
        self._each = OnePoint(fn, self.failures, pool)

    @property
    def compilable(self) -> bool:
        return super().compilable and (self.batched or self._each.vectorised is not False)

    def raw_value(self, located: Located, *rows: Tensor) -> Tensor:
        if self.batched:
            return super().raw_value(located)
        return self._call(self.entries.complete(located.points))

    def try_validation(self, points: Points) -> None:
        if not self.batched:
            self._each.try_validation(self.entries.complete(points))

    def work_per_point(self) -> int | None:
        """Under `vmap` the count is that of one point, however many there are."""
        return None if self.batched else self._work_of_one

    @functools.cached_property
    def _work_of_one(self) -> int:
        """It is counted in this thread, so that a pool changes no budget."""
        z, alone = self.space.examples[:1], copy.copy(self)
        self._each.decide(self.entries.complete(self.space.points(z)))
        alone._each = copy.copy(self._each)  # a copy has no pool
        with checked_ranges(self.device):
            return max(self.dim, count_elements(lambda: alone.terms(z)))

    def _log_likelihood(self, located: Located, *rows: Tensor) -> Tensor:
        return self._call(located.points)

    def _call(self, points: Points) -> Tensor:
        if self.batched:
            return one_each(self.role, self.function(points), points)
        values = self._each(points)
        if values[0].numel() != 1:
            raise ShapeError(
                f"With batched=False, {self.role} must return one number for a point, but it "
                f"returned shape {list(values.shape[1:])}. Sum it over the data."
            )
        return one_each(self.role, values.reshape(-1), points)

    def _move(self, fn: Callable[[Tensor], Tensor]) -> None:
        if not isinstance(self.function, nn.Module):
            self.function = map_tensors(fn, self.function)
        self._each = OnePoint(self.function, self.failures, self._each.pool)


class Posterior(_FunctionTarget):
    """A Bayesian model: a prior and a log likelihood. Its Z is the marginal likelihood.

    Args:
        prior: A proper distribution, whose batch axes are independent coordinates; an object with
            `sample(shape)` and `log_prob(points)`; or a dict of such entries, and then points are
            dicts too. An entry may also be a fixed number or tensor, or a function whose arguments
            name earlier entries. That function is written for one point, and returns a distribution
            or, for a derived quantity, a tensor.
        log_likelihood: Maps a batch of points `[n, *shape]`, or a dict of them, to `[n]` log
            likelihoods, each summed over the data. Keep its constants if log Z matters. It may
            return -inf. If autograd gives no gradient, samplers use a random walk.
        batched: False if `log_likelihood` takes one point and returns one number. It then runs
            under `torch.vmap` or, if that fails, in a loop.
        chunk_size: The most points passed in one call. By default it follows from their cost.
        pool: With `batched=False`, an executor of `concurrent.futures` that shares out the calls of
            a function which `torch.vmap` cannot run. The result has the same bits as without it.
        pointwise: For `Result.to_arviz`: maps the points to the log likelihood of each observation,
            `[n, *shape]`, or to a dict of those. `batched` applies to it too.
        observed: For `Result.to_arviz`: the observations, or a dict of them with the same names.

    Example:
        >>> from torch.distributions import Gamma, Normal
        >>> prior = {"tau": Gamma(2.0, 1.0), "w": lambda tau: Normal(torch.zeros(3), tau**-0.5)}
        >>> Posterior(prior, lambda p: -p["w"].square().sum(-1)).dim
        4
    """

    def __init__(
        self,
        prior: Any,
        log_likelihood: Callable[[Points], Any],
        batched: bool = True,
        *,
        chunk_size: int | None = None,
        pool: Executor | None = None,
        pointwise: Callable[[Points], Any] | None = None,
        observed: Any = None,
    ) -> None:
        super().__init__(prior, log_likelihood, batched, chunk_size, pool)
        if pointwise is not None and not callable(pointwise):
            raise TypeError(f"pointwise must be a function of the points, not {pointwise!r}.")
        self._pointwise = pointwise
        self._observed = {} if observed is None else _by_name(observed)

    def pointwise_log_likelihood(self, points: Points) -> dict[str, Tensor]:
        if self._pointwise is None:
            return {}
        points = self.entries.complete(points)
        values = self._pointwise(points) if self.batched else over_points(self._pointwise, points)
        return _by_name(values, next(iter(self._observed)) if len(self._observed) == 1 else "y")

    def observed_data(self) -> dict[str, Tensor]:
        return self._observed


class Density(_FunctionTarget):
    """Any unnormalised density. Its Z is the integral of `exp(log_prob)`.

    Args:
        log_prob: Maps a batch of points `[n, *shape]`, or a dict of them, to `[n]` log densities.
        reference: A normalised distribution, in any form that the prior of a `Posterior` takes.
            Annealing starts from it, so it should be wider than the target. It gives the points
            their shape and support, and the integral is over that support. It is no factor of the
            density.
        batched: False if `log_prob` takes one point and returns one number.
        chunk_size, pool: As in `Posterior`.
    """

    role = "log_prob"
    includes_prior = False

    def __init__(
        self,
        log_prob: Callable[[Points], Any],
        reference: Any,
        batched: bool = True,
        *,
        chunk_size: int | None = None,
        pool: Executor | None = None,
    ) -> None:
        super().__init__(reference, log_prob, batched, chunk_size, pool)

    def terms(self, z: Tensor, *rows: Tensor) -> Terms:
        log_reference, log_jacobian, log_prob = self.ends(z)
        inside = log_reference > -math.inf
        ratio = log_prob - torch.where(inside, log_reference - log_jacobian, 0)
        return Terms(log_reference, ratio, log_jacobian)

    def ends(self, z: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        located = self.space.locate(z)
        log_prob = torch.where(located.log_prior > -math.inf, self.value(located), -math.inf)
        return located.log_prior, located.log_jacobian, log_prob


def _by_name(values: Any, default: str = "y") -> dict[str, Tensor]:
    """Tensors, arrays, lists or columns of a data frame, as a dict of tensors."""
    named = values if isinstance(values, Mapping) else {default: values}
    try:
        return {
            name: x.detach() if isinstance(x, Tensor) else torch.tensor(np.asarray(x), device="cpu")
            for name, x in named.items()
        }
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"observed, and what pointwise returns, must be numbers or a dict of them: {error}"
        ) from error
