"""Pyro models, against closed forms and the same models written by hand."""

import math

import pytest
import torch
from support import assert_log_z, assert_within, quietly

import torchtemper as tt
from torchtemper import from_pyro
from torchtemper.priors.conditional import Conditional
from torchtemper.priors.location_scale import location_scale

pyro = pytest.importorskip("pyro")
dist = pyro.distributions
pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")

Y = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
SIGMA = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(sigma, y=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(sigma)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.deterministic("gain", theta - mu, event_dim=0)
        pyro.sample("y", dist.Normal(theta, sigma), obs=y)


def test_eight_schools():
    target = from_pyro(schools, SIGMA, y=Y)
    result = tt.sample(target, seed=0)
    assert_log_z(result, -31.311, most_se=0.05)
    draws = result.samples
    assert list(draws) == ["mu", "tau", "theta", "gain"]
    torch.testing.assert_close(draws["gain"], draws["theta"] - draws["mu"][:, None])
    data = result.to_arviz(target=target, seed=0)
    exact = dist.Normal(torch.tensor(data.posterior["theta"].values), SIGMA).log_prob(Y)
    torch.testing.assert_close(torch.tensor(data.log_likelihood["y"].values).float(), exact)
    assert data.observed_data["y"].values.tolist() == Y.tolist()


def test_a_hierarchy_becomes_conditional_entries_that_can_be_recentred():
    mu, tau, theta = from_pyro(schools, SIGMA, Y).space.factors
    assert not isinstance(mu, Conditional) and not isinstance(tau, Conditional)
    assert theta.parents == ["mu", "tau"]
    assert (
        location_scale(theta.unconstrained(torch.tensor(1.0), torch.tensor(2.0))).scale.tolist()
        == [2] * 8
    )


def everything(y, seen):
    """Nested and sequential plates, a discrete site, dotted names, a mask, a scale and a factor."""
    on = pyro.sample("on", dist.Bernoulli(0.3))
    level = pyro.sample("a.level", dist.Gamma(2.0, 1.0))
    for i in pyro.plate("steps", 2):
        level = pyro.sample(f"step_{i}", dist.LogNormal(level.log(), 0.5))
    w = pyro.sample("w", dist.Normal(0.0, level).expand([2]).to_event(1))
    columns, rows = pyro.plate("columns", 2, dim=-1), pyro.plate("rows", 3, dim=-2)
    with columns, rows, pyro.poutine.mask(mask=seen), pyro.poutine.scale(scale=0.5):
        pyro.sample("y", dist.Normal(w * on, 1.0), obs=y)
    pyro.factor("penalty", -level)
    pyro.sample("twice", dist.Delta(2 * level, log_density=level.log()))


def test_the_densities_are_those_of_pyro():
    y = torch.tensor([[1.0, 2], [math.nan, 0], [3, -1]])
    target = from_pyro(everything, y, ~y.isnan()).double()
    assert [getattr(f, "parents", None) for f in target.space.factors][2:] == [
        ["a.level"],
        ["step_0"],
        ["step_1"],
    ]
    z = target.space.examples[:3].requires_grad_()
    terms, points = target.terms(z), target.space.points(z)
    assert torch.autograd.grad(terms.log_likelihood.sum(), z)[0].isfinite().all()
    for i in range(3):
        model = pyro.condition(everything, {name: x[i] for name, x in points.items()})
        exact = pyro.poutine.trace(model).get_trace(y.nan_to_num(), ~y.isnan()).log_prob_sum()
        total = terms.log_prior - terms.log_jacobian + terms.log_likelihood
        assert total[i].item() == pytest.approx(exact.item(), abs=1e-5)


def test_a_module_with_sampled_weights():
    class Line(pyro.nn.PyroModule):
        def __init__(self):
            super().__init__()
            self.fc = pyro.nn.PyroModule[torch.nn.Linear](2, 1)
            self.fc.weight = pyro.nn.PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
            self.fc.bias.requires_grad_(False).zero_()

        def forward(self, x, y):
            mean = self.fc(x).squeeze(-1)
            with pyro.plate("data", len(x)):
                pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    x, y = torch.randn(5, 2), torch.randn(5)
    exact = dist.MultivariateNormal(torch.zeros(5), x @ x.T + torch.eye(5)).log_prob(y)
    result = tt.SMC(from_pyro(Line(), x, y))(512, seed=0)
    assert_log_z(result, exact)
    assert result.samples["fc.weight"].shape == (512, 1, 2)


def test_a_correlation_matrix_is_drawn_rightly():
    def model():
        pyro.factor("none", 0 * pyro.sample("c", dist.LKJ(4, 1.0)).sum())

    with quietly():
        result = tt.AIS(from_pyro(model), schedule=[1.0], kernel=tt.RandomWalk())(2048, seed=0)
    assert_within(result.expectation(lambda p: p["c"][:, 3, :3] ** 2), [0.2] * 3)


def ending_with(body):
    def model():
        x = body(pyro.sample("x", dist.Normal(0.0, 1.0)))
        pyro.sample("y", dist.Normal(x, 1.0), obs=Y)

    return model


def subsampled(x):
    with pyro.plate("data", 8, subsample_size=2):
        return x


def scaled(x):
    with pyro.poutine.scale(scale=2.0):
        return pyro.sample("w", dist.Normal(x, 1.0))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (subsampled, "leave out subsample_size"),
        (scaled, "'w' is scaled or masked"),
        (lambda x: pyro.param("w", torch.zeros(())), "'w' is a pyro.param"),
        (lambda x: pyro.sample("w", dist.Normal(0.0, 1.0).mask(False)), "'w' is flat"),
        (lambda x: pyro.sample("w", dist.ImproperUniform(dist.constraints.real, (), ())), "flat"),
        (lambda x: pyro.sample("w", dist.Normal(x if x > 0 else 0.0, 1.0)), "torch.where"),
        (lambda x: pyro.sample("x", dist.Normal(0.0, 1.0)), "two sites"),
        (lambda x: x.expand(8, 1), "counted many times"),
    ],
)
def test_what_cannot_be_translated_is_refused(body, message):
    with pytest.raises(ValueError, match=message):
        from_pyro(ending_with(body))
    assert not pyro.poutine.runtime._PYRO_STACK


def test_a_model_without_its_data_is_refused():
    with pytest.raises(ValueError, match="observes nothing"):
        from_pyro(schools, SIGMA)


def test_a_branch_in_the_likelihood_warns_of_its_cost():
    with pytest.warns(tt.TemperWarning, match="one point at a time"):
        from_pyro(ending_with(lambda x: x if x > 0 else -x))


def test_a_distribution_may_leave_out_missing_values_itself():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.NanMaskedNormal(mean, 1.0), obs=y)

    result = tt.sample(
        from_pyro(model, torch.tensor([1.0, math.nan, 2.0])), seed=0, max_evaluations=20_000
    )
    exact = dist.MultivariateNormal(torch.zeros(2), 1 + torch.eye(2)).log_prob(torch.tensor([1, 2]))
    assert abs(result.log_z - exact) < 4 * result.log_z_se


def test_a_prior_that_rests_on_the_data_follows_their_edit():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(y.mean(), 1.0)), 1.0), obs=y)

    target = from_pyro(model, y := torch.zeros(1))
    y += 3
    result = tt.sample(target, seed=0, max_evaluations=20_000)
    assert abs(result.log_z + math.log(4 * math.pi) / 2) < 4 * result.log_z_se


def test_a_discrete_hmm_runs_vectorised_and_has_the_log_z_of_its_paths():
    y, start = torch.tensor([0.1, -0.3, 2.2, 1.9, 2.5, 1.2]), torch.tensor([0.9, 0.1])

    def model(y):
        stay, mean = (
            pyro.sample("stay", dist.Beta(2.0, 1.0)),
            pyro.sample("mean", dist.Normal(1, 1)),
        )
        moves = torch.stack([stay.log(), (-stay).log1p(), stay * 0 - math.inf, stay * 0]).view(2, 2)
        emissions = dist.Normal(torch.stack([mean * 0, mean]), 0.5)
        pyro.sample("y", dist.DiscreteHMM(start.log(), moves, emissions), obs=y)

    # The second state is never left, so a path is the number of steps that are seen in the first.
    chances = [0.9 * 2 / (k + 2) / (k + 3) + 0.1 * (k == 0) for k in range(6)] + [0.9 * 2 / 8]
    terms = [
        math.log(chance) + dist.Normal(0, 0.5).log_prob(y[:k]).sum()
        for k, chance in enumerate(chances)
    ]
    for k in range(6):
        rest = dist.MultivariateNormal(torch.ones(6 - k), 1 + 0.25 * torch.eye(6 - k))
        terms[k] += rest.log_prob(y[k:])
    target = from_pyro(model, y)  # it would warn of a loop
    assert_log_z(tt.sample(target, seed=0, compile=False), torch.stack(terms).logsumexp(0))


def test_a_gaussian_hmm_runs_vectorised_and_agrees_with_the_joint_normal():
    y, eye = torch.tensor([0.3, -0.5, 1.1, 0.8]), torch.eye(2)

    def model(y):
        steps = dist.MultivariateNormal(torch.zeros(2), pyro.sample("v", dist.Gamma(4, 2)) * eye)
        noise = dist.Normal(torch.zeros(1), 1.0).to_event(1)
        walk = dist.GaussianHMM(steps, eye, steps, torch.ones(2, 1), noise, duration=4)
        pyro.sample("y", walk, obs=y[:, None])

    v, times = torch.linspace(0.2, 9, 20, requires_grad=True), torch.arange(2.0, 6)
    covariance = 2 * v[:, None, None] * times.minimum(times[:, None]) + torch.eye(4)
    exact = dist.MultivariateNormal(0 * y, covariance).log_prob(y)
    found = from_pyro(model, y)._each({"v": v})
    pairs = [(x, torch.autograd.grad(x.sum(), v)[0]) for x in (found, exact)]
    torch.testing.assert_close(*pairs, rtol=1e-4, atol=1e-4)
