"""Off the CPU a leapfrog step waits for nothing, and invalid points still have zero density."""

import math
import warnings
from collections import Counter
from unittest import mock

import pytest
import torch
from bench import syncs
from processes import needs_fork
from torch import distributions as D

import torchtemper as tt
from torchtemper.engine.context import RunContext
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.paths import schedules
from torchtemper.search.differences import DifferencedPath
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.utils.randomness import seeded

pytestmark = needs_fork

_LAWS = {
    "Bernoulli": lambda fitted: D.Bernoulli(logits=fitted),
    "Normal": lambda fitted: D.Normal(fitted, 0.5),
    "Poisson": lambda fitted: D.Poisson(fitted.exp()),
    "Categorical": lambda fitted: D.Categorical(logits=torch.stack([fitted, -fitted], -1)),
}


def _mover(target, kernel, z):
    """A function that makes one move from `z`."""
    path = tt.GeometricPath().bind(target)
    kernel, particles = bind_kernel(kernel, path), path.evaluate(z, 1.0, gradient=True)
    tuning = kernel.initial_tuning(z)

    def move():
        with seeded(0, 0, target.device) as generator, torch.no_grad():
            return kernel.step(path, particles, tuning, generator).particles

    return move


def _waits(work, device):
    """As this library counts them, and as CUDA does."""
    with syncs.counting(seen := Counter()):
        work()
    if device.type == "cuda":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                work()
            finally:
                torch.cuda.set_sync_debug_mode("default")
        seen["cuda"] = sum("called a synchronizing" in str(one.message) for one in caught)
    return seen


def _more_steps_add_no_waits(device, name):
    x, y = torch.randn(3, 20, device=device), torch.randint(2, (20,), device=device).float()
    prior = D.Normal(torch.zeros(3, device=device), 1.0)
    target = tt.Posterior(prior, lambda w: _LAWS[name](w @ x).log_prob(y).sum(1))
    z = target.space.examples[:32]
    long, short = (
        _waits(_mover(target, tt.HMC(0.01, steps, adapt=False), z), device) for steps in (6, 2)
    )
    assert long == short and short.total() > 0  # the end of a trajectory is validated


@pytest.mark.parametrize("name", _LAWS)
def test_a_longer_trajectory_waits_no_more(off_the_cpu, name):
    off_the_cpu(_more_steps_add_no_waits, name)


def _a_leapfrog_step_is_lean(device):
    x, y = torch.randn(8, 200, device=device), torch.randint(2, (200,), device=device).float()
    prior = D.Normal(torch.zeros(8, device=device), 1.0)
    target = tt.Posterior(prior, lambda w: D.Bernoulli(logits=w @ x).log_prob(y).sum(1))
    counts = []
    for steps in (2, 3):
        move = _mover(target, tt.HMC(steps=steps), target.space.examples[:32])
        with syncs.counting_launches(seen := Counter()):
            move()
        counts.append(seen.total())
    logits = torch.zeros(32, 200, device=device, requires_grad=True)
    loss = torch.nn.functional.binary_cross_entropy_with_logits(logits, y.expand(32, 200))
    with syncs.counting_launches(seen := Counter()):
        torch.autograd.grad(loss, logits)
    # PyTorch's own gradient of that takes 5 launches up to 2.13, and 10 in 2.16.
    assert 0 < counts[1] - counts[0] <= 45 + seen.total()


def test_a_leapfrog_step_on_a_logistic_regression_has_at_most_50_launches(off_the_cpu):
    off_the_cpu(_a_leapfrog_step_is_lean)


def _sample_is_lean(device):
    target = syncs.regression(device, False, 5, 100)
    launches, waits = syncs.count(lambda: tt.sample(target, seed=0, compile=False, progress=False))
    slack = 1.15  # other rounding can add a level, or ten steps of L-BFGS
    assert launches < slack * 17_000 and waits < slack * 400


def test_sample_on_a_small_regression_has_few_launches_and_waits(off_the_cpu):
    off_the_cpu(_sample_is_lean)


def _climbs_stop_at_walls(device):
    """Without validation the density goes on rising beyond the wall at 6."""
    one = torch.ones((), device=device)
    law = D.Exponential(one)
    target = tt.Posterior(D.Normal(one, 0.2), lambda x: law.log_prob(6 - x) + 200 * x)
    context = RunContext(tt.GeometricPath().bind(target), tt.HMC(), torch.Generator(device))
    with torch.no_grad():
        ends = batched_lbfgs(context, target.space.examples[:8], one[None], 40)
    assert ends.log_density.isfinite().all() and (ends.z > 5.9).all() and (ends.z <= 6).all()


def test_a_climb_that_leaves_the_support_is_made_again_with_validation(off_the_cpu):
    off_the_cpu(_climbs_stop_at_walls)


def _climbs_by_differences(device):
    """Autograd sees the prior alone, and would lead to its top at 0."""
    one = torch.ones(2, device=device)
    target = tt.Posterior(D.Normal(0 * one, one), lambda x: -2 * (x.detach() - 1).square().sum(1))
    path = DifferencedPath(tt.GeometricPath().bind(target), 0.01 * one)
    context = RunContext(path, tt.HMC(), torch.Generator(device))
    with torch.no_grad():
        ends = batched_lbfgs(context, target.space.examples[:8], one, 40)
    assert ((ends.z - 0.8).abs() < 0.02).all()


def test_a_climb_takes_its_gradients_from_differences_on_any_device(off_the_cpu):
    _climbs_by_differences(torch.device("cpu"))
    off_the_cpu(_climbs_by_differences)


def _steps_from_grids(device):
    prior = D.Normal(torch.zeros(3, device=device), 1.0)
    for floor, beta in [(-math.inf, 0.0), (-math.inf, 1e-3), (0.0, 0.0), (-math.inf, 0.99)]:

        def log_likelihood(x, floor=floor):
            return (-40 * x.exp().sum(1)).masked_fill(x[:, 0] < floor, -math.inf)

        path = tt.GeometricPath().bind(tt.Posterior(prior, log_likelihood))
        particles, schedule = path.evaluate(path.draw(200), beta), tt.AdaptiveSchedule(ess=0.7)
        given = path, particles, torch.zeros_like(particles.beta).double(), beta
        with mock.patch.object(schedules, "_MOST_ON_GRID", 0):
            wanted = schedule.next_beta(*given)
        assert schedule.next_beta(*given) - beta == pytest.approx(wanted - beta, rel=0.02)


def test_a_grid_of_steps_finds_the_level_that_the_search_does(off_the_cpu):
    off_the_cpu(_steps_from_grids)


def _a_fault_on_the_way_is_noted(device):
    """The trajectories cross a band of NaN, and would end beyond it."""
    one = torch.ones((), device=device)
    target = tt.Posterior(D.Normal(one, 10.0), lambda x: 50 * x + 0 * ((x - 1) * (x - 3)).log())
    path, start = tt.GeometricPath().bind(target), 0 * one.expand(64, 1)
    kernel = bind_kernel(tt.HMC(0.05, 12, adapt=False), path)
    with seeded(0, 0, device) as generator, torch.no_grad():
        move = kernel.step(path, path.evaluate(start, 1.0), kernel.initial_tuning(start), generator)
    assert (move.particles.z == 0).all() and move.blocked.all()
    assert path.stats.faults.tolist() == [64, 0] and 1 < path.stats.examples[0, 0] < 3


def test_nan_in_the_middle_of_a_trajectory_is_counted_once(off_the_cpu):
    off_the_cpu(_a_fault_on_the_way_is_noted)


def _walls_hold(device):
    one = torch.ones((), device=device)
    laws = [(D.Exponential(one), lambda x: 6 - x), (D.Categorical(one.expand(6)), torch.floor)]
    for law, value in laws:
        # No draw of the prior is beyond the wall at 6, but the likelihood pushes against it.
        target = tt.Posterior(
            D.Normal(one, 0.2), lambda x, law=law, value=value: law.log_prob(value(x)) + 200 * x
        )
        start = torch.linspace(5, 5.9, 64, device=device)[:, None]
        end = _mover(target, tt.HMC(0.02, 6, adapt=False), start)().z
        assert (end <= 6).all() and (end != start).any() and target.failures.first is not None


def test_no_trajectory_ends_where_validation_fails(off_the_cpu):
    off_the_cpu(_walls_hold)
