"""`ModulePosterior`, its likelihoods and its predictions."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import assert_log_z, assert_within
from torch import nn
from torch.distributions import Bernoulli, Categorical, Gamma, MultivariateNormal, Normal
from torch.nn import functional as F
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, Subset, TensorDataset

import torchtemper as tt

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(20, 3, generator=GENERATOR)
Y = X @ torch.tensor([1.0, -0.5, 0.0]) + 0.5 * torch.randn(20, generator=GENERATOR)
LABELS = torch.arange(20) % 3


def evaluate(target, n=5):
    z = torch.randn(n, target.dim, generator=torch.Generator().manual_seed(1))
    return tt.GeometricPath().bind(target).evaluate(z, 1.0, gradient=True)


def log_likelihoods(target):
    return evaluate(target).terms[:, 1]


def by_plain_loop(module, target, x, score):
    points, module, values = target.space.points(evaluate(target).z), copy.deepcopy(module), []
    for i in range(5):
        with torch.no_grad():
            for name, parameter in module.named_parameters():
                if parameter.requires_grad:
                    parameter.copy_(points[name][i])
            values.append(score(module.eval()(x)).sum())
    return torch.stack(values)


@pytest.fixture(scope="module")
def linear():
    likelihood = tt.GaussianLikelihood(0.5)
    target = tt.ModulePosterior(nn.Linear(3, 1, bias=False), (X, Y), likelihood=likelihood)
    return target, tt.AIS(target)(2048, seed=0)


def test_linear_evidence(linear):
    marginal = MultivariateNormal(torch.zeros(20), X @ X.T + 0.25 * torch.eye(20))
    assert_log_z(linear[1], marginal.log_prob(Y))


def test_prediction_matches_the_closed_form(linear):
    target, result = linear
    covariance = torch.linalg.inv(X.T @ X / 0.25 + torch.eye(3))
    x_new, y_new = 3 * X[:6], 3 * Y[:6]
    mean = x_new @ covariance @ X.T @ Y / 0.25
    spread = ((x_new @ covariance) * x_new).sum(1).sqrt()
    total = (spread**2 + 0.25).sqrt()
    se = spread / result.ess.sqrt()

    new = target.predict(result, x_new, y_new, level=0.8)
    assert new.mean.shape == (6, 1)
    assert_within((new.mean[:, 0], se), mean)
    assert_within((new.std[:, 0], se), total)
    assert_within((new.upper[:, 0], 2 * se), mean + stats.norm.ppf(0.9) * total)
    assert_within((new.log_density, 2 / result.ess.sqrt()), Normal(mean, total).log_prob(y_new))
    assert new.log_score == new.log_density.mean()

    bare = target.predict(result, x_new.numpy(), level=0.8, noise=False)
    assert_within((bare.std[:, 0], se), spread)
    assert_within((bare.lower[:, 0], 2 * se), mean - stats.norm.ppf(0.9) * spread)
    assert bare.log_score is None


@pytest.mark.parametrize("level", [0.1, 0.9, 0.999999])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_interval_of_a_mixture_of_narrow_wide_and_far_parts(level, dtype):
    x = torch.logspace(-3, 2, 30, dtype=dtype)[:, None]
    target = tt.ModulePosterior(nn.Linear(1, 1, bias=False).to(dtype), (x, x))
    slopes, scales, weights = torch.tensor(
        [[-1.0, 0.0, 0.1, 3.0], [0.1, 0.02, 5.0, 1.0], [0.03, 0.6, 0.07, 0.3]], dtype=torch.float64
    )
    points = {"weight": slopes[:, None, None], "noise_scale": scales}
    new = target.predict(tt.WeightedSamples(points, weights.log()), x, level=level)
    parts = stats.norm(x * slopes, scales)
    for outside in (parts.cdf(new.lower), parts.sf(new.upper)):
        assert outside @ weights.numpy() == pytest.approx((1 - level) / 2, rel=1e-3)


def test_inferred_noise_and_a_hyperprior_against_quadrature():
    prior = {"tau": Gamma(2.0, 2.0), "weight": lambda tau: Normal(0.0, tau.rsqrt())}
    target = tt.ModulePosterior(nn.Linear(3, 1, bias=False), (X, Y), prior=prior)
    result = tt.SMC(target)(2048, seed=0)

    log_tau, log_noise = torch.linspace(-6, 4, 101).double(), torch.linspace(-3, 2, 101).double()
    values, axes = torch.linalg.eigh((X @ X.T).double())
    variance = values.clamp(min=0) / log_tau.exp()[:, None, None] + (2 * log_noise).exp()[:, None]
    joint = Normal(0.0, variance.sqrt()).log_prob(axes.T @ Y.double()).sum(-1)
    joint += (Gamma(2.0, 2.0).log_prob(log_tau.exp()) + log_tau)[:, None]
    joint += Normal(0.0, 2.0).log_prob(log_noise)
    assert_log_z(result, joint.logsumexp((0, 1)) + math.log(0.1 * 0.05))
    mean_noise = joint.logsumexp(0).softmax(0) @ log_noise.exp()
    assert_within(result.expectation(lambda p: p["noise_scale"]), mean_noise)


@pytest.mark.parametrize(
    "likelihood",
    [
        tt.GaussianLikelihood(1.0),
        lambda output, y: Normal(output, 1.0).log_prob(y),
        lambda output, y: Normal(output, 1.0).log_prob(y).sum(),
        lambda output, y: Normal(output.squeeze(-1), 1.0).log_prob(y).sum(),
        lambda output, y: Normal(output[:, 0], 1.0).log_prob(y),
    ],
    ids=["built in", "by row", "summed", "squeezed", "indexed"],
)
@pytest.mark.parametrize("y", [Y, Y[:, None]], ids=["[rows]", "[rows, 1]"])
def test_a_column_of_outputs_never_broadcasts_against_y(likelihood, y):
    module = nn.Linear(3, 1)
    target = tt.ModulePosterior(module, (X, y), likelihood=likelihood)
    truth = by_plain_loop(module, target, X, lambda output: Normal(output[:, 0], 1.0).log_prob(Y))
    torch.testing.assert_close(log_likelihoods(target), truth)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTM(1, 2, batch_first=True), nn.Linear(2, 3)

    def forward(self, x):
        return self.head(self.cell(x[..., None])[0][:, -1])


def tied():
    shared = nn.Linear(3, 3)
    twin = nn.Linear(3, 3)
    twin.weight = shared.weight
    return nn.Sequential(shared, nn.Tanh(), shared, twin)


def frozen_trunk():
    return nn.Sequential(nn.Linear(3, 9).requires_grad_(False), nn.ReLU(), nn.Linear(9, 3))


MODULES = {
    "narrow stack": lambda: nn.Sequential(
        nn.Linear(3, 1), nn.Tanh(), nn.Linear(1, 2), nn.Linear(2, 3)
    ),
    "wide stack": lambda: nn.Sequential(nn.Linear(3, 9), nn.Sequential(nn.GELU(), nn.Linear(9, 3))),
    "dropout and batch norm": lambda: nn.Sequential(
        nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout()
    ),
    "convolution": lambda: nn.Sequential(nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 3, 3), nn.Flatten()),
    "tied": tied,
    "frozen trunk": frozen_trunk,
    "LSTM": Recurrent,
}


@pytest.mark.parametrize("name", MODULES)
def test_any_module_equals_a_plain_loop_and_is_left_unchanged(name):
    module = MODULES[name]().train()
    before = copy.deepcopy(module.state_dict())
    target = tt.ModulePosterior(module, (X, LABELS), likelihood=tt.CategoricalLikelihood()).train()
    truth = by_plain_loop(module, target, X, lambda out: Categorical(logits=out).log_prob(LABELS))
    torch.testing.assert_close(log_likelihoods(target), truth)
    target.double()
    assert module.training
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_bernoulli_likelihood_and_its_probabilities():
    module, y = nn.Linear(3, 1), Y > 0
    target = tt.ModulePosterior(module, (X, y), likelihood=tt.BernoulliLikelihood())
    truth = by_plain_loop(
        module, target, X, lambda o: Bernoulli(logits=o[:, 0]).log_prob(y.float())
    )
    torch.testing.assert_close(log_likelihoods(target), truth)

    points = {"weight": torch.zeros(2, 1, 3), "bias": torch.tensor([[0.0], [math.log(9)]])}
    draws = tt.WeightedSamples(points, torch.tensor([3.0, 1.0]).log())
    prediction = target.predict(draws, X[:2], [1, 0])
    torch.testing.assert_close(prediction.mean, torch.full((2, 1), 0.6))
    torch.testing.assert_close(prediction.log_density, torch.tensor([0.6, 0.4]).log())


def test_a_module_that_squeezes_works_on_a_single_row():
    class Squeezed(nn.Linear):
        def forward(self, x):
            return super().forward(x).squeeze()

    whole, ragged = (tt.ModulePosterior(Squeezed(3, 1), (X, Y), row_chunk_size=k) for k in (20, 19))
    torch.testing.assert_close(log_likelihoods(ragged), log_likelihoods(whole))
    draws = tt.WeightedSamples(whole.space.points(torch.randn(4, whole.dim)), torch.zeros(4))
    torch.testing.assert_close(
        whole.predict(draws, X[:1], Y[:1]).mean, whole.predict(draws, X).mean[:1]
    )
    with pytest.raises(ValueError, match=r"failed on x of shape \[20, 2\]"):
        whole.predict(draws, X[:, :2])


def test_chunks_of_rows_change_nothing():
    module = MODULES["wide stack"]()
    whole, chunked = (
        evaluate(tt.ModulePosterior(module, (X, X), row_chunk_size=rows, chunk_size=points))
        for rows, points in [(None, None), (7, 2)]
    )
    torch.testing.assert_close(vars(chunked), vars(whole), rtol=1e-4, atol=1e-4)


class Halved(TensorDataset):
    def __getitem__(self, row):
        return self.tensors[0][row] / 2, self.tensors[1][row]


ROWS = TensorDataset(X, LABELS)
FORMS = {
    "NumPy": (X.double().numpy(), LABELS.numpy().astype(np.int32)),
    "lists": (X.tolist(), LABELS.tolist()),
    "pandas": (pd.DataFrame(X.numpy()), pd.Series(LABELS.numpy())),
    "float labels": (X, LABELS[:, None].float()),
    "sparse": (X.to_sparse(), LABELS.byte()),
    "dataset": ROWS,
    "subset": Subset(ROWS, range(20)),
    "dataset with a transform": Halved(2 * X, LABELS),
    "shuffled loader": DataLoader(ROWS, batch_size=6, shuffle=True, generator=GENERATOR),
    "batch sampler": DataLoader(ROWS, batch_sampler=BatchSampler(range(19, -1, -1), 6, False)),
    "one rank's loader": DataLoader(ROWS, 6, sampler=DistributedSampler(ROWS, 3, rank=1)),
}


@pytest.mark.parametrize("name", FORMS)
def test_any_form_of_data_gives_the_same_density(name):
    data, before = FORMS[name], GENERATOR.get_state()
    clean, other = (
        tt.ModulePosterior(nn.Linear(3, 3), form, likelihood=tt.CategoricalLikelihood())
        for form in [(X, LABELS), data]
    )
    assert torch.equal(log_likelihoods(other), log_likelihoods(clean))
    assert torch.equal(GENERATOR.get_state(), before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": (X, Y[1:])}, "x has 20 rows but y has 19"),
        ({"data": (X.where(X[4, 1] != X, math.nan), Y)}, r"x has 1 NaN .* \[4, 1\]"),
        ({"data": ([["a"]], [1.0])}, "x is not a rectangular table of numbers"),
        ({"data": X}, "must be a pair"),
        ({"data": DataLoader(ROWS, sampler=[0, 1, 1])}, "repeats rows"),
        ({"data": DataLoader([(X[:1], 0.0), (X[:2], 0.0)], 2)}, "collate_fn that pads"),
        ({"data": DataLoader([{"x": X[0], "y": 0.0}])}, r"pairs \(x, y\)"),
        ({"data": (np.ma.masked_greater(X.numpy(), 1.0), Y)}, "x has \\d+ NaN"),
        ({"data": (pd.DataFrame(X.numpy()).astype("Float64").shift(), Y)}, "^x "),
        ({"data": (X.numpy() * 1j, Y)}, "x is complex"),
        ({"data": ([X[0], X[1, :2]], Y[:2])}, "x is not a rectangular"),
        ({"data": (X[:, :2], Y)}, r"The module failed on x of shape \[20, 2\]"),
        ({"data": (X, X)}, r"output has shape \['rows', 1\] but y has shape \['rows', 3\]"),
        ({"likelihood": tt.BernoulliLikelihood()}, "needs labels 0 and 1"),
        ({"likelihood": tt.GaussianLikelihood}, "must be an object"),
        ({"likelihood": nn.MSELoss()}, "a loss, not a log likelihood"),
        (
            {"likelihood": lambda output, y: -F.mse_loss(output, y.view_as(output))},
            "not a sum over rows",
        ),
        ({"likelihood": tt.GaussianLikelihood(torch.ones(20))}, r"scale has shape \[20\]"),
        (
            {
                "module": nn.Linear(3, 2),
                "data": (X, LABELS),
                "likelihood": tt.CategoricalLikelihood(),
            },
            "from 0 to 1, but y holds 2",
        ),
        (
            {
                "module": nn.Sequential(
                    nn.BatchNorm1d(3, track_running_stats=False), nn.Linear(3, 1)
                )
            },
            "changes with the other rows",
        ),
        (
            {
                "module": nn.Sequential(nn.Linear(3, 1), nn.Sigmoid()),
                "data": (X, Y > 0),
                "likelihood": tt.BernoulliLikelihood(),
            },
            "takes logits",
        ),
        ({"module": nn.Tanh()}, "no trainable parameters"),
        ({"prior": {"weight": Normal(0, 1)}}, r"no entry for \['bias'\]"),
        ({"prior": dict.fromkeys(["weight", "bias", "bais"], Normal(0, 1))}, r"names \['bais'\]"),
        (
            {"prior": dict.fromkeys(["weight", "bias"], Normal(torch.zeros(2), 1))},
            "does not broadcast",
        ),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tt.ModulePosterior(**{"module": nn.Linear(3, 1), "data": (X, Y), **change})


@pytest.mark.parametrize("unit", [1e-25, 1e20])
def test_the_gaussian_likelihood_takes_data_in_any_unit(unit):
    def log_likelihoods(unit):
        data, likelihood = (X * unit, Y * unit), tt.GaussianLikelihood(unit)
        target = tt.ModulePosterior(nn.Linear(3, 1, bias=False), data, likelihood)
        return target.terms(target.space.examples[:5]).log_likelihood + len(Y) * math.log(unit)

    torch.testing.assert_close(log_likelihoods(unit), log_likelihoods(1.0), rtol=1e-4, atol=1e-3)
