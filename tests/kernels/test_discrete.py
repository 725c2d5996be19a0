"""Discrete moves keep an enumerated density, and the default takes the one that suits."""

import math

import pytest
import torch
from scipy import stats
from support import P_FLOOR, apply_kernel, assert_log_z, assert_within
from torch.distributions import Bernoulli, Categorical, Normal, OneHotCategorical, Poisson

import torchtemper as tt
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.kernels.discrete_fit import FittedRedraw
from torchtemper.kernels.relabel import relabellings
from torchtemper.problems import spins

N, BETA = 6000, 0.7
TILT = torch.tensor([0.9, -0.6, 0.3])


def bits():
    prior = Bernoulli(torch.tensor([0.2, 0.5, 0.7, 0.4, 0.9]))
    return tt.Posterior(prior, lambda x: 2.5 * (x[:, :3] @ TILT * x[:, 3] + x.sum(1)).sin())


def hierarchy():
    prior = {
        "on": Bernoulli(torch.tensor([0.3, 0.6])),
        "kind": lambda on: OneHotCategorical(logits=(2 * on[:, None] - 1) * TILT),
    }
    return tt.Density(lambda p: (p["kind"].sum(1) @ TILT - p["on"].sum(1)).square() / -2, prior)


def integers():
    prior = {"label": Categorical(logits=TILT.expand(3, 3)), "on": Bernoulli(0.4)}

    def log_likelihood(p):
        same = p["label"] == p["label"].roll(1, 1)
        return 1.5 * same.sum(1) - 2 * p["on"] * (p["label"][:, 0] == 1)

    return tt.Posterior(prior, log_likelihood)


def p_values(kernel, target):
    """Of exact draws staying exact, and of the flow between two states being the same each way."""
    space = target.space
    states = torch.cartesian_prod(*(torch.arange(high + 1.0) for high in space.high.tolist()))
    exact = tt.GeometricPath().bind(target).evaluate(states, BETA).log_density.softmax(0)
    before = torch.multinomial(exact, N, True, generator=torch.Generator().manual_seed(0))
    z = space.coordinates(apply_kernel(kernel, target, space.points(states[before]), BETA))
    after = torch.cdist(z, states).argmin(1)
    assert (after != before).float().mean() > 0.4
    misfit = (after.bincount(minlength=len(states)) - N * exact).square() / (N * exact)
    flows = torch.zeros(len(states), len(states)).index_put((before, after), torch.ones(N), True)
    pairs = (flows + flows.T).triu(1)
    imbalance = ((flows - flows.T).square() / pairs)[pairs > 10]
    return [stats.chi2.sf(x.sum(), len(x)) for x in (misfit[N * exact > 5], imbalance)]


class NoCorrection:
    @staticmethod
    def accept(current, proposal, log_correction, generator):
        return tt.Kernel.accept(current, proposal, 0.0, generator)


class AlwaysAccepts:
    @staticmethod
    def accept(current, proposal, log_correction, generator):
        return tt.Kernel.accept(current, proposal, math.inf, generator)


@pytest.mark.parametrize("kind", [tt.DiscreteLangevin, FittedRedraw])
@pytest.mark.parametrize("make", [bits, hierarchy, integers])
def test_invariance_and_detailed_balance(kind, make):
    assert min(p_values(kind(), make())) > P_FLOOR
    assert p_values(type("Broken", (NoCorrection, kind), {})(), make())[0] < P_FLOOR


@pytest.mark.parametrize("make", [bits, integers])
def test_unadjusted_discrete_langevin_fails(make):
    kernel = type("Broken", (AlwaysAccepts, tt.DiscreteLangevin), {})()
    assert p_values(kernel, make())[0] < P_FLOOR


def test_a_block_holds_the_other_sites():
    target = bits()
    before = target.space.examples
    after = apply_kernel(tt.Cycle(tt.Block(tt.DiscreteLangevin(), [1, 2]), Idle()), target, before)
    assert (after != before).any(0).tolist() == [False, True, True, False, False]


class Idle(tt.Kernel):
    def step(self, path, particles, tuning, generator):
        return tt.Move(particles, torch.ones_like(particles.beta))


@pytest.mark.parametrize("one_hot", [True, False])
def test_the_gradient_of_a_lattice_gives_each_sites_conditional(one_hot):
    """With one site free and a long step, every proposal is a Gibbs draw, and so is accepted."""
    path = tt.GeometricPath().bind(spins.potts(7, 7, one_hot=one_hot).target)
    kernel, tuning = tt.DiscreteLangevin().bind(path, [10]), {"step_size": torch.tensor(50.0)}
    before = path.evaluate(path.draw(64), 0.8)
    move = kernel.step(path, before, tuning, torch.Generator())
    assert move.acceptance.min() > 0.999 and (move.particles.z != before.z).any()


def test_it_mixes_with_hmc_and_runs_backwards():
    prior = {"on": Bernoulli(torch.full((6,), 0.3)), "x": Normal(torch.zeros(6), 1.0)}
    target = tt.Posterior(prior, lambda p: -0.5 * (p["on"] * p["x"] - 2).square().sum(1))
    on, off = 0.3 * math.exp(-1) / math.sqrt(2), 0.7 * math.exp(-2)
    kernel = tt.Cycle(tt.DiscreteLangevin(2), tt.HMC())
    result = tt.LIS(target, kernel=kernel, check_mass=False)(256, seed=0)
    assert_log_z(result, 6 * math.log(on + off))
    assert_within(result.expectation(lambda p: p["on"].mean(1)), on / (on + off))


@pytest.mark.parametrize(
    ("prior", "function", "message"),
    [
        (Poisson(torch.ones(4)), lambda x: -x.sum(1), "none of these parameters is one"),
        (Categorical(torch.ones(9, 3)), lambda x: x.sum(1).sin(), "Use Bernoulli or OneHot"),
        (Bernoulli(torch.ones(9) / 2), lambda x: x.numpy().sum(1) ** 0.5, "autograd cannot follow"),
        (Bernoulli(torch.ones(9) / 2), lambda x: x.long().sum(1).sin(), "has none in them"),
    ],
)
def test_a_model_without_a_gradient_is_refused(prior, function, message):
    with pytest.raises(ValueError, match=message):
        tt.AIS(tt.Posterior(prior, function), kernel=tt.DiscreteLangevin())(64, seed=0)


def moves_taken(target):
    """The class of the move that the pilot chose, at each of its levels."""
    sampler = tt.SMC(target, check_mass=False, compile=False).begin(512, seed=0)
    rivals = sampler._bound[1]._rivals
    names = {"single": "DiscreteMove"}
    names |= {str(i): type(rival.kernels[0]).__name__ for i, rival in enumerate(rivals)}
    chosen = [tuning["chosen"] for tuning in sampler._run.state.plan.table.tunings]
    return [names[max(each, key=each.get)] for each in chosen], sampler.resume()


def test_the_default_follows_a_good_gradient_and_drops_one_that_misleads():
    lattice = spins.ising(7, 0.3)
    taken, result = moves_taken(lattice.target)
    assert taken.count("DiscreteLangevin") > 0.7 * len(taken)
    assert_log_z(result, lattice.log_z)

    def misleading(x):  # the same values at whole numbers
        return lattice.target.function(x) + 30 * (x - x.detach()).sum((1, 2))

    taken, result = moves_taken(tt.Density(misleading, Bernoulli(torch.full((7, 7), 0.5))))
    assert "DiscreteLangevin" not in taken[1:]
    assert_log_z(result, lattice.log_z)


def test_a_fit_selects_variables_in_few_evaluations():
    problem = spins.variable_selection(20)
    result = tt.sample(problem.target, seed=0, compile=False, tolerance=0.1)
    assert_log_z(result, problem.log_z)
    assert not result.warnings and result.evaluations < 400_000


def test_chains_that_start_in_one_phase_visit_all_its_copies():
    lattice = spins.potts(3, 3, coupling=3.0, one_hot=False)
    start = torch.zeros(32, 3, 3, dtype=torch.int64)
    result = tt.MCMC(lattice.target, warmup=20)(1024, seed=0, start=start)
    assert_within(result.expectation(lambda x: x[:, 0, 0] == 2), 1 / 3)


def test_a_relabelling_carries_a_mixtures_parameters_along():
    y = torch.tensor([-3.0, 0.0, 0.1, 4.0])
    prior = {"mean": Normal(torch.zeros(3), 3.0), "label": Categorical(torch.ones(4, 3))}
    target = tt.Posterior(prior, lambda p: -(p["mean"].gather(1, p["label"]) - y).square().sum(1))
    path = tt.GeometricPath().bind(target)
    before = path.evaluate(path.draw(200), 1.0)
    alone, along = (k.step(path, before, {}, torch.Generator()) for k in relabellings(target.space))
    assert along.acceptance.min() > 0.999 and alone.acceptance.mean() < 0.8
    assert (along.particles.z != before.z).any(1).float().mean() > 0.7


def test_the_tuning_of_an_earlier_release_goes_on_one_site_at_a_time():
    path = tt.GeometricPath().bind(bits())
    kernel, particles = bind_kernel(None, path), path.evaluate(path.draw(64), 1.0)
    old = kernel.calibrate(path, {"spread": torch.ones(5)}, particles, torch.ones(64) / 64)
    own = kernel.step(path, particles, old, torch.Generator().manual_seed(0))
    plain = (
        tt.DiscreteMove().bind(path).step(path, particles, old, torch.Generator().manual_seed(0))
    )
    assert list(old) == ["spread"] and torch.equal(own.particles.z, plain.particles.z)


def test_a_gibbs_update_of_rare_bits_runs_alone():
    def update(x, beta, generator):
        return Bernoulli(logits=math.log(1 / 999) + beta[:, None].expand_as(x)).sample()

    target = tt.Posterior(Bernoulli(torch.full((100,), 0.001)), lambda x: x.sum(1))
    levels = [i / 10 for i in range(11)]
    sampler = tt.AIS(target, kernel=tt.Gibbs(update), schedule=levels, check_mass=False)
    result = sampler(256, seed=0)
    assert result.evaluations == 256 * 11
    assert_log_z(result, 100 * math.log(0.999 + 0.001 * math.e))


def test_only_the_sites_that_an_update_never_changes_get_a_move_of_their_own():
    def flip_one(x, beta, generator):
        pick = torch.randint(500, (len(x), 1), generator=generator)
        return x.scatter(1, pick, 1 - x.gather(1, pick))

    path = tt.GeometricPath().bind(tt.Posterior(Bernoulli(torch.ones(502) / 2), lambda x: x[:, 0]))
    assert bind_kernel(tt.MetropolisHastings(flip_one), path).kernels[0].columns == [500, 501]


@pytest.mark.parametrize("coupling", [0.3, 0.6])
def test_the_truths_agree_with_enumeration(coupling):
    machine = spins.RBM(torch.randn(9, 3), torch.randn(9), torch.randn(3))
    assert machine.log_prob(spins.all_states(9).float()).logsumexp(0) == pytest.approx(
        float(machine.log_z()), abs=1e-4
    )
    for problem, values in [
        (spins.ising(3, coupling), 2),
        (spins.potts(3, 3, 3, coupling, False), 3),
    ]:
        total = problem.target.function(spins.all_states(9, values).view(-1, 3, 3)).logsumexp(0)
        assert float(total) == pytest.approx(problem.log_z, abs=1e-4)


def _one_default_step(device, kind):
    prior = kind(torch.ones(4, 3, device=device))
    target = tt.Posterior(prior, lambda x: (x * x.roll(1, 1)).flatten(1).sum(1) / 20)
    assert apply_kernel(None, target, target.space.points(target.space.examples)).device == device


@pytest.mark.parametrize("kind", [OneHotCategorical, Categorical])
def test_every_move_of_the_default_runs_off_the_cpu(off_the_cpu, kind):
    off_the_cpu(_one_default_step, kind)
