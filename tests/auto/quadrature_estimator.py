"""An estimator that `sample` lacks: the midpoint rule, in one dimension."""

import math

import torch

from torchtemper.auto.estimators.base import Estimate
from torchtemper.stats.weights import effective_size, log_mean_exp


def applies(found, proposal):
    return found.call.target.dim == 1


def pilot(found, proposal):
    """The ends of the grid."""
    low, high = float(found.cloud.min()), float(found.cloud.max())
    return 2 * low - high, 2 * high - low


def run(found, ends):
    z = torch.linspace(*ends, 4096)[:, None]
    log_density = found.call.path.evaluate(z, 1.0).log_density.double()
    log_weights = log_density + math.log((ends[1] - ends[0]) * len(z) / (len(z) - 1))
    log_z = log_mean_exp(log_weights)
    error = (log_z - log_mean_exp(log_weights[::2])).abs()
    return Estimate(z, log_weights, log_z, error, effective_size(log_weights), "Summed a grid.")
