"""Modules whose outputs, layers or distributions could be misread get a right answer or none."""

import math

import pytest
import torch
from networks_support import Custom, assert_equals_a_plain_loop, classifier, draws_of, seeded
from torch import distributions as D
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, parametrize

import torchtemper as tt

X, LABELS = torch.randn(12, 4, generator=seeded(0)), torch.arange(12) % 3


def ending_in(fn, outputs=3):
    return Custom(lambda s, x: fn(s.line(x)), line=nn.Linear(4, outputs))


@pytest.mark.parametrize(
    ("fn", "outputs", "likelihood"),
    [
        (lambda h: h.softmax(1), 3, tt.CategoricalLikelihood()),
        (lambda h: h.exp() / h.exp().sum(1, keepdim=True), 3, tt.CategoricalLikelihood()),
        (lambda h: {"logits": h.log_softmax(1).exp()}, 3, tt.CategoricalLikelihood()),
        (torch.sigmoid, 3, tt.CategoricalLikelihood()),
        (lambda h: h.softmax(1), 3, lambda out: D.Categorical(logits=out)),
        (torch.sigmoid, 1, tt.BernoulliLikelihood()),
        (torch.special.ndtr, 1, lambda out: D.Bernoulli(logits=out)),
        (lambda h: h.softmax(1)[:, 1], 2, tt.BernoulliLikelihood()),
        (lambda h: h.softmax(1), 1, tt.BernoulliLikelihood()),
    ],
)
def test_probabilities_are_not_read_as_logits(fn, outputs, likelihood):
    with pytest.raises(ValueError, match="takes logits, but the module's outputs are probab"):
        tt.ModulePosterior(ending_in(fn, outputs), (X, LABELS % 2), likelihood)


def test_nor_are_they_in_the_draws_of_a_training_loop():
    model = ending_in(lambda h: h.softmax(1))
    optimizer = tt.optim.Langevin(model.parameters(), lr=0.01, n_rows=len(X), steps=20, seed=0)
    posterior = tt.optim.SampledModel(model, optimizer, draws=2)
    for _ in range(20):
        optimizer.zero_grad()
        F.nll_loss(model(X).log(), LABELS).backward()
        optimizer.step()
    with pytest.raises(ValueError, match="outputs are probabilities"):
        posterior.predict(X, likelihood=tt.CategoricalLikelihood())


def test_log_probabilities_of_a_one_are_warned_of():
    with pytest.warns(tt.TemperWarning, match="look like log probabilities"):
        tt.ModulePosterior(ending_in(F.logsigmoid, 1), (X, LABELS % 2), tt.BernoulliLikelihood())


@pytest.mark.parametrize(
    ("fn", "likelihood"),
    [
        (lambda h: h, tt.CategoricalLikelihood()),
        (lambda h: h.log_softmax(1), tt.CategoricalLikelihood()),
        (lambda h: h.softmax(1), lambda p: D.Categorical(probs=p)),
    ],
)
def test_logits_that_happen_to_look_like_probabilities_pass(fn, likelihood):
    module = ending_in(fn)
    nn.init.zeros_(module.line.weight), nn.init.constant_(module.line.bias, 1 / 3)
    prior = {name: D.Normal(p, 1e-3) for name, p in module.named_parameters()}
    target = tt.ModulePosterior(module, (X, LABELS), likelihood, prior)
    scores = target.pointwise_log_likelihood(target.trained())["y"]
    torch.testing.assert_close(scores, torch.full((1, 12), -math.log(3)))


def test_logits_that_a_frozen_last_layer_keeps_between_0_and_1_pass():
    module = nn.Sequential(nn.Linear(4, 1), nn.Tanh(), nn.Linear(1, 1).requires_grad_(False))
    nn.init.constant_(module[2].weight, 0.4), nn.init.constant_(module[2].bias, 0.5)
    target = tt.ModulePosterior(module, (X, LABELS % 2), tt.BernoulliLikelihood())
    torch.testing.assert_close(target.predict(target.trained(), X).mean, module(X).sigmoid())


def test_logits_in_half_precision_are_scored_in_single():
    module = ending_in(torch.Tensor.bfloat16)
    target = classifier(module, X)
    wanted = -F.cross_entropy(module(X).float(), LABELS, reduction="none")
    torch.testing.assert_close(target.pointwise_log_likelihood(target.trained())["y"][0], wanted)


class MergedAtEval(nn.Linear):
    """An adapter that is added into the frozen weight when training ends."""

    def __init__(self):
        super().__init__(4, 3)
        self.requires_grad_(False)
        self.change = nn.Parameter(torch.zeros(3, 4))

    def train(self, mode=True):
        self.weight.data += (self.training - mode) * self.change.data
        return super().train(mode)

    def forward(self, x):
        return F.linear(x, self.weight + self.training * self.change, self.bias)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: parametrizations.spectral_norm(nn.Linear(4, 3)), r"weight\.0\._v"),
        (lambda: nn.utils.spectral_norm(nn.Linear(4, 3)), "weight_v"),
        (MergedAtEval, r"1\.weight"),
    ],
)
def test_what_only_training_computes_from_the_weights_is_refused(make, name):
    with pytest.raises(ValueError, match=f"{name}.* only in training mode, as spectral_norm"):
        classifier(nn.Sequential(nn.Dropout(), make()), X)


class ExactSpectralNorm(nn.Module):
    def forward(self, weight):
        return weight / torch.linalg.matrix_norm(weight, 2)


def keeps_statistics(self, x):
    h = F.dropout(self.line(x), 0.5, self.training)
    if self.training:
        self.centre.lerp_(h.mean(0), 0.1), self.steps.add_(1)
    return (h - self.centre) / self.steps


SOUND = {
    "exact": lambda: parametrize.register_parametrization(
        nn.Linear(4, 3), "weight", ExactSpectralNorm()
    ),
    "frozen": lambda: nn.Sequential(
        parametrizations.spectral_norm(nn.Linear(4, 4)).requires_grad_(False), nn.Linear(4, 3)
    ),
    "statistics": lambda: Custom(
        keeps_statistics,
        line=nn.Linear(4, 3),
        centre=nn.Buffer(torch.ones(3)),
        steps=nn.Buffer(torch.ones(())),
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_other_differences_of_training_mode_pass(name):
    module = SOUND[name]().double()
    assert_equals_a_plain_loop(classifier(module, X.double()), module)


class Hurdle(D.Distribution):
    """Zero with some probability, and otherwise from `rest`."""

    def __init__(self, logits, rest):
        super().__init__(rest.batch_shape, validate_args=False)
        self.logits, self.rest = logits, rest

    @property
    def support(self):
        return self.rest.support

    def log_prob(self, y):
        rest = F.logsigmoid(-self.logits) + self.rest.log_prob(y.where(y != 0, 1.0))
        return torch.where(y == 0, F.logsigmoid(self.logits), rest)


@pytest.mark.parametrize(
    ("law", "unit"),
    [
        (lambda out, unit: Hurdle(out, D.Gamma(2.0, out.exp() / unit)), torch.mean),
        (lambda out, unit: Hurdle(-out, D.Exponential(out.exp() / unit)), torch.mean),
        (lambda out, unit: Hurdle(out, D.Normal(out * unit, unit)), lambda y, i: y.std(i, False)),
        (lambda out, unit: D.Exponential(out.exp() / unit), torch.mean),
        (lambda out, unit: D.HalfNormal(out.exp() * unit), torch.mean),
    ],
)
def test_standardizing_scales_densities_and_leaves_point_masses(law, unit):
    y = (X[:, :2].relu() * torch.tensor([5.0, 300.0])).double()
    line, data = nn.Linear(4, 2).double(), (X / 4, y)
    nn.init.zeros_(line.weight), nn.init.zeros_(line.bias)
    ours = tt.ModulePosterior(line, data, lambda out: law(out, 1.0), standardize="y")
    by_hand = tt.ModulePosterior(line, data, lambda out: law(out, unit(y, 0)))
    draws = draws_of(ours)
    torch.testing.assert_close(*(t.pointwise_log_likelihood(draws) for t in (ours, by_hand)))
    torch.testing.assert_close(*(t.predict(draws, *data).log_density for t in (ours, by_hand)))


class Dense(nn.Module):
    def __init__(self, shape, product):
        super().__init__()
        self.weight, self.product = nn.Parameter(torch.ones(shape)), product

    def forward(self, x):
        return self.product(x, self.weight)


@pytest.mark.parametrize("layer", [Dense((4, 9), torch.matmul), Dense((9, 4), F.linear)])
def test_the_fan_in_is_the_size_that_a_layer_accepts(layer):
    assert tt.fan_in_prior(layer)["weight"].scale == 0.5


def test_a_matrix_that_starts_at_zero_does_so_in_fresh_starts():
    module = nn.Sequential(nn.Linear(4, 2, bias=False), nn.Linear(2, 3, bias=False))
    nn.init.zeros_(module[1].weight)
    down, up = classifier(module, X).initialized(2).values()
    assert not up.any() and (down[0] != down[1]).all()
    nn.init.zeros_(module[0].weight)
    assert all(values.all() for values in classifier(module, X).initialized(2).values())


RING = torch.stack([torch.arange(12), torch.arange(12).roll(1)])
ADJACENCY = torch.eye(12).roll(1, 0)


@pytest.mark.parametrize(
    ("edges", "gather"),
    [
        (ADJACENCY, torch.matmul),
        (ADJACENCY.to_sparse(), torch.sparse.mm),
        (RING, lambda edges, x: x.index_add(0, edges[0], x[edges[1]])),
    ],
)
def test_a_graph_network_is_told_to_take_node_numbers_and_then_works(edges, gather):
    parts = {"line": nn.Linear(4, 3), "edges": nn.Buffer(edges)}
    with pytest.raises(ValueError, match=r"rows must be independent.*node numbers as x"):
        classifier(Custom(lambda s, x: s.line(gather(s.edges, x)), **parts), X)
    module = Custom(lambda s, i: s.line(gather(s.edges, s.x))[i], x=nn.Buffer(X), **parts)
    assert_equals_a_plain_loop(classifier(module, torch.arange(2, 11)), module)
