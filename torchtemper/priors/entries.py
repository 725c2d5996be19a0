"""Sort the entries of the user's prior into distributions, fixed values and derived quantities.

A `Space` gets the distributions alone. An entry that is a function of a fixed or derived one is
rewritten as a function of the sampled entries behind it.
"""

import contextlib
import functools
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from torchtemper.priors.conditional import parents_of
from torchtemper.priors.distributions import standardized
from torchtemper.priors.factors import Values
from torchtemper.priors.improper import refuse_improper
from torchtemper.priors.scipy_frozen import is_scipy
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.precision import to_device, to_like
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.trees import Points, leaves, tensors_in

_VALUES = (numbers.Real, Tensor, np.ndarray, np.bool_, list, tuple)


class Dependent:
    """A function of one point's values of the entries called `parents`, by any names."""

    def __init__(self, parents: list[str], fn: Callable[[Values], Any]) -> None:
        self.parents, self.fn = parents, fn

    def __call__(self, /, **values: Tensor) -> Any:
        return self.fn(values)


class Entries:
    """The user's prior, sorted.

    Attributes:
        sampled: The prior of the parameters, in a form that `Space` takes.
        fixed: The entries that have one value.
        derived: Those that are functions of others, each with the names of its arguments.
        used: The entries of which later ones are functions.
    """

    def __init__(self, prior: Any, like: Tensor | None = None) -> None:
        self.fixed: Values = {}
        self.derived: dict[str, tuple[Callable[..., Any], list[str]]] = {}
        self.used: set[str] = set()
        self._like = _widest(prior) if like is None else like
        if not isinstance(prior, Mapping):
            self.sampled: Any = standardized(prior, self._like.dtype)
            refuse_improper("", self.sampled)
            return
        self.sampled, self._order, example = {}, list(prior), Values()
        self._names: list[str] = []  # of the sampled tensors, of which one entry may draw several
        self._draws = any(map(_is_function, prior.values()))
        with seeded(0, 0, self._like.device), host_fallback(self._like.device):
            for name, source in prior.items():
                self._add(name, standardized(source, self._like.dtype), example)
        if prior and not self.sampled:
            raise ValueError(
                f"The prior fixes all of {list(prior)}, so there is nothing to sample. At least "
                "one entry must be a distribution, such as Normal(0.0, 1.0)."
            )

    def complete(self, points: Points) -> Points:
        """A batch of the sampled entries, with the fixed and derived ones added."""
        if not (self.fixed or self.derived):
            return points
        n = len(leaves(points)[0])
        values = {**points, **{k: x.expand(n, *x.shape) for k, x in self.fixed.items()}}
        if self.derived:
            with without_validation():
                values |= torch.vmap(lambda point: self._look_up([*self.derived], point))(points)
        return {name: values[name] for name in self._order if name in values} | values

    def settle(self, like: Tensor) -> None:
        """Put the fixed values in the dtype and on the device that the space has chosen."""
        self._like = like
        self.fixed = {name: self._tensor(name, value) for name, value in self.fixed.items()}

    def refuse_unsampled(self, weights: Collection[str]) -> None:
        """For a module, only the arguments of later entries may be fixed or derived."""
        for name in [*self.fixed, *self.derived]:
            if name in weights or name not in self.used:
                raise ValueError(
                    f"The prior of {name!r} must be a distribution. To fix a module's parameter, "
                    "call requires_grad_(False) on it; to fix the noise, give it to the likelihood."
                )

    def _add(self, name: str, source: Any, example: Values) -> None:
        if isinstance(source, _VALUES):
            self.fixed[name] = self._tensor(name, source)
        elif _is_function(source):
            self._add_function(name, source, example)
        else:
            refuse_improper(name, source)
            self._add_sampled(name, source, source, example)

    def _add_function(self, name: str, fn: Callable[..., Any], example: Values) -> None:
        earlier = [*self._names, *self.fixed, *self.derived]
        parents = parents_of(name, fn, earlier)
        roots = self._roots(parents)
        self.used.update(parents)
        call = functools.partial(self._call, fn, parents)
        if not roots:
            return self._add(name, call({}), example)
        made = None
        # If this one point fails, `Space` tries the entry as a distribution and reports on it.
        with contextlib.suppress(Exception), without_validation():
            made = call(example)
        if isinstance(made, Tensor):
            self.derived[name] = fn, parents
            self._check_batching(name, roots, example)
        else:
            # An infinite scale may be no more than an overflow at this one point.
            if isinstance(made, Distribution) and not hasattr(made, "scale"):
                refuse_improper(name, made)
            self._add_sampled(name, Dependent(roots, call), made, example)

    def _add_sampled(self, name: str, entry: Any, distribution: Any, example: Values) -> None:
        self.sampled[name], drawn = entry, Values()
        with contextlib.suppress(Exception):  # `Space` says what is wrong with it
            if self._draws:
                x = distribution.sample(Size((1,)))
                drawn = x if isinstance(x, dict) else {name: x}
                example |= {key: self._tensor(key, x[0]) for key, x in drawn.items()}
        self._names += drawn or [name]

    def _call(self, fn: Callable[..., Any], parents: list[str], point: Values) -> Any:
        return standardized(fn(**self._look_up(parents, point)), self._like.dtype)

    def _look_up(self, names: list[str], point: Values) -> Values:
        """The values of these entries at one point of the sampled ones."""
        known = {**self.fixed, **point}

        def value(name: str) -> Tensor:
            if name not in known:
                fn, parents = self.derived[name]
                known[name] = fn(**{parent: value(parent) for parent in parents})
            return known[name]

        return {name: value(name) for name in names}

    def _roots(self, names: list[str]) -> list[str]:
        """The sampled entries that these rest on, in the prior's order."""
        found, waiting = set(names), list(names)
        while waiting:
            new = set(self.derived.get(waiting.pop(), (None, []))[1]) - found
            found, waiting = found | new, [*waiting, *new]
        return [name for name in self._names if name in found]

    def _check_batching(self, name: str, roots: list[str], example: Values) -> None:
        try:
            with without_validation():
                batch = {root: example[root][None] for root in roots}
                torch.vmap(lambda point: self._look_up([name], point))(batch)
        except RuntimeError as error:
            raise ValueError(
                f"The entry {name!r} returns a tensor, so it is a derived quantity and must run "
                "under torch.vmap: use torch.where in place of `if`, and no .item(), NumPy or "
                f"random draws. For a parameter, return its distribution. It raised: {error}"
            ) from error

    def _tensor(self, name: str, value: Any) -> Tensor:
        """Python's numbers count as floating. Arrays of whole numbers stay so, to be indices."""
        if isinstance(value, list | tuple):
            raise TypeError(
                f"The prior of {name!r} is {value!r}. For a range, write Uniform(low, high); for a "
                "fixed vector, a tensor."
            )
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            value = np.float64(value)
        tensor = (
            value.detach().clone()
            if isinstance(value, Tensor)
            else torch.tensor(value, device="cpu")
        )
        if tensor.is_floating_point():
            return to_like(tensor, self._like)
        return to_device(tensor, self._like.device)


def _is_function(source: Any) -> bool:
    is_prior = hasattr(source, "log_prob") or is_scipy(source)
    return callable(source) and not is_prior and not isinstance(source, type)


def _widest(prior: Any) -> Tensor:
    """An empty tensor in the widest dtype of the prior's distributions, on their device."""
    sources = prior.values() if isinstance(prior, Mapping) else [prior]
    listed = [part for one in sources for part in (one if isinstance(one, list | tuple) else [one])]
    distributions = [source for source in listed if isinstance(source, Distribution)]
    held = [t for t in tensors_in(distributions) if t.is_floating_point()]
    devices = [t.device for t in held if not t.is_cpu] or [torch.device("cpu")]
    dtypes = {t.dtype for t in held} or {torch.get_default_dtype()}
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    return torch.empty(0, dtype=dtype, device=devices[0])
