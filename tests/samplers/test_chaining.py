"""Chaining, `integrate` and `maximize` against closed forms."""

import math
import re
import runpy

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
from torch.distributions import Bernoulli, Exponential, Normal, Uniform

import torchtemper as tt
from torchtemper.problems import evans, neal
from torchtemper.samplers.chaining import links as chaining

STUDENT = tt.StudentFamily()
STANDARD = Normal(torch.zeros(2), 1.0)


def shifted(by):
    """exp(-|x - by|² / 2) from N(0, I): log Z = log 2π."""
    return tt.Density(lambda x: -0.5 * (x - by).square().sum(1), STANDARD)


@pytest.mark.parametrize("recenter", [False, True])
@pytest.mark.parametrize("path", [None, tt.TwoLegPath()], ids=["one-leg", "two-legs"])
def test_every_chain_reaches_a_skewed_and_bounded_target(path, recenter):
    problem = Conjugate()
    result = tt.Chaining(problem.target, family=STUDENT, path=path, recenter=recenter)(4096, seed=0)
    assert_log_z(result, problem.log_z(), most_se=0.02)
    problem.assert_means(result)


def test_the_links_of_the_two_legs_are_those_of_equation_7():
    """f^a I^b, with f = N(3, I) and I = N(0, I), has mean 3a/(a + b) and variance 1/(a + b)."""
    powers = [(0.25, 1), (0.5, 1), (1, 1), (1, 0.5), (1, 0.25)]
    by_beta = {"path": tt.TwoLegPath(), "schedule": [1 / 8, 1 / 4, 1 / 2, 3 / 4, 7 / 8, 1]}
    by_rows = {"schedule": [(1 / a, 1 / b, 3) for a, b in powers]}
    for options in (by_beta, by_rows):
        run = tt.Chaining(shifted(3), family=STUDENT, **options).begin(64, seed=0)
        for a, b in powers:
            run.step()
            with quietly():
                result = run.result()
            mean = 3 * a / (a + b)
            assert_within(result.expectation(), mean)
            assert_within(result.expectation(lambda x, m=mean: (x - m) ** 2), 1 / (a + b))


def test_recentring_puts_the_last_fit_in_the_references_place():
    mean_only = tt.NormalFamily(covariance="fixed")
    run = tt.Chaining(shifted(2), family=mean_only, schedule=[(1, 1, 3)] * 3, recenter=True)
    run.begin(64, seed=0)
    for halfway in (1.0, 1.5, 1.75):
        run.step()
        assert_within((run.fit.loc, 0.025), halfway)
    assert run.fit.scale.tolist() == [[1, 1]]


def test_the_users_own_integrands():
    path = tt.CustomPath(lambda x, beta: -0.5 * (x - 6 * beta[:, None]).square().sum(1))
    result = tt.Chaining(shifted(6), family=STUDENT, path=path)(4096, seed=0)
    assert_log_z(result, math.log(2 * math.pi), most_se=0.02)
    assert len(result.history["beta"]) > 8


def test_a_narrow_mode_that_is_light_along_the_chain_is_kept():
    problem = neal.two_modes()
    result = tt.Chaining(problem.target)(8192, seed=0)
    assert_log_z(result, problem.log_z, most_se=0.01)
    assert_within(result.expectation(lambda x: x[:, 0] < 0), 2 / 3)


def test_cauchy_tails_lose_no_precision_to_a_normal_reference():
    target = tt.Density(lambda x: -x.square().log1p(), Normal(0.0, 1.0))
    assert_log_z(tt.Chaining(target, family=STUDENT)(2**16, seed=0), math.log(math.pi), 0.005)


def test_tails_that_are_too_light_are_reported():
    target = tt.Density(lambda x: -x.square().log1p(), Normal(0.0, 1.0))
    with pytest.warns(tt.TemperWarning, match="The fit is poor.*Pareto k|too thin") as raised:
        tt.Chaining(target, family=tt.NormalFamily(covariance="fixed"))(2**14, seed=0)
    assert len(raised) == 2


class Rash(tt.AdaptiveSchedule):
    def next_beta(self, path, particles, log_weights, beta):
        return 1.0


def test_a_failed_step_is_shortened_or_else_reported():
    result = tt.Chaining(shifted(25), family=tt.NormalFamily(), schedule=Rash())(4096, seed=0)
    assert result.history["retreats"][0] > 0 and not result.history["failed"].any()
    assert_log_z(result, math.log(2 * math.pi), most_se=0.02)

    with pytest.warns(tt.TemperWarning) as caught:
        tt.Chaining(shifted(25), family=tt.NormalFamily(), schedule=[1])(4096, seed=0)
    assert any("failed to follow the chain" in str(warning.message) for warning in caught)


def test_a_chain_cut_short_gives_no_answer():
    schedule = tt.AdaptiveSchedule(0.5, max_levels=2)
    with pytest.warns(tt.TemperWarning, match="unfinished"):
        integral = tt.integrate(
            lambda x: (-((x - 5) ** 2)).exp(), Normal(0.0, 1.0), schedule=schedule
        )
    assert integral.value.isnan() and integral.result.beta < 1


def squared_errors(seeds):
    problem = Conjugate()
    sampler = tt.Chaining(problem.target, family=STUDENT, batch=256)
    results = [sampler(1024, seed=seed) for seed in range(seeds)]
    return sum(float((r.log_z - problem.log_z()) / r.log_z_se) ** 2 for r in results)


def test_standard_errors_match_the_scatter():
    assert P_FLOOR < stats.chi2(24).cdf(squared_errors(24)) < 1 - P_FLOOR


def test_weights_that_forget_the_defensive_share_fail_that_check(monkeypatch):
    monkeypatch.setattr(chaining, "defended_log_prob", lambda fit, z, *_: fit.log_prob(z))
    with quietly():
        assert stats.chi2(6).sf(squared_errors(6)) < P_FLOOR


def test_the_fit_starts_another_sampler():
    problem = Conjugate()
    chain = tt.Chaining(problem.target, family=STUDENT)
    chain(256, seed=0)
    path = tt.FittedPath(chain.fit, prior_share=0.05)
    result = tt.AIS(problem.target, path=path, schedule=[0.5, 1])(2048, seed=1)
    assert_log_z(result, problem.log_z(), most_se=0.02)


@pytest.mark.parametrize(
    ("fn", "reference", "batched", "truth"),
    [
        (lambda x: (3 * x).cos() * (-x * x).exp(), Normal(2.0, 1.0), True, 0.186815),
        (lambda x: -(x**2) * (-x).exp(), Exponential(5.0), False, -2.0),
        (lambda x: (x.sign(), -((x - 40) ** 2)), Normal(0.0, 3.0), True, math.sqrt(math.pi)),
        (lambda p: p["a"] - p["b"], {"a": Uniform(0, 2), "b": Uniform(0, 1)}, True, 1.0),
    ],
    ids=["oscillating", "negative", "logs", "dict"],
)
def test_integrals_of_either_sign(fn, reference, batched, truth):
    integral = tt.integrate(fn, reference, 2**14, seed=0, batched=batched, family=STUDENT)
    assert integral.se < 0.015
    assert_within((integral.value, integral.se), truth)


def test_the_global_optimum_is_preferred_to_a_nearer_one():
    def wells(x):
        return torch.minimum((x - 0.5).square().sum(1), 4 * (x + 1.5).square().sum(1) - 1)

    best = tt.minimize(wells, STANDARD, seed=0, tolerance=1e-4, batch=512)
    assert best.point.tolist() == pytest.approx([-1.5, -1.5], abs=0.005)
    assert best.value == wells(best.point[None])


def test_a_maximum_is_in_the_users_own_coordinates():
    reference = {"p": Uniform(0.0, 1.0), "rate": Exponential(1.0)}
    best = tt.maximize(
        lambda x: 3 * x["rate"].log() - x["rate"] + x["p"], reference, seed=0, family=STUDENT
    )
    assert best.point["rate"] == pytest.approx(3, abs=0.01) and 0.9999 < best.point["p"] < 1


def test_an_unbounded_search_says_so():
    schedule = tt.AdaptiveSchedule(0.5, max_levels=5)
    with pytest.warns(tt.TemperWarning, match="had not settled after 5 levels"):
        tt.maximize(lambda x: x.sum(1), STANDARD, seed=0, family=STUDENT, schedule=schedule)


def test_evans_example_with_no_schedule():
    problem = evans.far_peak()
    assert math.exp(problem.log_z) == pytest.approx(3325.2567)
    result = tt.Chaining(problem.target, family=STUDENT, recenter=True)(2**15, seed=0)
    assert_log_z(result, problem.log_z, most_se=0.01)


def test_the_script_runs(capsys):
    script = runpy.run_path(str(ROOT / "scripts" / "evans_1991.py"))
    script["main"](["--dim=1", "--n=4096", "--batch=256", "--table-runs=1", "--automatic-runs=1"])
    found = re.findall(r"([\d.]+) ±", capsys.readouterr().out)
    assert [float(value) for value in found] == pytest.approx([1.5, 1.5], abs=0.04)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"family": tt.NormalFamily}, TypeError, "family must be a Family"),
        ({"schedule": [(2, 1)]}, ValueError, r"\(t, u, iterations\)"),
        ({"schedule": [(0, 1, 2)]}, ValueError, "t must be a positive"),
        ({"schedule": tt.TunedSchedule()}, TypeError, "no pilot"),
        ({"schedule": [(1, 1, 2)], "path": tt.TwoLegPath()}, ValueError, "leave path out"),
        ({"recenter": True, "path": tt.PoweredPath()}, ValueError, "recenter needs"),
        ({"batch": 2}, ValueError, "batch must be"),
        ({"prior_share": -0.1}, ValueError, "prior_share"),
    ],
)
def test_bad_options_are_named(options, error, cause):
    with pytest.raises(error, match=cause):
        tt.Chaining(gaussian_target(), **options)


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match="x is discrete"):
        tt.Chaining(tt.Posterior(Bernoulli(0.5), torch.zeros_like))
    with pytest.raises(ValueError, match="only recenter along rows"):
        tt.maximize(evans.log_f, STANDARD, recenter=True)
    with pytest.raises(ValueError, match="AdaptiveSchedule or rows"):
        tt.minimize(evans.log_f, STANDARD, schedule=[0.5, 1])
    with pytest.raises(ValueError, match="fn is -inf or NaN at all"):
        tt.integrate(lambda x: evans.log_f(x).exp(), STANDARD)
