"""Families of densities, each able to pick the member that best matches weighted points."""

import math
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torchtemper.families import components, em
from torchtemper.families.em import Cloud
from torchtemper.families.mixture import Mixture, checked_df, sound_mixture
from torchtemper.stats.scales import Scale
from torchtemper.stats.spread import standardize, weighted_quantile
from torchtemper.utils import checks
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.scopes import plain_mode

Covariance = Literal["auto", "full", "diagonal", "fixed"]

_MOST_DENSE = 128
_STEPS = 12


class Family:
    """What the families share: a form of covariance, tails, and a limit on the components."""

    _patience = 2  # rounds of splitting that may not pay, as among modes that lie in a grid

    def __init__(self, covariance: Covariance, df: float | None, max_components: int) -> None:
        options = ["auto", "full", "diagonal"] + ["fixed"] * (max_components == 1)
        self.covariance = checks.one_of("covariance", covariance, options)
        self.df = None if df is None else checked_df(df)
        self.max_components = checks.whole("max_components", max_components)

    def fit(
        self, points: Tensor, log_weights: Tensor | None = None, *, start: Mixture | None = None
    ) -> Mixture:
        """Fit a density of this family to weighted points. No randomness is used.

        Points that are not finite, or whose log weight is not, are left out. Few, repeated or
        collinear points still give a proper density.

        Args:
            points: A floating tensor `[n, d]`.
            log_weights: Their `[n]` log weights, up to a constant. By default they are equal.
            start: An earlier fit to start from, which supplies what the points cannot tell. By
                default their unweighted spread does. Above 128 coordinates, `covariance="auto"`
                keeps the axes of a low-rank `start` and refits its widths.

        Returns:
            A `Mixture`, with the dtype and device of the points.
        """
        cloud = _cloud(points, log_weights, start)
        with plain_mode(points.device):
            rescale = self.covariance != "fixed"
            first = self._shaped(_outline(points, rescale) if start is None else _widened(start))
            if cloud is None:
                return _like(first, points)
            fitted = em.improve(first, cloud, _STEPS, rescale)
            if max(self.max_components, len(first)) > 1:
                most, afresh = self.max_components, start is None
                fitted = components.choose(fitted, cloud, most, afresh, self._patience)
            return _like(fitted[0] if self.df else _with_safe_tails(*fitted, cloud), points)

    def _shaped(self, mixture: Mixture) -> Mixture:
        """The nearest mixture with this family's tails and form of scale."""
        form, auto = mixture._form, self.covariance == "auto"
        if self.covariance == "full" or (auto and 1 < mixture.dim <= _MOST_DENSE):
            form = form.as_dense()
        elif self.covariance == "diagonal" or (auto and mixture.dense):
            form = Scale(form.widths())
        df = self.df or min(2 * mixture.df, _lightest_df(mixture.dim))
        return sound_mixture(mixture.loc, form, mixture.log_weights, df)


class NormalFamily(Family):
    """Normal densities, fitted by their weighted mean and covariance.

    Args:
        covariance: `"full"`, `"diagonal"`, or `"fixed"` to fit the mean only and keep the scale of
            the earlier fit (the identity, without one). `"auto"` is full up to 128 coordinates, and
            diagonal beyond. Full matrices are shrunk by the share of their correlations that is
            sampling noise.

    Example:
        >>> NormalFamily().fit(torch.tensor([[0.0], [4.0]]), torch.tensor([1.0, 3.0]).log()).loc
        tensor([[3.]])
    """

    def __init__(self, *, covariance: Covariance = "auto") -> None:
        super().__init__(covariance, math.inf, 1)


class StudentFamily(Family):
    """Student-t densities, fitted by weighted maximum likelihood.

    Args:
        covariance: As in `NormalFamily`.
        df: The degrees of freedom. By default half of what fits best, from 1 to 5 + d/2 in d
            dimensions, so that the fit's tails are heavier than those of the points.
    """

    def __init__(self, *, covariance: Covariance = "auto", df: float | None = None) -> None:
        super().__init__(covariance, df, 1)


class MixtureFamily(Family):
    """Student-t mixtures, fitted by EM with as many components as the points support.

    Args:
        covariance: `"full"`, `"diagonal"` or `"auto"`, as in `NormalFamily`.
        df: As in `StudentFamily`; `math.inf` gives normal components.
        max_components: The most components to fit.
    """

    def __init__(
        self, *, covariance: Covariance = "auto", df: float | None = None, max_components: int = 16
    ) -> None:
        super().__init__(covariance, df, max_components)


class OneModeFamily(MixtureFamily):
    """For points around a single mode, where further splits seldom pay if the first did not."""

    _patience = 0


def refit(
    mixture: Mixture,
    points: Tensor,
    log_weights: Tensor | None = None,
    steps: int = _STEPS,
    rescale: bool = True,
) -> Mixture:
    """`mixture` after weighted EM, with its components, tails and form of scale all kept."""
    cloud = _cloud(points, log_weights, mixture)
    if cloud is None:
        return mixture
    return _like(em.improve(_widened(mixture), cloud, steps, rescale)[0], points)


def _cloud(points: Tensor, log_weights: Tensor | None, start: Mixture | None) -> Cloud | None:
    """The points that count, or None if none does."""
    checks.instance("points", points, Tensor, "torch.randn(100, 3)")
    if points.ndim != 2 or not points.numel() or not points.is_floating_point():
        raise ValueError(
            f"points must be floating, of shape [n, d], not {points.dtype} {list(points.shape)}."
        )
    if start is not None:
        checks.instance("start", start, Mixture, "an earlier fit")
        if start.dim != points.shape[1]:
            raise ValueError(f"The points have {points.shape[1]} columns, but start is {start}.")
    values = to_float64(points.detach())
    logs = (
        values.new_zeros(len(values)) if log_weights is None else to_float64(log_weights.detach())
    )
    if logs.shape != values.shape[:1]:
        raise ValueError(f"log_weights has shape {list(logs.shape)}, not [{len(values)}].")
    kept = (logs + values.sum(1)).isfinite()
    if not kept.all():
        values, logs = values[kept], logs[kept]
    return Cloud(values, logs.softmax(0), points.dtype) if len(values) else None


def _outline(points: Tensor, rescale: bool) -> Mixture:
    """A normal with the points' median and robust spread, and scale 1 where they have none."""
    values = to_float64(points.detach()).nan_to_num(0.0, 0.0, 0.0)
    weights = values.new_full((len(values),), 1 / len(values))
    spread = standardize(values, weights)[1][None]
    median = weighted_quantile(values, weights, values.new_full((1,), 0.5))
    usable = (spread > torch.finfo(points.dtype).tiny ** 0.5) & rescale
    form = Scale(torch.where(usable, spread, 1.0))
    return sound_mixture(median, form, values.new_zeros(1), math.inf)


def _lightest_df(dim: int) -> float:
    return 10.0 + dim


def _with_safe_tails(mixture: Mixture, seen: em.Assignment, cloud: Cloud) -> Mixture:
    """The mixture with half the degrees of freedom that fit best."""
    squares, top = seen.whitened.square().sum(1), _lightest_df(mixture.dim)
    options = [top / 2**k for k in range(int(math.log2(top)) + 1)]
    fits = [mixture._log_joint(squares, df).logsumexp(0) @ cloud.weights for df in options]
    df = max(1.0, options[int(torch.stack(fits).argmax())] / 2)
    return sound_mixture(mixture.loc, mixture._form, mixture.log_weights, df)


def _widened(mixture: Mixture) -> Mixture:
    loc, log_weights = to_float64(mixture.loc), to_float64(mixture.log_weights)
    return sound_mixture(loc, mixture._form.map(to_float64), log_weights, mixture.df)


def _like(mixture: Mixture, points: Tensor) -> Mixture:
    loc = to_like(mixture.loc, points)
    return mixture if loc is mixture.loc else replace(mixture, loc=loc)
