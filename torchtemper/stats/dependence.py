"""What weighted draws are worth once their dependence is counted."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.stats.chains import watched_ranks
from torchtemper.stats.samples import WeightedSamples


def dependent_size(draws: WeightedSamples) -> Tensor:
    """Variance over squared standard error, on ranks, in the coordinate where it is least."""
    ranked = replace(draws, samples=watched_ranks(draws.samples).to(draws.weights))
    mean, error = ranked.expectation()
    variance = ranked.weights @ (ranked.samples - mean).square()
    return torch.where(variance > 1e-6, variance / error.square(), math.inf).min()
