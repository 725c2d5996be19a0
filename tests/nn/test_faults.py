"""Warnings about a network and its data reach every result, and spare the sound ones."""

import re

import pytest
import torch
from networks_support import seeded
from torch import distributions as D
from torch import nn
from torch.nn import functional as F

import torchtemper as tt

X = torch.randn(60, 3, generator=seeded(0))
NOISE = torch.randn(60, generator=seeded(1))
SLOPES = torch.tensor([1.0, -2.0, 0.5])
SIGNAL = X @ SLOPES
PRICES = 3.2e5 + 4e4 * SIGNAL + 1e4 * NOISE
LABELS = X.argmax(1)


def smc(target):
    return tt.SMC(target, compile=False)(256, seed=0)


def faults_of(module, data, *args):
    """Those of a rough posterior, whose other warnings do not matter here."""
    with pytest.warns(tt.TemperWarning) as caught:
        smc(tt.ModulePosterior(module, data, *args))
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "run",
    [
        smc,
        lambda target: tt.sample(target, seed=0, compile=False),
        lambda target: tt.MCMC(target, warmup=30, compile=False)(256, seed=0),
    ],
)
def test_prices_conflict_with_the_default_prior_in_any_sampler(run):
    with pytest.warns(tt.TemperWarning) as caught:
        result = run(tt.ModulePosterior(nn.Linear(3, 1), (X, PRICES)))
    assert any("scale conflicts with the prior" in str(w.message) for w in caught)
    assert sum("standardize=True" in sentence for sentence in result.warnings) == 1


def test_standardized_prices_give_least_squares_predictions():
    target = tt.ModulePosterior(nn.Linear(3, 1), (X, PRICES), standardize=True)
    new = target.predict(tt.sample(target, seed=0, compile=False), X)
    design = F.pad(X, (0, 1), value=1.0)
    fitted = design @ torch.linalg.lstsq(design, PRICES[:, None]).solution
    assert ((new.mean - fitted).abs() < 0.1 * new.epistemic.sqrt()).all()


@pytest.mark.parametrize(
    ("x", "y", "slope", "noise", "message"),
    [
        (1.0, 1e3, 0.0, 2e3, "y lies .* standard deviations from what the prior predicts"),
        (1.0, 30.0, 30.0, 0.5, r"posterior of weight\[1\] lies far out"),
        (1e-5, 1.0, 0.0, 2.0, "x has values of about"),
        (1.0, 1e-9, 1e-9, 1e-11, "posterior of noise_scale lies far out"),
    ],
)
def test_other_conflicts_of_scale(x, y, slope, noise, message):
    """The data in units of `x` and `y`, and a point near the middle of each posterior."""
    target = tt.ModulePosterior(nn.Linear(3, 1, bias=False), (x * X, y * (SIGNAL + 0.01 * NOISE)))
    point = {"weight": slope * SLOPES[None, None], "noise_scale": torch.tensor([noise])}
    (sentence,) = target.fit_faults(tt.WeightedSamples(point, torch.zeros(1)))
    assert re.match(f"The data's scale conflicts with the prior: .*{message}", sentence)


def test_a_fit_that_is_worse_than_a_constant():
    no_intercept = nn.Linear(3, 1, bias=False)
    assert "worse than a constant" in faults_of(no_intercept, (X, 5 + NOISE))
    wrong = {"weight": D.Normal(-3 * torch.eye(3), 0.05), "bias": D.Normal(0.0, 0.05)}
    found = faults_of(nn.Linear(3, 3), (X[:20], LABELS[:20]), tt.CategoricalLikelihood(), wrong)
    assert "worse than a constant" in found


@pytest.mark.parametrize(
    ("outputs", "y", "likelihood"),
    [
        (1, SIGNAL, tt.GaussianLikelihood(2.0)),
        (3, LABELS, tt.CategoricalLikelihood()),
        (3, LABELS, tt.CategoricalLikelihood(weight=[1.0, 2.0, 3.0])),
        (3, LABELS, lambda out, y: -F.cross_entropy(out, y, reduction="sum")),
    ],
)
@pytest.mark.parametrize("chunk", [None, 4])
def test_a_fit_that_ignores_its_inputs_warns_under_any_likelihood(outputs, y, likelihood, chunk):
    order = y.argsort()
    target = tt.ModulePosterior(
        nn.Linear(3, outputs), (X[order], y[order]), likelihood, row_chunk_size=chunk
    )

    def faults(weight):
        point = {"weight": weight[None], "bias": torch.zeros(1, outputs)}
        return target.fit_faults(tt.WeightedSamples(point, torch.zeros(1)))

    (sentence,) = faults(torch.zeros(outputs, 3))
    assert "no better than a constant" in sentence
    assert faults(SLOPES[None] if outputs == 1 else 2 * torch.eye(3)) == []


def test_a_fit_of_the_noise_alone_is_better_than_a_constant():
    y = NOISE * X[:, 0].exp()
    target = tt.ModulePosterior(nn.Linear(3, 1), (X, y), lambda out: D.Normal(0 * out, out.exp()))
    point = {"weight": torch.eye(3)[None, :1], "bias": torch.zeros(1, 1)}
    assert target.fit_faults(tt.WeightedSamples(point, torch.zeros(1))) == []


@pytest.mark.parametrize(
    ("outputs", "y", "likelihood"),
    [
        (1, NOISE, None),
        (1, 0 * NOISE, tt.GaussianLikelihood(1.0)),
        (1, SIGNAL + NOISE.index_fill(0, torch.tensor([0]), 1e4), lambda o: D.StudentT(1.5, o)),
        (1, 0 * LABELS, tt.BernoulliLikelihood()),
        (3, torch.arange(60) % 3, tt.CategoricalLikelihood()),
        (1, (3 + X[:, 0]).exp().round(), lambda out: D.Poisson(out.exp())),
    ],
)
def test_no_signal_or_an_outlier_is_no_fault(outputs, y, likelihood):
    assert smc(tt.ModulePosterior(nn.Linear(3, outputs), (X, y), likelihood)).warnings == []


@pytest.mark.parametrize(
    ("last", "y", "loss"),
    [
        (nn.Identity(), LABELS, lambda out, y: F.cross_entropy(out, y, reduction="sum")),
        (nn.LogSoftmax(1), LABELS, lambda out, y: F.nll_loss(out, y, reduction="none")),
        (nn.Softmax(1), LABELS, lambda out, y: -out.gather(1, y[:, None]).log().sum()),
        (nn.Identity(), LABELS, lambda out, y: -out.softmax(1).gather(1, y[:, None]).log()),
        (nn.Identity(), 1e4 + X, lambda out, y: F.mse_loss(out, y, reduction="sum")),
        (nn.Identity(), X, lambda out, y: -D.Laplace(out, 1.0).log_prob(y)),
    ],
)
def test_a_loss_without_its_minus_sign_is_named_before_the_run(last, y, loss):
    module = nn.Sequential(nn.Linear(3, 3), last)
    with pytest.warns(tt.TemperWarning, match="looks like a loss.*the other sign"):
        tt.ModulePosterior(module, (X, y), loss)
    for constant in (0.0, 1e3):
        tt.ModulePosterior(
            module, (X, y), lambda out, y, c=constant: c * len(y) - loss(out, y).sum()
        )


@pytest.mark.parametrize("built_in", [True, False])
def test_data_with_no_noise_get_an_answer_and_a_warning_at_the_usual_cost(built_in):
    prior = dict.fromkeys(["weight", "bias"], D.Normal(0.0, 1.0)) | {"sd": D.LogNormal(0.0, 2.0)}
    own = () if built_in else (lambda out, *, sd: D.Normal(out, sd), prior)
    target = tt.ModulePosterior(nn.Linear(3, 1), (X[:20], SIGNAL[:20]), *own)
    with pytest.warns(tt.TemperWarning) as caught:
        result = tt.sample(target, seed=0, compile=False)
    assert any("fits y exactly" in str(warning.message) for warning in caught)
    assert result.evaluations < 2e6
    torch.testing.assert_close(target.predict(result, X).mean[:, 0], SIGNAL, rtol=0, atol=1e-4)
