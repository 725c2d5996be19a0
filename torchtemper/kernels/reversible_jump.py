"""Moves between models of different dimension (Green 1995), on states padded to one shape."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchtemper.kernels.user import MetropolisHastings, Update
from torchtemper.paths.base import Path
from torchtemper.paths.tempered import GeometricPath
from torchtemper.priors.factors import Fixed
from torchtemper.priors.space import Space
from torchtemper.targets.inspection import probe_points
from torchtemper.utils import checks
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.trees import Points, map_leaves, sum_each


class ReversibleJump(MetropolisHastings):
    """Reversible-jump Metropolis-Hastings: moves between models of different dimension.

    The prior is a dict with room for the largest model. Entries that a point's model does not use
    are *padding*: the likelihood ignores them, and their prior integrates to one, so Z and the
    models' probabilities are those of the unpadded problem. Write the move as if nothing were
    padded. The kernel redraws entries that fall out of use, and takes the padding's density out of
    the acceptance ratio.

    Green (1995), *Reversible jump Markov chain Monte Carlo computation and Bayesian model
    determination*, https://doi.org/10.1093/biomet/82.4.711

    Args:
        propose: `propose(points, beta, generator)` gets what the function of `MetropolisHastings`
            does. It returns a pair: a dict of the changed entries, and the `[n]` logs of Green's
            factor j(back) g′(u′) J / (j(forth) g(u)). Here j is the chance of choosing a move, g
            and g′ are the densities of the random numbers u of the move and u′ of its reverse, and
            J is the absolute Jacobian determinant of the map from (θ, u) to (θ′, u′). The answer
            must not depend on the padding, and what it writes there is ignored.
        active: Maps the points to a dict of boolean masks, true for the entries in use. A mask has
            its tensor's shape, or 1 for some axes. A tensor that is left out is always in use. The
            masks must not depend on the padding.
        padding: A dict that gives a masked tensor the distribution, with independent entries, from
            which its padding is redrawn. By default its prior, which must then be of that kind.

    Example:
        >>> def toggle(points, beta, generator):  # a slope is born as N(0, 0.5²), or dies
        ...     born = torch.distributions.Normal(0.0, 0.5)
        ...     dies = points["used"] == 1
        ...     slope = torch.where(dies, points["slope"], born.sample(dies.shape))
        ...     log_factor = torch.where(dies, 1, -1) * born.log_prob(slope)
        ...     return {"used": 1 - points["used"], "slope": slope}, log_factor
        >>> kernel = ReversibleJump(toggle, lambda points: {"slope": points["used"] == 1})
    """

    def __init__(
        self,
        propose: Update,
        active: Callable[[Points], Mapping[str, Tensor]],
        *,
        padding: Mapping[str, Distribution] | None = None,
    ) -> None:
        super().__init__(propose)
        if not callable(active):
            raise TypeError(f"active must be a function of the points, not {active!r}.")
        self.propose, self.active, self.padding = propose, active, dict(padding or {})
        for name, distribution in self.padding.items():
            checks.instance(f"padding[{name!r}]", distribution, Distribution, "Normal(0.0, 1.0)")

    def bind(self, path: Path, columns: Sequence[int] | None = None) -> Self:
        space = path.target.space
        if not space.keyed:
            raise ValueError("ReversibleJump needs a prior that is a dict, to name its padding.")
        names = self._masks(space.points(probe_points(space)[0]))
        if unused := set(self.padding) - set(names):
            raise ValueError(f"padding names {sorted(unused)}, for which active gives no mask.")
        distributions = {name: self._padding_distribution(space, name) for name in names}
        # Where the padding's density is its prior at every β, redrawing all of it costs nothing.
        free = set(names) - set(self.padding) if isinstance(path, GeometricPath) else set()
        twin = copy.copy(self)
        twin.update = functools.partial(self._jump, distributions, free)
        return MetropolisHastings.bind(twin, path, columns)

    def _jump(
        self,
        distributions: dict[str, Distribution],
        free: set[str],
        points: Points,
        beta: Tensor,
        generator: Generator,
    ) -> tuple[Points, Tensor]:
        """The user's move as a proposal on the padded space."""
        answer = self.propose(map_leaves(torch.clone, points), beta, generator)
        if not isinstance(answer, tuple) or not isinstance(answer[0], dict):
            raise TypeError("ReversibleJump's propose must return (a dict of points, log factor).")
        moved, log_factor = {**points, **answer[0]}, torch.zeros_like(beta)
        before, after = self._masks(points), self._masks(moved)
        for name, distribution in distributions.items():
            with host_fallback(beta.device):
                old, fresh = points[name], distribution.sample(beta.shape)
            born, dead = ~before[name], ~after[name]
            if name not in free:
                born, dead = born & after[name], dead & before[name]
            moved[name] = torch.where(after[name], moved[name], torch.where(dead, fresh, old))
            log_factor += sum_each(
                torch.where(born, distribution.log_prob(old), 0)
                - torch.where(dead, distribution.log_prob(fresh), 0)
            )
        return moved, log_factor + answer[1]

    def _masks(self, points: Points) -> dict[str, Tensor]:
        masks = self.active(points)
        if not isinstance(masks, Mapping) or not set(masks) <= set(points):
            raise ValueError(f"active must return a dict whose keys are among {list(points)}.")
        for name, mask in masks.items():
            shape = points[name].shape
            fits = mask.ndim == len(shape) and all(
                size in (1, wanted) for size, wanted in zip(mask.shape, shape, strict=True)
            )
            if mask.dtype != torch.bool or not fits:
                raise ValueError(
                    f"The mask of {name!r} must be boolean with shape {list(shape)}, or 1 for some "
                    f"axes, but it is {mask.dtype} with shape {list(mask.shape)}."
                )
        return dict(masks)

    def _padding_distribution(self, space: Space, name: str) -> Distribution:
        site, factor = next((s, f) for f in space.factors for s in f.sites if s.name == name)
        if name in self.padding:
            factor = Fixed(name, self.padding[name], site.shape, space.like)
        distribution = factor.unconstrained.distribution if isinstance(factor, Fixed) else None
        if distribution is None or distribution.event_shape:
            raise ValueError(
                f"The padding of {name!r} must be drawn entry by entry, and its prior cannot be. "
                f"Pass padding={{{name!r}: a scalar distribution that resembles the prior}}."
            )
        return distribution
