"""A normal mixture whose posterior has one mode for each labelling of its components."""

import math
from pathlib import Path

import torch
from torch import Tensor
from torch.distributions import Dirichlet, InverseGamma, Normal

from torchtemper.problems.base import Problem, read_columns
from torchtemper.targets.functions import Posterior


def galaxies(data: Path) -> Problem:
    """Three normals with one variance for 82 galaxy velocities, in thousands of km/s.

    It reads `galaxies.csv` from the folder `data`. The six orders of the means are equally likely.
    """
    y = read_columns(data / "galaxies.csv")["velocity"] / 1000
    prior = {
        "means": Normal(torch.full((3,), 20.0), 10.0),
        "variance": InverseGamma(3.0, 20.0),
        "weights": Dirichlet(torch.ones(3)),
    }

    def log_likelihood(p: dict[str, Tensor]) -> Tensor:
        squares = (p["means"][:, :, None] - y).square() / p["variance"][:, None, None]
        components = p["weights"].log()[:, :, None] - 0.5 * squares
        return components.logsumexp(1).sum(1) - 0.5 * len(y) * (2 * math.pi * p["variance"]).log()

    return Problem(Posterior(prior, log_likelihood), -226.81, 0.01)
