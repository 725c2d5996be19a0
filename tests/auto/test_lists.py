"""The lists of proposals and estimators: how one is chosen, and that a file can add to each."""

import math
from types import SimpleNamespace

import pytest
import quadrature_estimator
import student_proposal
import torch
from support import Conjugate, assert_log_z, assert_within, gaussian_target
from torch.distributions import Cauchy, Gamma, Independent, MixtureSameFamily, Normal

import torchtemper as tt
from torchtemper.auto import loop
from torchtemper.auto.estimators import importance
from torchtemper.auto.explore import reparameterize
from torchtemper.auto.proposals import tails
from torchtemper.problems import shapes

GAUSSIAN_LOG_Z = -0.5 * math.log(4 * math.pi)


def test_a_proposal_from_one_more_file_wins_where_it_is_the_best(monkeypatch, traces):
    monkeypatch.setattr(loop, "PROPOSALS", [*loop.PROPOSALS, student_proposal])
    target = tt.Density(lambda x: Cauchy(1.0, 0.5).log_prob(x).sum(1), Cauchy(torch.zeros(4), 2.0))
    result = tt.sample(target, seed=0)
    assert traces[-1].proposal.source is student_proposal and traces[-1].estimator is importance
    assert_log_z(result, 0.0, most_se=0.01)
    assert_within(result.expectation(lambda x: x > 1.5), [0.25] * 4)

    assert_log_z(tt.sample(gaussian_target(), seed=0), GAUSSIAN_LOG_Z)
    assert traces[-1].trials.history[-1][::2] == (student_proposal, False)


def test_an_estimator_from_one_more_file_runs_where_it_applies(monkeypatch, traces):
    monkeypatch.setattr(loop, "ESTIMATORS", [quadrature_estimator, *loop.ESTIMATORS])
    result = tt.sample(tt.Posterior(Gamma(2.0, 1.0), lambda rate: 3 * rate.log() - rate), seed=0)
    assert traces[-1].estimator is quadrature_estimator and "Summed a grid." in result.notes
    assert float(result.log_z) == pytest.approx(math.log(24 / 32), abs=1e-5)

    tt.sample(Conjugate().target, seed=0, max_evaluations=64_000)
    assert traces[-1].estimator is importance


@pytest.mark.parametrize("stage", ["pilot", "run"])
def test_an_estimator_that_gives_up_leaves_it_to_the_next(stage, monkeypatch, traces):
    quitter = SimpleNamespace(applies=lambda *_: True, pilot=lambda *_: "plan", run=None)
    setattr(quitter, stage, lambda *_: None)
    monkeypatch.setattr(loop, "ESTIMATORS", [quitter, *loop.ESTIMATORS])
    assert_log_z(tt.sample(gaussian_target(), seed=0, max_evaluations=64_000), GAUSSIAN_LOG_Z)
    assert (traces[-1].declined, traces[-1].estimator) == ((quitter,), importance)


@pytest.mark.parametrize("order", [1, -1])
def test_a_proposal_with_even_weights_loses_if_it_misses_mass(order, monkeypatch, traces):
    """One is exact on a mode with 99% of the mass, and the other too wide but on both."""
    choice = torch.distributions.Categorical(torch.tensor([0.99, 0.01]))

    def two_modes(width):
        return MixtureSameFamily(
            choice, Independent(Normal(torch.tensor([[0.0], [9.0]]), width), 1)
        )

    narrow, wide = Independent(Normal(torch.zeros(1), 1.0), 1), two_modes(1.6)
    fits = [SimpleNamespace(propose=lambda *_, each=each: [each]) for each in (narrow, wide)]
    monkeypatch.setattr(loop, "PROPOSALS", fits[::order])
    result = tt.sample(tt.Density(two_modes(1.0).log_prob, Normal(torch.zeros(1), 3.0)), seed=0)
    assert traces[-1].proposal.density is wide
    assert_log_z(result, 0.0, slack=0)


def test_the_path_for_a_sampler_has_the_same_repairs(traces, monkeypatch):
    monkeypatch.setattr(reparameterize, "_may_pay", lambda found: False)  # it would leave no tails
    target = shapes.banana().target
    tt.sample(target, seed=0)
    best = traces[-1].proposal
    assert best.source is tails
    assert torch.equal(tt.fit_path(target, seed=0).fit.loc, best.density.loc)
