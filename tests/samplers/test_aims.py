"""AIMS against the paper's equations and against exact answers."""

import math
import re
import runpy
from dataclasses import replace

import pytest
import torch
from scipy import stats
from support import (
    P_FLOOR,
    ROOT,
    Conjugate,
    assert_log_z,
    assert_within,
    gaussian_target,
    quietly,
)
from torch.distributions import Categorical, Dirichlet, Gamma, Normal, Poisson, Uniform
from torch.utils._python_dispatch import TorchDispatchMode

import torchtemper as tt
from torchtemper.engine.context import RunContext
from torchtemper.paths.population import Population
from torchtemper.problems import beck_zuev, neal, shapes
from torchtemper.samplers.aims import proposal as aims_proposal
from torchtemper.samplers.aims import tuning as aims_tuning
from torchtemper.samplers.aims.chains import start_chains
from torchtemper.samplers.aims.tuning import fixed_proposal, tuned_proposal
from torchtemper.utils.randomness import seeded


def level_from(target, points, scale, log_weights=None):
    """A context, and a proposal at β = 1 that rests on `points`."""
    with seeded(0, 0, target.device) as generator:
        context = RunContext(tt.GeometricPath().bind(target), None, generator)
    particles = context.path.evaluate(target.space.coordinates(points), 1.0)
    equal = torch.zeros(len(particles), dtype=torch.float64)
    population = Population.of(particles, equal if log_weights is None else log_weights)
    if scale is None:
        return context, tuned_proposal(context, population), particles
    return context, fixed_proposal(context, population, scale), particles


def test_the_proposal_density_is_equation_12_in_the_users_coordinates():
    target = tt.Posterior(Gamma(3.0, 1.0), torch.neg).to(torch.float64)
    law, centres = stats.gamma(3, scale=0.5), [0.2, 1.0, 1.0, 3.0]
    weights, x = torch.tensor([0.1, 0.2, 0.3, 0.4]).double(), torch.linspace(0.1, 5, 9).double()
    proposal = level_from(target, torch.tensor(centres).double(), 0.7, weights.log())[1]

    wanted = sum(
        w * stats.norm(c, 0.7).pdf(x) * (law.pdf(x) / law.pdf(c)).clip(max=1)
        for w, c in zip(weights.tolist(), centres, strict=True)
    )
    found = proposal.log_prob(x[:, None], Gamma(3.0, 1.0).log_prob(x) - x).exp()
    assert found.tolist() == pytest.approx(wanted.tolist(), rel=1e-5)


def independent_ends(scale):
    """The ends of many chains whose proposal rests on a few points of the wrong level."""
    problem = Conjugate()
    context, proposal, particles = level_from(problem.target, problem.draws(40, beta=0.4), scale)
    chains = start_chains(context, proposal, particles[:1], 2000, 2, 120)
    ends = problem.target.space.points(chains.states.z[2000:])
    return problem.least_p_value(ends), chains.log_weights.exp(), math.exp(problem.log_z())


@pytest.mark.parametrize("scale", [0.5, None])
def test_a_level_is_exact_however_poor_the_last_one_was(scale):
    p_value, weights, z = independent_ends(scale)
    assert p_value > P_FLOOR
    assert_within((weights.mean(), weights.std() / len(weights) ** 0.5), z)


def test_a_proposal_density_without_the_local_test_is_caught(monkeypatch):
    right = aims_proposal.LocalStep.log_prob

    def wrong(step, centres, x, log_density, without=None):
        return right(step, centres, x, log_density + 1e3, without)

    monkeypatch.setattr(aims_proposal.LocalStep, "log_prob", wrong)
    assert independent_ends(0.5)[0] < P_FLOOR


@pytest.mark.parametrize(
    ("sampler", "rate"), [(tt.AIMS, "local_acceptance"), (tt.TMCMC, "acceptance")]
)
def test_a_fixed_scale_is_in_the_users_coordinates(sampler, rate):
    n, c = 4000, 0.3
    with quietly():
        result = sampler(tt.Posterior(Uniform(0.0, 1.0), torch.zeros_like), scale=c)(n, seed=0)
    stays = 2 * stats.norm.cdf(1 / c) - 1 - 2 * c * (stats.norm.pdf(0) - stats.norm.pdf(1 / c))
    assert_within((result.history[rate][0], (2 * stays * (1 - stays) / n) ** 0.5), stays)


def test_each_level_has_its_own_size_and_scale_and_one_batch_of_likelihoods():
    batches = []

    def log_likelihood(x):
        batches.append(len(x))
        return -5000 * x**2

    target = tt.Posterior(Normal(0.0, 1.0), log_likelihood)
    sampler = tt.AIMS(
        target, scale=[0.2, 0.02], sizes=[900, 700, 600], keep=True, check_mass=False
    ).begin(800, seed=0)
    batches.clear()
    while not sampler.finished:
        sampler.step()
    calls = len(batches)
    result = sampler.result()  # its checks call the likelihood too
    batches = batches[:calls]
    history, sizes = result.history, [900, 700, *[600] * (len(batches) - 2)]

    assert len(batches) >= 3 and batches == [*sizes[1:], 800]
    assert [len(level) for level in result.levels.values()] == sizes
    assert history["scale"].tolist() == pytest.approx([0.2, *[0.02] * (len(batches) - 1)])
    assert (history["ess"] / torch.tensor(sizes))[:-1].tolist() == pytest.approx(
        [0.5] * (len(sizes) - 1), rel=1e-2
    )
    assert (history["acceptance"] <= history["local_acceptance"]).all()
    for beta, level in result.levels.items():
        assert_within(level.expectation(torch.square), 1 / (1 + 1e4 * beta))


def test_the_chain_starts_one_step_from_the_heaviest_point():
    with quietly():
        sampler = tt.AIMS(gaussian_target(), scale=1e-3, schedule=[1.0])
        result = sampler(start=torch.tensor([[2.0], [0.5], [-1.0]]), seed=0)
    assert 0 < abs(result.samples[0] - 0.5) < 5e-3


def test_errors_match_the_scatter_over_seeds():
    problem, exact = beck_zuev.two_gaussians(2), beck_zuev.expected_maximum(2)
    sampler, scores = tt.AIMS(problem.target, scale=0.6, check_mass=False), []
    for seed in range(40):
        result = sampler(1000, seed=seed)
        mean, se = result.expectation(lambda x: x.amax(1))
        product, product_se = (result.details[k] for k in ("product_log_z", "product_log_z_se"))
        log_z_score = (result.log_z - problem.log_z) / result.log_z_se
        scores.append([(mean - exact) / se, log_z_score, (product - problem.log_z) / product_se])
    squares = torch.tensor(scores).square().sum(0)
    assert (squares > stats.chi2(40).ppf(P_FLOOR)).all()
    assert (squares < stats.chi2(40).isf(P_FLOOR)).all()


def test_patches_reach_the_ends_of_a_curved_ridge_and_leave_z_unbiased(monkeypatch):
    shape, x = shapes.banana(), torch.tensor([-3.0, 3.0])
    torch.manual_seed(0)
    first = torch.randn(2000)
    first = first[first.abs() < 2.5][:600]
    points = torch.stack([first, first**2 + 0.2 * torch.randn(600)], 1)

    def weight_at_the_ends():
        context, proposal, particles = level_from(shape.target, points, None)
        weights = start_chains(context, proposal, particles[:1], 1, 8000, 1).log_weights.exp()
        ends, log_density = torch.stack([x, x**2], 1).double(), -0.5 * x.double() ** 2
        return (log_density - proposal.log_prob(ends, log_density)).max().exp(), weights

    largest, weights = weight_at_the_ends()
    assert_within((weights.mean(), weights.std() / len(weights) ** 0.5), math.exp(shape.log_z))
    monkeypatch.setattr(aims_tuning, "patched", lambda proposal, *_: proposal)
    assert 5 * largest < weight_at_the_ends()[0]


def test_a_fitted_reference_serves_as_a_proposal():
    """Its narrow components lie at right angles, so that no one shape of step suits them."""
    scales = torch.full((6, 14), 0.02) + torch.eye(6, 14)
    law = tt.Mixture(torch.eye(6, 14).roll(6, 1), scales, torch.zeros(6))
    target = tt.Density(law.log_prob, Normal(torch.zeros(14), 2.0))
    path = tt.FittedPath(replace(law, df=20.0), prior_share=0.03)
    result = tt.AIMS(target, path=path, check_mass=False)(1024, seed=0)
    assert_log_z(result, 0.0, most_se=0.03)
    assert_within(result.expectation(), law.loc.mean(0))


def test_all_ten_modes_get_their_share():
    problem, means = beck_zuev.ten_modes(), beck_zuev.ten_means()
    result = tt.AIMS(problem.target)(1000, seed=0)
    masses = torch.tensor(stats.norm.cdf(10, means, 0.1) - stats.norm.cdf(0, means, 0.1)).prod(1)
    shares = result.expectation(lambda x: torch.eye(10)[torch.cdist(x, means).argmin(1)])
    assert_within(shares, masses / masses.sum())
    assert_log_z(result, problem.log_z)


def test_a_mode_that_is_small_on_the_way_is_kept():
    problem = neal.two_modes()
    result = tt.AIMS(problem.target)(2000, seed=0)
    assert_log_z(result, problem.log_z)
    assert_within(result.expectation(lambda x: x[:, 0] < 0), 2 / 3)


@pytest.mark.parametrize("sampler", [tt.AIMS, tt.TMCMC])
def test_counts_labels_and_reals_together(sampler):
    prior = {"k": Poisson(6.0), "label": Categorical(torch.ones(3)), "x": Normal(0.0, 1.0)}
    gains = torch.tensor([3.0, 0.2, 1.0])

    def log_likelihood(p):
        return gains[p["label"].long()].log() - 2 * (p["x"] - p["k"] / 2) ** 2

    result = sampler(tt.Posterior(prior, log_likelihood))(1500, seed=0)
    k = torch.arange(60.0)
    mass = (prior["k"].log_prob(k) - 0.1 * k**2).exp() / 5**0.5
    assert_log_z(result, (mass.sum() * gains.mean()).log())
    assert_within(result.expectation(lambda p: p["k"]), mass @ k / mass.sum())
    assert_within(result.expectation(lambda p: p["label"] == 0), gains[0] / gains.sum())


def test_posterior_chains_grow_until_they_agree_and_resume_to_the_same_bits():
    def build():
        return tt.AIMS(gaussian_target(), chains=4, tolerance=0.04, monitor=torch.square)

    sampler = build().begin(400, seed=0)
    sampler.step()
    resumed = build()
    resumed.load_state_dict(sampler.state_dict())
    result = sampler.resume()

    def gap(samples):
        means = samples.square().reshape(-1, 4).mean(0)
        return float(means.max() - means.min())

    assert len(result) > 400 and torch.equal(result.samples, resumed.resume().samples)
    assert gap(result.samples) < 0.04 <= gap(result.samples[:-400])
    assert float(result.details["gap"]) == pytest.approx(gap(result.samples), abs=1e-5)
    assert_within(result.expectation(torch.square), 0.5)
    assert_log_z(result, -1.2655)


def test_chains_that_never_agree_are_reported():
    with pytest.warns(tt.TemperWarning, match="After 2 rounds the chains' means still differ"):
        result = tt.AIMS(gaussian_target(), chains=2, tolerance=1e-9, max_rounds=2)(400, seed=0)
    assert len(result) == 800


def test_a_constant_likelihood_is_exact():
    result = tt.AIMS(tt.Posterior(Normal(0.0, 1.0), lambda x: x * 0 + 3.5))(256, seed=0)
    assert result.log_z == 3.5 and result.log_z_se == 0


def test_a_run_out_of_levels_says_so():
    schedule = tt.AdaptiveSchedule(0.5, max_levels=1)
    with pytest.warns(tt.TemperWarning, match="unfinished"):
        result = tt.AIMS(neal.one_mode().target, schedule=schedule)(1000, seed=0)
    assert result.beta < 1 and result.log_z is None


def test_a_chain_that_accepts_nothing_stays_in_the_support_and_is_reported():
    with quietly():
        result = tt.AIMS(beck_zuev.two_gaussians(2).target, scale=1e6)(200, seed=0)
    assert "collapsed" in result.warnings[0] and result.summary()
    assert result.samples.abs().max() < 2 and result.log_z_se == math.inf


def test_a_mode_lost_on_the_way_is_reported():
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: -200 * (x.abs() - 1) ** 2)
    sampler = tt.AIMS(target, scale=0.1, check_mass=False).begin(2000, seed=0)
    sampler.step()
    state = sampler._run.state
    kept = state.population.particles.z[:, 0] > 0
    survivors = Population.of(state.population.particles[kept], state.population.log_weights[kept])
    sampler._run.state = replace(state, population=survivors)
    with pytest.warns(tt.TemperWarning, match="mass was lost or found"):
        sampler.resume()


@pytest.mark.parametrize("scale", [0.5, None])
def test_the_network_is_fitted_or_its_collapse_reported(scale):
    target = beck_zuev.ffnn().target
    with quietly():
        result = tt.AIMS(target, scale=scale, compile=False)(3000, seed=0)
    error = target.predict(result, target.x, noise=False).mean - beck_zuev.ffnn_truth(target.x)
    assert error.square().mean() < 0.05**2 or "collapsed" in result.warnings[0]


def test_fifty_thousand_states_need_no_large_tensor():
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            output = func(*args, **(kwargs or {}))
            sizes.append(output.nbytes if isinstance(output, torch.Tensor) else 0)
            return output

    sampler = tt.AIMS(gaussian_target(20), scale=0.85, compile=False).begin(50_000, seed=0)
    with Watch():
        row = sampler.step()
    whole_table = 8 * 50_000**2 * row["local_acceptance"]
    assert max(sizes) < 2e7 and whole_table > 5e8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 0}, "scale must be a positive"),
        ({"scale": []}, "scale must be a positive"),
        ({"sizes": [100, 1]}, "sizes must be an integer"),
        ({"thin": 0}, "thin must be an integer"),
        ({"tolerance": 0.1}, "chains must be at least 2"),
        ({"chains": 60}, "too few draws"),
        ({"chains": 2, "monitor": torch.sum}, "must return a tensor of shape"),
        ({"schedule": tt.TunedSchedule()}, "no pilot"),
    ],
)
def test_bad_options_are_named_before_any_level(options, message):
    with pytest.raises(ValueError, match=message):
        tt.AIMS(gaussian_target(), **options).begin(100)


def test_too_many_dimensions_are_refused():
    with pytest.raises(ValueError, match="cannot cover 5000 dimensions"):
        tt.AIMS(gaussian_target(5000))


@pytest.mark.parametrize("sampler", [tt.AIMS, tt.TMCMC])
@pytest.mark.parametrize(
    ("prior", "cause"),
    [(Poisson(3.0), "p is discrete"), (Dirichlet(torch.ones(3)), "p has entries")],
)
def test_a_fixed_scale_needs_a_density_in_the_users_coordinates(sampler, prior, cause):
    with pytest.raises(ValueError, match=cause):
        sampler(tt.Posterior({"p": prior}, lambda x: torch.zeros(len(x["p"]))), scale=0.1)


def test_the_memory_study_counts_its_calls(capsys):
    main = runpy.run_path(str(ROOT / "scripts" / "beck_zuev_2012.py"))["main"]
    main(["memory", "--size", "0.02"])
    calls = re.search(r"N = 1,000, d = 20, ([\d,]+) calls", capsys.readouterr().out)[1]
    assert 3000 <= int(calls.replace(",", "")) <= 8000  # the second level may be thinned sixfold


def test_few_runs_warn_on_a_skewed_posterior_although_pareto_k_is_often_high(monkeypatch):
    """So it is without patches, as in many dimensions."""
    monkeypatch.setattr(aims_tuning, "patched", lambda proposal, *_: proposal)
    sampler = tt.AIMS(shapes.simplex().target, check_mass=False)
    with quietly():
        results = [sampler(1024, seed=seed) for seed in range(12)]
    assert sum(result.details["pareto_k"] > 0.7 for result in results) >= 2
    assert sum(bool(result.warnings) for result in results) <= 1
