"""`LangevinEnsemble` against closed forms, and its parts one by one."""

import math
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
import torch
from memory_support import Largest
from processes import needs_fork, on_ranks
from scipy.integrate import solve_ivp
from support import assert_same_bits, assert_within, gaussian_target, quietly
from torch import nn
from torch.distributions import Bernoulli, HalfNormal, Normal, Uniform
from torch.utils.data import Dataset

import torchtemper as tt
from torchtemper.kernels.microcanonical import turn
from torchtemper.samplers.langevin.metric import Curvature, refit
from torchtemper.samplers.langevin.rows import RowSplit

NOISE = 0.5
BIAS = 0.05  # of a posterior sd, as the docs promise


class Linear:
    """Correlated inputs of unequal scales, with the exact posterior under the N(0, 1) prior."""

    def __init__(self, dim=4, rows=200, **options):
        generator = torch.Generator().manual_seed(0)
        draws = torch.randn(rows, dim + 2, generator=generator)
        self.x = x = (draws[:, :dim] + draws[:, -1:]) * torch.logspace(-1, 1, dim)
        self.y = x.sum(1) + NOISE * draws[:, -2]
        self.covariance = (x.T @ x / NOISE**2 + torch.eye(dim)).double().inverse()
        self.mean = self.covariance @ (x.T @ self.y).double() / NOISE**2
        self.module = nn.Linear(dim, 1, bias=False)
        nn.init.zeros_(self.module.weight)
        likelihood = tt.GaussianLikelihood(NOISE)
        self.target = tt.ModulePosterior(self.module, (x, self.y), likelihood, **options)

    def assert_moments(self, result, temperature=1.0, bias=BIAS):
        sd = (temperature * self.covariance.diag()).sqrt()

        def scaled(point):
            return (point["weight"][:, 0] - self.mean) / sd

        mean, square = result.expectation(scaled), result.expectation(lambda p: scaled(p) ** 2)
        assert mean[1].max() < 0.08
        assert_within(mean, 0.0, bias)
        assert_within(square, 1.0, 2 * bias)


def small_network(seed=0, rows=80):
    torch.manual_seed(seed)
    x = torch.linspace(-2, 2, rows)[:, None]
    net = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    return net, (x, (2 * x).sin() + 0.1 * torch.randn(rows, 1))


@pytest.mark.parametrize("temperature", [1.0, 0.04])
def test_a_linear_model_has_its_exact_moments_and_says_what_it_is(temperature):
    problem = Linear()
    result = tt.LangevinEnsemble(problem.target, temperature=temperature)(2048, seed=0)
    problem.assert_moments(result, temperature)
    assert result.log_z is None and result.details["temperature"] == temperature
    assert "approximate" in repr(result) and "approximate" in " ".join(result.notes)
    assert ("not the Bayesian posterior" in repr(result)) == (temperature != 1)


def test_long_steps_show_their_bias():
    problem = Linear(30)
    with quietly():
        result = tt.LangevinEnsemble(problem.target, energy_variance=3.0, steps=512)(2048, seed=0)
    with pytest.raises(AssertionError, match="but the truth is 1"):
        problem.assert_moments(result)


def test_minibatches_and_chunks_weigh_the_data_as_a_whole():
    problem = Linear(row_chunk_size=70)
    result = tt.LangevinEnsemble(problem.target, batch_size=100, steps=512)(1024, seed=0)
    # Minibatches add noise of their own, but a wrong weight would double or halve the variance.
    problem.assert_moments(result, bias=0.15)


def test_a_turn_solves_its_equation():
    u, force = np.array([0.6, 0.0, -0.8]), np.array([1.0, 2.0, 3.0])

    def slope(_, state):
        along = state[:3] @ force
        return [*(force - along * state[:3]) / 2, along]

    for time in (1e-3, 0.7, 30.0):
        wanted = solve_ivp(slope, (0, time), [*u, 0], rtol=1e-10, atol=1e-12).y[:, -1]
        inputs = (torch.tensor(np.atleast_2d(part)) for part in (u, force, time))
        assert torch.cat(turn(*inputs), 1)[0].tolist() == pytest.approx(wanted, abs=1e-6)


def test_the_metric_levels_stiff_directions_that_are_not_axes():
    torch.manual_seed(0)
    stiff = torch.linalg.qr(torch.randn(200, 3)).Q.T
    gradients = torch.randn(64, 2, 200) + 300 * torch.randn(64, 2, 3) @ stiff
    metric = refit(
        Curvature.unknown(gradients[0]), 0 * gradients, gradients, torch.ones(2, 200), 0.0
    )[1]
    assert metric.pull(300 * stiff[:2]).norm(dim=1).max() < 5
    torch.testing.assert_close(metric.whiten(metric.push(gradients)), gradients, atol=0.02, rtol=0)


@pytest.mark.parametrize("total", [1, 2, 50, 144, 1000])
def test_an_epoch_and_the_held_out_rows_hold_each_row_once(total):
    split = RowSplit(total, total // 5)
    rows = torch.cat([split.held_out_rows(), split.training_rows(37, split.training)])
    assert rows.sort().values.tolist() == list(range(total))


def test_a_batch_of_sorted_rows_is_spread_over_them():
    tenths = RowSplit(10_000).training_rows(123, 100) // 1000
    assert 8 <= tenths.bincount().min() <= tenths.bincount().max() <= 12


def test_a_network_predicts_and_is_judged_on_its_predictions():
    net, (x, y) = small_network()
    target = tt.ModulePosterior(net, (x, y))
    result = tt.LangevinEnsemble(target, steps=1024)(512, seed=0)
    assert result.warnings == [] and result.details["r_hat"] < 1.2
    assert (target.predict(result, x).mean - (2 * x).sin()).square().mean().sqrt() < 0.1
    assert_within(result.expectation(lambda p: p["noise_scale"]), 0.1, 4 * 0.1 / math.sqrt(160))
    by_chain = result.samples["0.weight"].flatten(1).unflatten(0, (-1, 8))
    assert (by_chain.mean(0).std(0) > by_chain.std(0).mean(0)).any()  # the weights do disagree


def test_a_run_that_is_too_short_says_so():
    problem = Linear(prior=Normal(0.0, 30.0))
    torch.manual_seed(0)
    start = {"weight": 30 + 10 * torch.randn(8, 1, 4)}
    sampler = tt.LangevinEnsemble(problem.target, steps=32, energy_variance=1e-3)
    with quietly():
        assert "still improving" in " ".join(sampler(64, seed=0, start=start).warnings)


@pytest.mark.parametrize("seed", range(3))
def test_chains_that_stay_at_their_separate_optima_say_so(seed):
    target = tt.ModulePosterior(*small_network(seed))
    with quietly():
        result = tt.LangevinEnsemble(target, steps=32, energy_variance=1e-12)(64, seed=seed)
    assert "have not mixed" in " ".join(result.warnings)


def test_a_far_and_badly_scaled_posterior_is_reached():
    problem, start = Linear(), {"weight": torch.full((8, 1, 4), -10.0)}
    problem.assert_moments(tt.LangevinEnsemble(problem.target)(512, seed=0, start=start))


def test_trained_weights_that_fresh_ones_cannot_reach_are_used():
    x = torch.linspace(-1, 1, 60)[:, None]
    net = nn.Linear(1, 1, bias=False)
    nn.init.constant_(net.weight, 40.0)
    options = {
        "likelihood": lambda out, y: -50 * (out - y).square().clamp(max=1),
        "prior": Normal(0.0, 50.0),
    }
    with quietly():
        result = tt.LangevinEnsemble(tt.ModulePosterior(net, (x, 40 * x), **options), steps=128)(
            64, seed=0
        )
    assert (result.samples["weight"] - 40).abs().max() < 0.5
    assert "Restarted 7" in " ".join(result.notes)


def test_priors_that_exclude_the_modules_weights_or_have_a_funnel():
    problem = Linear(2, prior=Uniform(0.5, 3.0))
    result = tt.LangevinEnsemble(problem.target)(512, seed=0)
    assert_within(result.expectation(lambda p: p["weight"][:, 0, 1]), problem.mean[1], 0.005)

    # With no information in the data, the scale keeps its prior, whose mean is √(2/π).
    prior = {"scale": HalfNormal(1.0), "weight": lambda scale: Normal(0.0, scale)}
    data = torch.zeros(5, 2), torch.zeros(5)
    target = tt.ModulePosterior(problem.module, data, tt.GaussianLikelihood(1.0), prior)
    with quietly():
        result = tt.LangevinEnsemble(target)(512, seed=0)
    assert_within(result.expectation(lambda p: p["scale"]), math.sqrt(2 / math.pi), BIAS)


@pytest.mark.parametrize(("claimed", "cold"), [(0.1 * NOISE, False), (None, True)])
def test_the_temperature_is_chosen_on_held_out_rows(claimed, cold):
    """Separable classes want a cold posterior, and an overconfident likelihood a warm one."""
    torch.manual_seed(0)
    x = torch.randn(200, 10)
    if claimed is None:
        data, likelihood = (x + x[:, :1].sign() / 4, x[:, 0] > 0), tt.BernoulliLikelihood()
    else:
        data, likelihood = (x, x[:, 0] + NOISE * torch.randn(200)), tt.GaussianLikelihood(claimed)
    target = tt.ModulePosterior(nn.Linear(10, 1), data, likelihood)
    with quietly():
        result = tt.LangevinEnsemble(target, temperature="auto", steps=512)(64, seed=0)
    details = result.details
    assert (details["temperature"] < 1) == cold, details["held_out_scores"]
    assert details["held_out_scores"].shape == details["temperatures"].shape


class Generated(Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return self.rows

    def __getitem__(self, row):
        x = math.sin(row)
        return torch.tensor([x]), torch.tensor([2 * x + 0.3 * math.sin(7.0 * row)])


def test_rows_that_would_not_fit_are_streamed():
    def largest(rows):
        target = tt.ModulePosterior(nn.Linear(1, 1), Generated(rows), row_chunk_size=512)
        with quietly(), Largest() as seen:
            sampler = tt.LangevinEnsemble(target, batch_size=16, steps=128)
            result = sampler(16, seed=0)
            sampler.load_state_dict(sampler.state_dict())
        assert result.samples["weight"].mean().item() == pytest.approx(2, abs=0.1)
        return seen.elements

    assert largest(10**12) < 10**6


def brief(**options):
    sampler = tt.LangevinEnsemble(
        tt.ModulePosterior(*small_network()), temperature="auto", batch_size=20, steps=64, chains=3
    )
    with quietly():
        return sampler(24, seed=1, **options)


def brief_sample(**options):
    target = tt.ModulePosterior(*small_network())
    with quietly():
        return tt.sample(target, evidence=False, max_evaluations=4000, seed=1, **options)


@pytest.mark.parametrize(
    ("run", "stages"),
    [(brief, {"choosing a temperature", "run"}), (brief_sample, {"sampling"})],
    ids=["sampler", "sample"],
)
def test_every_stage_resumes_to_the_same_bits(run, stages, tmp_path):
    seen = Counter()

    def interrupt(entry):
        seen[entry["stage"]] += 1
        if seen[entry["stage"]] == 2:
            raise KeyboardInterrupt

    resumed = None
    while resumed is None:
        with suppress(KeyboardInterrupt):
            resumed = run(checkpoint=tmp_path / "run.pt", callback=interrupt)
    unbroken = run()
    assert_same_bits(resumed, unbroken)
    assert resumed.evaluations == unbroken.evaluations <= 4000
    assert set(seen) >= {"optimizing", "warming up", *stages}


def shared(group):
    return brief(group=group), tt.LangevinEnsemble(Linear().target, chains=9, steps=512)(
        1024, seed=0, group=group
    )


@needs_fork
def test_ranks_share_the_chains(tmp_path):
    first, second = on_ranks(2, tmp_path, shared)
    for own, other in zip(first, second, strict=True):
        assert_same_bits(own, other)
    Linear().assert_moments(first[1])
    assert len(first[1].samples["weight"].unique(dim=0)) == 1024


def test_a_lone_weight_is_sampled():
    problem = Linear(1)
    problem.assert_moments(tt.LangevinEnsemble(problem.target)(1024, seed=0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"temperature": 0}, "temperature must be a positive"),
        ({"temperature": "cold"}, 'positive number or "auto"'),
        ({"temperature": "auto"}, "holds out rows"),
        ({"batch_size": 8}, "only a ModulePosterior"),
        ({"steps": 3}, "steps must be an integer of at least 16"),
        ({"energy_variance": -1}, "energy_variance must be a positive"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        tt.LangevinEnsemble(gaussian_target(2), **options)


def test_targets_without_gradients_are_refused():
    with pytest.raises(ValueError, match="discrete parameter k.* Use sample or MCMC"):
        tt.LangevinEnsemble(tt.Posterior({"k": Bernoulli(0.5)}, lambda p: p["k"]))
    detached = tt.Posterior(Normal(0.0, 1.0), lambda x: -np.square(x.detach().numpy()))
    with pytest.raises(ValueError, match="needs gradients, but .*NumPy"):
        tt.LangevinEnsemble(detached)(64)
