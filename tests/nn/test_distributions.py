"""Likelihoods that return a distribution, and all that `predict` and its kin say of y."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pytest
import torch
from networks_support import Custom, assert_same_predictions, draws_of, log_likelihoods, seeded
from scipy import stats
from support import assert_log_z, assert_within
from torch import distributions as D
from torch import nn
from torch.nn.functional import softplus

import torchtemper as tt
from torchtemper.nn.likelihoods.predictive import SIMULATIONS
from torchtemper.nn.priors import fan_in_prior

X = torch.randn(12, 2, generator=seeded(0), dtype=torch.float64)
Y = X[:, 0] + 0.5 * torch.randn(12, generator=seeded(1), dtype=torch.float64)
COUNTS, LABELS = (2 * Y).abs().long(), torch.arange(12) % 3
WEIGHTS = torch.tensor([0.1, 0.2, 0.3, 0.15, 0.25], dtype=torch.float64)


def linear(outputs, **options):
    return nn.Linear(2, outputs, **options).double()


def weighted(target):
    """Five weighted draws, and the linear module's outputs `[5, rows, k]` worked out by hand."""
    points = {name: 0.5 * values for name, values in draws_of(target).items()}
    output = X @ points["weight"].mT + points["bias"][:, None]
    return tt.WeightedSamples(points, WEIGHTS.log()), output


FAMILIES = {
    "normal": (
        lambda out: D.Normal(out[..., 0], softplus(out[..., 1]) + 1e-6),
        lambda a, b: stats.norm(a, np.logaddexp(0, b) + 1e-6),
        Y,
    ),
    "Student-t": (
        lambda out: D.StudentT(5.0, out[:, 0], out[:, 1].exp()),
        lambda a, b: stats.t(5, a, np.exp(b)),
        Y,
    ),
    "gamma": (
        lambda out: D.Gamma(1 + out[:, 0].exp(), out[:, 1].exp()),
        lambda a, b: stats.gamma(1 + np.exp(a), scale=np.exp(-b)),
        Y.exp(),
    ),
    "Poisson": (
        lambda out: D.Poisson((1 + out.sum(-1)).exp()),
        lambda a, b: stats.poisson(np.exp(1 + a + b)),
        COUNTS,
    ),
    "negative binomial": (
        lambda out: D.NegativeBinomial(out[:, 0].exp(), logits=out[:, 1]),
        lambda a, b: stats.nbinom(np.exp(a), 1 / (1 + np.exp(b))),
        COUNTS,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_and_the_prediction_of_y_equal_scipys(name):
    likelihood, frozen, y = FAMILIES[name]
    target = tt.ModulePosterior(linear(2), (X, y), likelihood)
    draws, output = weighted(target)
    laws, w = frozen(*output.numpy().transpose(2, 0, 1)), WEIGHTS.numpy()
    discrete = not y.is_floating_point()
    scores = laws.logpmf(y) if discrete else laws.logpdf(y)
    seen = target.terms(target.space.coordinates(draws.samples)).log_likelihood
    np.testing.assert_allclose(seen, scores.sum(1))

    new = target.predict(draws, X, y, level=0.8)
    mean = w @ laws.mean()
    np.testing.assert_allclose(new.mean, mean)
    np.testing.assert_allclose(new.aleatoric, w @ laws.var())
    np.testing.assert_allclose(new.epistemic, w @ (laws.mean() - mean) ** 2)
    np.testing.assert_allclose(new.std**2, new.aleatoric + new.epistemic)
    np.testing.assert_allclose(new.log_density, np.log(w @ np.exp(scores)))
    slack = 1e-8 if name == "normal" else 4 * math.sqrt(0.09 / SIMULATIONS)
    for end, share in [(new.lower, 0.1), (new.upper, 0.9)]:
        assert (w @ laws.cdf(end) > share - slack).all()
        assert (w @ laws.cdf(end - int(discrete)) < share + slack).all()
    np.testing.assert_allclose(target.predict(draws, X, noise=False).std ** 2, new.epistemic)

    simulated = target.sample_y(draws, X, 4000, seed=0)
    assert simulated.shape == (4000, 12)
    assert_within((simulated.mean(0), new.std / math.sqrt(4000)), new.mean)


def test_the_gradient_is_a_plain_loops():
    net = nn.Sequential(nn.Linear(2, 4), nn.ReLU(), nn.Linear(4, 2)).double()
    likelihood = FAMILIES["normal"][0]
    target = tt.ModulePosterior(net, (X, Y), likelihood)
    z = target.space.examples[:3]
    seen = tt.GeometricPath().bind(target).evaluate(z, 1.0, gradient=True).term_gradients[:, 1]
    for point, slope in zip(z, seen, strict=True):
        nn.utils.vector_to_parameters(point.clone(), net.parameters())
        wanted = torch.autograd.grad(likelihood(net(X)).log_prob(Y).sum(), list(net.parameters()))
        torch.testing.assert_close(slope, nn.utils.parameters_to_vector(wanted))


def test_the_evidence_of_counts_against_quadrature():
    x, module = X[:, :1], nn.Linear(1, 1, bias=False).double()
    target = tt.ModulePosterior(module, (x, COUNTS), lambda out: D.Poisson(out.exp()))
    grid = torch.linspace(-4, 4, 2001).double()
    joint = D.Poisson((x * grid).exp()).log_prob(COUNTS[:, None]).sum(0)
    truth = (joint + D.Normal(0.0, 1.0).log_prob(grid)).logsumexp(0) + math.log(0.004)
    assert_log_z(tt.SMC(target, compile=False)(512, seed=0), truth)


class Pair(NamedTuple):
    mean: torch.Tensor
    raw: torch.Tensor


@dataclasses.dataclass
class Fields:
    mean: torch.Tensor
    raw: torch.Tensor
    note: str = "unused"


STRUCTURES = {
    "tuple": (lambda a, b: (a, b), lambda out: out),
    "named tuple": (Pair, lambda out: (out.mean, out.raw)),
    "mapping": (lambda a, b: {"m": a, "s": b, "no": None}, lambda out: (out["m"], out["s"])),
    "nested": (lambda a, b: [a, {"s": (b[None],)}], lambda out: (out[0], out[1]["s"][0][0])),
    "dataclass": (Fields, lambda out: (out.mean, out.raw)),
}


@pytest.mark.parametrize("trunk", [False, True])
@pytest.mark.parametrize("name", STRUCTURES)
def test_any_structure_of_outputs_equals_one_tensor(name, trunk):
    pack, unpack = STRUCTURES[name]
    net = nn.Sequential(nn.Linear(2, 2).requires_grad_(not trunk), nn.Linear(2, 2)).double()
    module = Custom(lambda s, x: pack((out := s.net(x))[:, 0], out[:, 1]), net=net)

    def likelihood(output):
        mean, raw = unpack(output)
        return D.Normal(mean, softplus(raw) + 1e-6)

    target = tt.ModulePosterior(module, (X, Y), likelihood, row_chunk_size=11)
    clean = tt.ModulePosterior(net, (X, Y), FAMILIES["normal"][0])
    assert torch.equal(target.features, X) != trunk
    torch.testing.assert_close(log_likelihoods(target), log_likelihoods(clean))
    assert_same_predictions(*(t.predict(draws_of(t), X, Y) for t in (target, clean)))
    each = target.outputs(draws_of(target), X)
    assert type(each) is type(module(X))
    mean = (
        each.mean
        if name in ("named tuple", "dataclass")
        else each["m" if "m" in each else 0]
        if name == "mapping"
        else each[0]
    )
    torch.testing.assert_close(mean, clean.outputs(draws_of(clean), X)[..., 0])


def test_a_scale_from_the_module_or_from_the_prior_equals_the_built_in_one():
    prior = {
        "scale": D.LogNormal(0.0, 2.0),
        "weight": D.Normal(0.0, 1.0),
        "bias": D.Normal(0.0, 1.0),
    }
    clean = tt.ModulePosterior(linear(1), (X, Y))
    named = tt.ModulePosterior(linear(1), (X, Y), lambda out, *, scale: D.Normal(out, scale), prior)
    module = Custom(
        lambda s, x: (s.net(x), s.log_scale), log_scale=nn.Parameter(torch.zeros(())), net=linear(1)
    )
    held = tt.ModulePosterior(module.double(), (X, Y), lambda out: D.Normal(out[0], out[1].exp()))
    wanted = clean.predict(draws_of(clean), X, Y)
    for target in (named, held):
        torch.testing.assert_close(log_likelihoods(target), log_likelihoods(clean))
        assert_same_predictions(target.predict(draws_of(target), X, Y), wanted)
        y = target.sample_y(draws_of(target), X, 4000, seed=0)
        assert_within((y.mean(0), wanted.std / math.sqrt(4000)), wanted.mean)
    assert held.outputs(draws_of(held), X)[1].shape == (5,)


@pytest.mark.parametrize(
    ("built_in", "likelihood", "outputs", "y"),
    [
        (tt.CategoricalLikelihood(), lambda out: D.Categorical(logits=out), 3, "abc" * 4),
        (tt.BernoulliLikelihood(), lambda out: D.Bernoulli(logits=out), 1, "ab" * 6),
        (
            tt.GaussianLikelihood(0.5),
            lambda out: D.MultivariateNormal(out, 0.25 * torch.eye(2).double()),
            2,
            X,
        ),
        (tt.GaussianLikelihood(0.5), lambda out, sd=0.5: D.Independent(D.Normal(out, sd), 1), 2, X),
    ],
)
def test_a_distribution_equals_its_built_in_twin(built_in, likelihood, outputs, y):
    y = list(y) if isinstance(y, str) else y
    clean, other = (tt.ModulePosterior(linear(outputs), (X, y), f) for f in (built_in, likelihood))
    torch.testing.assert_close(log_likelihoods(other), log_likelihoods(clean))
    assert_same_predictions(*(t.predict(draws_of(t), X, y) for t in (other, clean)))


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_uncertainty_of_a_class_splits_into_mutual_information_and_entropy(outputs):
    likelihood = tt.CategoricalLikelihood() if outputs > 1 else tt.BernoulliLikelihood()
    target = tt.ModulePosterior(linear(outputs), (X, LABELS % max(2, outputs)), likelihood)
    draws, logits = weighted(target)
    p = (logits if outputs > 1 else torch.cat([0 * logits, logits], -1)).softmax(-1).numpy()
    mean, within = np.tensordot(WEIGHTS, p, 1), WEIGHTS.numpy() @ stats.entropy(p, axis=-1)
    new = target.predict(draws, X)
    np.testing.assert_allclose(new.aleatoric.flatten(), within)
    np.testing.assert_allclose(new.epistemic.flatten(), stats.entropy(mean, axis=-1) - within)
    share = (target.sample_y(draws, X, 4000, seed=0) == 1).double().mean(0).flatten()
    assert_within((share, 0.5 / math.sqrt(4000)), torch.tensor(mean[:, 1]))


def test_a_distribution_with_no_formulas_is_described_by_its_draws():
    def shifted(out):
        return D.TransformedDistribution(D.Normal(0 * out, 1.0), D.AffineTransform(out, 0.5))

    class DensityOnly(D.Distribution):
        arg_constraints = {}

        def __init__(self, loc):
            self.loc = loc
            super().__init__(loc.shape)

        def log_prob(self, y):
            return D.Normal(self.loc, 0.5).log_prob(y)

    targets = [
        tt.ModulePosterior(linear(1), (X, Y), f)
        for f in (tt.GaussianLikelihood(0.5), shifted, lambda out: DensityOnly(out))
    ]
    exact, drawn, bare = (t.predict(draws_of(t), X, Y) for t in targets)
    error = exact.std / math.sqrt(SIMULATIONS)
    assert_within((drawn.mean, error), exact.mean)
    assert_within((drawn.std, error), exact.std)
    assert_within((drawn.aleatoric, 0.25 * math.sqrt(2 / SIMULATIONS)), exact.aleatoric)
    torch.testing.assert_close(bare.log_density, exact.log_density)
    assert bare.mean.isnan().all() and bare.upper.isnan().all()


def test_y_beyond_a_support_that_moves_with_the_output_has_no_density():
    target = tt.ModulePosterior(linear(1), (X, Y.exp()), lambda out: D.Pareto(out.exp(), 2.0))
    draws, output = weighted(target)
    seen = target.pointwise_log_likelihood(draws.samples)["y"]
    assert torch.equal(seen.isfinite(), output[..., 0] <= Y)


def test_a_covariance_that_factors_only_at_some_draws_is_taken():
    def likelihood(out):
        return D.MultivariateNormal(out, torch.diag_embed(1 - out**2))

    module = linear(2)
    nn.init.zeros_(module.weight)
    target = tt.ModulePosterior(module, (X, X), likelihood)
    wanted = likelihood(module(X)).log_prob(X).detach()
    torch.testing.assert_close(target.predict(target.trained(), X, X).log_density, wanted)


def test_a_noise_for_each_output_has_the_evidence_of_the_outputs_apart():
    x, y = X[:, :1], torch.stack([Y, 5 * X[:, 1]], 1)
    likelihood = tt.GaussianLikelihood(per_output=True)
    target = tt.ModulePosterior(nn.Linear(1, 2, bias=False).double(), (x, y), likelihood)
    grid = torch.linspace(-4, 4, 401).double()
    covariances = x @ x.T + (2 * grid).exp()[:, None, None] * torch.eye(12)
    joint = D.MultivariateNormal(0 * Y, covariances).log_prob(y.T[:, None])
    joint += D.Normal(0.0, 2.0).log_prob(grid)
    result = tt.SMC(target, compile=False)(1024, seed=0)
    assert_log_z(result, (joint.logsumexp(1) + math.log(0.02)).sum())
    assert_within(result.expectation(lambda p: p["noise_scale"]), joint.softmax(1) @ grid.exp())


def test_draws_of_y_share_their_weights_across_rows_and_repeat_from_a_seed():
    target = tt.ModulePosterior(linear(1), (X, Y), tt.GaussianLikelihood(1e-9), row_chunk_size=5)
    draws, output = weighted(target)
    state = torch.get_rng_state()
    y = target.sample_y(draws.samples, X, seed=3)
    torch.testing.assert_close(y, output)
    torch.testing.assert_close(target.outputs(draws, X), output)
    assert torch.equal(y, target.sample_y(draws.samples, X, seed=3))
    assert not torch.equal(y, target.sample_y(draws.samples, X, seed=4))
    assert torch.equal(state, torch.get_rng_state())


def test_predict_takes_what_resample_returns():
    target = tt.ModulePosterior(linear(1), (X, Y))
    draws = weighted(target)[0]  # its weights are twentieths, so twenty draws are exact
    assert_same_predictions(target.predict(draws.resample(20), X, Y), target.predict(draws, X, Y))
    with pytest.raises(ValueError, match="draws on a first axis"):
        target.predict({name: values[0] for name, values in draws.samples.items()}, X)


@pytest.mark.parametrize("width", [4, 256])
def test_the_fan_in_prior_keeps_the_size_of_the_outputs_at_any_width(width):
    layers = [nn.Conv1d(1, width, 2, bias=False), nn.Flatten(), nn.Linear(width, 1, bias=False)]
    net = nn.Sequential(*layers).double()
    target = tt.ModulePosterior(net, (X[:, None], Y), prior=fan_in_prior(net, gain=2.0))
    squares = target.outputs(target.space.points(target.space.examples), X[:1, None]).flatten() ** 2
    assert_within((squares.mean(), squares.std() / 16), 16 * X[0].square().mean())


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (lambda out: D.Normal(out[:, :1], out[:, 1].exp()), Y, r"Normal of shape \[7, 7\]"),
        (lambda out: D.Normal(out, 1.0), Y, r"shape \[7, 2\], but y has shape \[7\]"),
        (lambda out: D.Normal(out[:, 0], out[:, 1]), Y, "a scale outside .* softplus"),
        (lambda out: D.Categorical(out), LABELS % 2, "Pass logits="),
        (lambda out: D.Categorical(logits=out), LABELS, "y holds 2, which is outside"),
        (lambda out: D.Poisson(out[:, 0].exp()), Y.abs(), "outside the support of Poisson"),
        (lambda out: D.Poisson(COUNTS * out[:, 0].exp()), COUNTS, "must come through the module"),
        (lambda out: -out.square().sum(1), Y, "must return a torch.distributions object"),
        (lambda out, *, df: D.StudentT(df, out[:, 0]), Y, r"takes \['df'\], for which the prior"),
    ],
)
def test_a_bad_likelihood_is_named(likelihood, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tt.ModulePosterior(linear(2), (X, y), likelihood)
