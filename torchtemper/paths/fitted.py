"""The path that starts from a density fitted to the target, in place of the prior."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Size, Tensor

from torchtemper.evaluation.executor import uncompiled
from torchtemper.paths.base import Path
from torchtemper.paths.legs import OneLegPath
from torchtemper.priors.space import Space
from torchtemper.targets.inspection import GradientSupport, gradient_support_of
from torchtemper.utils import checks
from torchtemper.utils.trees import map_tensors, sum_each

PRIOR_SHARE = 0.03
"""Of a defensive mixture (Hesterberg 1995): it bounds the weights at a cost of 3%."""

_NEGLIGIBLE = 40.0  # nats


class FittedPath(OneLegPath):
    """A path that starts from a density fitted to the posterior, in place of the prior.

    It is p_β = q^(1 - β) × (prior × likelihood)^β, with q = (1 - s) × `fit` + s × prior. Z is still
    the target's own. A run can miss any mass that q misses. To have the density fitted for you, use
    `fit_path`.

    Args:
        fit: A normalised density on the target's `[n, dim]` flat coordinates, with the methods
            `sample(shape)` and `log_prob(z)`: a `Mixture`, say, such as `Chaining.fit`. It follows
            the target's dtype and device.
        prior_share: The share s of the prior in q, from 0 to below 1. Above 0 it bounds the
            importance weights, since target / q is then at most likelihood / s.

    Example:
        >>> from torchtemper import AIS, Mixture, Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -0.5 * x**2)
        >>> fit = Mixture(torch.zeros(1, 1), torch.full((1, 1), 0.5**0.5), torch.zeros(1))
        >>> round(float(AIS(target, path=FittedPath(fit), schedule=[1])(64).log_z), 4)
        -0.3466
    """

    _compiled_target: Callable[[Tensor], Tensor] | None = None

    def __init__(self, fit: Any, *, prior_share: float = 0.0) -> None:
        if not (hasattr(fit, "sample") and hasattr(fit, "log_prob")):
            raise TypeError(f"fit must have sample and log_prob, as a Mixture has. It is {fit!r}.")
        self.fit = fit
        self.prior_share = 0.0 if prior_share == 0 else checks.fraction("prior_share", prior_share)

    def terms(self, z: Tensor, beta: Tensor, *rows: Tensor) -> Sequence[Tensor]:
        log_prior, *target = self.ends(z, *rows)
        return defended_log_prob(self.fit, z, log_prior, self.prior_share), *target

    def ends(self, z: Tensor, *rows: Tensor) -> Sequence[Tensor]:
        """The target's, or their like from the code that `with_compiled_target` gave the path."""
        if self._compiled_target is None:
            return self.target.ends(z, *rows)
        log_reference, own = self._compiled_target(z).unbind(1)
        base = log_reference if self.target.includes_prior else torch.zeros_like(own)
        return log_reference, base, own

    def draw(self, n: int) -> Tensor:
        return defended_draw(self.fit, self.target.space, n, self.prior_share)

    def _inspect(self) -> GradientSupport:
        space, like = self.target.space, self.target.space.like
        self.fit = map_tensors(
            lambda t: t.detach().to(like if t.is_floating_point() else like.device), self.fit
        )
        z = self.fit.sample(Size((16,)))
        if not isinstance(z, Tensor) or z.shape != (16, space.dim):
            seen = f"shape {['n', *z.shape[1:]]}" if isinstance(z, Tensor) else type(z)
            raise ValueError(
                f"fit must draw the target's flat coordinates, ['n', {space.dim}], not {seen}."
            )
        if ((z != z.round()) & space.is_discrete).any():
            raise ValueError(
                f"{space.label(space.discrete[0])} is discrete, but fit draws fractions for it."
            )
        own, target = (
            gradient_support_of("the fit's log_prob", self.fit.log_prob, space),
            super()._inspect(),
        )
        return GradientSupport(target.obstacle or own.obstacle, target.flat)


def with_compiled_target(path: FittedPath, geometric: Path) -> FittedPath:
    """A copy of the bound `path` for a few batches, which would not repay compiling it.

    Args:
        geometric: `GeometricPath` on the same target. If it is compiled, only the fit stays eager.
    """
    path = uncompiled(path)
    if (compiled := geometric.executor.compiled_terms()) is not None:
        path._compiled_target = compiled
        path.executor.evaluator = copy.copy(path.executor.evaluator)
        path.executor.evaluator.terms = path.terms
    return path


def defended_draw(
    fit: Any,
    space: Space,
    n: int,
    prior_share: float,
    fold: Callable[[Tensor], Tensor] = lambda z: z,
) -> Tensor:
    """Coordinates of `n` independent draws, each from the prior with chance `prior_share`.

    The prior's draws go through `fold`.
    """
    z = fit.sample(Size((n,))).to(space.like)
    if prior_share == 0:
        return z
    chosen = (z.new_empty(n).uniform_() < prior_share).nonzero()[:, 0]
    return z.index_put((chosen,), fold(space.draw(len(chosen)))) if len(chosen) else z


def defended_log_prob(fit: Any, z: Tensor, log_prior: Tensor, prior_share: float) -> Tensor:
    """The log density of `defended_draw` at `z`."""
    log_fit = sum_each(fit.log_prob(z))
    if prior_share == 0:
        return log_fit
    fitted, prior = log_fit + math.log1p(-prior_share), log_prior + math.log(prior_share)
    # Far below the other, a part's gradient is subnormal, which slows matrix products tenfold.
    least = torch.maximum(fitted, prior).detach() - _NEGLIGIBLE
    return torch.logaddexp(fitted.clamp(min=least), prior.clamp(min=least))
