"""Linked importance sampling, and the bridge between forward and reverse runs."""

import math
import runpy
import weakref

import pytest
import torch
from linked_support import circulation, exact_uniform, ring_draws, ring_log_z, ring_target
from support import ROOT, Conjugate, assert_log_z, assert_within, gaussian_target, quietly
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.problems.sequences import PowerSequence

STUDY = ROOT / "scripts" / "six_sequences.py"
SHIFTED = PowerSequence(s=1.0, t=2.0, q=math.inf)


def along(sampler, sequence, levels, kernel=None, **options):
    kernel, schedule = kernel or exact_uniform(sequence), tt.linear_schedule(levels)
    return sampler(
        sequence.target(), path=sequence.path(), kernel=kernel, schedule=schedule, **options
    )


@pytest.mark.parametrize("bridge", ["geometric", "optimal"])
def test_unbiased_at_every_stage_with_a_kernel_that_barely_mixes(bridge):
    problem, kernel = Conjugate(), tt.RandomWalk(0.03, adapt=False)
    options = {"schedule": [0.2, 0.5, 1], "moves": [2, 0, 5, 3], "keep": True, "keep_chains": True}
    result = tt.LIS(problem.target, kernel=kernel, bridge=bridge, **options)(30_000, seed=0)

    assert list(result.levels) == [0, 0.2, 0.5] and len(result) == 4 * 30_000
    assert result.history["moves"].tolist() == [2, 0, 5, 3]
    for beta, level in {**result.levels, 1.0: result}.items():
        assert_log_z(level, problem.log_z(beta), most_se=0.03, slack=1e-9)
        problem.assert_means(level, beta)


def test_unbiased_with_a_non_reversible_kernel_only_if_it_is_reversed():
    def run(kernel):
        sampler = tt.LIS(
            ring_target(), kernel=kernel, schedule=[0.5, 1], moves=[0, 4, 1], bridge="geometric"
        )
        with quietly():
            return sampler(100_000, seed=0)

    assert_log_z(run(circulation()), ring_log_z(), most_se=0.01, slack=0)
    broken = run(circulation(honest=False))
    assert abs(broken.log_z - ring_log_z()) > 8 * broken.log_z_se


def test_on_shifted_uniforms_lis_is_right_and_ais_says_that_it_is_not():
    assert_log_z(along(tt.LIS, SHIFTED, 3, moves=15)(4000, seed=0), 0.0, most_se=0.01)
    with pytest.warns(tt.TemperWarning, match="loses its support"):
        annealed = along(tt.AIS, SHIFTED, 100)(4000, seed=0)
    assert_log_z(annealed, -SHIFTED.t / 2, most_se=0.03, slack=0.006)  # (1 - t/2n)ⁿ at n = 100


def test_lis_says_when_its_chains_are_too_short_for_a_moving_support():
    sampler = along(tt.LIS, SHIFTED, 2, tt.RandomWalk(0.5, adapt=False), moves=6)
    with quietly():
        result = sampler(4000, seed=0)
    assert "loses its support" in result.warnings[0] and result.log_z < -4 * result.log_z_se


def test_on_nested_uniforms_the_variance_follows_the_formula():
    s, n, k = 0.1, 3, 59
    nested = PowerSequence(s, 0.0, math.inf)
    result = along(tt.LIS, nested, n, moves=k, bridge="geometric")(4000, seed=0)
    assert_log_z(result, math.log(s), most_se=0.01)
    formula = n * (s ** (-1 / n) - 1) / (k + 1)
    # Four standard errors of a variance from 4,000 runs are 9%.
    assert float(result.details["log_weight_variance"]) == pytest.approx(formula, rel=0.09)


def test_memory_does_not_grow_with_the_moves():
    class Watched(tt.RandomWalk):
        def step(self, *arguments):
            move = super().step(*arguments)
            made.append(weakref.ref(move.particles.z))
            alive.append(sum(reference() is not None for reference in made))
            return move

    made, alive = [], []
    options = {"kernel": Watched(1.0, adapt=False), "schedule": [1], "bridge": "geometric"}
    tt.LIS(gaussian_target(), moves=40, **options)(256, seed=0)
    assert len(made) == 80 and max(alive) <= 4


def test_defaults_pick_few_stages():
    result = tt.LIS(Conjugate().target)(512, seed=0)
    assert 2 <= len(result.history["beta"]) <= 4
    assert result.details["log_weight_variance"] < 2


def test_lis_beats_ais_on_light_tails():
    script = runpy.run_path(str(STUDY))
    sequence = PowerSequence(0.05, 0.0, 10)

    def squared_error(method):
        with quietly():
            result = script["sampler_for"](sequence, method, 50)(100 * 20, seed=0)
        runs = (result.log_weights + math.log(len(result)) + result.log_z).reshape(100, 20)
        return script["score"](tt.importance_ratio(runs), sequence.log_z)[0]

    assert squared_error("LIS geometric") <= 0.4 * squared_error("AIS")


def test_the_study_runs(capsys):
    with quietly():
        runpy.run_path(str(STUDY))["main"](["--repeats=4", "--length=short", "--scale=0.02"])
    assert capsys.readouterr().out.count("| LIS optimal |") == 6


@pytest.mark.parametrize("method", [tt.AIS, tt.LIS])
def test_both_directions_agree_and_bound_log_z(method):
    problem = Conjugate()
    result = tt.bridged(method(problem.target), problem.draws(1000), 2000, seed=0)
    details = result.details

    assert result.method == f"Bridged {method.__name__}"
    assert details["forward"].shape == (2000,) and details["reverse"].shape == (1000,)
    assert_log_z(result, problem.log_z(), most_se=0.03)
    for name in ("forward_log_z", "reverse_log_z"):
        assert_within((details[name], details[f"{name}_se"]), problem.log_z())
    assert details["lower_bound"] < problem.log_z() < details["upper_bound"]
    assert details["gap"] == details["upper_bound"] - details["lower_bound"] < 3


@pytest.mark.parametrize("bridge", ["geometric", "optimal"])
def test_reverse_annealing_reverses_the_kernel(bridge):
    draws = ring_draws(20_000)
    sampler = tt.AIS(ring_target(), kernel=circulation(), schedule=[0.5, 1])
    assert_log_z(tt.bridged(sampler, draws, bridge=bridge, seed=0), ring_log_z(), 0.015, 0)


def test_bridged_ais_is_right_on_shifted_uniforms():
    draws = SHIFTED.sample((4000,), eta=1.0)
    assert_log_z(tt.bridged(along(tt.AIS, SHIFTED, 10), draws, seed=0), 0.0, most_se=0.04)


def test_bridging_allows_for_a_start_that_is_not_the_reference():
    def log_density(x, beta):
        return -0.5 * (1.5 + 0.5 * beta) * x**2 + 3 * (1 - beta)

    target = tt.Density(lambda x: -(x**2), Normal(0.0, 1.0))
    sampler = tt.LIS(target, path=tt.CustomPath(log_density), schedule=[1], moves=2)
    result = tt.bridged(sampler, torch.randn(4000) * 0.5**0.5, seed=0)
    assert_log_z(result, 0.5 * math.log(math.pi), most_se=0.01)


def test_weighted_draws_are_resampled_and_their_copies_count_once():
    x = torch.randn(64, 1)
    draws = tt.WeightedSamples(x, -0.5 * x[:, 0] ** 2)
    kernel = tt.RandomWalk(0.01, adapt=False)
    sampler = tt.AIS(gaussian_target(), kernel=kernel, schedule=[1])
    result = tt.bridged(sampler, draws, 4096, seed=0)
    assert_log_z(result, -1.2655)
    independent = tt.importance_ratio(result.details["reverse"])[1]
    assert result.details["reverse_log_z_se"] > 4 * independent


def test_weighted_draws_that_are_worth_only_a_few_are_reported():
    x = torch.randn(512, 1) * 0.5**0.5
    draws = tt.WeightedSamples(x, -3.0 * torch.arange(512))
    sampler = tt.AIS(gaussian_target(), kernel=tt.RandomWalk(0.1, adapt=False), schedule=[1])
    with quietly():
        result = tt.bridged(sampler, draws, seed=0)
    assert any("ancestry has collapsed" in warning for warning in result.warnings)


def test_draws_that_miss_a_mode_are_reported():
    def log_prob(x):
        return torch.logaddexp(-8 * (x - 3) ** 2, -8 * (x + 3) ** 2)

    kernel = tt.RandomWalk(0.3, adapt=False)
    sampler = tt.AIS(
        tt.Density(lambda x: log_prob(x) + 2 * (x > 0), Normal(0.0, 3.0)),
        kernel=kernel,
        schedule=tt.geometric_schedule(20, 0.01),
        check_mass=False,
    )
    with quietly():
        result = tt.bridged(sampler, -3 + torch.randn(2000) / 4, seed=0)
    assert "did not start from true posterior draws" in result.warnings[0]


def test_directions_that_do_not_overlap_are_reported():
    sampler = tt.AIS(gaussian_target(200), kernel=tt.RandomWalk(0.1, adapt=False), schedule=[1])
    with pytest.warns(tt.TemperWarning, match="hardly overlap"):
        tt.bridged(sampler, torch.randn(128, 200) * 0.5**0.5, seed=0)


class OneWay(tt.Kernel):
    def step(self, path, particles, tuning, generator):
        raise AssertionError("The refusal must come first.")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda t: tt.LIS(t, moves=-1), "moves must be an integer"),
        (lambda t: tt.LIS(t, moves=[1, 2]), "as many values of beta"),
        (lambda t: tt.LIS(t, moves=[1, 2], schedule=[0.5, 1]), "as many values of beta"),
        (lambda t: tt.LIS(t, bridge="best"), "bridge must be one of"),
        (lambda t: tt.LIS(t, kernel=OneWay())(8), "does not know its reversal"),
        (lambda t: tt.bridged(tt.SMC(t), torch.zeros(4, 1)), "an AIS or an LIS"),
        (lambda t: tt.bridged(tt.AIS(t), None), "posterior draws"),
        (lambda t: tt.bridged(tt.AIS(t), torch.zeros(1, 1), 8), "number of draws"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=cause):
        call(gaussian_target())
