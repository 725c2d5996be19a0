"""Recognise a flat prior in the forms that other libraries accept, and say what to write."""

import inspect
from typing import Any

from torch import distributions as D

from torchtemper.priors.concatenated import Concatenated
from torchtemper.priors.gaussian import compact
from torchtemper.priors.truncated import Truncated

_NAMES = ("flat", "halfflat", "improper", "improperuniform")


def refuse_improper(name: str, source: Any) -> None:
    """Raise if `source` stands for a prior that has no finite integral."""
    subject = f"The prior of {name!r}" if name else "The prior"
    if _is_improper(source):
        raise ValueError(
            f"{subject} is flat or cannot be drawn from. Z is the likelihood averaged over the "
            "prior, so log Z falls with the log of the prior's width, and without a proper prior "
            "it is arbitrary; annealing also starts from the prior's draws. Write one that spans "
            "the values you find plausible, such as Normal(0.0, 100.0), or HalfNormal(100.0) for "
            "a scale. If you want only the samples, Density(log_likelihood, reference) has a flat "
            "prior over the reference's support."
        )
    if isinstance(source, Truncated) and any(
        bound is not None and bound.isinf().any() for bound in (source.low, source.high)
    ):
        raise ValueError(
            f"{subject} has an infinite bound. Leave that bound out, and give elements that are "
            "cut on different sides entries of their own."
        )


def _is_improper(source: Any) -> bool:
    if isinstance(source, D.Independent):
        return _is_improper(source.base_dist)
    if isinstance(source, Concatenated):
        return any(map(_is_improper, source.parts))
    if isinstance(source, D.Uniform):
        return bool((compact(source.high) - compact(source.low)).isinf().any())
    if isinstance(source, D.Normal | D.HalfNormal | D.Cauchy | D.HalfCauchy | D.StudentT):
        return bool(compact(source.scale).isinf().any())
    if isinstance(source, D.Distribution):
        own = type(source)
        undrawn = own.sample is D.Distribution.sample and own.rsample is D.Distribution.rsample
        return undrawn or own.__name__.lower() in _NAMES
    if isinstance(source, str):
        return source.lower() in _NAMES
    undrawn = hasattr(source, "log_prob") and not hasattr(source, "sample")
    bare = source is None or isinstance(source, D.constraints.Constraint)
    return undrawn or bare or inspect.isfunction(source)
