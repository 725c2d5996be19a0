"""Climb to the modes of a discrete target, and weigh each by importance sampling.

The sites' conditional distributions at a mode stand in for a Laplace approximation. That is good
where the mode is narrow, and those are the modes that annealing passes by.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtemper.kernels.discrete import FEW_VALUES
from torchtemper.paths.base import Path
from torchtemper.priors.relaxed import label_count
from torchtemper.priors.space import Space
from torchtemper.utils.precision import to_float64
from torchtemper.utils.randomness import uniform

DRAWS_A_MODE = 256
_USUAL_STEPS, _MOST_STEPS = 8, 32  # of a climb, each of which may change many sites
_START_RANGE = (4, 32)
_MOST_MODES = 12
_NEGLIGIBLE = 10.0  # nats below log Z, by an approximation that often falls short by several
_REACH = 4.0  # nats by which a weight may exceed that at the mode, which bounds their variance
_AT_ONCE = 2**22  # coordinates


@dataclass(frozen=True, eq=False)
class DiscreteModes:
    """Modes, each with a region: where its proposal is the highest, and not far below the target.

    Attributes:
        log_chances: `[k, dim, values]`, the conditionals at each.
        log_masses: `[k]` approximations, in falling order.
        lone: For each, whether only one random start led there.
    """

    log_chances: Tensor
    log_masses: Tensor
    lone: list[bool]

    def labels(self, z: Tensor, log_density: Tensor) -> Tensor:
        """The region of each point, or -1."""
        return self._weighed(z, log_density)[0]

    def draw(self, path: Path, generator: Generator) -> tuple[Tensor, Tensor]:
        """`[k, m, dim]` draws, and log weights whose mean in each row is that region's mass."""
        k, dim, _ = self.log_chances.shape
        z = torch.multinomial(
            self.log_chances.exp().flatten(0, 1), DRAWS_A_MODE, True, generator=generator
        )
        z = z.view(k, dim, -1).mT.flatten(0, 1).to(self.log_chances)
        labels, log_weights = self._weighed(z, path.evaluate(z, 1.0).log_density)
        own = labels.view(k, -1) == torch.arange(k, device=labels.device)[:, None]
        return z.view(k, -1, dim), log_weights.view(k, -1).where(own, -math.inf)

    def _weighed(self, z: Tensor, log_density: Tensor) -> tuple[Tensor, Tensor]:
        each = [to_float64(own.T.gather(0, z.long()).sum(1)) for own in self.log_chances]
        log_proposal, nearest = torch.stack(each).max(0)
        log_weights = to_float64(log_density) - log_proposal
        return nearest.where(log_weights < self.log_masses[nearest] + _REACH, -1), log_weights


def can_climb(space: Space) -> bool:
    """All the sites are bits or labels."""
    return all(0 < label_count(site) <= FEW_VALUES for site in space.sites)


def find_modes(
    path: Path, generator: Generator, allowance: int, log_z: float, start: Tensor | None = None
) -> DiscreteModes | None:
    """From `start`, and from as many draws as `allowance` evaluations pay for. None if none matter.

    Half of the draws are uniform, to reach values that the prior makes rare.
    """
    space, (fewest, most) = path.target.space, _START_RANGE
    count = min(most, allowance // (_USUAL_STEPS * int(space.high.sum()) + DRAWS_A_MODE))
    z = space.draw(most)[: count * (count >= fewest)]
    drawn, z[::2] = len(z), (uniform(z[::2], generator) * (space.high + 1)).floor()
    if not len(z := z if start is None else torch.cat([z, start])):
        return None
    steps = max(_USUAL_STEPS, min(_MOST_STEPS, allowance // (len(z) * int(space.high.sum()))))
    z, heights, gains = _climbed(path, z, steps if start is None else _MOST_STEPS)
    log_masses = to_float64(heights + gains.logsumexp(2).sum(1)).nan_to_num(-math.inf, -math.inf)
    log_chances, rows, lone = gains.log_softmax(2), list[int](), list[bool]()
    for i in log_masses.argsort(descending=True, stable=True).tolist():
        if not log_masses[i] > log_z - _NEGLIGIBLE:
            break
        known = DiscreteModes(log_chances[rows], log_masses[rows], lone)
        if rows and (region := int(known.labels(z[i, None], heights[i, None]))) >= 0:
            lone[region] = False
        elif len(rows) < _MOST_MODES:
            rows, lone = [*rows, i], [*lone, i < drawn]
    return DiscreteModes(log_chances[rows], log_masses[rows], lone) if rows else None


def _climbed(path: Path, z: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each step makes the best 1, 2, 4, ... changes, whichever leads highest."""
    z, heights, dim = z.clone(), path.evaluate(z, 1.0).log_density, z.shape[1]
    gains, going = _gains(path, z, heights), torch.arange(len(z), device=z.device)
    sizes = 2 ** torch.arange(dim.bit_length() + 1, device=z.device)[:, None, None]
    for _ in range(steps - 1):
        best, values = gains[going].max(2)
        ranks = best.argsort(1, descending=True).argsort(1)
        offers = torch.where((ranks < sizes) & (best > 0), values.to(z), z[going])
        seen, pick = (
            path.evaluate(offers.flatten(0, 1), 1.0).log_density.view(len(sizes), -1).max(0)
        )
        rows = (seen > heights[going]).nonzero()[:, 0]
        if not len(going := going[rows]):
            break
        z[going], heights[going] = offers[pick[rows], rows], seen[rows]
        gains[going] = _gains(path, z[going], heights[going])
    return z, heights, gains


def _gains(path: Path, z: Tensor, heights: Tensor) -> Tensor:
    """`[n, dim, values]` changes in the log density, from setting one site to each value."""
    counts = path.target.space.high.long() + 1
    values = torch.arange(int(counts.max()), device=z.device)
    present = z[..., None] == values
    gains = torch.zeros_like(present, dtype=z.dtype).masked_fill(~present, -math.inf)
    for changes in (~present & (values < counts[:, None])).nonzero().split(_AT_ONCE // z.shape[1]):
        row, column, value = changes.T
        near = z[row].scatter(1, column[:, None], value[:, None].to(z))
        gain = path.evaluate(near, 1.0).log_density - heights[row]
        gains[row, column, value] = gain.nan_to_num(-math.inf, neginf=-math.inf).to(z)
    return gains
