"""Kernel steps as graphs. These run the traced graph as it is, which leaves out only Inductor."""

import math
import warnings
from collections import OrderedDict
from itertools import count, pairwise

import numpy as np
import pytest
import torch
from support import assert_log_z, fused, skewed
from torch import nn
from torch.distributions import Bernoulli, Gamma, Normal
from torch.nn.functional import softplus

import torchtemper as tt
from torchtemper.compilation import compiler, tracing
from torchtemper.evaluation import executor
from torchtemper.evaluation.backend import Backend
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.nn.forward.networks import Network
from torchtemper.utils.flattening import rebuild


@pytest.fixture
def traces(monkeypatch):
    made = []
    monkeypatch.setattr(compiler, "_cache", OrderedDict())
    monkeypatch.setattr(compiler, "_compile", lambda t, inputs: made.append(t) or t.module)
    monkeypatch.setattr(compiler.Compiler, "attempt_simd", lambda *_: None)
    return made


@pytest.mark.parametrize(
    ("kernel", "chunk_size", "pieces"),
    [
        (tt.HMC(), None, {"_refresh_momentum", "_leapfrog_step", "_accept_reject"}),
        (tt.HMC(), 100, {"_refresh_momentum", "_leapfrog_step", "_accept_reject"}),
        (tt.RandomWalk(), None, {"_walk"}),
        (tt.Cycle(tt.RandomWalk(), tt.RandomWalk(3.0), repeats=2), None, {"_sweep"}),
    ],
    ids=["HMC", "HMC in chunks", "RandomWalk", "Cycle"],
)
def test_fused_steps_give_the_right_answer(traces, kernel, chunk_size, pieces):
    sampler = tt.AIS(skewed(chunk_size), kernel=kernel, schedule=[0.2, 0.5, 1], compile=True)
    assert_log_z(sampler(256, seed=0), math.log(0.75))
    assert fused(sampler) >= pieces


def test_a_fused_step_counts_evaluations_and_nans_as_an_eager_one_does(traces):
    target = tt.Posterior({"on": Bernoulli(0.5), "x": Normal(0.0, 1.0)}, lambda p: p["x"].log())
    z, seen = torch.rand(64, 2).round() + torch.tensor([0.0, 0.1]), []
    for compile in (False, True):
        path = tt.GeometricPath().bind(target, compile)
        kernel = bind_kernel(tt.HMC(0.3, 4, adapt=False), path)
        start, generator = path.evaluate(z, 0.5, True), torch.Generator().manual_seed(1)
        move = kernel.step(path, start, kernel.initial_tuning(z), generator)
        seen.append([vars(move.particles), move.acceptance, vars(path.stats)])
    assert traces and path.stats.faults[0] > 0
    torch.testing.assert_close(*seen)


@pytest.mark.parametrize("method", [tt.AIS, tt.SMC])
def test_fused_bookkeeping_keeps_the_history_of_an_eager_run(traces, method):
    class Mirror(tt.Kernel):
        reversible = True

        def step(self, path, particles, tuning, generator):
            proposal = path.evaluate(-particles.z, particles.beta)
            return self.accept(particles, proposal, 0.0, generator)

    schedule, seen = tt.linear_schedule(8), []
    for compile in (False, True):
        sampler = method(skewed(), kernel=Mirror(), schedule=schedule, compile=compile)
        sampler.begin(256, seed=0)
        seen.append([sampler.step() for _ in range(8)])
    assert "_figures" in fused(sampler)
    torch.testing.assert_close(*seen)


def test_a_second_run_traces_nothing_unless_the_function_has_changed(traces):
    """The far bump is below rounding at every point, so values alone would not show it move."""
    state = {"data": torch.ones(3), "centre": 50.0, "array": np.ones(3, np.float32)}

    def log_likelihood(x):
        near = -((x - state["data"]) * torch.as_tensor(state["array"])).square().sum(1)
        return torch.logaddexp(near, -1e3 * (x - state["centre"]).square().sum(1))

    target, z = tt.Posterior(Normal(torch.zeros(3), 1.0), log_likelihood), torch.randn(8, 3)

    def count_after(**changes):
        state.update(changes)
        path = tt.GeometricPath().bind(target, True)
        path.evaluate(z, 1.0, True)
        far = torch.full_like(z, state["centre"])
        for points in (z, far):
            torch.testing.assert_close(
                path.evaluate(points, 1.0, True).terms[:, 1], log_likelihood(points)
            )
        return len(traces)

    assert count_after() == count_after() == count_after(data=torch.zeros(3)) == 1
    assert count_after(centre=60.0) == 2
    state["array"] *= 2
    assert count_after() == 3


def test_a_step_that_can_raise_halfway_is_not_fused(traces):
    def log_likelihood(x):
        return torch.linalg.cholesky(x[:, None, None])[:, 0, 0].log()

    target = tt.Posterior(Gamma(2.0, 1.0), log_likelihood)
    sampler = tt.SMC(target, kernel=tt.RandomWalk(), compile=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*this PyTorch would drop the check")
        assert_log_z(sampler(256, seed=0), math.lgamma(2.5))
    assert "_walk" not in fused(sampler)


def test_a_matrix_that_first_fails_to_factor_in_a_move_counts_as_zero_density():
    def log_likelihood(x):
        return torch.linalg.cholesky(x[:, None, None] + 4)[:, 0, 0].log()

    path = tt.GeometricPath().bind(tt.Posterior(Normal(0.0, 1.0), log_likelihood))
    path.start(torch.zeros(3, 1))
    moved = path.evaluate(torch.tensor([[-5.0], [0.0], [-6.0]]), 1.0)
    torch.testing.assert_close(moved.terms[:, 1], torch.tensor([0.0, 2.0, 0.0]).log())


def test_a_subclass_that_chooses_for_itself_is_not_frozen_into_a_graph(traces):
    class Own(tt.RandomWalk):
        def propose(self, particles, tuning, generator):
            return super().propose(particles, tuning, generator) + 0 * next(calls)

    calls = count()
    sampler = tt.SMC(skewed(), kernel=tt.Cycle(Own(), repeats=2), compile=True)
    assert_log_z(sampler(256, seed=0), math.log(0.75))
    assert traces and not fused(sampler) & {"_walk", "_sweep"}


def test_reversed_sweeps_do_not_pile_up():
    path = tt.GeometricPath().bind(skewed())
    kernel = tt.Cycle(tt.RandomWalk(), tt.RandomWalk(3.0)).bind(path)
    assert kernel.reversed() is kernel.reversed() is not kernel
    assert kernel.reversed().reversed() is kernel
    assert kernel.bind(path).reversed() is not kernel.reversed()


@pytest.mark.parametrize("own_tuning", [False, True])
@pytest.mark.parametrize("compile", [False, True])
def test_chunks_of_particles_and_rows_do_not_change_a_step(traces, compile, own_tuning):
    data, seen = (torch.randn(6, 2), torch.randn(6)), []
    z, module = torch.randn(10, 4), nn.Linear(2, 1)
    for size, compiled in [(None, False), (4, compile)]:
        target = tt.ModulePosterior(module, data, chunk_size=size, row_chunk_size=size and 3)
        path = tt.GeometricPath().bind(target, compiled)
        kernel = tt.HMC(0.05, 3, mass="identity").bind(path)
        tuning = kernel.initial_tuning(z)
        if own_tuning:
            tuning["step_size"] = torch.linspace(0.01, 0.1, 10)
        move = kernel.step(path, path.start(z, True)[0], tuning, torch.Generator().manual_seed(0))
        seen.append([move.acceptance.shape, path.stats.evaluations])
        seen[-1] += [] if compile else [vars(move.particles), move.acceptance]
    torch.testing.assert_close(*seen)


def test_the_traced_forms_agree_with_pytorch():
    x = torch.cat([torch.linspace(-80, 80, 4001), torch.tensor([math.inf, -math.inf, math.nan])])

    def values(x):
        with torch.enable_grad():
            y = softplus(x := x.detach().requires_grad_())
            return y.detach(), torch.autograd.grad(y.sum(), x)[0], x.nan_to_num(1.0, 1.0, 1.0)

    traced = tracing.trace(values, [x])
    assert not traced.calls(torch.ops.aten.softplus.default)
    for got, want in zip(traced.module(x), values(x.double()), strict=True):
        torch.testing.assert_close(got.double(), want, rtol=5e-7, atol=0, equal_nan=True)


def test_the_traced_tanh_is_right_to_rounding_and_saturates():
    x = torch.cat([torch.linspace(-12, 12, 200_001), torch.logspace(-30, 30, 61)])
    x = torch.cat([x, torch.tensor([math.inf, -math.inf, math.nan])])
    traced = tracing.trace(lambda x: [x.tanh()], [x])
    (got,) = traced.module(x)
    assert not traced.calls(torch.ops.aten.tanh.default) and got[:-1].abs().max() <= 1
    assert torch.equal(got[x.abs() > 9], x[x.abs() > 9].sign())
    torch.testing.assert_close(got.double(), x.double().tanh(), rtol=5e-7, atol=0, equal_nan=True)
    assert tracing.trace(lambda x: [x.tanh()], [x.double()]).calls(torch.ops.aten.tanh.default)


def test_a_padded_product_agrees_with_the_plain_one():
    a, b = torch.randn(256, 5), torch.randn(5, 61)
    traced = tracing.trace(lambda a, b: [(a @ b).view(-1)], [a, b])
    assert traced.calls(torch.ops.aten.constant_pad_nd.default)
    torch.testing.assert_close(traced.module(a, b)[0], (a @ b).view(-1))


@pytest.mark.parametrize("sizes", [(1, 2, 1), (6, 20, 1), (3, 4, 4, 2), (12, 5, 1)])
def test_a_traced_linear_stack_agrees_with_the_module(traces, sizes):
    layers = [part for a, b in pairwise(sizes) for part in (nn.Linear(a, b), nn.Tanh())]
    module, x = nn.Sequential(*layers[:-1]), torch.randn(9, sizes[0])
    y = torch.randn(9, sizes[-1])
    target = tt.ModulePosterior(module, (x, y), tt.GaussianLikelihood(1.0))
    z = nn.utils.parameters_to_vector(module.parameters()).detach().expand(4, -1)
    got = tt.GeometricPath().bind(target, True).evaluate(z, 1.0, True)
    want = Normal(module(x), 1.0).log_prob(y).sum()
    slope = nn.utils.parameters_to_vector(torch.autograd.grad(want, list(module.parameters())))
    assert traces
    torch.testing.assert_close(got.terms[0, 1], want.detach())
    torch.testing.assert_close(got.term_gradients[0, 1], slope)


@pytest.mark.parametrize("frozen", [[], ["0.weight"], ["3.weight", "3.bias"], ["7.weight"]])
@pytest.mark.parametrize("n", [1, 3])
def test_the_route_for_images_agrees_with_vmap(frozen, n):
    first = nn.Conv2d(2, 3, 3, padding="same"), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(3, 4, 2, stride=2, padding=1), nn.Tanh(), nn.AvgPool2d((2, 1))
    module = nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(12, 5))
    for name in frozen:
        module.get_parameter(name).requires_grad_(False)
    network, x = Network(module), torch.randn(7, 2, 8, 8)
    weights = {k: torch.randn(n, *shape, requires_grad=True) for k, shape in network.shapes.items()}
    fast, general = network(weights, x), network._each(weights, x)
    slopes = [torch.autograd.grad(y.sin().sum(), list(weights.values())) for y in (fast, general)]
    assert network._image_layers is not None
    torch.testing.assert_close([fast, slopes[0]], [general, slopes[1]], rtol=1e-3, atol=1e-3)


def test_a_back_end_joins_by_being_listed(monkeypatch):
    offered = set()

    class Replay(Backend):
        def takes(self, n, form, evaluates):
            return form == "once"

        def graph(self, path, piece, form, outline, inputs):
            def replay(stats, inputs, generator, times):
                offered.add(piece.__name__)
                return piece(path, *rebuild(outline, iter(inputs)), generator)

            replay.compiled = True
            return replay

    monkeypatch.setattr(executor, "BACKENDS", [Replay])
    target = tt.Posterior(torch.distributions.Gamma(2.0, 1.0), lambda x: -3 * x)
    result = tt.AIS(target, kernel=tt.RandomWalk(), schedule=[0.3, 1], compile=True)(512, seed=0)
    assert abs(result.log_z + math.log(16)) < 4 * result.log_z_se and "_walk" in offered
