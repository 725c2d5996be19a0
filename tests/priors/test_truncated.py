"""`Truncated` and `Ordered`, against SciPy and quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from support import P_FLOOR, assert_log_z, assert_within, normal_log_pdf
from torch import distributions as D

import torchtemper as tt
from torchtemper import Ordered, Truncated
from torchtemper.priors.space import Space


def wide(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze(0)


class Logistic(D.Distribution):
    arg_constraints, support = {}, D.constraints.real

    def sample(self, shape=()):
        return torch.rand(shape).logit()

    def log_prob(self, x):
        return -x - 2 * torch.nn.functional.softplus(-x)

    def cdf(self, x):
        return x.sigmoid()


CUTS = {
    "half-t": (D.StudentT(wide(3), 0, 2), stats.t(3, 0, 2), 0, None),
    "t": (D.StudentT(wide(0.5), 1, 2), stats.t(0.5, 1, 2), -3, 0.5),
    "far t": (D.StudentT(wide(200), 0, 1), stats.t(200), None, -30),
    "normal": (D.Normal(wide(1), 2), stats.norm(1, 2), 0, 1.5),
    "far normal": (D.Normal(wide(0), 1), stats.norm(), 40, None),
    "far slice": (D.Normal(wide(0), 1), stats.norm(), -9.001, -9),
    "far Cauchy": (D.Cauchy(wide(0), 1), stats.cauchy(), 1e9, None),
    "Laplace": (D.Laplace(wide(0), 1), stats.laplace(), 50, 52),
    "vague gamma": (D.Gamma(wide(0.001), 2), stats.gamma(0.001, scale=0.5), 1e-4, None),
    "sharp gamma": (D.Gamma(wide(5000), 2), stats.gamma(5000, scale=0.5), -1, 2300),
    "inverse gamma": (D.InverseGamma(wide(2), 3), stats.invgamma(2, scale=3), None, 0.1),
    "beta": (D.Beta(wide(0.3), wide(40)), stats.beta(0.3, 40), 0.6, 2),
    "log-normal": (D.LogNormal(wide(0), 1), stats.lognorm(1), 1e5, None),
    "half-normal": (D.HalfNormal(wide(2)), stats.halfnorm(0, 2), 30, None),
    "Weibull": (D.Weibull(wide(2), 1.5), stats.weibull_min(1.5, scale=2), 40, None),
    "Gumbel": (D.Gumbel(wide(0), 2), stats.gumbel_r(0, 2), 90, None),
    "own cdf": (Logistic(), stats.logistic(), 5, None),
    "Poisson": (D.Poisson(wide(0.01)), stats.poisson(0.01), 1, None),
    "binomial": (D.Binomial(50, wide(0.1)), stats.binom(50, 0.1), 19.5, 30),
    "negative binomial": (D.NegativeBinomial(wide(2.5), wide(0.4)), stats.nbinom(2.5, 0.6), 0, 3),
    "geometric": (D.Geometric(wide(0.3)), stats.geom(0.3, loc=-1), 40, None),
}


@pytest.mark.parametrize("name", CUTS)
def test_the_mass_and_the_draws_match_scipy(name):
    base, exact, low, high = CUTS[name]
    law, discrete = Truncated(base, low, high), base.support.is_discrete
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    low = math.ceil(low) - 1 if discrete else low

    def log_mass(high):
        with np.errstate(all="ignore"):
            if low > exact.median():
                return exact.logsf(low) + np.log(-np.expm1(exact.logsf(high) - exact.logsf(low)))
            return exact.logcdf(high) + np.log(-np.expm1(exact.logcdf(low) - exact.logcdf(high)))

    assert float(law.log_mass) == pytest.approx(log_mass(high), abs=2e-6)
    x = law.sample((1000,)).double().numpy()
    shares = np.exp(log_mass(x) - log_mass(high))
    assert law.cdf(torch.from_numpy(x)).numpy() == pytest.approx(shares, abs=1e-4)
    if discrete:  # spread each step of the distribution function evenly
        step = np.exp(exact.logpmf(x) - log_mass(high))
        shares -= step * torch.rand(len(x)).numpy()
    assert stats.kstest(shares, "uniform").pvalue > P_FLOOR


@pytest.mark.parametrize(
    "make",
    [
        lambda a, b: Truncated(D.StudentT(a, b, 2.0), low=0.4),
        lambda a, b: Truncated(D.Gamma(a, 1.0), low=b),
        lambda a, b: Truncated(D.Normal(a, 0.1), high=b + 2),
        lambda a, b: Truncated(D.Beta(a, b), low=0.0, high=b),
    ],
)
def test_the_mass_has_the_right_gradient(make):
    a, b = wide(3.0).requires_grad_(), wide(0.4).requires_grad_()
    assert torch.autograd.gradcheck(lambda a, b: make(a, b).log_mass, (a, b), atol=1e-5)


def test_a_half_t_prior_gives_the_right_log_z():
    target = tt.Posterior(Truncated(D.StudentT(3.0), low=0), lambda s: -4 * (s - 2) ** 2)
    z = integrate.quad(lambda s: 2 * stats.t(3).pdf(s) * math.exp(-4 * (s - 2) ** 2), 0, 9)[0]
    assert_log_z(tt.sample(target, seed=0), math.log(z))


def test_a_bound_may_be_an_earlier_entry():
    """Some draws of the bound lie far in the tail, where rejection would never end."""
    prior = {"a": D.Normal(0.0, 3.0), "b": lambda a: Truncated(D.Normal(0.0, 1.0), low=a)}
    target = tt.Posterior(prior, lambda p: normal_log_pdf(6.0, p["b"], 0.5))

    a, gap = np.meshgrid(np.linspace(-6, 12, 901), np.linspace(0, 1, 2001) ** 2 * 14, indexing="ij")
    log_b = normal_log_pdf(a + gap, 0, 1) - special.log_ndtr(-a)
    joint = np.exp(normal_log_pdf(a, 0, 3) + log_b + normal_log_pdf(6, a + gap, 0.5))
    z = integrate.trapezoid(integrate.trapezoid(joint, gap), a[:, 0])
    assert_log_z(tt.SMC(target)(1024, seed=0), math.log(z))


def test_it_serves_in_a_likelihood():
    counts = torch.tensor([1.0, 1, 2, 1, 3])
    target = tt.Posterior(
        D.Exponential(1.0), lambda r: Truncated(D.Poisson(r[:, None]), 1).log_prob(counts).sum(1)
    )
    z = integrate.quad(lambda r: math.exp(-6 * r) * r**8 / 12 / (-math.expm1(-r)) ** 5, 0, 30)[0]
    assert_log_z(tt.SMC(target)(256, seed=0), math.log(z))
    outside = Truncated(D.Gamma(2.0, 1.0), 1, 2).log_prob(torch.tensor([-1.0, 0.5, 3.0]))
    assert (outside == -math.inf).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Truncated(D.Normal, 0), "takes a distribution"),
        (lambda: Truncated(D.Normal(0.0, 1.0), 2, 1), "below high"),
        (lambda: Truncated(D.Gamma(1.0, 1.0), high=-1), "some of the support"),
        (lambda: Truncated(D.Normal(0.0, 1.0), "a"), "make the whole entry a function"),
        (lambda: Truncated(D.Dirichlet(torch.ones(2)), 0), "event shape"),
        (lambda: Truncated(D.VonMises(0.0, 1.0), 0), "needs the cdf"),
        (lambda: Ordered(D.Normal(0.0, 1.0)), "an axis of elements"),
        (lambda: Ordered(D.Poisson(torch.ones(2))), "continuous"),
        (lambda: Ordered(D.Normal(torch.tensor([40.0, 0.0]), 1.0)), "next to never"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def race(rates):
    """Of exponential clocks, the chance that they ring in the order given."""
    return sum(math.log(rate / sum(rates[i:])) for i, rate in enumerate(rates))


RATES = [1.0, 7.0, 0.2, 3.0, 1.0, 0.5, 2.0, 9.0]
ORDERS = {
    "alike": (D.StudentT(3.0, torch.zeros(5), 1.0), -math.log(120)),
    "two normals": (D.Normal(wide(2, 0), wide(0.01, 1)), stats.norm.logcdf(-2 / 1.0001**0.5)),
    "reversed": (D.Normal(wide(6, 0), 1), stats.norm.logcdf(-6 / 2**0.5)),
    "apart": (D.Normal(wide(-90, 0, 90), 1), 0.0),
    "clocks": (D.Exponential(wide(*RATES)), race(RATES)),
    "no icdf": (D.Gamma(1.0, wide(*RATES[:3])), race(RATES[:3])),
    "two Cauchys": (D.Cauchy(wide(1, 0), wide(1, 2)), stats.cauchy.logcdf(-1 / 3)),
    "uniforms": (D.Uniform(wide(0, 1), wide(2, 3)), math.log(7 / 8)),
}


@pytest.mark.parametrize("name", ORDERS)
def test_the_chance_of_order(name):
    base, log_mass = ORDERS[name]
    assert float(Ordered(base).log_mass) == pytest.approx(log_mass, abs=2e-4)


SHAPES = wide(0.3, 30, 0.3)


@pytest.mark.parametrize(
    "base",
    [
        Truncated(D.Beta(SHAPES, SHAPES), low=0.01),
        Truncated(D.Normal(wide(0, 0, 0), 1), low=wide(0, 1, -1)),
        D.TransformedDistribution(D.Beta(SHAPES + 1, SHAPES + 1), D.AffineTransform(1.0, 2.0)),
        D.MixtureSameFamily(
            D.Categorical(torch.ones(3, 2)), D.Normal(wide(2, 0, 1)[:, None].expand(3, 2), 1)
        ),
        stats.logistic(loc=[0.0, 2, 4]),
    ],
    ids=["cut betas", "bounds", "transformed", "mixture", "SciPy"],
)
def test_unlike_elements_inside_a_wrapper_match_rejection(base):
    law = Ordered(base)
    x = law.base.sample((40_000,))
    kept = x[(x.diff() > 0).all(1)]
    share = len(kept) / len(x)
    assert_within((share, (share * (1 - share) / len(x)) ** 0.5), law.log_mass.exp())
    for own, exact in zip(law.sample((4000,)).T, kept.T, strict=True):
        assert stats.ks_2samp(own, exact).pvalue > P_FLOOR


def test_ordered_draws_follow_the_clocks():
    """The gaps between the rings are independent and exponential."""
    gaps = Ordered(ORDERS["clocks"][0]).sample((20_000,)).diff(prepend=torch.zeros(20_000, 1))
    for i, gap in enumerate(gaps.T):
        assert stats.kstest(gap * sum(RATES[i:]), "expon").pvalue > P_FLOOR


@pytest.mark.parametrize(
    "base",
    [
        D.Normal(wide(1, 0), 1),
        D.Gamma(wide(2, 2), 1),
        D.Beta(wide(2, 3), wide(2, 2)),
        Truncated(D.Normal(wide(0, 0), 1), high=1),
    ],
    ids=["line", "half-line", "interval", "bounded above"],
)
def test_the_ordered_flat_density_integrates_to_one(base):
    space, axis = Space(Ordered(base)), torch.linspace(-16, 8, 301, dtype=torch.float64)
    density = space.locate(torch.cartesian_prod(axis, axis)).log_prior.exp()
    assert float(density.sum()) * 0.08**2 == pytest.approx(1, abs=2e-3)
    x = space.points(space.examples)
    assert (x.diff() > 0).all()
    torch.testing.assert_close(space.coordinates(x), space.examples)


@pytest.mark.parametrize("shift", [0.0, 1.0], ids=["alike", "shifted"])
def test_an_ordered_hierarchy_gives_the_right_log_z(shift):
    """The gap is a normal cut at zero, and only the gap is observed."""
    locs = torch.tensor([0.0, shift])
    prior = {"s": D.Uniform(0.5, 2.0), "cuts": lambda s: Ordered(D.Normal(locs, s))}
    target = tt.Posterior(prior, lambda p: -2 * p["cuts"].diff()[:, 0])

    def given(s):
        sd = s * 2**0.5
        tail = special.log_ndtr(shift / sd - 2 * sd) - special.log_ndtr(shift / sd)
        return math.exp(2 * sd**2 - 2 * shift + tail) / 1.5

    z = integrate.quad(given, 0.5, 2)[0]
    kernel = tt.MALA(0.3, adapt=False)
    result = tt.AIS(target, kernel=kernel, schedule=[0.5, 1.0], check_mass=False)(1024, seed=0)
    assert_log_z(result, math.log(z))
    mean = integrate.quad(lambda s: s * given(s), 0.5, 2)[0] / z
    assert_within(result.expectation(lambda p: p["s"]), mean)
