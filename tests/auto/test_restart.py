"""`start=result` costs a fraction of a new run, and turns into one wherever it could be wrong."""

import dataclasses
import math

import pytest
import torch
from restart_support import X, Y, regression, true_log_z
from support import assert_log_z, assert_same_bits, assert_within, quietly
from torch import distributions as D
from torch import nn

import torchtemper as tt
from torchtemper.auto import restart as sample_restart
from torchtemper.search import restart


def by_sample(target, **options):
    return tt.sample(target, **options)


def by_smc(target, **options):
    return tt.SMC(target)(1024, **options)


BOTH = pytest.mark.parametrize("run", [by_sample, by_smc])
SMC_SLOWLY = pytest.mark.parametrize(
    "run", [by_sample, pytest.param(by_smc, marks=pytest.mark.slow)]
)


def full_run(result):
    """Why it was one, or None."""
    return next((note for note in result.notes if note.startswith("Made a full run")), None)


@pytest.fixture(scope="module")
def old():
    return tt.sample(regression(150), seed=0)


@SMC_SLOWLY
def test_five_more_rows_cost_a_fifth_of_a_new_run(run, old):
    first = old if run is by_sample else run(regression(150), seed=0)
    result = run(regression(155), seed=1, start=first)
    assert not full_run(result) and result.evaluations <= first.evaluations / 5
    assert_log_z(result, true_log_z(155), most_se=0.05)
    x = X[:155]
    assert_within(
        result.expectation(), torch.linalg.solve(x.T @ x + torch.eye(5) / 4, x.T @ Y[:155])
    )


@BOTH
def test_a_changed_prior_and_a_loaded_result(run, old, tmp_path):
    old.save(tmp_path / "old.pt")
    result = run(regression(150, scale=0.4), seed=0, start=tt.Result.load(tmp_path / "old.pt"))
    assert not full_run(result)
    assert_log_z(result, true_log_z(150, scale=0.4), most_se=0.05)


@SMC_SLOWLY
def test_a_posterior_that_moved_far_gets_a_full_run(run, old):
    result = run(regression(150, y=-Y), seed=0, start=old)
    assert "moved far" in full_run(result)
    assert_log_z(result, true_log_z(150, y=-Y))


def two_modes(log_odds):
    """A narrow second mode with these odds, under a wide prior; and log Z."""
    modes = D.Normal(torch.tensor([[-2.0] * 4, [3.0] * 4]), torch.tensor([[0.3], [0.1]]))
    heights = torch.tensor([0.0, log_odds])
    masses = D.Normal(0.0, (9 + modes.scale**2).sqrt()).log_prob(modes.loc).sum(1) + heights
    prior = D.Normal(torch.zeros(4), 3.0)
    target = tt.Posterior(
        prior, lambda x: (modes.log_prob(x[:, None]).sum(2) + heights).logsumexp(1)
    )
    return target, masses.logsumexp(0)


@pytest.fixture(scope="module")
def one_mode():
    return tt.sample(two_modes(-60.0)[0], seed=0, max_evaluations=100_000)


def test_a_mode_that_was_negligible_is_found(one_mode, monkeypatch):
    target, truth = two_modes(2.0)
    result = tt.sample(target, seed=0, start=one_mode)
    assert "a mode" in full_run(result)
    assert_log_z(result, truth, most_se=0.05)
    monkeypatch.setattr(sample_restart, "covers", lambda *_: True)
    assert tt.sample(target, seed=0, start=one_mode).log_z < truth - 0.5


def test_smc_anneals_from_the_prior_for_such_a_mode(one_mode):
    sampler = tt.SMC(two_modes(2.0)[0]).begin(64, seed=0, start=one_mode)
    with quietly():
        assert restart.NEW_MODE in full_run(sampler.result())


@pytest.mark.parametrize(
    "change, reason",
    [({"warnings": ["Some mass may be missing."]}, "warned of"), ({"beta": 0.5}, "beta = 1")],
)
def test_an_untrusted_result_gets_a_full_run(old, change, reason):
    start = dataclasses.replace(old, **change)
    result = tt.sample(regression(155), seed=0, start=start, max_evaluations=30_000)
    assert reason in full_run(result)
    assert_log_z(result, true_log_z(155))


def test_a_prior_that_leaves_out_the_old_draws_gets_a_full_run():
    def target(low):
        return tt.Posterior(D.Uniform(low, 3.0), lambda x: D.Normal(x, 0.2).log_prob(x * 0))

    first = tt.sample(target(-3.0), seed=0, max_evaluations=20_000)
    result = tt.sample(target(0.6), seed=0, start=first, max_evaluations=20_000)
    assert "moved far" in full_run(result)
    assert_log_z(result, math.log(math.erfc(3 / 2**0.5) / 2 / 2.4))


@pytest.mark.slow
def test_errors_do_not_build_up_over_rounds(old):
    result, errors, rounds = old, [], 50
    for number in range(1, rounds + 1):
        result = tt.sample(regression(150 + 5 * number), seed=number, start=result)
        assert not full_run(result)
        errors.append((result.log_z - true_log_z(150 + 5 * number)) / result.log_z_se)
    errors = torch.stack(errors)
    assert errors.abs().max() < 4 and errors.mean().abs() < 4 / rounds**0.5


def test_a_result_of_other_parameters_is_refused(old):
    keyed = tt.Posterior({"w": D.Normal(torch.zeros(5), 1.0)}, lambda p: p["w"].sum(1))
    with pytest.raises(ValueError, match=r"has a tensor of shape \[5\] where the target has 'w'"):
        tt.sample(keyed, start=old)
    with pytest.raises(ValueError, match=r"other parameters.*shape \[4\]"):
        tt.SMC(two_modes(0.0)[0])(64, start=old)
    for sampler in (tt.AIS, tt.TMCMC, tt.MCMC):
        with pytest.raises(TypeError, match="cannot go on from a result"):
            sampler(regression(155))(64, start=old)
    with pytest.raises(ValueError, match="sets the path"):
        tt.SMC(regression(155), path=tt.PoweredPath())(64, start=old)


def test_smc_keeps_its_fit_in_its_state(old):
    sampler, other = tt.SMC(regression(155)).begin(256, seed=0, start=old), tt.SMC(regression(155))
    other.load_state_dict(sampler.state_dict())
    assert_same_bits(sampler.resume(), other.resume())


@pytest.mark.slow
def test_a_checkpoint_resumes_and_knows_its_start(old, tmp_path):
    def stop(row):
        if row["stage"] == "estimating":
            raise KeyboardInterrupt

    options = {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    with pytest.raises(KeyboardInterrupt):
        tt.sample(regression(155), start=old, callback=stop, **options)
    resumed = tt.sample(regression(155), start=old, **options)
    assert_same_bits(resumed, tt.sample(regression(155), seed=0, start=old))
    with pytest.raises(ValueError, match="checkpoint of a run with"):
        tt.sample(regression(155), start=resumed, **options)


def test_a_simulator_goes_on_without_gradients():
    def target(rows):
        x, y = X[:rows].numpy(), Y[:rows].numpy()
        constant = rows * math.log(0.5 * math.sqrt(2 * math.pi))
        prior = D.Normal(torch.zeros(5), 1.0)
        return tt.Posterior(prior, lambda w: -2 * ((w.numpy() @ x.T - y) ** 2).sum(1) - constant)

    first = tt.sample(target(150), seed=0)
    result = tt.sample(target(155), seed=0, start=first)
    assert not full_run(result) and result.evaluations < first.evaluations
    assert_log_z(result, true_log_z(155), most_se=0.05)


@pytest.mark.slow
def test_an_ensemble_on_a_function_goes_on(old):
    result = tt.LangevinEnsemble(regression(155), steps=128)(512, seed=0, start=old)
    assert not full_run(result)
    x = X[:155]
    assert_within(
        result.expectation(), torch.linalg.solve(x.T @ x + torch.eye(5) / 4, x.T @ Y[:155])
    )


def network(rows, sign=1.0, scale=1.0):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    y = sign * (2 * X[:rows, :1]).sin() + 0.2 * X[:rows, 1:2]
    return tt.ModulePosterior(module, (X[:rows, :1], y), prior=D.Normal(0.0, scale))


def held_out_score(target, result):
    return target.predict(
        result, X[200:, :1], (2 * X[200:, :1]).sin() + 0.2 * X[200:, 1:2]
    ).log_score


@pytest.fixture(scope="module")
def fitted():
    return tt.LangevinEnsemble(network(150), steps=768, compile=False)(128, seed=0)


def test_a_networks_refit_costs_a_fifth_and_predicts_as_well(fitted):
    target = network(155)
    result = tt.LangevinEnsemble(target, steps=768, compile=False)(128, seed=0, start=fitted)
    assert not full_run(result) and result.evaluations <= fitted.evaluations / 5
    assert held_out_score(target, result) > held_out_score(network(150), fitted) - 0.05


@pytest.mark.slow
def test_sample_goes_on_from_an_ensemble(fitted):
    budget = 3 * fitted.evaluations
    again = tt.sample(network(155), seed=0, start=fitted, evidence=False, max_evaluations=budget)
    assert not full_run(again) and again.evaluations <= budget / 5


@pytest.mark.parametrize(
    "change", [{"sign": -1.0}, pytest.param({"scale": 0.1}, marks=pytest.mark.slow)]
)
def test_a_network_whose_posterior_moved_far_gets_a_full_run(fitted, change):
    sampler = tt.LangevinEnsemble(network(155, **change), steps=128, compile=False)
    with quietly():
        assert "moved far" in full_run(sampler.begin(64, seed=0, start=fitted).result())


@pytest.mark.slow
def test_a_network_on_minibatches_goes_on():
    def target(rows, labels=Y > 0):
        torch.manual_seed(0)
        module = nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 2))
        return tt.ModulePosterior(
            module, (X[:rows], labels[:rows].long()), tt.CategoricalLikelihood()
        )

    options = {"seed": 0, "evidence": False, "max_evaluations": 300}
    first = tt.sample(target(300), **options)
    result = tt.sample(target(305), start=first, **options)
    assert not full_run(result) and result.evaluations <= first.evaluations / 5
    scores = [
        target(305).predict(each, X[305:], (Y[305:] > 0).long()).log_score
        for each in (first, result)
    ]
    assert scores[1] > scores[0] - 0.05
    with quietly():
        assert "moved far" in full_run(tt.sample(target(305, Y < 0), start=first, **options))


def test_a_lone_mode_far_from_the_prior_gets_a_laplace_start():
    """Skewed and turned: the logits of 20 beta variables, far narrower than the reference."""
    turn = torch.linalg.qr(torch.randn(20, 20, generator=torch.Generator().manual_seed(0))).Q

    def log_prob(x):
        return (3 * (x @ turn) - 15 * nn.functional.softplus(x @ turn)).sum(1)

    target = tt.Density(log_prob, D.Normal(torch.zeros(20), 50.0))
    result = tt.sample(target, seed=0, max_evaluations=40_000)
    assert "from a normal fit to the mode" in " ".join(result.notes)
    assert_log_z(result, 20 * (math.lgamma(3) + math.lgamma(12) - math.lgamma(15)), most_se=0.05)
