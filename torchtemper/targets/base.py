"""What every target offers to paths and samplers."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Size, Tensor, nn
from torch.distributions import Distribution

from torchtemper.priors.consistency import check_draws
from torchtemper.priors.entries import Entries
from torchtemper.priors.factors import Fixed
from torchtemper.priors.gaussian import compact
from torchtemper.priors.space import Located, Space
from torchtemper.serialization.descriptions import describe, difference
from torchtemper.stats.circular import wrapped
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.failures import Failures, guarded
from torchtemper.utils import checks
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.budgets import chunk_elements, items_at_once
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.trees import Points, map_leaves, map_tensors, tensors_in
from torchtemper.utils.work import count_elements

Rows = tuple[Tensor, ...]

_DERIVED_AT_ONCE = 1024  # draws, to bound what a derived quantity computes on the way
_READ_AT, _EDITED = 8, 1e-6  # draws at which an edit of the prior shows; its least relative size
_FEW = 3  # points, so that even parts of a batch never hold a lone one


class Terms(NamedTuple):
    """`[n]` log terms at flat coordinates. The target's log density is the sum of the first two."""

    log_prior: Tensor
    log_likelihood: Tensor
    log_jacobian: Tensor


class Target(nn.Module, ABC):
    """The base of all targets: a density to sample, with a prior or reference to start from.

    Build one with `Posterior`, `Density`, `ModulePosterior` or `from_pyro`. A target is an
    `nn.Module`, so `target.to(device)` and `target.double()` work. They move the prior, but not
    tensors that a function holds in a closure.

    Your functions see each parameter in its own shape and support. Kernels work on *flat
    coordinates*: all the parameters in one vector, in the order of the prior's entries, with each
    continuous one mapped to the whole real line. A positive parameter, say, becomes its log.
    """

    role = "log_likelihood"
    """What error messages call the user's function."""

    includes_prior = True
    """The prior is a factor of the target, and not just a place to start from."""

    floor: float | None = None
    """Values of the function below this stand in for -inf. The checks before a run set it."""

    surveyed: Tensor | None = None
    """The function's values at the first of `space.examples`, when those checks last saw them."""

    unobserved: Sequence[str] = ()
    """The names of any terms of the likelihood that `pointwise_log_likelihood` leaves out."""

    def __init__(
        self,
        prior: Any,
        chunk_size: int | None,
        shapes: Mapping[str, Size] | None = None,
        like: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.chunk_size = None if chunk_size is None else checks.whole("chunk_size", chunk_size)
        self._shapes, self.failures = shapes, Failures()
        self._build_space(prior, like)

    @property
    def dim(self) -> int:
        """The number of flat coordinates."""
        return self.space.dim

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the flat coordinates, which is float32 or float64."""
        return self.space.like.dtype

    @property
    def device(self) -> torch.device:
        """The device on which the target is evaluated and its results lie."""
        return self.space.like.device

    def terms(self, z: Tensor, *rows: Tensor) -> Terms:
        """The terms at `[n, dim]` coordinates, with the likelihood of one of `row_chunks`."""
        located = self.space.locate(z)
        log_likelihood = self.value(located, *rows)
        log_likelihood = log_likelihood.masked_fill(located.log_prior == -math.inf, -math.inf)
        return Terms(located.log_prior, log_likelihood, located.log_jacobian)

    def ends(self, z: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log reference, then two terms that add up to the log target, the user's own last.

        Unlike `terms`, this never divides a density by its reference, which would lose all
        precision far out in the reference's tail.
        """
        log_prior, log_likelihood, _ = self.terms(z, *rows)
        return log_prior, log_prior, log_likelihood

    def value(self, located: Located, *rows: Tensor) -> Tensor:
        """The user's function at the points, with -inf below the `floor`."""
        values = self.raw_value(located, *rows)
        return values if self.floor is None else torch.where(values < self.floor, -math.inf, values)

    def raw_value(self, located: Located, *rows: Tensor) -> Tensor:
        """The user's function, with zero density where validation or a factorisation fails."""
        return guarded(
            lambda parts: self._log_likelihood(Located(**parts), *rows),
            {**located._asdict(), "points": self.entries.complete(located.points)},
            self.failures,
            lambda count, value: self.space.like.new_full((count,), value),
        )

    def samples_at(self, z: Tensor) -> Points:
        """The user's points at `z`, with the prior's fixed and derived entries."""
        z = wrapped(z, self.space.angles)
        if not (self.entries.fixed or self.entries.derived):
            return self.space.points(z)
        parts = [
            self.entries.complete(self.space.points(part)) for part in z.split(_DERIVED_AT_ONCE)
        ]
        return map_leaves(lambda *each: torch.cat(each), *parts)

    @property
    def unsampled(self) -> list[str]:
        """The names in a result's draws that are no parameters."""
        return [*self.entries.fixed, *self.entries.derived]

    def live_prior(self) -> Any:
        """The prior as the user gave it, whose tensors may require gradients."""
        return self._prior[0]

    def reread_prior(self) -> None:
        """If the prior has been edited since it was read, read it again. Each run starts so."""
        if self.space.written is self.space and difference(self._read, self._reading(), _EDITED):
            self._build_space(self._current_prior(), self.space.like, edited=True)
            self.surveyed = None

    def try_validation(self, points: Points) -> None:
        """Where plain calls skip validation, find whether it would reject any of `points`."""

    def row_chunks(self) -> Sequence[Rows]:
        """Parts of the data whose log likelihoods add up to the whole."""
        return [()]

    def work_per_point(self) -> int | None:
        """Tensor elements computed for one point and row chunk, or None to have them counted."""
        return None

    @property
    def compilable(self) -> bool:
        """A compiled graph could compute what a plain call does."""
        return not self.failures.hidden

    def fit_faults(self, posterior: WeightedSamples) -> list[str]:
        """Warnings that the posterior's draws reveal about the model and its data."""
        return []

    def data_notes(self) -> list[str]:
        """Sentences for a result's notes, on how the data were read."""
        return []

    def data_digest(self) -> str | None:
        """A hash that changes with any row of the data, or None if the target cannot see them."""
        return None

    def pointwise_log_likelihood(self, points: Points) -> dict[str, Tensor]:
        """`[n, *shape]` log likelihoods of the observations, for each observed variable."""
        return {}

    def observed_data(self) -> dict[str, Tensor]:
        """The observed variables, in the data's own units."""
        return {}

    @property
    def points_at_once(self) -> int:
        """The most points in one call outside a run, as when the model is checked."""
        return self.chunk_size or self._affordable

    def in_parts(self, fn: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        """`fn(z)`, by calls on no more than `points_at_once` rows."""
        parts = z.tensor_split(math.ceil(len(z) / self.points_at_once))
        return torch.cat([fn(part) for part in parts])

    @functools.cached_property
    def _affordable(self) -> int:
        try:
            if work := self.work_per_point():
                return items_at_once(work, self.device)
            with checked_ranges(self.device):
                work = count_elements(lambda: self.terms(self.space.examples[:_FEW]))
        except Exception:  # the checks will meet it again, and say what is wrong
            return len(self.space.examples)
        return max(_FEW, _FEW * chunk_elements(self.device) // work)

    @abstractmethod
    def _log_likelihood(self, located: Located, *rows: Tensor) -> Tensor: ...

    def _current_prior(self) -> Any:
        return self._prior[0]

    def _reading(self) -> Any:
        """Numbers that change with the prior: its tensors, and its density if some are hidden."""
        prior, space = self._prior[0], self.space
        sources = list(prior.values()) if isinstance(prior, Mapping) else [prior]
        held = tensors_in(
            [x for x in sources if isinstance(x, Distribution | Tensor | list | tuple)]
        )
        seen = [*map(compact, held), *(x for x in sources if isinstance(x, np.ndarray))]
        if not (space.is_large or all(isinstance(factor, Fixed) for factor in space.factors)):
            with plain_mode(self.device), seeded(0, 0, self.device):
                seen.append(space.locate(space.examples[:_READ_AT]).log_prior)
        return describe(seen)

    def _build_space(self, prior: Any, like: Tensor | None, edited: bool = False) -> None:
        """An `edited` distribution may have cached its old parameters, so all are then tested."""
        device = torch.device("cpu") if like is None else like.device
        with plain_mode(device):
            entries = Entries(prior, like)
            if self._shapes is not None:
                entries.refuse_unsampled(self._shapes)
            space = Space(entries.sampled, self._shapes, like)
            entries.settle(space.like)
            with seeded(0, 0, space.like.device), host_fallback(space.like.device):
                self.prior_warnings = check_draws(space, everything=edited)
        self.entries, self.space, self._prior = (
            entries,
            space,
            [prior],
        )  # a list registers no module
        self._read = self._reading()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        like = fn(self.space.like)
        if like.dtype not in (torch.float32, torch.float64):
            raise ValueError(
                f"A target is float32 or float64; {like.dtype} is too coarse to sample."
            )
        if (like.dtype, like.device) != (self.dtype, self.device):
            self._build_space(map_tensors(fn, self._prior)[0], like)
            self.surveyed = None
            self._move(fn)
        return super()._apply(fn, recurse)

    def _move(self, fn: Callable[[Tensor], Tensor]) -> None:
        """Apply `.to()` to whatever the subclass holds outside modules and buffers."""
