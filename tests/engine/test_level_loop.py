"""Stepping, saving, moving and progress, which all samplers take from their base."""

import pytest
import torch
from support import Conjugate, gaussian_target
from torch.distributions import Normal

import torchtemper as tt


def test_an_exception_in_the_likelihood_loses_no_level():
    fuse = []

    def log_likelihood(x):
        if fuse and not fuse.pop():
            raise KeyboardInterrupt
        return -(x**2)

    sampler = tt.AIS(tt.Posterior(Normal(0.0, 1.0), log_likelihood), schedule=tt.linear_schedule(9))
    unbroken = sampler(256, seed=0)
    sampler.begin(256, seed=0)
    fuse += [False] + [True] * 5
    with pytest.raises(KeyboardInterrupt):
        sampler.resume()
    resumed = sampler.resume()
    assert torch.equal(resumed.samples, unbroken.samples) and resumed.log_z == unbroken.log_z
    assert resumed.evaluations == unbroken.evaluations


def test_steps_return_the_history():
    sampler = tt.SMC(gaussian_target(3)).begin(256, seed=0)
    rows = []
    while not sampler.finished:
        rows.append(sampler.step())
    history = sampler.result().history
    assert {name: [row[name] for row in rows] for name in history} == {
        name: column.tolist() for name, column in history.items()
    }
    with pytest.raises(RuntimeError, match="has finished"):
        sampler.step()


def test_without_a_seed_the_global_one_decides():
    sampler, found = tt.SMC(gaussian_target()), []
    for seed in (1, 2, 1):
        torch.manual_seed(seed)
        found.append(sampler(128).log_z)
    assert found[0] == found[2] != found[1]


def test_a_foreign_state_is_refused():
    state = tt.SMC(gaussian_target(2)).begin(64, seed=0).state_dict()
    for other, message in [
        (tt.AIS(gaussian_target(2)), "saved with sampler SMC"),
        (tt.SMC(gaussian_target(3)), "saved with parameters"),
        (tt.SMC(gaussian_target(2)).double(), "saved with dtype"),
    ]:
        with pytest.raises(ValueError, match=message):
            other.load_state_dict(state)
    state["_extra_state"]["version"] += 1
    with pytest.raises(ValueError, match="from a newer torchtemper"):
        tt.SMC(gaussian_target(2)).load_state_dict(state)


def test_the_dtype_changes_between_runs_but_not_during_one():
    sampler = tt.SMC(Conjugate(torch.float32).target).begin(256, seed=0)
    with pytest.raises(RuntimeError, match="not its dtype"):
        sampler.double()
    assert sampler.resume().samples["p"].dtype == torch.float32
    assert sampler.double()(256, seed=0).samples["p"].dtype == torch.float64


def test_a_state_of_another_target_is_refused_and_changes_nothing():
    def sampler(y):
        prior = torch.distributions.Normal(0.0, 1.0)
        target = tt.Posterior(prior, lambda x: -(x[:, None] - y).square().sum(1))
        return tt.SMC(target, check_mass=False)

    first, longer = sampler(torch.ones(3)), sampler(torch.ones(4))
    results = [each(256, seed=0) for each in (first, longer)]
    with pytest.raises(ValueError, match="saved with another target: its likelihood or data"):
        longer.load_state_dict(first.state_dict())
    assert longer.result().log_z == results[1].log_z
    (same := sampler(torch.ones(3))).load_state_dict(first.state_dict())
    assert same.result().log_z == results[0].log_z


def test_a_state_brings_the_buffers_of_its_targets_module():
    class Likelihood(torch.nn.Module):
        def __init__(self, y):
            super().__init__()
            self.register_buffer("y", torch.tensor(y))

        def forward(self, x):
            return -(x - self.y).square()

    prior = torch.distributions.Normal(0.0, 1.0)
    first, other = (
        tt.SMC(tt.Posterior(prior, Likelihood(y)), check_mass=False) for y in (1.0, 0.0)
    )
    result = first(256, seed=0)
    other.load_state_dict(first.state_dict())
    assert other.result().log_z == result.log_z
