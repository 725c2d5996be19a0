"""Priors in other libraries' forms, fixed and derived entries, and flat priors."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import assert_log_z, assert_same_bits, assert_within, normal_log_pdf, quietly
from torch import distributions as D

import torchtemper as tt

T = torch.tensor


def short_run(prior, log_likelihood):
    with quietly():
        return tt.AIS(tt.Posterior(prior, log_likelihood), schedule=[0.5, 1.0])(16, seed=0)


@pytest.mark.parametrize(
    ("given", "clean"),
    [
        (stats.norm([1, 2], scale=3), D.Normal(T([1.0, 2.0]), 3.0)),
        (stats.uniform(2, 3), D.Uniform(2.0, 5.0)),
        (stats.gamma(2, scale=4), D.Gamma(2.0, 0.25)),
        (stats.beta(a=2, b=3), D.Beta(2.0, 3.0)),
        (stats.lognorm(0.5), D.LogNormal(0.0, 0.5)),
        (stats.multivariate_normal([0, 1], 2), D.MultivariateNormal(T([0.0, 1]), 2 * torch.eye(2))),
        (D.Normal(T([0, 1]), T([2, 2])), D.Normal(T([0.0, 1.0]), 2.0)),
        (D.Uniform(T(0), T(3)), D.Uniform(0.0, 3.0)),
        (D.HalfNormal(T(2)), D.HalfNormal(2.0)),
        (D.Beta(T(2), T(3), validate_args=False), D.Beta(2.0, 3.0)),
    ],
)
def test_other_forms_give_the_bits_of_the_clean_one(given, clean):
    def log_likelihood(x):
        return -x.reshape(len(x), -1).square().sum(1)

    assert_same_bits(short_run(given, log_likelihood), short_run(clean, log_likelihood))


@pytest.mark.parametrize(
    "law", [stats.skewnorm(4, 1, 2), stats.loguniform(0.1, 9), stats.gamma(2, loc=-1)]
)
def test_any_family_of_scipys_serves_and_has_a_gradient(law):
    target = tt.Posterior({"x": law}, lambda p: -((p["x"] - 2) ** 2))
    z = integrate.quad(lambda x: law.pdf(x) * math.exp(-((x - 2) ** 2)), law.ppf(1e-9), 9)[0]
    assert_log_z(tt.SMC(target, kernel=tt.MALA())(512, seed=0), math.log(z))
    z = target.double().space.examples[:3].requires_grad_()
    assert torch.autograd.gradcheck(lambda z: target.terms(z).log_prior, z, atol=1e-4)


def test_counts_from_scipy_and_a_whole_numbered_parent():
    prior = {
        "n": stats.poisson(2),
        "k": D.Categorical(torch.ones(2)),
        "x": lambda k: D.Normal(k, 1),
    }
    result = tt.SMC(tt.Posterior(prior, lambda p: p["x"] - p["n"]))(1024, seed=0)
    assert_log_z(result, 2 * (1 / math.e - 1) + 0.5 + math.log((1 + math.e) / 2))


def test_fixed_entries_reach_the_likelihood_and_later_entries():
    prior = {
        "sd": 2,
        "mu": lambda sd: D.Normal(0.0, sd),
        "noise": np.float64(0.5),
        "x": lambda mu, sd: D.Normal(mu, sd),
    }
    given = short_run(prior, lambda p: -p["x"].square() * p["noise"])
    clean = {"mu": D.Normal(0.0, 2.0), "x": lambda mu: D.Normal(mu, 2.0)}
    assert list(given.samples) == list(prior)
    assert given.samples.pop("sd").tolist() == [2.0] * 16
    assert given.samples.pop("noise").dtype == torch.float32
    assert_same_bits(given, short_run(clean, lambda p: -p["x"].square() * 0.5))


def variance_of(sd):
    return sd**2


def mean_given(variance):
    return D.Normal(0.0, variance.sqrt())


def scaled(mean, variance):
    return torch.stack([mean, mean / variance])


def one_observation(p):
    return normal_log_pdf(1.0, p["scaled"][..., 0], 1.0)


DERIVED = {"sd": D.Uniform(1.0, 2.0), "variance": variance_of, "mean": mean_given, "scaled": scaled}
LOG_Z = math.log(integrate.quad(lambda s: stats.norm(0, (1 + s * s) ** 0.5).pdf(1), 1, 2)[0])


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
def test_derived_quantities_are_in_the_result_and_its_exports(batched, tmp_path):
    target = pickle.loads(pickle.dumps(tt.Posterior(DERIVED, one_observation, batched)))
    result = tt.SMC(target)(512, seed=0)
    assert target.dim == 2 and list(result.samples) == list(DERIVED)
    assert_log_z(result, LOG_Z)
    torch.testing.assert_close(result.samples["variance"], result.samples["sd"] ** 2)
    assert "scaled[1]" in result.summary()
    assert result.to_arviz().posterior["scaled"].shape[2:] == (2,)
    result.save(tmp_path / "result.pt")
    assert list(tt.Result.load(tmp_path / "result.pt").samples) == list(DERIVED)


def test_samples_with_derived_quantities_serve_as_start_and_as_draws():
    target = tt.Posterior(DERIVED, one_observation).double()
    result = tt.SMC(target)(512, seed=0)
    assert_log_z(tt.bridged(tt.AIS(target), result, 256, seed=1), LOG_Z)
    with quietly():
        chains = tt.MCMC(target, warmup=5)(256, seed=0, start=result.resample(64, seed=0))
    mean, error = result.expectation(lambda p: p["variance"])
    other, other_error = chains.expectation(lambda p: p["variance"])
    assert_within((mean, error.hypot(other_error)), other)


class OnlyScores:
    def log_prob(self, x):
        return torch.zeros(len(x))


@pytest.mark.parametrize(
    "flat",
    [D.Uniform(-math.inf, math.inf), D.Normal(0.0, math.inf), None, "flat", OnlyScores()]
    + [D.constraints.positive, lambda a: D.Uniform(a, math.inf)],
)
def test_a_flat_prior_is_refused_with_the_reason_and_the_remedy(flat):
    with pytest.raises(ValueError, match="of 'b' is flat.*log Z.*HalfNormal.*Density"):
        tt.Posterior({"a": D.Normal(0.0, 1.0), "b": flat}, torch.neg)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": 1.0}, "nothing to sample"),
        ({"a": (0, 1)}, r"Uniform\(low, high\)"),
        (stats.norm, "Give it its parameters"),
        ({"a": D.Normal(0.0, 1.0), "b": lambda a: D.Normal(a, 1).sample()}, "return its distrib"),
    ],
)
def test_bad_entries_are_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tt.Posterior(prior, torch.neg)


def test_a_list_of_distributions_is_the_prior_of_one_vector():
    D = torch.distributions
    parts = [D.Gamma(2.0, 1.0), D.Dirichlet(torch.ones(3)), D.Uniform(torch.zeros(2), 2.0)]
    target = tt.Posterior(parts, lambda x: -3 * x[:, 0] + x[:, 1].log() + x[:, 5].log())
    result = tt.AIS(target, schedule=[1], check_mass=False)(8192, seed=0)
    assert abs(result.log_z + math.log(16 * 3)) < 4 * result.log_z_se
    mean, error = result.expectation()
    assert ((mean - torch.tensor([0.5, 0.5, 0.25, 0.25, 1, 4 / 3])).abs() < 4 * error).all()
    with pytest.raises(ValueError, match="must be continuous.*use a dict"):
        tt.Posterior([parts[0], D.Bernoulli(0.5)], lambda x: x[:, 0])
