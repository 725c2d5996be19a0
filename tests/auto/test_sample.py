"""`sample`, its steps, and `compare`."""

import math
from types import SimpleNamespace

import pytest
import torch
from support import Conjugate, assert_log_z, assert_within, gaussian_target, quietly
from torch import nn
from torch.distributions import Bernoulli, Normal

import torchtemper as tt
from torchtemper.auto import loop
from torchtemper.auto.budget import THOROUGH, USUAL
from torchtemper.auto.estimators import importance
from torchtemper.engine.context import RunContext
from torchtemper.problems import beck_zuev, shapes
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.symmetry import find_symmetry


@pytest.mark.parametrize("make", shapes.SHAPES, ids=lambda make: make.__name__)
def test_targets_of_many_shapes(make):
    shape = make()
    result = tt.sample(shape.target, seed=0)
    assert_log_z(result, shape.log_z, most_se=0.05, slack=0)
    assert_within(result.expectation(shape.statistic), shape.mean)


def test_a_network_whose_modes_annealing_misses():
    problem = beck_zuev.ffnn()
    result = tt.sample(problem.target, seed=0)
    assert_log_z(result, problem.log_z, most_se=0.05)
    assert "8 symmetric copies" in result.summary()

    def in_mode(p):
        a, b = p["0.weight"][:, :, 0].T
        return nn.functional.one_hot((a > 0) + 2 * (b > 0) + 4 * (a.abs() > b.abs()), 8)

    assert_within(result.expectation(in_mode), [1 / 8] * 8)


def test_dtypes_seeds_and_device_discipline():
    problem, before = Conjugate(torch.float64), torch.get_rng_state()
    plain = tt.sample(problem.target, seed=1)
    with torch.device("meta"), torch.inference_mode():
        again = tt.sample(problem.target, seed=1)
    assert plain.samples["p"].dtype == torch.float64
    assert torch.equal(plain.samples["p"], again.samples["p"]) and plain.log_z == again.log_z
    assert torch.equal(torch.get_rng_state(), before)
    assert_log_z(plain, problem.log_z())


def test_a_finer_tolerance_is_met_or_the_budget_is_blamed():
    target, truth = gaussian_target(3), -1.5 * math.log(4 * math.pi)
    assert_log_z(tt.sample(target, seed=0, tolerance=5e-4), truth, most_se=5e-4, slack=0)
    with pytest.warns(tt.TemperWarning, match="budget ended"):
        result = tt.sample(target, seed=0, tolerance=1e-5, max_evaluations=50_000)
    assert result.evaluations < 55_000
    assert_log_z(result, truth)


def test_discrete_and_continuous_parameters_together():
    prior = {"on": Bernoulli(0.3), "x": Normal(0.0, 1.0)}
    target = tt.Posterior(prior, lambda p: -0.5 * (p["on"] * p["x"] - 2) ** 2)
    on, off = 0.3 * math.exp(-1) / math.sqrt(2), 0.7 * math.exp(-2)
    result = tt.sample(target, seed=0)
    assert_log_z(result, math.log(on + off))
    assert_within(result.expectation(lambda p: p["on"]), on / (on + off))


def test_where_log_z_is_out_of_reach_it_says_so_and_still_predicts():
    x = torch.linspace(-2, 2, 60)[:, None]
    module = nn.Sequential(nn.Linear(1, 20), nn.ReLU(), nn.Linear(20, 1))
    target = tt.ModulePosterior(module, (x, x.abs()), tt.GaussianLikelihood(0.05))
    with quietly():
        result = tt.sample(target, seed=0, max_evaluations=40_000)
    assert "Log Z cannot be trusted" in result.warnings[0] and result.log_z_se == math.inf
    assert (target.predict(result, x).mean - x.abs()).square().mean().sqrt() < 0.05


def test_an_estimate_that_misses_a_mode_is_caught(monkeypatch, traces):
    """The estimate is made to see one mode of two, as a failed fit would."""

    def log_prob(x):
        return torch.logaddexp(-8 * (x - 2) ** 2, math.log(9) - 8 * (x + 2) ** 2)

    def one_sided(found, proposal):
        fit = tt.Mixture(torch.full((1, 1), 2.0), torch.full((1, 1), 0.25), torch.zeros(1))
        context = found.call.context(found.call.bind(tt.FittedPath(fit)))
        return importance.Route(context, [0.0, 1.0], None, 1, 0.1)

    blind = SimpleNamespace(applies=lambda *_: True, pilot=one_sided, run=importance.run)
    monkeypatch.setattr(loop, "ESTIMATORS", [blind])
    with pytest.warns(tt.TemperWarning, match="some mass may be missing"):
        result = tt.sample(tt.Density(log_prob, Normal(0.0, 2.0)), seed=0)
    assert [trace.found.call.preset for trace in traces] == [USUAL, THOROUGH]
    assert "began again" in result.summary()


def test_a_prior_that_is_not_normalised_is_caught():
    class Unnormalised:
        def sample(self, shape):
            return torch.randn(*shape, 2)

        def log_prob(self, x):
            return -0.5 * x.square().sum(-1)

    with quietly():
        result = tt.sample(tt.Posterior(Unnormalised(), lambda x: -x.square().sum(1)), seed=0)
    assert "not the normalised density" in result.warnings[0]
    assert any("integrates to about 6." in warning for warning in result.warnings)


@pytest.mark.parametrize("random", [False, True])
def test_every_start_climbs_a_curved_valley(random):
    def log_prob(x):
        return -100 * (x[:, 1] - x[:, 0] ** 2) ** 2 - (1 - x[:, 0]) ** 2

    path = tt.GeometricPath().bind(tt.Density(log_prob, Normal(torch.zeros(2), 2.0)).double())
    starts = 2 * torch.randn(32, 2, dtype=torch.float64)
    context = RunContext(path, tt.HMC(), torch.Generator())
    ends = batched_lbfgs(context, starts, torch.ones(2), 400, random=random)
    if random:  # they stop within 0.001 nats of the highest
        assert (ends.log_density > -0.002).all()
    else:
        torch.testing.assert_close(ends.z, torch.ones_like(starts), rtol=0, atol=0.02)


def test_random_starts_stop_once_they_agree():
    target = tt.Posterior(Normal(torch.zeros(3), 1.0), lambda x: -2 * (x - 1).square().sum(1))
    starts, spent = torch.randn(32, 3), []
    for random in (False, True):
        context = RunContext(tt.GeometricPath().bind(target), tt.HMC(), torch.Generator())
        ends = batched_lbfgs(context, starts, torch.ones(3), 400, random=random)
        torch.testing.assert_close(ends.z, torch.full_like(starts, 0.8), rtol=0, atol=0.02)
        spent.append(context.path.stats.evaluations)
    assert spent[1] < 0.6 * spent[0]


def network(activation, prior=None, hidden=(3,)):
    sizes, layers = (2, *hidden, 1), []
    for inputs, outputs in zip(sizes, sizes[1:], strict=False):
        layers += [nn.Linear(inputs, outputs), activation()]
    data = torch.randn(10, 2), torch.randn(10)
    return tt.ModulePosterior(nn.Sequential(*layers[:-1]), data, tt.GaussianLikelihood(1.0), prior)


@pytest.mark.parametrize(
    ("make", "copies"),
    [
        (lambda: network(nn.Tanh), 6 * 8),
        (lambda: network(nn.ReLU), 6),
        (lambda: network(nn.Tanh, Normal(0.1, 1.0)), 6),
        (lambda: network(nn.Tanh, hidden=(2, 2)), 8 * 8),
    ],
    ids=["tanh", "ReLU", "lopsided prior", "two layers"],
)
def test_the_cell_holds_one_copy_of_every_point(make, copies):
    target, generator = make(), torch.Generator().manual_seed(0)
    symmetry = find_symmetry(target, torch.randn(target.dim), generator)
    assert math.exp(symmetry.log_size) == pytest.approx(copies)

    z = torch.randn(20_000, target.dim)
    folded = symmetry.fold(z)
    assert torch.equal(symmetry.fold(symmetry.unfold(z, generator)), folded)
    torch.testing.assert_close(
        target.terms(folded[:50]), target.terms(z[:50]), rtol=1e-4, atol=1e-4
    )
    inside = (folded == z).all(1).float()
    assert_within((inside.mean(), inside.std() / len(z) ** 0.5), 1 / copies)


def test_a_prior_that_tells_units_apart_has_no_symmetry():
    prior = dict.fromkeys(["0.weight", "2.weight", "2.bias"], Normal(0.0, 1.0))
    target = network(nn.Tanh, {**prior, "0.bias": Normal(torch.arange(3.0), 1.0)})
    assert find_symmetry(target, torch.randn(target.dim), torch.Generator()).layers == []


def result_with(log_z, se, warnings=()):
    fields = {"log_z": torch.tensor(log_z), "log_z_se": torch.tensor(se), "ess": torch.tensor(1.0)}
    return tt.Result(torch.zeros(1), torch.zeros(1), method="test", warnings=[*warnings], **fields)


def test_compare_against_simulated_errors():
    log_z, se = torch.tensor([-11.0, -10.0, -12.5]), torch.tensor([0.05, 0.02, 0.1])
    results = {k: result_with(float(v), float(e)) for k, v, e in zip("abc", log_z, se, strict=True)}
    results["c"].warnings.append("Doubtful.")
    table = tt.compare(results, prior={"a": 1, "b": 1, "c": 2})

    assert table.names == ["b", "a", "c"] and "Warning: c: Doubtful." in str(table)
    assert table.log_bayes_factor.tolist() == [0, -1, -2.5]
    assert table.log_bayes_factor_se[1].item() == pytest.approx(math.hypot(0.05, 0.02))
    simulated = (log_z + se * torch.randn(100_000, 3) + torch.tensor([1, 1, 2]).log()).softmax(1)
    simulated = simulated[:, [1, 0, 2]].double()
    torch.testing.assert_close(table.probability, simulated.mean(0), rtol=0.01, atol=0)
    torch.testing.assert_close(table.probability_se, simulated.std(0), rtol=0.02, atol=0)


def test_bad_input_is_named():
    good = result_with(0.0, 0.1)
    with pytest.raises(ValueError, match="'b' has no log Z"):
        tt.compare({"a": good, "b": result_with(math.nan, math.inf)})
    with pytest.raises(ValueError, match="prior names"):
        tt.compare({"a": good, "b": good}, prior={"a": 1.0})
    with pytest.raises(ValueError, match="tolerance must be a positive"):
        tt.sample(gaussian_target(), tolerance=0)
    with pytest.raises(TypeError, match="target must be a Target"):
        tt.sample(Normal(0.0, 1.0))
