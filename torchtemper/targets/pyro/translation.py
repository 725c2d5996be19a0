"""Turn a Pyro model into the entries of a prior and a likelihood."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor

from torchtemper.priors.entries import Dependent
from torchtemper.priors.factors import Values
from torchtemper.priors.gaussian import compact
from torchtemper.serialization.descriptions import describe
from torchtemper.targets.functions import Posterior
from torchtemper.targets.one_point import over_points
from torchtemper.targets.pyro.replay import Program, Statement, Untranslatable, device_of
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.checks import TemperWarning
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode, without_validation
from torchtemper.utils.trees import Points, tensors_in


def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Posterior:
    """Turn a Pyro model into a target. It needs the `pyro` extra.

    Each latent site becomes an entry of the prior, a function of the sites that it depends on.
    Observed sites and `pyro.factor` make the likelihood, and `pyro.deterministic` sites appear in
    the samples. Subsampling, `pyro.param` and improper priors are refused, as is a branch on a
    latent value before the last latent site.

    Args:
        model: A function or `PyroModule`, written as for Pyro's NUTS.
        *args: Its positional arguments.
        **kwargs: Its keyword arguments. These or `args` hold the observations.

    Returns:
        The `Posterior` of `model(*args, **kwargs)`, whose samples are a dict keyed by site name.
    """
    if not callable(model):
        raise TypeError(f"model must be a Pyro model, which is a function, not {model!r}.")
    return PyroPosterior(Program(model, args, kwargs))


class PyroPosterior(Posterior):
    """A `Posterior` whose prior and likelihood replay one program."""

    role = "The Pyro model"

    def __init__(self, program: Program) -> None:
        with _trying(program.device):
            statements = _first_run(program)
        # Data that the model holds in a closure show only once it has run.
        if (device := device_of(one.value for one in statements.values())) != program.device:
            program.device = device
            with _trying(device):
                statements = _first_run(program)
        self._program = program
        prior = self._translated(statements)
        likelihood = functools.partial(_log_likelihood, program)
        super().__init__(prior, likelihood, batched=False, observed=self._observed)
        with plain_mode(self.device), seeded(0, 0, self.device):
            self._each.decide(self.space.points(self.space.examples[:1]))
        if not self._each.vectorised:
            warnings.warn(
                "The Pyro model will run one point at a time, which can be a thousand times "
                "slower, since torch.vmap cannot run it. On latent values, use torch.where in "
                f"place of `if`, and no .item() or NumPy. It raised: {self._each.obstacle}",
                TemperWarning,
                stacklevel=3,
            )

    def samples_at(self, z: Tensor) -> Points:
        points = self.space.points(z)
        if len(self._kept) == len(points):
            return points
        derived, batches = functools.partial(_derived, self._program), z.split(self.points_at_once)
        parts = [over_points(derived, self.space.points(batch)) for batch in batches]
        points |= {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return {name: points[name] for name in self._kept}

    @property
    def unsampled(self) -> list[str]:
        return [name for name in self._kept if name not in self._program.example]

    def live_prior(self) -> Any:
        names = list(self._program.example)
        return {
            name: Dependent(names[:i], functools.partial(_dist, self._program, name))
            for i, name in enumerate(names)
        }

    def pointwise_log_likelihood(self, points: Points) -> dict[str, Tensor]:
        latent = {name: points[name] for name in self._program.example}
        return over_points(functools.partial(_pointwise, self._program), latent)

    def _translated(self, statements: dict[str, Statement]) -> dict[str, Any]:
        """The entries of the prior. It also notes what the model observes and derives."""
        program, sites = self._program, statements.items()
        self._observed = {name: one.value for name, one in sites if one.kind == "observed"}
        self._kept = [name for name, one in sites if one.kind in ("latent", "derived")]
        self.unobserved = [name for name, one in sites if one.kind == "factor"]
        with _trying(program.device):
            return {name: _entry(program, name, statements[name]) for name in program.example}

    def _current_prior(self) -> Any:
        with _trying(self._program.device):
            return self._translated(_first_run(self._program))

    def _reading(self) -> Any:
        """The prior may rest on the data, or on anything else that the model reads."""
        with _trying(self._program.device), without_validation():
            statements = self._program.run({}).items()
            held = [(name, tensors_in(one.dist), one.value) for name, one in statements]
        return describe([(name, [*map(compact, tensors), x]) for name, tensors, x in held])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if fn(self.space.like).dtype in (torch.float32, torch.float64):
            self.reread_prior()
            self._program.move(fn)  # first, since the new space runs it
        return super()._apply(fn, recurse)


@contextmanager
def _trying(device: torch.device) -> Iterator[None]:
    with plain_mode(device), seeded(0, 0, device), host_fallback(device), checked_ranges(device):
        yield


def _first_run(program: Program) -> dict[str, Statement]:
    with without_validation():  # a draw from a vague prior may well be invalid further on
        statements = program.discover()
    kinds = {one.kind for one in statements.values()}
    if "latent" not in kinds:
        raise Untranslatable("The model has no pyro.sample without obs, so nothing to sample.")
    if not kinds & {"observed", "factor"}:
        raise Untranslatable(
            f"The model observes nothing: all of {list(program.example)} are latent. Pass its "
            "data, as in from_pyro(model, x, y)."
        )
    for name, one in statements.items():
        if one.kind == "observed":
            _check_observed(name, one)
    return statements


def _check_observed(name: str, statement: Statement) -> None:
    """Refuse missing values, and a broadcast that no plate declares."""
    dist, value = statement.dist, statement.value
    if statement.mask is None and value.isnan().any() and not _scores_missing(statement):
        raise Untranslatable(
            f"The obs of {name!r} has NaN values. Drop those rows, or put the site under "
            "poutine.mask."
        )
    own = value.shape[: value.ndim - len(dist.event_shape)]
    whole = torch.broadcast_shapes(dist.batch_shape, own)
    padded = (1,) * (len(whole) - len(own)) + own
    repeated = {axis for axis in range(-len(whole), 0) if padded[axis] != whole[axis]}
    if own.numel() > 1 and (repeated - statement.plates or any(a >= -len(own) for a in repeated)):
        raise Untranslatable(
            f"At {name!r}, a distribution of batch shape {list(dist.batch_shape)} meets an obs of "
            f"shape {list(value.shape)}, so each observation would be counted many times. Make "
            "the shapes agree, as with .squeeze(-1)."
        )


def _scores_missing(statement: Statement) -> bool:
    """Whether the distribution itself leaves out NaN values, as `NanMaskedNormal` does."""
    try:
        return not statement.log_density().isnan().any()
    except (ValueError, RuntimeError, IndexError):
        return False


def _entry(program: Program, name: str, statement: Statement) -> Any:
    """The site's distribution, or a function of the sites on which that depends."""
    names = list(program.example)
    parents = _parents(program, name, names[: names.index(name)])
    return (
        Dependent(parents, functools.partial(_dist, program, name)) if parents else statement.dist
    )


def _parents(program: Program, name: str, earlier: list[str]) -> list[str]:
    """Those of the `earlier` sites that `vmap` carries into the distribution, by bisection."""

    def parameters(values: Values) -> list[Tensor]:
        return tensors_in(_dist(program, name, values))

    if not earlier:
        return []
    batch = {site: torch.stack([program.example[site]] * 2) for site in earlier}
    try:
        with without_validation():
            reached = any(tensor.stride(0) for tensor in torch.vmap(parameters)(batch))
    except RuntimeError as error:
        raise Untranslatable(
            f"Up to the site {name!r}, the model must run under torch.vmap. On latent values, use "
            "torch.where in place of `if`, torch.stack in place of writing into a tensor, and no "
            f".item() or NumPy; draw only by pyro.sample. It raised: {error}"
        ) from error
    if not reached or len(earlier) == 1:
        return earlier * reached
    half = len(earlier) // 2
    return _parents(program, name, earlier[:half]) + _parents(program, name, earlier[half:])


def _dist(program: Program, name: str, values: Values) -> Any:
    return program.run(values, until=name)[name].dist


def _log_likelihood(program: Program, point: Values) -> Any:
    """A `Delta` counts too, since its `log_density` is one way to add a Jacobian."""
    statements = [one for one in program.run(point).values() if one.kind != "latent"]
    terms = (one.log_density().sum() for one in statements if one.mask is not False)
    return sum(terms, next(iter(point.values())).new_zeros(()))


def _pointwise(program: Program, point: Values) -> Values:
    statements = program.run(point).items()
    return {name: one.log_density() for name, one in statements if one.kind == "observed"}


def _derived(program: Program, point: Values) -> Values:
    return {name: one.value for name, one in program.run(point).items() if one.kind == "derived"}
