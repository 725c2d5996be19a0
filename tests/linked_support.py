"""Kernels with known behaviour, for the tests of linked and tempered walks."""

import math

import torch
from scipy import stats
from torch.distributions import Categorical

import torchtemper as tt

RING = torch.tensor([0.0, 2.5, -1.0, 1.5, -2.5], dtype=torch.float64)


def ring_target():
    """Five states with log likelihood `RING`, whose density is flat at β = 1/2."""
    return tt.Posterior(Categorical(ring_masses(0.0)), lambda k: RING[k])


def ring_masses(beta=1.0):
    return ((beta - 0.5) * RING).softmax(-1)


def ring_draws(n):
    return torch.multinomial(ring_masses(), n, replacement=True)


def ring_log_z(beta=1.0):
    return math.log(ring_masses(0.0) @ (beta * RING).exp())


def circulate(log_mass, k, direction, generator):
    """A steady flow round the ring, as large as its lightest state allows: far from reversible."""
    chance = (log_mass.amin(1) - log_mass.gather(1, k[:, None])[:, 0]).exp()
    goes = torch.rand(len(k), generator=generator, dtype=chance.dtype) < chance
    return (k + direction * goes) % log_mass.shape[1]


def circulation(honest=True):
    """The flow as a kernel on `ring_target`. Unless `honest`, it claims to be its own reversal."""

    def flow(direction):
        return lambda k, beta, generator: circulate(
            (beta[:, None] - 0.5) * RING, k, direction, generator
        )

    return tt.Gibbs(flow(1), flow(-1) if honest else None)


def ring_p_value(states, beta=1.0):
    wanted = len(states) * ring_masses(beta)
    return stats.chisquare(states.bincount(minlength=5), wanted).pvalue


def exact_uniform(sequence):
    """Independent draws at each level of a sequence of uniforms."""

    def draw(x, eta, generator):
        u = torch.rand(x.shape, generator=generator, dtype=x.dtype)
        return eta * sequence.t + sequence.s**eta * (2 * u - 1)

    return tt.Gibbs(draw)
