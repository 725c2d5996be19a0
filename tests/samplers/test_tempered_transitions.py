"""Tempered transitions, annealed and linked."""

import math
import runpy

import pytest
import torch
from linked_support import (
    circulation,
    exact_uniform,
    ring_draws,
    ring_log_z,
    ring_masses,
    ring_p_value,
    ring_target,
)
from support import (
    P_FLOOR,
    ROOT,
    Conjugate,
    assert_log_z,
    assert_within,
    gaussian_target,
    quietly,
)

import torchtemper as tt
from torchtemper.paths.population import Population
from torchtemper.problems.neal import two_modes
from torchtemper.problems.sequences import PowerSequence
from torchtemper.stats.chains import ranks, split_r_hat

both_forms = pytest.mark.parametrize("linked", [False, True], ids=["annealed", "linked"])


def after(transitions, target, start, n, **options):
    """The result of one kept transition, after the others."""
    sampler = tt.TemperedTransitions(target, warmup=transitions - 1, every=1, **options)
    with quietly():
        return sampler(n, seed=0, start=start)


@both_forms
def test_invariance_with_a_choice_of_ladders(linked):
    problem, kernel = Conjugate(), tt.RandomWalk(0.4, adapt=False)
    start, ladders = problem.draws(6000), [[0, 0.1, 0.4, 1], [0.2, 0.5, 1]]
    result = after(
        6, problem.target, start, 6000, kernel=kernel, ladders=ladders, linked=linked, moves=2
    )
    assert result.history["acceptance"] > 0.1
    assert problem.least_p_value(result.samples) > P_FLOOR


@both_forms
def test_invariance_needs_the_reversed_kernel(linked):
    start = ring_draws(10_000)

    def p_value(kernel):
        options = {"kernel": kernel, "ladders": [[0.1, 0.5, 1]], "linked": linked, "moves": 2}
        return ring_p_value(after(2, ring_target(), start, len(start), **options).samples)

    assert p_value(circulation()) > P_FLOOR > p_value(circulation(honest=False))


@both_forms
def test_both_ratio_estimates_and_the_draws_of_every_rung(linked):
    start = ring_draws(30_000)
    options = {"kernel": circulation(), "ladders": [[0, 0.2, 0.6, 1]], "moves": 2, "keep": True}
    result = after(1, ring_target(), start, len(start), linked=linked, **options)

    assert_log_z(result, ring_log_z(), most_se=0.01, slack=0)
    assert list(result.levels) == [0, 0.2, 0.6]
    for beta, level in result.levels.items():
        assert level.details["log_ratio_up"] != level.details["log_ratio_down"]
        for name in ("log_ratio", "log_ratio_up", "log_ratio_down"):
            estimate = level.details[name], level.details[f"{name}_se"]
            assert estimate[1] < 0.04
            assert_within(estimate, ring_log_z(beta) - ring_log_z())
        shares = level.expectation(lambda k: torch.nn.functional.one_hot(k, 5))
        assert_within(shares, ring_masses(beta))


def test_ladders_are_chosen_at_random_and_only_one_that_reaches_zero_gives_log_z():
    target, options = gaussian_target(), {"every": 1, "chains": 32, "keep": [0.7]}
    result = tt.TemperedTransitions(target, ladders=[[0, 1], [0.5, 1]], **options)(1024, seed=0)
    assert set(result.history["lowest_beta"].tolist()) == {0, 0.5}
    assert list(result.levels) == [0, 0.5, 0.7]
    assert_log_z(result, -1.2655)
    assert tt.TemperedTransitions(target, ladders=[[0.5, 1]])(1024, seed=0).log_z is None


def test_an_adaptive_ladder_keeps_its_own_step_length():
    def rungs(ess):
        ladders = [tt.AdaptiveSchedule(ess)]
        run = tt.TemperedTransitions(gaussian_target(), ladders=ladders, warmup=0).begin(64, seed=0)
        return run.step()["rungs"]

    assert rungs(0.99) > rungs(0.7)


def test_the_flows_between_two_modes_balance_at_their_weights():
    """Half the chains start in each mode, so the answer is not put in by the start."""
    half, problem = 2048, two_modes()
    start = torch.cat([1 + 0.1 * torch.randn(half, 6), -1 + 0.05 * torch.randn(half, 6)])
    kernel = tt.HMC(lambda beta: 0.7 * (1 + 400 * beta) ** -0.5, steps=2)
    ladders = [tt.geometric_schedule(48, 1e-3)]
    result = after(2, problem.target, start, 2 * half, kernel=kernel, ladders=ladders)

    narrow = result.samples.sum(1) < 0
    entered, left = int(narrow[:half].sum()), int((~narrow[half:]).sum())
    weight = entered / (entered + left)
    se = math.sqrt(weight * (1 - weight) / (entered + left))
    assert se < 0.05
    assert_within((weight, se), 2 / 3)


@both_forms
def test_chains_that_all_start_in_one_mode_find_the_weight_of_the_other(linked):
    """The gap to the true weight shrinks tenfold in about 25 transitions."""

    def log_prob(x):
        return torch.logaddexp(-8 * (x - 3) ** 2, math.log(4) - 32 * (x + 3) ** 2)

    target = tt.Density(log_prob, torch.distributions.Normal(0.0, 3.0))
    kernel = tt.RandomWalk(lambda beta: (0.1 + 10 * beta) ** -0.5)
    options = {"kernel": kernel, "ladders": [[0.002, 0.02, 0.15, 1]], "chains": 1024, "moves": 2}
    result = after(100, target, torch.tensor([3.0]), 1024, linked=linked, **options)
    assert_within(result.expectation(lambda x: x < 0), 2 / 3)


def test_a_far_mode_that_few_chains_have_reached_is_reported():
    start = 1 + 0.1 * torch.randn(256, 6)
    start[:12] = -1 + 0.05 * torch.randn(12, 6)
    options = {"kernel": tt.HMC(0.05, 3, adapt=False), "ladders": [[0.7, 1]], "every": 8}
    sampler = tt.TemperedTransitions(two_modes().target, check_mass=False, **options)
    with pytest.warns(tt.TemperWarning, match="chains disagree"):
        result = sampler(4096, seed=0, start=start)
    draws = result.samples.unflatten(0, (-1, len(start)))
    assert split_r_hat(ranks(draws)).max() < 1.3 < result.details["r_hat"]  # ranks alone hide it


def test_only_the_linked_form_crosses_levels_that_merely_overlap():
    sequence = PowerSequence(s=1.0, t=6.0, q=math.inf)
    options = {"path": sequence.path(), "kernel": exact_uniform(sequence), "chains": 256}
    options |= {"ladders": [tt.linear_schedule(6)], "every": 8, "warmup": 0}
    start = sequence.sample((256,), eta=1.0)

    linked = tt.TemperedTransitions(sequence.target(), linked=True, moves=12, **options)
    result = linked(2048, seed=0, start=start)
    assert result.history["acceptance"].mean() > 0.3
    assert_log_z(result, 0.0, most_se=0.1)
    assert "loses its support" in result.levels[0].warnings[-1]
    with pytest.warns(tt.TemperWarning) as caught:
        tt.TemperedTransitions(sequence.target(), **options)(2048, seed=0, start=start)
    assert any("tempered transitions were accepted" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ladders": [0.1, 1.0]}, "list of schedules"),
        ({"ladders": []}, "list of schedules"),
        ({"ladders": [[1.0]]}, "a rung below"),
        ({"ladders": [[1.0, 0.5]]}, "must end at beta = 1"),
        ({"ladders": [[0.5, 1.0]], "keep": [0.1]}, "no ladder goes below"),
        ({"every": 0}, "every must be an integer"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        tt.TemperedTransitions(gaussian_target(), **options)


def test_the_script_runs(capsys):
    script = ROOT / "scripts" / "transitions_two_modes.py"
    with quietly():
        runpy.run_path(str(script))["main"](["--transitions=1", "--chains=32", "--rungs=2"])
    assert capsys.readouterr().out.count(", 2 rungs |") == 2


def test_one_lucky_pilot_particle_does_not_make_the_ladder_endless(monkeypatch):
    """A pilot's error is near 1 when a single particle has found a heavy mode."""
    monkeypatch.setattr(Population, "log_z_se", torch.tensor(1.0))
    target = tt.Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -50 * x**2)
    sampler = tt.TemperedTransitions(target, warmup=0).begin(32, seed=0)
    assert sampler.step()["rungs"] == 257  # of 4,001, without the bound
