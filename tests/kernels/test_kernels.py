"""Every kernel leaves exact draws exact, and a broken one does not."""

import math

import pytest
import torch
from scipy import stats
from support import P_FLOOR, Conjugate, apply_kernel, assert_log_z, assert_within, gaussian_target
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributions import Bernoulli, Binomial, Categorical, Gamma, Normal, Poisson

import torchtemper as tt
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.kernels.table import TuningTable, stack_tunings, take_tunings
from torchtemper.problems import shapes

N = 8000
BETA = 0.6


def scale_rate(x, beta, generator):
    log_factor = 0.8 * torch.randn(beta.shape, generator=generator, dtype=beta.dtype)
    return {"rate": x["rate"] * log_factor.exp()}, log_factor


def shift_p(x, beta, generator):
    """Symmetric in the user's coordinates, and often outside (0, 1)."""
    return {"p": x["p"] + 0.3 * torch.randn_like(beta)}


def draw_rate(x, beta, generator):
    return {"rate": Gamma(2 + 3 * beta, 1 + 4 * beta).sample()}


KERNELS = {
    "random walk": tt.RandomWalk(),
    "diagonal random walk": tt.RandomWalk(mass="diagonal"),
    "fixed random walk": tt.RandomWalk(0.7, adapt=False),
    "random walk scaled by beta": tt.RandomWalk(lambda beta: 1 / (1 + beta)),
    "MALA": tt.MALA(1.3),
    "HMC": tt.HMC(1.2),
    "diagonal HMC": tt.HMC(1.2, mass="diagonal"),
    "fixed HMC": tt.HMC(0.7, 3, adapt=False),
    "microcanonical": tt.MicrocanonicalHMC(1.2),
    "microcanonical in a plane": tt.Block(tt.MicrocanonicalHMC(0.9, 3, adapt=False), ["rate", "p"]),
    "Hastings": tt.MetropolisHastings(scale_rate),
    "Metropolis past the edge": tt.MetropolisHastings(shift_p),
    "Gibbs": tt.Gibbs(draw_rate),
    "block": tt.Block(tt.HMC(), ["p", "mean"]),
    "cycle": tt.Cycle(tt.Gibbs(draw_rate), tt.Block(tt.MALA(), "p"), tt.RandomWalk(), repeats=2),
    "choice": tt.Choice(tt.HMC(), tt.MetropolisHastings(scale_rate), weights=[1, 2]),
}


class AlwaysAccepts:
    @staticmethod
    def accept(current, proposal, log_correction, generator):
        return tt.Kernel.accept(current, proposal, math.inf, generator)


class NoCorrection:
    @staticmethod
    def accept(current, proposal, log_correction, generator):
        return tt.Kernel.accept(current, proposal, 0.0, generator)


def broken(fault, kernel):
    return type("Broken", (fault, kernel), {})


BROKEN = {
    "random walk that never rejects": broken(AlwaysAccepts, tt.RandomWalk)(),
    "unadjusted Langevin": broken(AlwaysAccepts, tt.MALA)(1.3),
    "HMC without its kinetic energy": broken(NoCorrection, tt.HMC)(1.2),
    "microcanonical without its Jacobian": broken(NoCorrection, tt.MicrocanonicalHMC)(1.2),
    "microcanonical that never rejects": broken(AlwaysAccepts, tt.MicrocanonicalHMC)(1.2),
    "no Hastings factor": tt.MetropolisHastings(lambda *args: scale_rate(*args)[0]),
    "no Jacobian": broken(NoCorrection, tt.MetropolisHastings)(shift_p),
    "Gibbs that ignores beta": tt.Gibbs(lambda x, beta, g: draw_rate(x, 2 + 0 * beta, g)),
    "one bad part": tt.Choice(tt.HMC(), broken(AlwaysAccepts, tt.RandomWalk)()),
}


@pytest.mark.parametrize("name", KERNELS)
def test_invariance(name):
    problem = Conjugate()
    before = problem.draws(N, BETA)
    after = apply_kernel(KERNELS[name], problem.target, before, BETA, steps=6)
    assert max((after[k] - before[k]).abs().median() / before[k].std() for k in after) > 0.2
    assert problem.least_p_value(after, BETA) > P_FLOOR


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_kernel_fails_the_same_test(name):
    problem = Conjugate()
    after = apply_kernel(BROKEN[name], problem.target, problem.draws(N, BETA), BETA, steps=6)
    assert problem.least_p_value(after, BETA) < P_FLOOR


def discrete_p_value(kernel):
    """Three kinds of integer, each tilted by exp(0.3 x), which keeps them in their families."""

    def laws(tilt):
        return {
            "few": Categorical(logits=tilt * torch.arange(4.0)),
            "many": Binomial(40, logits=torch.tensor(tilt - 1.0)),
            "unbounded": Poisson(6 * math.exp(tilt)),
        }

    target = tt.Posterior(laws(0.0), lambda x: 0.3 * (x["few"] + x["many"] + x["unbounded"]))
    exact = laws(0.3)
    before = {name: law.sample((N,)) for name, law in exact.items()}
    after = apply_kernel(kernel, target, before, steps=8)
    p_values = []
    for name, law in exact.items():
        assert (after[name] != before[name]).float().mean() > 0.5
        values = torch.arange(4 if name == "few" else 41)
        expected = N * law.log_prob(values).exp()
        counts = (after[name][:, None] == values).sum(0)
        common = expected > 10
        statistic = ((counts - expected) ** 2 / expected)[common].sum()
        p_values.append(stats.chi2.sf(statistic, int(common.sum())))
    return min(p_values)


def test_discrete_invariance():
    assert discrete_p_value(tt.DiscreteMove()) > P_FLOOR
    assert discrete_p_value(broken(AlwaysAccepts, tt.DiscreteMove)()) < P_FLOOR


def conditional(axis):
    def update(x, beta, generator):
        x[:, axis] = 0.8 * x[:, 1 - axis] + 0.6 * torch.randn(len(x), generator=generator)
        return x

    return update


def sweep(first, second):
    return lambda x, beta, g: second(first(x, beta, g), beta, g)


@pytest.mark.parametrize(
    "kernel",
    [
        tt.Cycle(tt.Gibbs(conditional(0)), tt.Gibbs(conditional(1))),
        tt.Gibbs(sweep(conditional(0), conditional(1)), sweep(conditional(1), conditional(0))),
        tt.Choice(tt.Cycle(tt.Block(tt.HMC(), 0), tt.Block(tt.HMC(), 1)), tt.RandomWalk()),
    ],
    ids=["cycle", "sweep", "nested"],
)
def test_the_reversal_runs_time_backwards(kernel):
    """E[x₀ y₁] under a kernel equals E[y₀ x₁] under its reversal, but not under itself."""
    law = torch.distributions.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.8], [0.8, 1]]))
    target, x = tt.Density(law.log_prob, Normal(torch.zeros(2), 1.0)), law.sample((4 * N,))
    forward = apply_kernel(kernel, target, x)
    backward = apply_kernel(kernel, target, x, reverse=True, seed=1)

    def difference(y):
        values = x[:, 0] * forward[:, 1] - y[:, 0] * x[:, 1]
        return values.mean(), values.std() / len(x) ** 0.5

    assert_within(difference(backward), 0.0)
    with pytest.raises(AssertionError):
        assert_within(difference(forward), 0.0)


class Mirror(tt.Kernel):
    def step(self, path, particles, tuning, generator):
        return self.accept(particles, path.evaluate(-particles.z, particles.beta), 0.0, generator)


def test_a_users_kernel_runs_in_a_sampler_but_is_not_assumed_reversible():
    def log_prob(x):
        return torch.logaddexp(-50 * (x - 3) ** 2, math.log(3) - 50 * (x + 3) ** 2)

    kernel = tt.Cycle(Mirror(), tt.MALA())
    sampler = tt.MCMC(tt.Density(log_prob, Normal(0.0, 1.0)), kernel=kernel, warmup=40)
    result = sampler(4096, seed=0, start=torch.full((32,), 3.0))
    assert_within(result.expectation(lambda x: x < 0), 0.75)
    with pytest.raises(NotImplementedError, match="Mirror does not know its reversal"):
        kernel.reversed()


@pytest.mark.parametrize(
    "kernel", [tt.RandomWalk(), tt.MALA(), tt.HMC(), tt.MicrocanonicalHMC()], ids=type
)
def test_tuning_finds_a_badly_scaled_ridge(kernel):
    scales = torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64)
    prior = Normal(torch.zeros_like(scales), scales)
    target = tt.Posterior(prior, lambda x: -0.5 * (100 * (x / scales).sum(1)) ** 2)
    result = tt.SMC(target, kernel=kernel)(2048, seed=0)
    assert_log_z(result, -0.5 * math.log(1 + 3 * 100**2))


@pytest.mark.parametrize(
    "kernel",
    [
        tt.HMC(),
        tt.MetropolisHastings(lambda p, beta, g: {"x": p["x"] + 2 * torch.randn_like(beta)}),
    ],
    ids=type,
)
def test_a_discrete_move_is_added_for_what_the_kernel_leaves_out(kernel):
    prior = {"on": Bernoulli(0.3), "x": Normal(0.0, 1.0)}
    target = tt.Posterior(prior, lambda p: -0.5 * (p["on"] * p["x"] - 2) ** 2)
    on, off = 0.3 * math.exp(-1) / math.sqrt(2), 0.7 * math.exp(-2)
    start = {"on": torch.zeros(32), "x": torch.zeros(32)}
    result = tt.MCMC(target, kernel=kernel, warmup=40, thin=3)(2048, seed=0, start=start)
    assert_within(result.expectation(lambda p: p["on"]), on / (on + off))


def test_particles_at_different_levels_take_their_own_tuning():
    path = tt.GeometricPath().bind(gaussian_target(2))
    kernel = bind_kernel(tt.HMC(), path)
    good = kernel.initial_tuning(torch.empty(0))
    table = TuningTable([0.0, 1.0], [good, {**good, "factor": 1e3 * good["factor"]}], [1, 1])
    level = torch.arange(200) % 2
    tuning = take_tunings(stack_tunings([table.at(0.0), table.at(1.0)]), level)
    move = kernel.step(
        path, path.evaluate(torch.randn(200, 2), level.float()), tuning, torch.Generator()
    )
    assert move.acceptance[level == 0].mean() > 0.7 and move.acceptance[level == 1].mean() < 0.01


@pytest.mark.parametrize(
    "kernel",
    [
        tt.RandomWalk(),
        tt.MALA(),
        tt.HMC(),
        tt.MicrocanonicalHMC(),
        tt.Choice(tt.Block(tt.HMC(), "x"), tt.RandomWalk()),
    ],
    ids=type,
)
def test_a_step_never_reads_a_tensors_value(kernel):
    """Fake tensors have no values, so `.item()` or a branch, which would stall a GPU, raises."""
    prior = {
        "count": Poisson(3.0),
        "scale": Gamma(2.0, 2.0),
        "x": lambda scale: Normal(torch.zeros(2), scale),
    }
    target = tt.Posterior(prior, lambda p: -(p["x"].sum(1) - p["count"]).square())
    path = tt.GeometricPath().bind(target)
    kernel = bind_kernel(kernel, path)
    tuning = kernel.initial_tuning(torch.empty(0))
    path.executor.spot_checks = None  # they look for NaN on a CPU alone, where nothing waits
    with FakeTensorMode(allow_non_fake_inputs=True):
        particles = path.evaluate(torch.ones(8, 4), 0.5)
        assert kernel.step(path, particles, tuning, torch.Generator()).particles.z.shape == (8, 4)
        with pytest.raises(RuntimeError):
            bool(particles.z.sum() > 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tt.HMC(step_size=-1), "step_size must be a positive"),
        (lambda: tt.HMC(mass="full"), "mass must be one of"),
        (lambda: tt.RandomWalk(adapt=False), "needs a step_size"),
        (lambda: tt.Cycle(tt.HMC), "must be a Kernel"),
        (lambda: tt.Choice(tt.HMC(), weights=[1, 2]), "1 kernels but 2 weights"),
        (lambda: tt.Block(tt.HMC(), "rat"), r"'rat'.*\['rate', 'p', 'mean'\]"),
        (lambda: tt.Block(tt.Gibbs(draw_rate), "p"), "changes rate, which is outside its Block"),
        (lambda: tt.DiscreteMove(), "none of these is discrete"),
        (lambda: tt.Gibbs(lambda x, beta, g: {"rate": beta[:, None]}), "'rate' must have shape"),
    ],
)
def test_bad_kernels_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tt.SMC(Conjugate().target, kernel=make())(64)


def test_gibbs_refuses_a_path_whose_levels_its_author_cannot_know():
    target = tt.Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -(x**2))
    kernel = tt.Gibbs(lambda x, beta, generator: torch.randn(len(x), generator=generator))
    with pytest.raises(ValueError, match="Use the default path"):
        tt.AIS(target, kernel=kernel, path=tt.fit_path(target, seed=0, max_evaluations=10_000))(64)


@pytest.mark.parametrize("sampler", [tt.AIS, tt.SMC, tt.LIS, tt.ParallelTempering])
@pytest.mark.parametrize("make", [shapes.skewed, shapes.hard_boundary])
def test_the_microcanonical_kernel_gives_log_z(sampler, make):
    shape = make()
    result = sampler(shape.target, kernel=tt.MicrocanonicalHMC())(1024, seed=0)
    assert_log_z(result, shape.log_z)
    assert_within(result.expectation(shape.statistic), shape.mean)


def test_a_direction_in_one_dimension_is_refused():
    with pytest.raises(ValueError, match="at least two continuous"):
        tt.SMC(gaussian_target(), kernel=tt.MicrocanonicalHMC())(64, seed=0)


@pytest.mark.parametrize(
    "sampler, prior, kind",
    [
        (tt.AIS, {"x": Normal(torch.zeros(4), 1.0)}, tt.MicrocanonicalHMC),
        (tt.AIS, {"x": Normal(torch.zeros(3), 1.0)}, tt.HMC),
        (tt.AIS, {"x": Normal(torch.zeros(4), 1.0), "bit": Bernoulli(0.5)}, tt.HMC),
        (tt.SMC, {"x": Normal(torch.zeros(4), 1.0)}, tt.HMC),
    ],
)
def test_where_the_default_is_microcanonical(sampler, prior, kind):
    kernel = sampler(tt.Posterior(prior, lambda p: -p["x"].square().sum(1)))._bind()[1]
    assert type(kernel.kernels[-1] if "bit" in prior else kernel) is kind


@pytest.mark.parametrize("stage", ["pilot 1", "pilot 2", "run"])
def test_a_checkpoint_from_when_the_default_was_hmc_resumes(stage, monkeypatch, tmp_path):
    """Four Poisson rates with a count of 7 each, so their posteriors are Gamma(9, 2)."""
    target = tt.Posterior(Gamma(torch.full((4,), 2.0), 1.0), lambda x: (7 * x.log() - x).sum(1))
    options, reports = {"seed": 0, "checkpoint": tmp_path / "run.pt"}, []

    def stop(entry):
        reports.append(entry["stage"])
        if reports.count(stage) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as released, pytest.raises(KeyboardInterrupt):
        released.setattr(tt.AIS, "_microcanonical", False)
        tt.AIS(target)(1024, callback=stop, **options)
    assert options["checkpoint"].exists()
    result = tt.AIS(target)(1024, **options)
    assert_log_z(result, 4 * (math.lgamma(9) - 9 * math.log(2)))
    assert_within(result.expectation(lambda x: x), torch.full((4,), 4.5))
