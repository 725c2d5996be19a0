"""A regression that grows by rows, whose log Z is known and can be differentiated."""

import torch
from torch.distributions import MultivariateNormal, Normal

import torchtemper as tt

_GENERATOR = torch.Generator().manual_seed(11)
X = torch.randn(400, 5, generator=_GENERATOR)
Y = X @ torch.randn(5, generator=_GENERATOR) + 0.5 * torch.randn(400, generator=_GENERATOR)


def true_log_z(rows, scale=1.0, noise=0.5, y=Y):
    x, (scale, noise) = X[:rows].double(), (torch.as_tensor(v).double() for v in (scale, noise))
    covariance = scale**2 * x @ x.T + noise**2 * torch.eye(rows, dtype=x.dtype)
    return MultivariateNormal(x.new_zeros(rows), covariance).log_prob(y[:rows].double())


def regression(rows, scale=1.0, noise=0.5, y=Y, **options):
    def log_likelihood(w):
        return Normal(w @ X[:rows].T, noise).log_prob(y[:rows]).sum(-1)

    return tt.Posterior(Normal(torch.zeros(5), scale), log_likelihood, **options)
