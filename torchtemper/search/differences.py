"""Gradients by central differences, for a density that autograd cannot see into."""

from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.paths.tempered import GeometricPath
from torchtemper.stats.circular import wrapped


class DifferencedPath(GeometricPath):
    """A bound `path`, each of whose gradients takes two evaluations for each of `[dim]` `steps`."""

    def __init__(self, path: Path, steps: Tensor) -> None:
        vars(self).update(vars(path))
        self.plain, self.steps = path, steps

    def evaluate(self, z: Tensor, beta: Tensor | float, gradient: bool = False) -> Particles:
        particles = self.plain.evaluate(z, beta)
        if not gradient:
            return particles
        shifted = z[:, None] + torch.cat([self.steps.diag(), -self.steps.diag()])
        shifted = wrapped(shifted, self.target.space.angles)
        betas = particles.beta[:, None].expand(shifted.shape[:2]).flatten()
        values = self.plain.evaluate(shifted.flatten(0, 1), betas).log_density
        ahead, behind = values.reshape(len(z), 2, -1).unbind(1)
        slopes = ((ahead - behind) / (2 * self.steps)).nan_to_num(0.0, 0.0, 0.0)
        return replace(particles, gradient=slopes.to(z))

    def evaluate_at_fixed_beta(self, z: Tensor, beta: Tensor) -> Particles:
        return self.evaluate(z, beta, gradient=True)

    def evaluate_on_trajectory(self, z: Tensor, beta: Tensor, multipliers: Tensor) -> Particles:
        return self.evaluate(z, beta, gradient=True)
