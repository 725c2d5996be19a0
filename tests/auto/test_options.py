"""`evidence`, `start`, `ess` and `max_seconds`, and giving up log Z early."""

import math
from collections import Counter

import pytest
import torch
from support import assert_log_z, assert_same_bits, gaussian_target, quietly
from torch import nn
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.auto import sample, timing

GAUSSIAN_LOG_Z = -0.5 * math.log(4 * math.pi)
X = torch.linspace(-2, 2, 60)[:, None]


def wide_network(noise=0.05):
    module = nn.Sequential(nn.Linear(1, 40), nn.ReLU(), nn.Linear(40, 1))
    return tt.ModulePosterior(module, (X, X.abs()), tt.GaussianLikelihood(noise))


def test_a_large_network_gets_nine_tenths_of_the_budget_for_its_draws():
    target, entries = wide_network(), []
    with pytest.warns(tt.TemperWarning) as caught:
        result = tt.sample(target, seed=0, max_evaluations=50_000, callback=entries.append)
    assert "Log Z cannot be trusted" in str(caught[0].message) and result.log_z_se == math.inf
    assert "max_evaluations" not in result.warnings[0]  # it cannot say how many would do
    assert max(e["evaluations"] for e in entries if e["stage"] == "screening") <= 5000
    assert 45_000 < result.evaluations <= 50_000
    assert (target.predict(result, X).mean - X.abs()).square().mean().sqrt() < 0.05


def test_a_large_network_with_weak_data_still_gets_its_log_z():
    target = wide_network(noise=60.0)
    weights = {name: torch.randn(200_000, *p.shape) for name, p in target.trained().items()}
    hidden = (X * weights["0.weight"].view(-1, 1, 40) + weights["0.bias"].view(-1, 1, 40))[:20_000]
    outputs = hidden.relu() @ weights["2.weight"].view(-1, 40, 1)[:20_000]
    outputs = outputs + weights["2.bias"].view(-1, 1, 1)[:20_000]
    scores = Normal(outputs, 60.0).log_prob(X.abs()).sum((1, 2)).double()
    truth = scores.logsumexp(0) - math.log(len(scores))
    with pytest.warns(tt.TemperWarning, match="no better than a constant"):  # so weak are the data
        result = tt.sample(target, seed=0, compile=False)
    assert len(result.warnings) == 1
    assert_log_z(result, truth, most_se=0.05, slack=0.01)


def test_a_large_linear_layer_is_not_screened():
    x, y, entries = torch.randn(30, 80), torch.randn(30), []
    target = tt.ModulePosterior(nn.Linear(80, 1, bias=False), (x, y), tt.GaussianLikelihood(3.0))
    truth = torch.distributions.MultivariateNormal(0 * y, x @ x.T + 9 * torch.eye(30)).log_prob(y)
    assert_log_z(tt.sample(target, seed=0, callback=entries.append), truth, most_se=0.05)
    assert "screening" not in {entry["stage"] for entry in entries}


@pytest.mark.parametrize("make", [wide_network, gaussian_target])
def test_without_evidence_there_is_no_log_z_and_no_word_of_it(make):
    with quietly():
        result = tt.sample(make(), seed=0, evidence=False, max_evaluations=20_000)
    assert result.log_z is None and result.log_z_se is None
    assert not any("log z" in warning.lower() for warning in result.warnings)


def test_evidence_true_makes_the_full_attempt():
    entries = []
    with quietly():
        tt.sample(
            wide_network(), seed=0, evidence=True, max_evaluations=10_000, callback=entries.append
        )
    stages = Counter(entry["stage"] for entry in entries)
    assert stages["exploring"] and not stages["screening"]


def test_it_runs_on_to_the_ess_asked_for_or_says_what_that_would_take():
    result = tt.sample(gaussian_target(), seed=0, ess=150_000)
    assert 150_000 <= result.ess < 200_000
    assert_log_z(result, GAUSSIAN_LOG_Z, slack=0)
    with pytest.warns(tt.TemperWarning, match="short of the 150000 asked for"):
        tt.sample(gaussian_target(), seed=0, ess=150_000, max_evaluations=50_000)


@pytest.fixture
def clock(monkeypatch):
    """One that moves on only while a target of its `costing` is evaluated."""

    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def costing(self, seconds_a_point, batched=True):
            def log_likelihood(x):
                self.now += seconds_a_point * x.numel()
                return -x.square().sum(-1) if batched else -(x.item() ** 2)

            return tt.Posterior(Normal(torch.zeros(1), 1.0), log_likelihood, batched)

    clock = Clock()
    for module in (timing, sample):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.mark.parametrize("seconds_a_point", [0.001, 0.05])
def test_the_limit_holds_while_a_simulator_is_checked_and_timed(clock, seconds_a_point):
    with pytest.raises(ValueError, match="Allow more time"):
        tt.sample(clock.costing(seconds_a_point, batched=False), seed=0, max_seconds=1)
    assert clock.now <= 1 + 2 * seconds_a_point


def test_timing_leaves_a_slow_target_most_of_its_time(clock):
    result = tt.sample(clock.costing(0.001), seed=0, max_seconds=20)
    assert result.details["budget"] > 12_000 and clock.now <= 20


def test_seconds_become_a_budget_that_repeats_and_resumes_the_run(clock, tmp_path, monkeypatch):
    timed = tt.sample(clock.costing(1e-5), seed=0, max_seconds=2)
    budget = int(timed.details["budget"])
    assert timed.evaluations <= budget < 200_000
    assert_same_bits(timed, tt.sample(clock.costing(1e-5), seed=0, max_evaluations=budget))

    def interrupt(entry):
        if entry["stage"] == "estimating":
            raise KeyboardInterrupt

    options = {"seed": 0, "max_seconds": 2, "checkpoint": tmp_path / "run.pt"}
    with pytest.raises(KeyboardInterrupt):
        tt.sample(clock.costing(1e-5), callback=interrupt, **options)
    monkeypatch.setattr(timing, "_rate", None)  # the resumed run must not ask the clock again
    resumed = tt.sample(clock.costing(1e-5), **options)
    own = int(resumed.details["budget"])  # a little less, as identifying the run took time too
    assert 0.99 * budget < own <= budget
    assert_same_bits(resumed, tt.sample(clock.costing(1e-5), seed=0, max_evaluations=own))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"evidence": "no"}, "evidence must be one of"),
        ({"ess": 0}, "ess must be a positive"),
        ({"max_seconds": -1}, "max_seconds must be a positive"),
        ({"max_seconds": 0.01}, "Allow more time"),
        ({"start": torch.tensor([[math.nan]])}, "start points are NaN"),
    ],
)
def test_bad_options_are_refused(clock, options, words):
    with pytest.raises(ValueError, match=words):
        tt.sample(clock.costing(1e-5), **options)
