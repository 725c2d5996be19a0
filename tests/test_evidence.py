"""`log_evidence` has the gradient of the true log Z, and refuses what it cannot differentiate."""

import copy
import math
import pickle

import pytest
import torch
from restart_support import X, Y, regression, true_log_z
from support import quietly
from torch import distributions as D

import torchtemper as tt


def run(target):
    return tt.sample(target, seed=0, max_evaluations=30_000)


def leaves(*values):
    return [torch.tensor(value, requires_grad=True) for value in values]


def gradient(value, inputs):
    return torch.stack(torch.autograd.grad(value, inputs))


@pytest.fixture(scope="module")
def result():
    return run(regression(20, 0.6, 0.8))


def assert_regression_gradient(value, scale, noise, result):
    """Within four errors of a mean of the scores, whose spreads at the draws are known."""
    w = result.samples if torch.is_tensor(result.samples) else [*result.samples.values()][-1]
    w = w.flatten(1)
    squares = torch.stack([w.square().sum(1), (w @ X[:20].T - Y[:20]).square().sum(1)], 1)
    errors = result.expectation(lambda _: squares)[1] / torch.stack([scale, noise]).detach() ** 3
    truth = gradient(true_log_z(20, scale, noise), [scale, noise])
    assert (truth.abs() > 12 * errors).all()  # so a missing term would fail
    assert ((gradient(value, [scale, noise]) - truth).abs() < 4 * 2**0.5 * errors).all()


@pytest.mark.parametrize("options", [{}, {"chunk_size": 500}])
def test_the_value_is_log_z_and_the_gradient_is_that_of_the_closed_form(result, options):
    scale, noise = leaves(0.6, 0.8)
    value = tt.log_evidence(regression(20, scale, noise, **options), result)
    assert value == result.log_z and value.dtype == torch.float64
    assert_regression_gradient(value, scale, noise, result)


def test_the_second_derivative_holds_too(result):
    (noise,) = leaves(0.8)
    values = tt.log_evidence(regression(20, 0.6, noise), result), true_log_z(20, 0.6, noise)
    found, truth = (
        gradient(torch.autograd.grad(each, noise, create_graph=True), noise) for each in values
    )
    scores = (result.samples @ X[:20].T - Y[:20]).square().sum(1) / 0.8**3
    spread = (scores - result.expectation(lambda _: scores)[0]).square()
    error = 4 * 2**0.5 * result.expectation(lambda _: spread - 3 * scores / 0.8)[1]
    assert abs(found - truth) < error < result.expectation(lambda _: spread)[0] / 3  # a term of it


def test_gradients_pass_through_fixed_derived_and_conditional_entries():
    scale, noise = leaves(0.6, 0.8)
    prior = {
        "noise": noise,
        "scale": scale,
        "u": D.Normal(0.0, 1.0),
        "sd": lambda u, noise: noise + 0 * u,
        "w": lambda u, scale: D.Normal(0 * u.expand(5), scale),
    }
    target = tt.Posterior(
        prior, lambda p: D.Normal(X[:20] @ p["w"], p["sd"]).log_prob(Y[:20]).sum(), batched=False
    )
    result = run(target)
    assert_regression_gradient(tt.log_evidence(target, result), scale, noise, result)


def test_gradients_reach_a_modules_prior_and_likelihood():
    scale, noise = leaves(0.6, 0.8)
    target = tt.ModulePosterior(
        torch.nn.Linear(5, 1, bias=False),
        (X[:20], Y[:20, None]),
        lambda output: D.Normal(output, noise),
        D.Normal(0.0, scale),
        row_chunk_size=12,
    )
    result = run(target)
    assert_regression_gradient(tt.log_evidence(target, result), scale, noise, result)
    copy.deepcopy(target)
    assert pickle.loads(pickle.dumps(target._live)).prior is None


@pytest.mark.slow
def test_gradients_reach_a_pyro_model():
    pyro = pytest.importorskip("pyro")
    scale, noise = leaves(0.6, 0.8)

    def model():
        w = pyro.sample("w", pyro.distributions.Normal(torch.zeros(5), scale).to_event(1))
        pyro.sample("y", pyro.distributions.Normal(X[:20] @ w, noise).to_event(1), obs=Y[:20])

    result = run(target := tt.from_pyro(model))
    assert_regression_gradient(tt.log_evidence(target, result), scale, noise, result)


def test_a_skewed_prior_counts_with_its_constant_and_no_jacobian():
    shape, rate = leaves(2.0, 3.0)
    target = tt.Posterior(D.Gamma(shape, rate), lambda x: 4 * x.log() - x)
    truth = shape * rate.log() - shape.lgamma() + (shape + 4).lgamma() - (shape + 4) * rate.log1p()
    result = run(target)
    errors = result.expectation(lambda x: torch.stack([x.log(), x], 1))[1]
    gap = gradient(tt.log_evidence(target, result) - truth, [shape, rate])
    assert (gap.abs() < 4 * 2**0.5 * errors).all()


def test_the_reference_of_a_density_has_no_part_in_it():
    width, reference = leaves(0.5, 2.0)
    target = tt.Density(lambda x: -0.5 * (x / width) ** 2, D.Normal(0.0, reference))
    tt.log_evidence(target, run(target)).backward()
    assert abs(width.grad - 2) < 4 * 2 * math.sqrt(2 / 2048) and reference.grad is None


def test_a_result_of_another_target_is_refused(result, tmp_path):
    for other in (regression(21, 0.6, 0.8), regression(20, 0.61, 0.8), regression(20, 0.6, 0.81)):
        with pytest.raises(ValueError, match="result of another target"):
            tt.log_evidence(other, result)
    with pytest.raises(ValueError, match=r"other parameters: it has a tensor of shape \[5\]"):
        tt.log_evidence(tt.Posterior(D.Normal(0.0, 1.0), torch.neg), result)
    result.save(tmp_path / "result.pt")
    loaded, own = tt.Result.load(tmp_path / "result.pt"), regression(20, 0.6, 0.8)
    assert tt.log_evidence(own, loaded) == result.log_z
    del loaded.details["marks"]
    with pytest.raises(ValueError, match="no record of its target"):
        tt.log_evidence(own, loaded)
    loaded.log_z = None
    with pytest.raises(ValueError, match="has no log Z"):
        tt.log_evidence(own, loaded)


def test_a_step_in_place_makes_another_target(result):
    (scale,) = leaves(0.6)
    tt.log_evidence(target := regression(20, scale, 0.8), result).backward()
    torch.optim.SGD([scale], 0.01).step()
    with pytest.raises(ValueError, match="result of another target"):
        tt.log_evidence(target, result)


@pytest.mark.parametrize(
    "prior",
    [
        lambda edge: D.Uniform(0.0, edge),
        lambda edge: D.TransformedDistribution(D.Beta(2.0, 2.0), D.AffineTransform(0.0, edge)),
        lambda edge: {"u": D.Normal(0.0, 1.0), "x": lambda u: D.Uniform(u - 1, u + edge)},
    ],
)
def test_a_support_that_moves_is_refused(prior):
    def log_likelihood(p):
        return -(p["x"] if isinstance(p, dict) else p)

    target = tt.Posterior(prior(*leaves(2.0)), log_likelihood)
    result = tt.AIS(target, kernel=tt.RandomWalk(0.3, adapt=False), schedule=[1])(512, seed=0)
    with pytest.raises(ValueError, match="Fisher's identity"):
        tt.log_evidence(target, result)


def test_uneven_weights_are_warned_of():
    target, kernel = regression(20), tt.RandomWalk(0.1, adapt=False)
    with quietly():
        result = tt.AIS(target, kernel=kernel, schedule=[1], check_mass=False)(512, seed=0)
    with pytest.warns(tt.TemperWarning, match="too uneven"):
        tt.log_evidence(target, result)


def batch(noise, scale, y):
    def log_likelihood(mean, y):
        return -(0.5 * ((y - mean[..., None]) / noise) ** 2 + noise.log()).sum(-1)

    return tt.PosteriorBatch(D.Normal(0.0, scale), log_likelihood, y, chunk_size=2**14)


def test_a_batch_gives_each_problem_its_gradient_and_a_nan_spoils_no_other():
    noise, scale = leaves(0.7, 0.5)
    y = X[:200, :3] + 2 * X[:200, 3:4]
    covariance = scale**2 * torch.ones(3, 3) + noise**2 * torch.eye(3)
    truth = D.MultivariateNormal(torch.zeros(3), covariance).log_prob(y[1:]).sum()
    targets = batch(noise, scale, y.index_fill(0, torch.tensor(0), math.nan))
    with quietly():
        results = tt.sample(targets, seed=0)
    values = tt.log_evidence(targets, results, draws=128)
    torch.testing.assert_close(values, results.log_z, rtol=0, atol=0, equal_nan=True)

    def scores(mean):
        squares = (y[:, None] - mean[..., None]).square().sum(-1)
        return torch.stack([squares / 0.7**3, mean**2 / 0.5**3], -1)

    errors = results.expectation(scores)[1][1:].norm(dim=0) * 3**0.5  # and half of them are picked
    gap = gradient(values[1:].sum() - truth, [noise, scale])
    assert (gap.abs() < 4 * errors).all()
    assert tt.log_evidence(targets[3], results[3]) == results.log_z[3]
    with pytest.raises(ValueError, match="result of another target"):
        tt.log_evidence(targets[torch.arange(200).roll(1)], results)
    with pytest.raises(ValueError, match="200 problems, not 5"):
        tt.log_evidence(targets[:5], results)
    results.ess[5] = 3.0
    with pytest.warns(tt.TemperWarning, match="too uneven.* 1 of 200 problems"):
        tt.log_evidence(targets, results, draws=1)
