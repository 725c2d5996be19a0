"""Batches of problems, against closed forms."""

import math

import pytest
import torch
from processes import needs_fork, on_ranks
from support import ROOT, quietly
from torch.distributions import Gamma, LowRankMultivariateNormal, Normal, Poisson, Uniform

import torchtemper as tt
from torchtemper.auto import batch as auto_batch
from torchtemper.batch import run
from torchtemper.batch.students import Students


def counts(problems=60, calls=None, **options):
    """Poisson counts with a Gamma(2, 1) rate, whose posteriors are skewed and of many widths."""
    rates = Gamma(2.0, 1.0).sample((problems,))
    exposure = torch.logspace(-1, 2, problems)
    y = torch.poisson(rates * exposure)

    def log_likelihood(p, data):
        if calls is not None:
            calls.append(p["rate"].numel())
        return Poisson(p["rate"] * data["exposure"]).log_prob(data["y"])

    prior = {"rate": Gamma(2.0, 1.0), "twice": lambda rate: 2 * rate}
    targets = tt.PosteriorBatch(prior, log_likelihood, {"y": y, "exposure": exposure}, **options)
    log_z = (y + 1).log() + y * exposure.log() - (y + 2) * exposure.log1p()
    return targets, log_z, (y + 2) / (exposure + 1), {"rate": rates}


def linear(problems, dim, **options):
    weights = torch.randn(dim, dim) * 0.7
    y = torch.randn(problems, dim) @ weights + torch.randn(problems, dim)
    law = LowRankMultivariateNormal(torch.zeros(dim), weights.T, torch.ones(dim))
    prior = Normal(torch.zeros(dim), 1.0)
    targets = tt.PosteriorBatch(
        prior, lambda z, y: Normal(z @ weights, 1.0).log_prob(y).sum(-1), y, **options
    )
    return targets, law.log_prob(y)


def bumps(centres, widths, **options):
    """A standard normal prior, and a likelihood that is a sum of normal densities."""
    widths = torch.tensor(widths)[:, None]

    def log_likelihood(z, centres):
        return Normal(centres, widths).log_prob(z[..., None, :]).sum(-1).logsumexp(-1)

    prior = Normal(torch.zeros(centres.shape[-1]), 1.0)
    log_z = Normal(0.0, (1 + widths**2).sqrt()).log_prob(centres).sum(-1).logsumexp(-1)
    return tt.PosteriorBatch(prior, log_likelihood, centres, **options), log_z


def assert_calibrated(estimates, errors, truth):
    """Each is within five errors, their mean within four of its own, and no error is inflated."""
    scores = (estimates - truth) / errors
    assert scores.abs().max() < 5 and scores.mean().abs() < 4 / math.sqrt(len(scores))
    assert len(scores) < 30 or 0.4 < scores.std() < 1.5


def assert_right(results, log_z):
    assert results.trusted.all() and results.warnings == []
    assert_calibrated(results.log_z, results.log_z_se, log_z)


def same(first, second):
    names = ("log_z", "log_z_se", "log_weights", "evaluations", "trusted")
    pairs = [(getattr(first, name), getattr(second, name)) for name in names]
    return all(torch.equal(*x) for x in [*pairs, (first.samples["rate"], second.samples["rate"])])


RUNS = {
    "sample": lambda t, **options: tt.sample(t, **options),
    "AIS": lambda t, **options: tt.AIS(t, schedule=tt.TunedSchedule(variance=0.3))(128, **options),
    "SMC": lambda t, **options: tt.SMC(t, resample="always")(256, **options),
    "walk": lambda t, **options: tt.SMC(t, kernel=tt.RandomWalk())(256, **options),
}


@pytest.mark.parametrize("name", RUNS)
def test_log_z_and_means_are_right_with_honest_errors(name):
    calls = []
    targets, log_z, means, _ = counts(40, calls)
    results = RUNS[name](targets, seed=0)
    assert_right(results, log_z)
    mean, error = results.expectation()
    assert_calibrated(mean["twice"], error["twice"], 2 * means)
    marks = results.details["marks"][:, 0].numel()
    assert 0 < sum(calls) - marks - results.evaluations.sum() < 400  # the checks before a run
    assert results.evaluations[:10].sum() < results.evaluations[-10:].sum()
    assert results[-1].expectation()[0]["rate"] == pytest.approx(float(mean["rate"][-1]), 1e-5)


def test_a_wrong_density_of_the_fit_is_noticed(monkeypatch):
    right = Students.log_prob
    monkeypatch.setattr(Students, "log_prob", lambda *args: right(*args) + 0.03)
    targets, log_z, *_ = counts(40)
    with pytest.raises(AssertionError):
        assert_right(tt.sample(targets, seed=0), log_z)


def test_tolerance_and_ess_are_met_and_a_budget_ends_the_attempts():
    targets, log_z, *_ = counts(4)
    results = tt.sample(targets, seed=0, tolerance=0.004, ess=600)
    assert_right(results, log_z)
    assert results.log_z_se.max() <= 0.004 and results.ess.min() >= 600
    with pytest.warns(tt.TemperWarning, match="4 of 4 problems .* budget ended"):
        results = tt.sample(targets, seed=0, tolerance=0.001, max_evaluations=10_000)
    assert results.evaluations.max() < 12_000


def test_many_dimensions_from_the_prior_or_a_proposal_that_is_off():
    targets, log_z = linear(2, 18)
    assert_right(tt.sample(targets, seed=0), log_z)
    targets.proposal = lambda y: Normal(torch.full_like(y, 0.2), 0.7)
    assert_right(tt.sample(targets, seed=0), log_z)


def test_draws_are_annealed_from_a_fit_that_is_too_poor_to_weigh(monkeypatch):
    def widened(context, path, fit, each, climbs):
        return Students(fit.loc, 2.2 * fit.root, fit.shares), path.problems < 0

    monkeypatch.setattr(auto_batch, "_complete", widened)
    targets, log_z = linear(1, 20)
    assert_right(results := tt.sample(targets, seed=0, tolerance=0.1), log_z)
    assert results.evaluations.min() > 15_000


def test_a_narrow_mode_is_found_by_climbing(monkeypatch):
    centres = torch.tensor([[1.0, 0, 0, 0], [-1, 0, 0, 0]]).repeat(6, 1, 1)
    targets, log_z = bumps(centres + 0.1 * torch.randn(6, 2, 4), [0.15, 0.06])
    assert_right(tt.sample(targets, seed=0), log_z)
    with quietly():
        results = tt.SMC(targets, moves=1)(32, seed=0)
    lost = (results.samples[..., 0] > 0).all(1)
    assert lost.any() and all("A climb found" in results.reasons[i] for i in lost.nonzero())

    monkeypatch.setattr(auto_batch, "_SLIGHT", math.inf)
    assert (tt.sample(targets, seed=0).log_z - log_z).min() < -0.3


def test_a_proposal_adds_a_needle_and_hides_no_other_mode():
    centres = torch.tensor([[[1.0, 1.0], [-1.0, 0.0]]]).repeat(3, 1, 1)
    targets, log_z = bumps(centres, [1e-3, 0.3], proposal=lambda c: Normal(c[:, 0], 2e-3))
    assert_right(tt.sample(targets, seed=0), log_z)


def test_only_the_hard_problem_gets_another_attempt_and_needs_no_gradient():
    def log_likelihood(z, data):
        radius, width = data
        return torch.from_numpy((-(((z.norm(dim=-1) - radius) / width) ** 2) / 2).numpy())

    radius, width, entries = torch.full((3,), 1.5), torch.tensor([1.0, 0.004, 0.5]), []
    targets = tt.PosteriorBatch(
        Normal(torch.zeros(2), 1.0), log_likelihood, (radius, width.numpy())
    )
    results = tt.sample(targets, seed=0, callback=entries.append)
    r = torch.arange(0, 7, 1e-4).double()
    terms = r * (-(r**2) / 2 - ((r - 1.5) / width[:, None]) ** 2 / 2).exp()
    assert_right(results, (1e-4 * terms.sum(1)).log())
    assert entries[-1]["attempt"] > 1 and entries[-1]["evaluations"] == results.evaluations.sum()
    assert results.evaluations[1] > 5 * results.evaluations[[0, 2]].max()


@pytest.mark.parametrize("name", ["sample", "SMC"])
def test_a_fault_spoils_only_its_own_problem(name):
    def log_likelihood(x, data):
        y, count, nan_above, infinite_above = data.unbind(-1)
        values = -((x - y) ** 2) / 2 + Poisson(1 + 0 * x).log_prob(count)
        return values.where(x < nan_above, math.nan).where(x < infinite_above, math.inf)

    data = torch.tensor([0.0, 0.0, math.inf, math.inf]).repeat(6, 1)
    data[1, 0], data[2, 1], data[3, 2], data[4, 3] = math.nan, -1, 0.3, 1
    data[5, 0], data[5, 2] = -6, 2  # NaN only far from the posterior
    with pytest.warns(tt.TemperWarning) as caught:
        results = RUNS[name](tt.PosteriorBatch(Normal(0.0, 1.0), log_likelihood, data), seed=0)
    assert results.trusted.tolist() == [True, False, False, False, False, True]
    for i, words in enumerate(["is NaN", "is zero", "is NaN", "is +inf"], 1):
        assert words in results.reasons[i] and results[i].warnings == [results.reasons[i]]
    assert len(caught) == 3 and results.log_z[1].isnan() and results.log_z[2] == -math.inf
    assert results[2].samples.isnan().all() and results.samples.isfinite().all()
    log_z = -1 - math.log(2) / 2 - data[::5, 0] ** 2 / 4
    assert_calibrated(results.log_z[::5], results.log_z_se[::5], log_z)


def test_rounding_is_a_reason():
    offsets = torch.tensor([0.0, 1e7])
    targets = tt.PosteriorBatch(Normal(0.0, 1.0), lambda x, c: c - x**2, offsets)
    with pytest.warns(tt.TemperWarning, match="1 of 2 .* index 1.* rounding"):
        tt.sample(targets, seed=0)
    assert tt.sample(targets.double(), seed=0).trusted.all()


def test_bridged_bounds_each_log_z_and_notices_a_false_draw():
    targets, log_z, _, exact = counts(40)
    with quietly():
        loose = tt.bridged(
            tt.AIS(targets, schedule=tt.geometric_schedule(6, 0.01)), exact, 32, seed=0
        )
    lower, upper = loose.details["lower_bound"] - log_z, loose.details["upper_bound"] - log_z
    assert lower.mean() < -0.1 and upper.mean() > 0.1
    sampler = tt.AIS(targets[-8:], schedule=tt.TunedSchedule(variance=0.3))
    tight = tt.bridged(sampler, {"rate": exact["rate"][-8:]}, 64, seed=0)
    assert_right(tight, log_z[-8:])
    assert 0 < tight.details["gap"].mean() < loose.details["gap"][-8:].mean() / 2
    assert (64 / tight.ess).log().mean() == pytest.approx(0.3, rel=0.5)  # the variance asked for

    centres = torch.tensor([[[1.0], [30.0]]])
    with pytest.warns(tt.TemperWarning, match="disagree"):
        tt.bridged(tt.AIS(bumps(centres, [0.3, 0.3])[0]), centres[:, 1], 64, seed=0)


@pytest.fixture
def small_groups(monkeypatch):
    monkeypatch.setattr(run, "items_at_once", lambda *_: 2)


def test_a_seed_repeats_whatever_the_chunks_and_leaves_the_global_stream_alone():
    calls = []
    targets, before = counts(3, calls)[0], torch.get_rng_state()
    first = tt.sample(targets, seed=1)
    assert torch.equal(before, torch.get_rng_state())
    assert same(first, tt.sample(targets, seed=1)) and not same(first, tt.sample(targets, seed=2))
    targets.chunk_size, calls[:] = 400, []
    assert torch.allclose(tt.sample(targets, seed=1).log_z, first.log_z, atol=1e-3)
    assert max(calls) <= 400


@pytest.mark.parametrize("name", ["sample", "SMC"])
def test_a_checkpoint_resumes_to_the_same_bits(name, tmp_path, small_groups):
    def interrupt(entry):
        if entry["progress"] > 0.75:
            raise KeyboardInterrupt

    calls, options = [], {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    targets = counts(6, calls)[0]
    whole = RUNS[name](targets, seed=0)
    with pytest.raises(KeyboardInterrupt):
        RUNS[name](targets, callback=interrupt, **options)
    for most in (1000 + whole.evaluations[4:].sum(), 1000):  # the last group, and then none
        calls.clear()
        assert same(RUNS[name](targets, **options), whole) and sum(calls) < most
    targets.data["y"][3] += 1
    with pytest.raises(ValueError, match="other data"):
        RUNS[name](targets, **options)


def _on_a_rank(group):
    torch.manual_seed(0)
    calls = []
    targets, log_z, *_ = counts(9, calls)
    results = tt.sample(targets, seed=0, group=group)
    return results, log_z, sum(calls), tt.sample(targets[:1], seed=0, group=group)


@needs_fork
def test_ranks_split_the_problems(tmp_path):
    (first, log_z, calls, alone), (second, *_, other) = on_ranks(2, tmp_path, _on_a_rank)
    assert_right(first, log_z)
    assert same(first, second) and same(alone, other) and calls < 0.6 * first.evaluations.sum()


def test_results_are_saved_and_the_first_format_opens(tmp_path):
    results = tt.sample(counts(2)[0], seed=0)
    results.save(tmp_path / "results.pt")
    assert same(tt.BatchResult.load(tmp_path / "results.pt"), results)
    old = tt.BatchResult.load(ROOT / "tests" / "states" / "BatchResult-1.pt")
    assert "2 problems" in repr(old) and old[1].summary()


def test_parts_of_a_batch_and_its_gradient():
    targets, log_z, *_ = counts(5)
    alone = tt.SMC(targets[-2], check_mass=False)(256, seed=0)
    assert abs(alone.log_z - log_z[3]) < 4 * alone.log_z_se
    assert torch.equal(targets[torch.tensor([4, 0])].data["y"], targets.data["y"][[4, 0]])
    rate = torch.ones(5, 1, requires_grad=True)
    targets.log_likelihood({"rate": rate}).sum().backward()
    assert torch.allclose(rate.grad[:, 0], targets.data["y"] - targets.data["exposure"], atol=1e-4)


def _batch(fn=lambda x, y: -(x - y).square().sum(-1), data=None, **options):
    data = torch.randn(9, 2) if data is None else data
    return tt.PosteriorBatch(Normal(torch.zeros(2), 1.0), fn, data, **options)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("one row for each", lambda: _batch(data=(torch.ones(3), torch.ones(4)))),
        ("one row for each", lambda: _batch(data=torch.ones(0, 2))),
        ("holds a list", lambda: _batch(data=[1.0, 2.0])),
        ("discrete", lambda: tt.PosteriorBatch(Poisson(1.0), torch.mul, torch.ones(3))),
        ("returned shape", lambda: tt.sample(_batch(lambda x, y: -(x - y).square().sum(1)))),
        ("other points", lambda: tt.sample(_batch(lambda x, y: -(x - y.mean(0)).square().sum(-1)))),
        ("proposal must", lambda: tt.sample(_batch(proposal=lambda y: Normal(y[0], 1.0)))),
        ("no max_seconds", lambda: tt.sample(_batch(), max_seconds=3)),
        ("no keep", lambda: tt.AIS(_batch(), keep=True)(16)),
        ("kernel must", lambda: tt.SMC(_batch(), kernel=tt.Cycle(tt.HMC()))(16)),
        ("each of the 9", lambda: tt.bridged(tt.AIS(_batch()), torch.zeros(3, 2), 16)),
        ("run whole", lambda: tt.MCMC(_batch())(16)),
        ("run whole", lambda: tt.AIS(_batch()).begin(16)),
    ],
)
def test_bad_input_is_refused(words, call):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_periodic_parameter_gets_its_circular_mean():
    hours = torch.tensor([23.8, 0.1, 6.0, 12.0])
    targets = tt.PosteriorBatch(
        {"hour": tt.Periodic(Uniform(0.0, 24.0)), "other": Normal(0.0, 1.0)},
        lambda p, peak: 4 * ((p["hour"] - peak) * math.tau / 24).cos(),
        hours,
    )
    with quietly():
        results = tt.sample(targets, seed=0)
    mean, error = (part["hour"] for part in results.expectation())
    assert (((mean - hours + 12) % 24 - 12).abs() < 4 * error).all() and (error < 0.3).all()
    alone = [part["hour"] for part in results[0].expectation()]
    torch.testing.assert_close(alone, [mean[0], error[0]], atol=1e-4, rtol=1e-3)
