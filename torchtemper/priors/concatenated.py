"""A list of distributions as one prior, on a vector that holds their draws end to end."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, constraints


class Concatenated(Distribution):
    """Independent continuous `parts`, each of a scalar or a vector."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, parts: Sequence[Distribution]) -> None:
        self.parts = list(parts)
        self.shapes = [part.batch_shape + part.event_shape for part in parts]
        for part, shape in zip(parts, self.shapes, strict=True):
            if len(shape) > 1 or part.support is None or part.support.is_discrete:
                raise ValueError(
                    "A list of priors makes one vector, so each must be continuous, and of a "
                    f"scalar or a vector. For {part}, use a dict, which gives each a name."
                )
        self.sizes = [shape.numel() for shape in self.shapes]
        super().__init__(Size(), Size((sum(self.sizes),)), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.cat([part.support for part in self.parts], -1, self.sizes)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        draws = [part.sample(sample_shape).reshape(*sample_shape, -1) for part in self.parts]
        return torch.cat(draws, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        batch, pieces = value.shape[:-1], value.split(self.sizes, -1)
        terms = [
            part.log_prob(x.reshape(batch + shape)).reshape(*batch, -1).sum(-1)
            for part, x, shape in zip(self.parts, pieces, self.shapes, strict=True)
        ]
        return torch.stack(terms).sum(0)
