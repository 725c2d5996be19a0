"""`sample` by bridge sampling, where a fit in many dimensions is too poor to weight."""

import math

import pytest
import torch
from support import assert_log_z, assert_same_bits, assert_within, quietly
from torch import distributions as D

import torchtemper as tt
from torchtemper.auto.estimators import bridge
from torchtemper.auto.proposals.base import Preconditioned

DIM, SHAPE = 60, 2.0
TURN = torch.linalg.qr(torch.randn(DIM, DIM, generator=torch.Generator().manual_seed(0))).Q


def log_gammas(x):
    return (SHAPE * x - x.exp()).sum(1)


def skewed():
    """The logs of independent gamma variables, turned so that no fit covers their tails."""
    return tt.Density(lambda x: log_gammas(x @ TURN), D.Normal(torch.zeros(DIM), 2.0))


def assert_right(result):
    assert_log_z(result, DIM * math.lgamma(SHAPE), most_se=0.05)
    assert_within(result.expectation(lambda x: (x @ TURN).exp().mean(1)), SHAPE)


def test_a_skewed_posterior_is_bridged_and_right(traces):
    result = tt.sample(skewed(), seed=0)
    assert traces[-1].estimator is bridge and result.evaluations < 600_000
    assert_right(result)
    assert result.details["r_hat"] < 1.1 and result.ess < len(result)
    assert len(result.groups.unique()) == result.details["chains"]


def test_chains_that_accept_every_move_give_a_wrong_answer(monkeypatch):
    def accept(self, path, start, end, correction, generator):
        return self.accept(start, end, correction + math.inf, generator)

    monkeypatch.setattr(Preconditioned, "_accept_reject", accept)
    monkeypatch.setattr(bridge, "_is_unsound", lambda _: False)
    with quietly():
        result = tt.sample(skewed(), seed=0)
    with pytest.raises(AssertionError, match="the truth is"):
        assert_right(result)


def test_chains_in_separate_modes_are_not_trusted(monkeypatch, traces):
    """The search is made to overlook the second mode, which some of the chains start in."""

    def log_prob(x):
        x = x @ TURN
        wells = torch.logaddexp(-8 * (x[:, 0] - 2) ** 2, -8 * (x[:, 0] + 2) ** 2 - 2)
        return wells + log_gammas(x[:, 1:])

    verdicts, judge = [], bridge._is_unsound
    monkeypatch.setattr(bridge, "applies", lambda found, proposal: True)
    monkeypatch.setattr(bridge, "_is_unsound", lambda b: verdicts.append(judge(b)) or verdicts[-1])
    result = tt.sample(tt.Density(log_prob, D.Normal(torch.zeros(DIM), 2.0)), seed=0, tolerance=0.1)
    assert verdicts[-1] and bridge in traces[-1].declined
    assert_log_z(result, math.log(math.sqrt(math.pi / 8) * (1 + math.exp(-2))), most_se=0.1)


def test_it_runs_on_to_the_ess_asked_for(traces):
    result = tt.sample(skewed(), seed=0, ess=12_000)
    assert traces[-1].estimator is bridge and result.ess >= 12_000


def test_a_run_that_is_stopped_among_its_chains_resumes_to_the_same_bits(tmp_path):
    def stop(entry):
        if entry["stage"] == "estimating":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tt.sample(skewed(), seed=0, checkpoint=tmp_path / "run.pt", callback=stop)
    resumed = tt.sample(skewed(), seed=0, checkpoint=tmp_path / "run.pt")
    assert_same_bits(resumed, tt.sample(skewed(), seed=0))
