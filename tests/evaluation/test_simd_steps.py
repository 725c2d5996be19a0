"""Kernel steps that run a particle in each SIMD lane."""

import math
import pickle
from collections import OrderedDict

import pytest
import torch
from support import Conjugate, assert_log_z, fused, skewed
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.compilation import compiler
from torchtemper.compilation.simd import elementwise, toolchain
from torchtemper.evaluation.executor import Executor, with_compiling
from torchtemper.evaluation.simd_graph import SimdGraph
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.problems import neal


@pytest.fixture(autouse=True)
def _without_inductor(monkeypatch):
    """What is left to Inductor runs as its traced graph, and the bookkeeping eagerly."""
    monkeypatch.setattr(compiler, "_cache", OrderedDict())
    monkeypatch.setattr(compiler, "_compile", lambda traced, inputs: traced.module)
    monkeypatch.setattr(
        Executor, "bookkeeping", lambda _, path, fn, *arguments: fn(path, *arguments)
    )


def step(target, kernel, z, compile, **tuning):
    """What one step gives and tallies, and the pieces that ran as SIMD code."""
    path = tt.GeometricPath().bind(target, compile)
    kernel, generator = bind_kernel(kernel, path), torch.Generator().manual_seed(1)
    start = with_compiling(path, False).evaluate(z, 0.5, True)
    move = kernel.step(path, start, kernel.initial_tuning(z) | tuning, generator)
    pieces = path.executor.graphs.values()
    names = {
        made.piece.__name__ for made in pieces if isinstance(made, SimdGraph) and made.compiled
    }
    return [vars(move.particles), move.acceptance, path.stats.faults, path.stats.evaluations], names


def test_a_run_is_right_repeats_and_shares_its_kernel_with_other_data():
    def run(y):
        target = tt.Posterior(Normal(torch.zeros(2), 1.0), lambda x: -(x - y).square().sum(1) / 2)
        result = (sampler := tt.SMC(target, compile=True))(250, seed=0)
        assert_log_z(result, -math.log(2) - y.square().sum() / 4)
        assert "_integrate" in fused(sampler, SimdGraph)
        return result.samples, toolchain.build.cache_info().misses

    first, other, again = map(run, torch.tensor([[1.0, -2.0], [1.5, -2.0], [1.0, -2.0]]))
    assert torch.equal(first[0], again[0]) and first[1] == other[1]


@pytest.mark.parametrize(
    ("kernel", "piece"),
    [
        (tt.HMC(), "_integrate"),
        (tt.MALA(), "_integrate"),
        (tt.MicrocanonicalHMC(), "_integrate"),
        (tt.Cycle(tt.RandomWalk(), tt.RandomWalk(3.0), repeats=3), "_sweep"),
    ],
    ids=["HMC", "MALA", "microcanonical", "Cycle"],
)
def test_skewed_and_bounded_parameters_come_out_right(kernel, piece):
    problem = Conjugate(torch.float32)
    sampler = tt.AIS(problem.target, kernel=kernel, schedule=tt.linear_schedule(20), compile=True)
    assert_log_z(sampler(4000, seed=0), problem.log_z(1.0), most_se=0.03)
    assert piece in fused(sampler, SimdGraph)


def test_a_sampler_in_the_middle_of_a_compiled_run_can_be_pickled():
    target, kernel = Conjugate(torch.float32).target, tt.HMC(0.3, 3, adapt=False)
    sampler = tt.AIS(target, kernel=kernel, schedule=tt.linear_schedule(4), compile=True)
    sampler.begin(64, seed=0).step()
    assert fused(sampler, SimdGraph)
    assert pickle.loads(pickle.dumps(sampler)).step() == sampler.step()


def test_a_build_that_was_interrupted_is_tried_again(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    arguments = skewed(), tt.HMC(0.3, 3, adapt=False), torch.randn(64, 1), True
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(toolchain, "build", interrupt)
        step(*arguments)
    assert step(*arguments)[1] == {"_integrate"}


def test_two_modes_get_their_masses():
    problem = neal.two_modes()
    result = tt.sample(problem.target, seed=0, compile=True, progress=False)
    assert_log_z(result, problem.log_z, most_se=0.02)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_a_step_moves_and_counts_as_an_eager_one_does(steps):
    target = tt.Posterior(Normal(torch.zeros(3), 1.0), lambda x: x[:, 0] * x[:, 2].log())
    z, kernel = torch.rand(70, 3), tt.Block(tt.HMC(0.3, steps, adapt=False), [0, 2])
    (eager, _), (compiled, names) = (step(target, kernel, z, c) for c in (False, True))
    assert names == {"_integrate"} and eager[2][0] > 0
    torch.testing.assert_close(compiled, eager, rtol=1e-4, atol=1e-4)


def test_the_rounding_of_a_large_log_density_does_not_get_a_kernel_refused():
    y = 3 * torch.randn(20_000)
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: -2 * (x[:, None] - y).square().sum(1))
    z, kernel = y.mean() + 0.005 * torch.randn(64, 1), tt.HMC(0.007, 3, adapt=False)
    assert step(target, kernel, z, True)[1] == {"_integrate"}


def test_a_trajectory_that_cannot_be_one_kernel_goes_in_pieces():
    class Sorting(tt.HMC):
        def _accept_reject(self, path, start, end, correction, generator):
            correction = correction[:, None].sort(1).values[:, 0]
            return super()._accept_reject(path, start, end, correction, generator)

    z, kernel = torch.randn(64, 1), Sorting(0.3, 4, adapt=False)
    (eager, _), (compiled, names) = (step(skewed(), kernel, z, c) for c in (False, True))
    assert names == {"_refresh_momentum", "_loop", "_evaluate", "_last_half_step"}
    torch.testing.assert_close(compiled, eager, rtol=1e-4, atol=1e-4)


def test_a_tuning_for_each_particle_is_not_taken_for_a_shared_one():
    z, kernel = torch.randn(64, 1), tt.HMC(0.3, 3, adapt=False)
    sizes = torch.linspace(0.01, 0.5, 64)
    eager, compiled = (step(skewed(), kernel, z, c, step_size=sizes)[0] for c in (False, True))
    torch.testing.assert_close(compiled, eager, rtol=1e-4, atol=1e-4)


def test_infinity_in_the_middle_of_a_trajectory_is_refused_with_its_place():
    def log_likelihood(x):
        return torch.where((x - 7.5).abs() < 0.5, math.inf, 10 * x)

    target, kernel = tt.Posterior(Normal(0.0, 1.0), log_likelihood), tt.HMC(0.2, 16, adapt=False)
    sampler = tt.AIS(target, kernel=kernel, schedule=[1.0], compile=True)
    with pytest.raises(ValueError, match=r"\+inf at 7\.\d"):
        sampler(64, seed=0)
    assert fused(sampler, SimdGraph) == {"_integrate"}


def test_a_wrong_kernel_is_not_used_even_where_no_move_is_accepted(monkeypatch):
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: -50 * (x.abs() + 1e-3).sqrt())
    z, kernel = torch.zeros(64, 1), tt.HMC(1.0, 2, adapt=False)
    (_, acceptance, *_), names = step(target, kernel, z, True)
    assert names == {"_integrate"} and acceptance.median() < 1e-3
    monkeypatch.setattr(compiler, "_cache", OrderedDict())
    monkeypatch.setitem(elementwise.FORMS, "sqrt", elementwise.Form("1.01f * vsqrt({})"))
    assert not step(target, kernel, z, True)[1] & {"_integrate", "_loop", "_evaluate"}


def test_a_function_that_is_another_for_one_point_is_left_to_inductor():
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: -x * x * (1 + (len(x) == 1) / 50))
    names = step(target, tt.HMC(0.5, 3, adapt=False), torch.randn(64, 1), True)[1]
    assert "_refresh_momentum" in names and not names & {"_integrate", "_loop", "_evaluate"}
