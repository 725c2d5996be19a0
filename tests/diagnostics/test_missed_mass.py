"""Every sampler's check for mass that its run has missed."""

import inspect
import math

import numpy as np
import pytest
import torch
from all_samplers import ALL, over
from support import SIGMAS, assert_same_bits, assert_within, gamma_chain, gaussian_target, quietly
from torch.distributions import Binomial, Normal, Uniform

import torchtemper as tt
from torchtemper.diagnostics import mass
from torchtemper.problems import beck_zuev, gramacy, neal
from torchtemper.search import missed_mass


def missed(result):
    return [text for text in result.warnings if "has missed" in text]


def in_numpy(fn):
    return lambda x: np.asarray(fn(x.detach()))


@pytest.mark.parametrize(
    ("sampler", "seed"), [(tt.SMC, 1), (tt.SimulatedTempering, 1), (tt.AIMS, 10), (tt.MCMC, 1)]
)
def test_neals_two_modes_are_right_or_warned_of(sampler, seed):
    problem = neal.two_modes()
    with quietly():
        result = sampler(problem.target)(1024, seed=seed)
    mean, se = result.expectation(lambda x: x[:, 0])
    right = abs(mean + 1 / 3) < SIGMAS * se
    if result.log_z is not None:
        right &= abs(result.log_z - problem.log_z) < SIGMAS * result.log_z_se
    assert right or "fit_path" in missed(result)[0]


@pytest.mark.slow
def test_the_network_is_right_or_warned_of():
    problem = beck_zuev.ffnn()
    with quietly():
        result = tt.SMC(problem.target, compile=False)(1024, seed=0)
    assert abs(result.log_z - problem.log_z) < SIGMAS * result.log_z_se or missed(result)


@pytest.mark.parametrize("wrap", [lambda fn: fn, in_numpy], ids=["autograd", "numpy"])
@pytest.mark.parametrize(("depth", "words"), [(0.0, "the run gives 0%"), (60.0, "at most")])
def test_chains_that_keep_to_one_mode_are_warned_of(wrap, depth, words):
    def log_prob(x):
        return torch.logaddexp(-50 * (x - 1).square().sum(1), -50 * (x + 1).square().sum(1) - depth)

    target = tt.Density(wrap(log_prob), Normal(torch.zeros(2), 1.0))
    with quietly():
        result = tt.MCMC(target, kernel=tt.RandomWalk(0.1, adapt=False), chains=256, warmup=90)(
            8192, seed=0, start=-torch.ones(1, 2)
        )
    assert (result.samples < 0).all() and words in missed(result)[0]


def test_an_independent_pilot_checks_discrete_parameters():
    class TooLow(tt.AIS):
        def _result(self, context, state, history):
            result = super()._result(context, state, history)
            result.log_z = result.log_z - math.log(3)
            return result

    target = tt.Posterior(Binomial(20, torch.full((3,), 0.5)), lambda counts: counts.sum(1) / 2)
    assert tt.AIS(target)(1024, seed=0).notes == []
    with pytest.warns(tt.TemperWarning, match="A pilot run found"):
        TooLow(target)(1024, seed=0)


@over([tt.Dragging, *(s for s in ALL if s is not tt.LangevinEnsemble)])
def test_every_sampler_has_the_switch(sampler):
    assert inspect.signature(sampler).parameters["check_mass"].default is True
    with pytest.raises(ValueError, match="check_mass"):
        sampler(gamma_chain(), check_mass="yes")


@over([tt.SMC, tt.AIMS, tt.Chaining])
@pytest.mark.parametrize("cheap", [False, True])
def test_it_costs_a_fifth_and_a_cheap_screening_and_changes_no_draw(sampler, cheap, monkeypatch):
    if not cheap:
        monkeypatch.setattr(missed_mass, "_SCREENING_WORK", 0)
        monkeypatch.setattr(missed_mass, "_LOOK_WORK", 0)
    on, off = (sampler(gaussian_target(3), check_mass=c)(1024, seed=0) for c in (True, False))
    on.history["evaluations"] = off.history["evaluations"]
    assert_same_bits(on, off)
    assert off.evaluations < on.evaluations <= 1.21 * off.evaluations + (13_000 + 3 * 1200) * cheap


def test_a_narrow_mode_with_a_small_basin_is_found_by_screening(monkeypatch):
    def log_prob(x):  # half of the mass is in a basin that holds about 0.15% of the reference
        broad, narrow = Normal(1.0, 0.4), Normal(-1.0, 0.07)
        return torch.logaddexp(broad.log_prob(x).sum(1), narrow.log_prob(x).sum(1))

    def silently_wrong():
        with quietly():
            runs = [tt.AIMS(target)(512, seed=seed) for seed in range(3)]
        return [r for r in runs if r.log_z + SIGMAS * r.log_z_se < math.log(2) and not missed(r)]

    target = tt.Density(log_prob, Normal(torch.zeros(4), 2.0))
    assert not silently_wrong()
    monkeypatch.setattr(missed_mass, "_hidden_modes", lambda *_: [])
    assert silently_wrong()


def test_unmixed_chains_are_excused_only_if_their_shares_are_as_good_as_their_errors():
    def confirmed(count):
        labels, ess = (torch.arange(400) < count).long(), torch.tensor(400.0).double()
        parts = {"method": "test", "log_z": None, "log_z_se": None, "ess": ess}
        result = tt.Result(labels, torch.zeros(400), **parts)
        masses = mass.ModeMasses(torch.zeros(2, 100, dtype=torch.float64), labels)
        assert not mass.mode_underweighted(masses, result)
        return masses.confirm(result)

    assert confirmed(215) and not confirmed(230)  # 1.5 and 3 errors from a half


def test_it_is_made_once_and_the_switch_is_no_part_of_a_checkpoint(tmp_path):
    calls = []

    def log_likelihood(x):
        calls.append(x.requires_grad)
        return -2 * x.square()

    def run(check_mass):
        calls.clear()
        sampler = tt.AIMS(tt.Posterior(Normal(0.0, 1.0), log_likelihood), check_mass=check_mass)
        return sampler(2048, seed=0, checkpoint=tmp_path / "run.pt").evaluations, sum(calls)

    first, again, off = run(True), run(True), run(False)
    assert first[0] == again[0] == off[0] and off[1] == again[1] < first[1]


def test_a_run_that_was_saved_unchecked_is_checked_when_it_is_opened():
    unchecked, opened = (tt.AIMS(gaussian_target(), check_mass=c) for c in (False, True))
    evaluations = unchecked(2048, seed=0).evaluations
    opened.load_state_dict(unchecked.state_dict())
    assert opened.result().evaluations > evaluations


def test_a_run_too_short_to_check_says_so():
    result = tt.AIS(gaussian_target(), kernel=tt.RandomWalk(1.0, adapt=False), schedule=[1])(64)
    assert "too short" in result.notes[0]


def test_aims_is_unbiased_on_a_spike_that_most_runs_never_see():
    """Its first weights are then all equal, so an estimator picked by its error would give 1."""
    target = tt.Posterior(
        Uniform(0.0, 1.0), lambda x: torch.where((x - 0.5).abs() < 2.5e-4, math.log(2001), 0.0)
    )
    sampler = tt.AIMS(target, check_mass=False)
    with quietly():
        z = torch.stack([sampler(1024, seed=seed).log_z.exp() for seed in range(80)])
    assert z.std() / len(z) ** 0.5 < 0.15
    assert_within((z.mean(), z.std() / len(z) ** 0.5), 2.0)


@over([tt.SMC, tt.AIMS])
def test_nan_far_from_the_posterior_is_a_note(sampler):
    def log_likelihood(x):
        return -50 * (x - 1).square() + 0 * x.sqrt()

    result = sampler(tt.Posterior(Normal(0.0, 1.0), log_likelihood))(1024, seed=0)
    assert result.warnings == [] and "returned NaN" in result.notes[-1]
    assert_within((result.log_z, result.log_z_se), -0.5 * math.log(101) - 50 / 101)


@over([tt.AIS, tt.TMCMC])
def test_draws_of_zero_likelihood_are_no_sign_of_uneven_weights(sampler):
    def above(edge):
        return tt.Posterior(Normal(0.0, 1.0), lambda x: torch.where(x > edge, 0.0, -math.inf))

    result = sampler(above(1.5))(1024, seed=0)
    assert_within((result.log_z, result.log_z_se), math.log(0.066807))
    with pytest.warns(tt.TemperWarning) as raised:
        sampler(above(2.3))(1024, seed=0)
    assert "effective sample size" in str(raised[0].message)


def test_a_high_r_hat_is_no_fault_where_the_weights_of_the_modes_are_confirmed():
    target = gramacy.two_normals().target
    result = tt.TemperedTransitions(target)(1024, seed=0)
    assert result.details["r_hat"] > 2
    assert_within(result.expectation(lambda x: x < 0), 0.6)
    with pytest.warns(tt.TemperWarning, match="chains disagree"):
        tt.TemperedTransitions(target, check_mass=False)(1024, seed=0)


def test_dragging_is_checked_although_only_its_fast_part_has_a_gradient():
    def slow(p):
        return torch.from_numpy(-8 * (np.abs(p["y"].detach().numpy()) - 2) ** 2)

    reference = dict.fromkeys("xy", Normal(0.0, 2.0))
    target = tt.FastSlowDensity(slow, lambda p, cache: cache - p["x"] ** 2, reference, ["y"])
    options = {"proposal": tt.RandomWalk(0.3, adapt=False), "levels": 1, "chains": 512}
    with quietly():
        result = tt.Dragging(target, warmup=30, **options)(
            8192, seed=0, start={"x": torch.zeros(1), "y": torch.full((1,), 2.0)}
        )
    assert "the run gives 0%" in missed(result)[0]
