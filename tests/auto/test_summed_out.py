"""A few discrete states are summed out, where annealing them would be slow."""

import itertools

import torch
from support import assert_log_z, assert_within
from torch.distributions import Bernoulli, MultivariateNormal, Normal

import torchtemper as tt
from torchtemper.auto import summed_out


def test_the_assignments_of_a_mixture_get_their_posterior(device, monkeypatch):
    monkeypatch.setattr(summed_out, "_SLOW", 0)
    y, share = torch.tensor([0.0, 0.5, 4.0]), torch.tensor(0.3)
    states = torch.tensor([*itertools.product([0.0, 1.0], repeat=3)])
    covariances = 9 * (states[:, None] == states[..., None]) + 0.25 * torch.eye(3)
    terms = MultivariateNormal(0 * y, covariances).log_prob(y)
    terms += Bernoulli(share).log_prob(states).sum(1)

    y, share = y.to(device), share.to(device)
    prior = {"label": Bernoulli(share.expand(3)), "mean": Normal(0 * y[:2], 3.0)}

    def log_likelihood(p):
        means = p["mean"][:, :1].lerp(p["mean"][:, 1:], p["label"])
        return Normal(means, 0.5).log_prob(y).sum(1)

    result = tt.sample(tt.Posterior(prior, log_likelihood), seed=0, compile=False)
    assert any("Summed over 8 discrete states" in note for note in result.notes)
    assert_log_z(result, terms.logsumexp(0), most_se=0.01)
    assert_within(result.expectation(lambda p: p["label"]), terms.softmax(0) @ states)
