"""Importance sampling of hyperparameters, with a conditional Laplace fit of the rest."""

import torch
from support import assert_log_z, assert_within
from torch.distributions import MultivariateNormal, Normal

import torchtemper as tt
from torchtemper.auto.estimators import latent
from torchtemper.auto.explore import reparameterize
from torchtemper.problems import ridges
from torchtemper.search.conditional_laplace import ConditionalLaplace


def test_it_reaches_the_neck_of_a_walk_with_gaps(traces, monkeypatch):
    monkeypatch.setattr(reparameterize, "_may_pay", lambda found: False)  # a try that takes long
    shape = ridges.walk_with_gaps(16)
    result = tt.sample(shape.target, seed=0, max_evaluations=400_000, compile=False)
    assert traces[-1].estimator is latent
    assert_log_z(result, shape.log_z, most_se=0.02)
    assert_within(result.expectation(shape.statistic), shape.mean)


def test_the_fit_is_exact_for_normal_latents_and_shows_others():
    mixing = torch.tensor([[1.0, 0], [3, 0.1]]).double()

    def fitted(power):
        def log_prob(x):
            law = MultivariateNormal(
                x[:, :1].expand(-1, 2), scale_tril=x[:, :1, None].exp() * mixing
            )
            return law.log_prob(x[:, 1:] ** power)

        path = tt.GeometricPath().bind(tt.Density(log_prob, Normal(torch.zeros(3).double(), 1.0)))
        return ConditionalLaplace(path, torch.tensor([1, 2]), *torch.ones(2, 2).double())

    z = torch.linspace(-6, 2, 9).double()[:, None].expand(-1, 3)
    drawn, log_ratios = fitted(1).redrawn(z, torch.Generator().manual_seed(0))
    assert log_ratios.abs().max() < 1e-5 and fitted(1).errors(drawn).abs().max() < 1e-5
    assert fitted(3).errors(drawn).abs().median() > 1
