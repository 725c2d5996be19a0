"""An angle wraps in kernels, fits and summaries, and log Z stays exact."""

import math

import pytest
import torch
from support import apply_kernel, assert_log_z, assert_within, quietly
from torch import distributions as D
from torch.special import i0e, i1e

import torchtemper as tt
from torchtemper.kernels.crank_nicolson import CrankNicolson
from torchtemper.priors.consistency import check_draws
from torchtemper.priors.space import Space

EAGER = {"compile": False, "progress": False}
TURN = D.Uniform(0.0, math.tau)


def log_i0(kappa):
    return float(i0e(torch.tensor(kappa)).log()) + kappa


def across_the_cut(kappa=30.0, centre=0.05):
    return tt.Posterior(tt.Periodic(TURN), lambda x: kappa * (x - centre).cos()), log_i0(kappa)


@pytest.mark.parametrize(
    "kernel", [tt.HMC(), tt.RandomWalk(), CrankNicolson(4)], ids=lambda k: type(k).__name__
)
def test_annealing_keeps_a_skewed_posterior_across_the_cut(kernel):
    def log_likelihood(x):
        return 2 * (x - 0.3).cos() + (2 * x).sin()

    grid = torch.linspace(0, math.tau, 257).double()[1:]
    heights = log_likelihood(grid)
    target = tt.Posterior(tt.Periodic(TURN), log_likelihood)
    result = tt.AIS(target, kernel=kernel, schedule=tt.linear_schedule(12), **EAGER)(4096, seed=0)
    assert_log_z(result, float(heights.exp().mean().log()), most_se=0.02)
    for fn in (torch.sin, torch.cos):
        assert_within(result.expectation(fn), float(heights.softmax(0) @ fn(grid)))


@pytest.mark.parametrize("kernel", [tt.HMC(0.05, 5, adapt=False), tt.RandomWalk(0.3, adapt=False)])
def test_kernels_step_across_the_cut(kernel):
    x = apply_kernel(kernel, across_the_cut(centre=0.0)[0], torch.full((2000,), 0.2), steps=20)
    assert ((x >= 0) & (x < math.tau)).all()
    beyond = (x > math.pi).float()
    assert_within((beyond.mean(), beyond.std() / len(x) ** 0.5), 0.5)


def test_sample_sees_one_mode_and_summaries_are_circular(tmp_path):
    periods, kappa = torch.tensor([24.0, 1.0]), 30.0
    prior = {
        "time": tt.Periodic(D.Uniform(torch.zeros(2), periods)),
        "mixed": [D.Normal(7.0, 1.0), tt.Periodic(D.VonMises(3.1, 10.0))],
    }

    def log_likelihood(p):
        hours = kappa * (math.tau * (p["time"] / periods + 0.01)).cos().sum(1)
        return hours + (kappa - 10) * (p["mixed"][:, 1] - 3.1).cos()

    result = tt.sample(tt.Posterior(prior, log_likelihood), max_evaluations=10**5, seed=0, **EAGER)
    assert_log_z(result, 3 * log_i0(kappa) - log_i0(10.0), most_se=0.01)
    assert "found 1 high mode." in result.summary() and result.ess > len(result) / 2

    result.save(tmp_path / "result.pt")
    result = tt.Result.load(tmp_path / "result.pt")
    sd = math.sqrt(-2 * math.log(i1e(torch.tensor(kappa)) / i0e(torch.tensor(kappa))))
    truths = {
        "time": (0.99 * periods, sd * periods / math.tau),
        "mixed": (torch.tensor([7.0, 3.1]), torch.tensor([1.0, sd])),
    }
    for name, (mean, spread) in truths.items():
        for (value, error), truth in [(result.expectation(), mean), (result.std(), spread)]:
            assert_within((value[name], error[name]), truth)
        ends = (result.quantile([0.05, 0.95])[name] - mean) / spread
        assert (ends - torch.tensor([[-1.645], [1.645]])).abs().max() < 0.08
    row = next(line for line in result.summary().splitlines() if line.startswith("time[0]")).split()
    assert abs(float(row[1]) - 23.76) < 0.05 and float(row[-1]) > 24
    assert result.expectation(lambda p: p["time"])[0][0] < 20  # a function sees the plain draws


def test_a_fitted_path_and_an_ensemble_wrap():
    target, log_z = across_the_cut()
    path = tt.fit_path(target, max_evaluations=50_000, seed=0, **EAGER)
    result = tt.SMC(target, path=path, **EAGER)(2048, seed=0)
    assert_log_z(result, log_z, most_se=0.02)
    assert_within(result.expectation(), 0.05)
    with quietly():
        chains = tt.LangevinEnsemble(target, steps=200, **EAGER)(512, seed=0)
    assert 0.2 < (chains.samples > math.pi).float().mean() < 0.6
    assert abs(float(chains.std()[0]) - 30**-0.5) < 0.04


def test_a_period_may_be_a_parameter():
    prior = {
        "period": D.Uniform(1.0, 2.0),
        "time": lambda period: tt.Periodic(D.Uniform(0.0, period)),
    }
    target = tt.Posterior(prior, lambda p: 4 * (math.tau * p["time"] / p["period"]).cos())
    result = tt.SMC(target, **EAGER)(1024, seed=0)
    assert_log_z(result, log_i0(4.0))
    assert result.expectation()[0]["time"] == result.expectation(lambda p: p["time"])[0]


def test_its_draws_follow_its_density():
    two = D.VonMises(torch.tensor([3.0, -1.0]), torch.tensor([4.0, 1.0]))
    mixture = D.MixtureSameFamily(D.Categorical(torch.ones(2)), two)
    bases = {"two": two, "mixture": mixture, "skewed": D.Beta(2.0, 1.0)}
    assert check_draws(Space({k: tt.Periodic(v) for k, v in bases.items()}), everything=True) == []
    skewed = tt.Periodic(D.Beta(2.0, 1.0))
    assert skewed.log_prob(torch.tensor([-1.75, 0.25, 3.25])).exp().allclose(torch.tensor(0.5))


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: tt.Periodic(D.Normal(0.0, 1.0)), ValueError, "two finite bounds"),
        (lambda: tt.Periodic(D.Exponential(1.0)), ValueError, "two finite bounds"),
        (lambda: tt.Periodic(D.Uniform(0.0, math.inf)), ValueError, "two finite bounds"),
        (lambda: tt.Periodic(D.Categorical(torch.ones(3))), ValueError, "continuous"),
        (lambda: tt.Periodic(D.Dirichlet(torch.ones(3))), ValueError, "event shape"),
        (lambda: tt.Periodic((0, 1)), TypeError, "takes a distribution"),
        (lambda: tt.Ordered(tt.Periodic(TURN).expand([2])), ValueError, "no order"),
        (lambda: tt.Truncated(tt.Periodic(TURN), 1.0), ValueError, "no ends"),
    ],
)
def test_what_cannot_be_periodic_is_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()
