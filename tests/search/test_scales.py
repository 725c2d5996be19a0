"""The three forms of scale against their matrices, and `sample` where only low rank will do."""

import math

import pytest
import torch
from scipy import integrate, stats
from support import assert_log_z, assert_within
from torch.distributions import MultivariateNormal, Normal

import torchtemper as tt
from torchtemper.engine.context import RunContext
from torchtemper.kernels import metric
from torchtemper.kernels.table import TuningTable, stack_tunings, take_tunings
from torchtemper.search.gaussian_vi import fit_gaussian_vi
from torchtemper.search.laplace import fit_scale
from torchtemper.search.modes import Mode
from torchtemper.stats.scales import Dense, LowRank, Scale, concatenate


def orthonormal(dim, rank, dtype=torch.float64):
    return torch.linalg.qr(torch.randn(dim, rank, dtype=dtype)).Q


def diagonal(dim=6):
    scale = torch.randn(dim, dtype=torch.float64).exp()
    return Scale(scale), scale.diag()


def low_rank(stretches=(0.05, 8.0), dim=6):
    scale, axes = diagonal(dim)[0].scale, orthonormal(dim, len(stretches))
    stretches = scale.new_tensor(stretches)
    matrix = scale.diag() @ (torch.eye(dim) + axes @ (stretches - 1).diag() @ axes.T)
    return LowRank(scale, axes, stretches), matrix


def dense():
    factor = torch.randn(6, 6, dtype=torch.float64).tril(-1) + diagonal()[1]
    return Dense(factor), factor


every_form = pytest.mark.parametrize("make", [diagonal, low_rank, dense])


def covariance(form):
    columns = form.push(torch.eye(form.scale.shape[-1], dtype=torch.float64))
    return columns.mT @ columns


def context_for(target):
    path, generator = tt.GeometricPath().bind(target), torch.Generator().manual_seed(0)
    return RunContext(path, tt.HMC(), generator)


@every_form
def test_a_form_acts_as_its_matrix(make):
    (form, matrix), rows = make(), torch.randn(5, 6, dtype=torch.float64)
    torch.testing.assert_close(form.push(rows), rows @ matrix.T)
    torch.testing.assert_close(form.pull(rows), rows @ matrix)
    torch.testing.assert_close(form.pull_columns(rows.T), matrix.T @ rows.T)
    torch.testing.assert_close(form.dual().pull(rows), rows @ matrix.inverse().T)
    torch.testing.assert_close(form.log_volume(), matrix.logdet())
    torch.testing.assert_close(form.widths(), matrix.norm(dim=1))


@pytest.mark.parametrize("last", [diagonal, dense])
def test_joined_forms_keep_their_covariances(last):
    forms, matrices = zip(low_rank(), low_rank([3.0]), last(), strict=True)
    joined, matrices = concatenate([form[None] for form in forms]), torch.stack(matrices)
    assert joined.rank == (6 if last is dense else 2)
    torch.testing.assert_close(covariance(joined), matrices @ matrices.mT)
    torch.testing.assert_close(joined.log_volume(), matrices.logdet())


@every_form
def test_a_tuning_for_each_particle_and_one_between_levels(make):
    forms, matrices = zip(make(), make(), strict=True)
    tunings = [metric.with_form({"factor": torch.eye(6)}, form) for form in forms]
    index, rows = torch.tensor([1, 0, 0, 1, 1, 0]), torch.randn(6, 6, dtype=torch.float64)
    each, own = take_tunings(stack_tunings(tunings), index), torch.stack(matrices)[index]
    torch.testing.assert_close(metric.push(each, rows), (own @ rows[..., None])[..., 0])
    torch.testing.assert_close(metric.pull(each, rows), (own.mT @ rows[..., None])[..., 0])

    # The leapfrog is exact for any map, so long as pull is the transpose of push.
    between, eye = TuningTable([0.1, 1.0], tunings, [1, 1]).at(0.4), torch.eye(6).double()
    torch.testing.assert_close(metric.push(between, eye), metric.pull(between, eye).T)


@pytest.mark.parametrize("kind", [tt.HMC, tt.RandomWalk])
def test_a_low_rank_mass_is_refitted_and_moves_particles_exactly(kind):
    (form, matrix), n = low_rank((0.01, 30.0)), 4000
    law = MultivariateNormal(torch.zeros(6).double(), matrix @ matrix.T)
    path = tt.GeometricPath().bind(tt.Density(law.log_prob, law))
    kernel, start = kind().bind(path), path.evaluate(law.sample((n,)), 1.0)
    wrong = LowRank(3 * form.scale, form.axes, torch.ones_like(form.stretches))
    tuning = metric.with_form(kernel.initial_tuning(start.z), wrong)
    tuning = kernel.calibrate(path, tuning, start, torch.full_like(start.beta, 1 / n))
    assert_within(((tuning["stretches"] / form.stretches).log(), n**-0.5), 0.0)
    assert_within(((tuning["scale"] / form.scale).log(), n**-0.5), 0.0)

    particles, generator = start, torch.Generator().manual_seed(0)
    for _ in range(30):
        particles = kernel.step(path, particles, tuning, generator).particles
    before, after = (at.z @ matrix.inverse().T for at in (start, particles))
    assert_within((after.square().mean(0), (2 / n) ** 0.5), 1.0)
    assert (before * after).mean(0).abs().max() < 0.5


@pytest.mark.parametrize("stretches", [(), (1e-3, 0.02, 0.5, 3.0, 10.0), (0.1,) * 80], ids=len)
def test_secants_find_the_diagonal_the_rank_and_the_axes(stretches):
    truth = low_rank(stretches, 1100)[0]
    dual, width = truth.dual(), 4 * truth.scale.max()
    reference = Normal(torch.zeros_like(truth.scale), width)
    target = tt.Density(lambda x: -0.5 * dual.pull(x).square().sum(1), reference)
    found = fit_scale(context_for(target), reference.loc, reference.scale)

    assert found.rank == len(stretches)
    whitened = dual.pull(found.push(torch.eye(1100).double()))
    assert (whitened.T @ whitened - torch.eye(1100)).norm() < 0.1


def test_the_posteriors_spread_keeps_the_secants_in_a_basin_that_is_tiny_beside_the_prior():
    """Secants as long as the prior's width would make them see only the broad base."""
    zeros = torch.zeros(3).double()

    def log_prob(x):
        return torch.logaddexp(-50 * x.square().sum(1), -(x / 1e3).square().sum(1) / 2 - 30)

    context = context_for(tt.Density(log_prob, Normal(zeros, 1e5)))
    lost, found = (
        fit_scale(context, zeros, zeros + 1e5, spread=spread).widths()
        for spread in (None, zeros + 0.3)
    )
    torch.testing.assert_close((lost, found), (zeros + 1e3, zeros + 0.1))


def test_a_mode_with_no_low_rank_form_gets_a_dense_scale():
    lags = torch.arange(512.0).double()
    law = MultivariateNormal(torch.zeros_like(lags), 0.95 ** (lags[:, None] - lags).abs())
    found = fit_scale(context_for(tt.Density(law.log_prob, law)), law.mean, law.stddev)
    torch.testing.assert_close(found.scale, law.scale_tril)


@pytest.mark.parametrize("form", ["diagonal", "low-rank", "dense"])
def test_a_skewed_mode_moves_to_the_best_gaussian(form):
    """For log p = a u - exp(u), that has variance 1/a and mean log(a) - 1/(2a)."""
    dim, a = 24, 2.0
    axes = torch.eye(dim).double() if form == "diagonal" else orthonormal(dim, dim)
    skewed, plain = axes[:, :8], axes[:, 8:]

    def log_prob(x):
        return (a * x @ skewed - (x @ skewed).exp()).sum(1) - (x @ plain).square().sum(1) / 2

    ones = torch.ones(dim).double()
    start = {"diagonal": Scale(ones), "dense": Dense(ones.diag())}.get(form)
    start = start or LowRank(ones, skewed, ones[:8])
    mode = Mode(skewed.sum(1) * math.log(a), start, 0.0, 1)
    loc, scale = fit_gaussian_vi(
        context_for(tt.Density(log_prob, Normal(0 * ones, 3.0))), mode, 10**6
    )
    # The start is off by 0.25 and by 0.5; the steps end once one gains under 0.03 nats.
    assert (loc @ skewed - math.log(a) + 0.5 / a).abs().max() < 0.08
    assert (skewed.T @ covariance(scale) @ skewed - torch.eye(8) / a).abs().max() < 0.1


def solve(target):
    """With a diagonal fit, this budget gives no estimate at all."""
    result = tt.sample(target, seed=0, max_evaluations=40_000, compile=False, progress=False)
    assert "low-rank" in result.summary()
    return result


def test_thousands_of_weights_with_a_few_dozen_data():
    dim, rows, noise = 2100, 30, 0.05
    spread = torch.logspace(-1, 0, dim)
    design = torch.randn(dim, rows) / dim**0.5
    y = (spread * torch.randn(dim)) @ design + noise * torch.randn(rows)
    prior = Normal(torch.zeros(dim), spread)
    result = solve(tt.Posterior(prior, lambda w: Normal(w @ design, noise).log_prob(y).sum(1)))

    signal = (design.T * spread**2) @ design
    marginal = MultivariateNormal(torch.zeros(rows), signal + noise**2 * torch.eye(rows))
    assert_log_z(result, float(marginal.log_prob(y)), most_se=0.02, slack=0)
    fitted = signal @ marginal.precision_matrix @ y
    assert_within(result.expectation(lambda w: w @ design), fitted)


def test_skewed_counts_along_a_few_directions_of_many():
    """The log rates are independent under the prior, so quadrature gives the truth."""
    dim, counts = 600, torch.tensor([1.0, 2, 3, 5, 8, 20, 50, 200, 1000])
    design = 2 * orthonormal(dim, len(counts), torch.float32)

    def log_likelihood(w):
        return (counts * (w @ design) - (w @ design).exp() - (counts + 1).lgamma()).sum(1)

    def moment(count, power):
        def integrand(u):
            return u**power * stats.poisson.pmf(count, math.exp(u)) * stats.norm.pdf(u, scale=2)

        peak, reach = math.log(count), 12 / count**0.5
        return integrate.quad(integrand, peak - reach, peak + reach, points=[peak])[0]

    mass, first = torch.tensor([[moment(c, k) for c in counts.tolist()] for k in (0, 1)])
    result = solve(tt.Posterior(Normal(torch.zeros(dim), 1.0), log_likelihood))
    assert_log_z(result, float(mass.log().sum()), most_se=0.05, slack=0)
    assert_within(result.expectation(lambda w: w @ design), first / mass)
