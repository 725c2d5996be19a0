"""The mixture of Gramacy, Samworth and King (2010), and the figures of their section 3."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from torchtemper.problems.base import Problem
from torchtemper.result import Result
from torchtemper.targets.functions import Density

_COMPONENTS = [(0.6, -8.0, 0.5), (0.4, 8.0, 0.9)]
_PAPER_SIZES: dict[str, dict[str, float]] = {
    "motorcycle": {"cold": 3732, "naive": 285, "optimal": 9338},
    "exponential": {"cold": 12436, "naive": 654, "optimal": 21778},
    "shags": {"cold": 248158, "naive": 5.43, "optimal": 612026},
}


def two_normals() -> Problem:
    """Equation (9): 0.6 N(-8, 0.5²) + 0.4 N(8, 0.9²), from N(0, 10²)."""

    def log_prob(x: Tensor) -> Tensor:
        left, right = (
            math.log(weight / sd / math.sqrt(2 * math.pi)) - 0.5 * ((x - mean) / sd).square()
            for weight, mean, sd in _COMPONENTS
        )
        return torch.logaddexp(left, right)

    return Problem(Density(log_prob, Normal(0.0, 10.0)), 0.0)


def two_normals_cdf(x: Tensor) -> Tensor:
    """The distribution function of `two_normals`."""
    left, right = (weight * torch.special.ndtr((x - mean) / sd) for weight, mean, sd in _COMPONENTS)
    return left + right


def sizes_beside_paper(result: Result, example: str) -> str:
    """A table of a tempering run's effective sizes, the paper's ratios, and the run's warnings."""
    paper, cold = _PAPER_SIZES[example], result.details["ess_cold"]
    lines = [f"{'weighting':<10}{'ESS':>10}{'over cold':>12}{'paper':>10}"]
    for name, theirs in paper.items():
        size = result.details[f"ess_{name}"]
        lines.append(f"{name:<10}{size:>10.0f}{size / cold:>12.3g}{theirs / paper['cold']:>10.3g}")
    return "\n".join(lines + [f"Warning: {warning}" for warning in result.warnings])
