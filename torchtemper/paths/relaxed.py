"""A path's density with its gradient in the values of bits and one-hot vectors."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtemper.evaluation.evaluator import Evaluator
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.priors.factors import Fixed, Site
from torchtemper.priors.relaxed import RelaxedSpace
from torchtemper.targets.inspection import probe_points
from torchtemper.targets.reparametrized import with_space


class RelaxedPath:
    """Evaluates a path where the values of `sites`, flattened and joined, are the rows of `x`."""

    def __init__(self, sites: Sequence[Site]) -> None:
        self._sites = sites

    def evaluate(self, path: Path, z: Tensor, x: Tensor, beta: Tensor) -> tuple[Particles, Tensor]:
        """The particles at `z`, and the gradient of their log density in `x`."""
        terms, gradient = self._gradient(path, z, x, beta, path.stacked_coefficients(beta))
        return path._finish(z, beta, [terms], None), gradient.squeeze(1)

    def obstacle(self, path: Path) -> str | None:
        """Why the likelihood has no gradient in these sites, or None if it has one."""
        space, role = path.target.space, path.target.role
        if len(path.row_chunks()) > 1:
            return "the data are read in several chunks"
        z = probe_points(space)[1][: path.target.points_at_once]
        points, beta = space.points(z), z.new_ones(len(z))
        x = [(points[s.name] if space.keyed else points).reshape(len(z), -1) for s in self._sites]
        last = torch.zeros_like(path.stacked_coefficients(beta))
        last[:, -1] = 1
        try:
            gradient = self._gradient(path, z, torch.cat(x, 1), beta, last)[1]
        except (RuntimeError, TypeError) as error:
            return f"autograd cannot follow {role} ({str(error).splitlines()[0]})"
        independent = all(isinstance(factor, Fixed) for factor in space.factors)
        return f"{role} has none in them" if independent and not gradient.any() else None

    def _gradient(
        self, path: Path, z: Tensor, x: Tensor, beta: Tensor, multipliers: Tensor
    ) -> Sequence[Tensor]:
        view, space, own = copy.copy(path), RelaxedSpace(path.target.space), path.executor.evaluator
        view.target = with_space(path.target, space)
        sizes = [site.shape.numel() for site in self._sites]

        def terms(x: Tensor, place: tuple[Tensor, Tensor], *rows: Tensor) -> Sequence[Tensor]:
            pieces = zip(self._sites, x.split(sizes, 1) if sizes[1:] else [x], strict=True)
            space.given = {site.name: part.reshape(len(x), *site.shape) for site, part in pieces}
            return view.terms(*place, *rows)

        evaluator = Evaluator(terms, own.row_chunks, own.work, own.chunk)
        evaluator.form = own.form
        place: Any = z, beta  # the evaluator only cuts it into chunks
        return evaluator(x, place, True, multipliers)
