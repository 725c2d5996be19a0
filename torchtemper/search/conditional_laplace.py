"""The normal that fits the latent coordinates, once a few hyperparameters are given.

It is exact in a latent Gaussian model, such as a random walk seen through noise, however narrow
the hyperparameters make it (Rue, Martino and Chopin 2009).
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtemper.paths.base import Path
from torchtemper.utils.portable import cholesky
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.randomness import normal

_NEWTON_STEPS = (
    2  # the second takes its differences along the axes of the first, and mends rounding
)
_ELEMENTS = 2**21  # in the points that are evaluated at once
_JITTER = 4  # times the rounding of the largest curvature, which may hide the least


@dataclass(frozen=True, eq=False)
class ConditionalLaplace:
    """On a `path` from the prior. Newton's steps start from `loc`, with differences of `scale`.

    Attributes:
        latent: The columns that are fitted; the others are given.
    """

    path: Path
    latent: Tensor
    loc: Tensor
    scale: Tensor

    @property
    def cost(self) -> int:
        """Evaluations for each point."""
        return _NEWTON_STEPS * (len(self.latent) + 1) + 1

    def redrawn(self, z: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """`z` with fresh latents, and the log of the target over their own density."""
        drawn, log_fit = [], []
        for part in self._parts(z):
            mean, root, log_peak = self._fit(part)
            noise = to_float64(normal(to_like(mean, z), generator))
            drawn.append(self._with(part, mean + (root @ noise[..., None])[..., 0]))
            log_fit.append(log_peak - noise.square().sum(1) / 2)
        z = torch.cat(drawn)
        return z, self._log_density(z) - torch.cat(log_fit)

    def errors(self, z: Tensor) -> Tensor:
        """How far the log density at each point is from what the normal foretells."""
        foretold = []
        for part in self._parts(z):
            mean, root, _ = self._fit(part)
            noise = torch.linalg.solve_ex(root, to_float64(part[:, self.latent]) - mean).result
            foretold.append(self._log_density(self._with(part, mean)) - noise.square().sum(1) / 2)
        return self._log_density(z) - torch.cat(foretold)

    def _parts(self, z: Tensor) -> tuple[Tensor, ...]:
        return z.split(max(1, _ELEMENTS // z.shape[1] ** 2))

    def _with(self, z: Tensor, latents: Tensor) -> Tensor:
        return z.index_copy(1, self.latent, to_like(latents, z))

    def _log_density(self, z: Tensor) -> Tensor:
        return to_float64(self.path.evaluate(z, 1.0).log_density)

    def _fit(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`[n, d]` means, `[n, d, d]` roots of the covariances, and log densities at the means."""
        n, d = len(z), len(self.latent)
        mean, root = self.loc.expand(n, d), self.scale.diag().expand(n, d, d)
        eye, log_volume = torch.ones_like(self.loc).diag(), self.scale.log().sum().expand(n)
        with self.path.stats.ignoring_faults():
            for _ in range(_NEWTON_STEPS):
                points = torch.cat([mean[:, None], mean[:, None] + root.mT], 1).flatten(0, 1)
                seen = self.path.evaluate(
                    self._with(z.repeat_interleave(d + 1, 0), points), 1.0, True
                )
                assert seen.gradient is not None
                slopes = to_float64(seen.gradient[:, self.latent]).view(n, d + 1, d) @ root
                curvature = slopes[:, :1] - slopes[:, 1:]
                jitter = _JITTER * torch.finfo(z.dtype).eps * curvature.amax((1, 2), keepdim=True)
                lower, failed = cholesky((curvature + curvature.mT) / 2 + jitter * eye)
                lower = torch.where(failed[:, None, None], eye, lower)
                pull = slopes[:, 0, :, None].masked_fill(failed[:, None, None], 0.0)
                root = torch.linalg.solve_triangular(lower.mT, root, upper=True, left=False)
                mean = (
                    mean + (root @ torch.linalg.solve_triangular(lower, pull, upper=False))[..., 0]
                )
                log_volume = log_volume - lower.diagonal(dim1=1, dim2=2).log().sum(1)
        return mean, root, -log_volume - d / 2 * math.log(math.tau)
