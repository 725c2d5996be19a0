"""A prior's draws are tested against its density, with no false alarm."""

import math

import pytest
import torch
from support import assert_log_z, quietly
from torch import distributions as D

import torchtemper as tt
from torchtemper import Ordered, Truncated
from torchtemper.priors.consistency import TRUSTED, check_draws
from torchtemper.priors.scipy_frozen import ScipyFrozen
from torchtemper.priors.space import Space

T = torch.tensor
ISLANDS = D.MixtureSameFamily(D.Categorical(T([0.9, 0.1])), D.Uniform(T([0.0, 3]), T([1.0, 3.1])))
VALID = [
    *(D.Normal(torch.zeros(40), 1.0), D.LogNormal(0.0, 3.0), D.HalfNormal(1.0), D.Cauchy(0.0, 1.0)),
    *(D.HalfCauchy(2.0), D.StudentT(0.5), D.Laplace(0.0, 1.0), D.Uniform(2458800.0, 2459200.0)),
    *(D.Exponential(3.0), D.Gamma(0.001, 1.0), D.Chi2(3.0), D.InverseGamma(0.1, 1.0)),
    *(D.Beta(0.01, 0.01), D.Dirichlet(torch.full((4,), 0.1)), D.Pareto(1.0, 0.5)),
    *(D.MultivariateNormal(torch.zeros(2), T([[1, 0.99], [0.99, 1]])), D.LKJCholesky(8, 1.0)),
    *(D.Bernoulli(T([0.1, 0.5])), D.Categorical(T([0.1, 0, 0.9])), D.Poisson(30.0)),
    *(D.Binomial(9, T(0.2)), D.Geometric(0.01), D.Gumbel(0.0, 1.0), D.Weibull(1.0, 0.5)),
    *(D.VonMises(3.0, 2.0), D.Wishart(T(4.0), torch.eye(3)), D.OneHotCategorical(T([0.2, 0.8]))),
    *(ISLANDS, Truncated(D.StudentT(3.0), 0), Ordered(D.Normal(T([1.0, 0, 2, 0]), 1.0))),
    {"s": D.LogNormal(0.0, 3.0), "x": lambda s: D.Gumbel(torch.zeros(3), s)},
]


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("prior", VALID, ids=lambda prior: type(prior).__name__)
def test_a_valid_prior_passes(prior):
    assert check_draws(Space(prior), everything=True) == []


def test_every_family_that_is_trusted_is_tested():
    assert set(TRUSTED) - {ScipyFrozen} <= {type(prior) for prior in VALID}


class Mismatched:
    def __init__(self, draws, density, support=None, shift=0.0):
        self.draws, self.density, self.support, self.shift = draws, density, support, shift

    def sample(self, shape):
        return self.draws.sample(shape)

    def log_prob(self, x):
        return self.density.log_prob(x) + self.shift


class OwnLKJ(D.LKJCholesky):
    """A subclass draws by PyTorch's `sample`."""


class Narrow(D.Normal):
    def sample(self, shape=()):
        return self.loc + 0.7 * (super().sample(shape) - self.loc)


NORMAL, CUT = D.Normal(1.0, 0.5), Truncated(D.Normal(1.0, 0.5), 0)
CORRELATED = D.MultivariateNormal(torch.zeros(2), T([[1, 0.7], [0.7, 1]]))


@pytest.mark.parametrize(
    "prior",
    [
        Mismatched(CUT, NORMAL, shift=0.023),
        Mismatched(D.Normal(1.15, 0.5), NORMAL),
        Mismatched(D.StudentT(3.0, 1.0, 0.5), NORMAL),
        Mismatched(D.Normal(torch.zeros(2), 1.0), CORRELATED),
        Mismatched(D.Poisson(3.0), D.Poisson(4.0)),
        OwnLKJ(8, 1.0),
        {"s": D.LogNormal(0.0, 2.0), "x": lambda s: Narrow(torch.zeros(3), s)},
    ],
    ids=["cut", "shifted", "heavier", "correlation", "counts", "LKJ", "conditional"],
)
def test_draws_that_contradict_the_density_are_refused(prior):
    with pytest.raises(ValueError, match="does not draw from its own log_prob.*`support`"):
        tt.Posterior(prior, torch.neg)


def test_a_cut_prior_is_right_with_its_support():
    prior = Mismatched(CUT, NORMAL, D.constraints.positive, -float(CUT.log_mass))
    assert_log_z(tt.sample(tt.Posterior(prior, lambda x: -8 * x**2), seed=0), -2.587)


def test_a_missing_constant_is_reported():
    target = tt.Posterior(Mismatched(CUT, NORMAL, D.constraints.positive, -0.1), torch.neg)
    with pytest.warns(tt.TemperWarning, match=r"not normalised.* about 0\.8[789]"):
        tt.AIS(target, schedule=[1.0])(256, seed=0)


def test_a_cut_too_slight_for_the_draws_to_show_is_found_by_the_posterior():
    base = D.Normal(1.0, 0.25)
    target = tt.Posterior(Mismatched(Truncated(base, 0), base), lambda x: -50 * (x + 0.1) ** 2)
    with quietly():
        found = tt.SMC(target)(256, seed=0).warnings
    assert any("where its prior never draws" in warning for warning in found)


def test_an_uncut_object_may_be_pulled_far_out():
    target = tt.Posterior(Mismatched(NORMAL, NORMAL), lambda x: -2 * (x + 3) ** 2)
    assert_log_z(tt.SMC(target)(512, seed=0), -16 - math.log(2) / 2)
