"""The compiled path, and its fall back to eager mode."""

import math
import sys
from collections import OrderedDict

import pytest
import torch
from support import assert_log_z, fused, gaussian_target
from torch import nn
from torch.distributions import Gamma, MultivariateNormal, Normal

import torchtemper as tt
from torchtemper.compilation import compiler
from torchtemper.compilation.simd import toolchain
from torchtemper.evaluation.evaluator import Evaluator
from torchtemper.evaluation.executor import Executor
from torchtemper.problems import neal


@pytest.fixture
def by_inductor(monkeypatch):
    monkeypatch.setattr(compiler.Compiler, "attempt_simd", lambda *_: None)


def test_a_compiled_run_is_right_repeats_and_shares_its_graph_with_other_data(by_inductor):
    def problem(y):
        prior = {"tau": Gamma(3.0, 2.0), "w": lambda tau: Normal(torch.zeros(2), tau.rsqrt())}

        def log_likelihood(p):
            return Normal(p["w"], p["tau"].rsqrt()[:, None]).log_prob(y).sum(1)

        log_z = math.log(6 / math.pi) - 4 * math.log(2 + y.square().sum() / 4)
        return tt.SMC(tt.Posterior(prior, log_likelihood), compile=True), log_z

    graphs = []
    for y in torch.tensor([[1.0, -2.0], [0.0, 3.0]]):
        sampler, log_z = problem(y)
        result = sampler(256, seed=0)
        assert_log_z(result, log_z)
        graphs.append(set(compiler._graphs))
    assert torch.equal(sampler(256, seed=0).samples["w"], result.samples["w"])
    assert graphs[0] == graphs[1] and sampler._compiler.failure is None


def test_a_compiled_sweep_gives_the_right_answer(by_inductor):
    problem, kernel = neal.one_mode(), tt.RandomWalk(lambda beta: (1 + 99 * beta).rsqrt())
    schedule = tt.geometric_schedule(100, 1e-3)
    sampler = tt.AIS(
        problem.target, kernel=tt.Cycle(kernel, repeats=10), schedule=schedule, compile=True
    )
    assert_log_z(sampler(1000, seed=0), problem.log_z)
    assert fused(sampler) >= {"_sweep", "_figures"}


def test_a_compiled_network_agrees_with_the_eager_one():
    module = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))
    target = tt.ModulePosterior(module, (torch.randn(32, 3), torch.randn(32)), row_chunk_size=16)
    z = torch.randn(8, target.dim)
    z[0, 0] = math.nan
    eager, compiled = (
        tt.GeometricPath().bind(target, c).evaluate(z, 0.5, True) for c in (False, True)
    )
    assert compiled.log_density[0] == -math.inf
    torch.testing.assert_close(vars(compiled[1:]), vars(eager[1:]), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda x: torch.from_numpy(-0.5 * x.numpy() ** 2),
        lambda x: -0.5 * x**2 if x.max() < 1e30 else x,
    ],
    ids=["NumPy", "branch"],
)
def test_what_cannot_be_traced_runs_eagerly_and_says_so_once(log_likelihood):
    kernel = tt.Cycle(tt.RandomWalk(), repeats=4)
    sampler = tt.SMC(tt.Posterior(Normal(0.0, 1.0), log_likelihood), kernel=kernel, compile=True)
    with pytest.warns(tt.TemperWarning, match="runs in eager mode") as raised:
        results = [sampler(512, seed=seed) for seed in (0, 1)]
    assert sum(warning.category is tt.TemperWarning for warning in raised) == 1
    assert results[0].warnings == []
    assert_log_z(results[0], -0.5 * math.log(2))


def test_without_a_cpp_compiler_it_runs_eagerly(tmp_path, monkeypatch):
    from torch._inductor import config

    def run(compile):
        return tt.SMC(gaussian_target(3), kernel=tt.RandomWalk(), compile=compile)(256, seed=0)

    for cache in ("_graphs", "_cache"):
        monkeypatch.setattr(compiler, cache, OrderedDict())
    toolchain.build.cache_clear()
    monkeypatch.setenv("CXX", str(tmp_path / "no-such-compiler"))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    with (
        config.patch({"cpp.cxx": (str(tmp_path / "no-such-compiler"),)}),
        pytest.warns(tt.TemperWarning, match=r"compiler.*runs in eager mode"),
    ):
        result = run(compile=True)
    assert torch.equal(result.samples, run(compile=False).samples)


def _recording_compiler(monkeypatch):
    """Inductor's place is taken by the traced graph. The list gets each graph's input shapes."""
    shapes = []

    def record(traced, inputs):
        shapes.append([tensor.shape for tensor in inputs])
        return traced.module

    monkeypatch.setattr(compiler, "_compile", record)
    monkeypatch.setattr(compiler, "_cache", OrderedDict())
    return shapes


@pytest.mark.skipif(sys.platform == "win32", reason="needs an executable script")
def test_it_says_once_when_the_simd_back_end_cannot_be_built(tmp_path, monkeypatch):
    clang = tmp_path / "clang"
    clang.write_text("#!/bin/sh\necho \"error: unsupported option '-std=c++17'\" >&2\nexit 1\n")
    clang.chmod(0o755)
    monkeypatch.setenv("CXX", str(clang))
    toolchain.build.cache_clear()
    compiled = _recording_compiler(monkeypatch)
    with pytest.warns(tt.TemperWarning, match="SIMD back end.*unsupported option") as caught:
        result = tt.SMC(gaussian_target(), kernel=tt.RandomWalk(), compile=True)(256, seed=0)
    assert compiled and [w.category for w in caught].count(tt.TemperWarning) == 1
    assert_log_z(result, -0.5 * math.log(4 * math.pi))


def test_it_logs_why_a_model_is_left_to_inductor(monkeypatch, caplog):
    _recording_compiler(monkeypatch)
    target = tt.Posterior(Normal(torch.zeros(3), 1.0), lambda x: -x.sort().values[:, 0].abs())
    with caplog.at_level("INFO", "torchtemper"):
        tt.SMC(target, kernel=tt.RandomWalk(), compile=True)(256, seed=0)
    assert "declines a step" in caplog.text and "sort" in caplog.text


def test_only_a_few_shapes_of_rows_are_compiled(monkeypatch):
    compiled = _recording_compiler(monkeypatch)
    chunks = [(torch.ones(length),) for length in (1, 2, 3, 4, 5, 1)]
    evaluator = Evaluator(lambda z, _, x: [z[:, 0] * x.sum()], chunks, 1, 8)
    executor = Executor(evaluator, gaussian_target(), True)
    (values,) = executor.evaluate(torch.ones(2, 1), torch.ones(2), False)
    assert values.eq(16).all() and [shapes[-1] for shapes in compiled] == [(1,), (2,), (3,)]


def test_auto_stops_compiling_a_target_that_turns_out_not_to_allow_it(monkeypatch):
    executor = tt.GeometricPath().bind(gaussian_target(), "auto").executor
    assert executor.compiles(10**8)
    monkeypatch.setattr(tt.Posterior, "compilable", False)
    assert not executor.compiles(10**8)


def test_auto_goes_by_the_size_of_the_problem():
    def asks_to_compile(rows, n):
        law = MultivariateNormal(torch.zeros(2), torch.eye(2))
        data = torch.ones(2, rows)
        target = tt.Posterior(law, lambda w: (w @ data).tanh().sum(1))
        return tt.GeometricPath().bind(target, "auto").executor.compiles(n)

    assert asks_to_compile(5000, 2048)
    assert not asks_to_compile(5000, 64) and not asks_to_compile(50, 2048)


def test_auto_starts_inductor_only_once_the_run_has_outlasted_its_start(monkeypatch):
    compiled = _recording_compiler(monkeypatch)
    data = torch.ones(2, 5000)
    target = tt.Posterior(Normal(torch.zeros(2), 1.0), lambda w: (w.sort()[0] @ data).tanh().sum(1))
    path, z = tt.GeometricPath().bind(target, "auto"), torch.randn(1024, 2)
    eager = path.evaluate(z, 1.0, False)
    assert path.executor.compiles(len(z)) and not compiled
    path.stats.evaluations = 10**7
    torch.testing.assert_close(path.evaluate(z, 1.0, False).log_density, eager.log_density)
    assert compiled


@pytest.mark.parametrize(("levels", "starts"), [(3, False), (3000, True)])
def test_auto_counts_the_levels_that_are_planned(monkeypatch, levels, starts):
    compiled = _recording_compiler(monkeypatch)
    data = torch.ones(2, 5000)
    target = tt.Posterior(Normal(torch.zeros(2), 1.0), lambda w: (w.sort()[0] @ data).tanh().sum(1))
    kernel, schedule = tt.HMC(steps=4, step_size=0.01), tt.linear_schedule(levels)
    sampler = tt.AIS(target, kernel=kernel, schedule=schedule)
    sampler.begin(1024, seed=0)
    assert not compiled
    sampler.step()
    assert bool(compiled) is starts


def test_auto_says_that_it_has_no_compiler_once_that_costs_time(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(compiler, "_cache", OrderedDict())
    toolchain.build.cache_clear()
    data = torch.ones(2, 5000)
    target = tt.Posterior(Normal(torch.zeros(2), 1.0), lambda w: (w @ data).tanh().sum(1))
    path, z = tt.GeometricPath().bind(target, "auto"), torch.randn(1024, 2)
    path.evaluate(z, 1.0, False)
    path.stats.evaluations = 10**6
    with pytest.warns(tt.TemperWarning, match="SIMD back end.*no-such-compiler"):
        path.evaluate(z, 1.0, False)
    executor = tt.GeometricPath().bind(target, "auto").executor
    with pytest.warns(tt.TemperWarning, match="SIMD back end.*no-such-compiler"):  # as in Langevin
        executor.each_point(lambda _, x: [x.exp()], 10**5, [])(None, z)


@pytest.mark.parametrize("sampled", [True, False])
def test_auto_leaves_sampled_convolutions_eager(sampled):
    convolution = nn.Conv2d(1, 4, 3).requires_grad_(sampled)
    module = nn.Sequential(convolution, nn.Flatten(), nn.Linear(16, 1))
    target = tt.ModulePosterior(module, (torch.randn(100, 1, 4, 4), torch.randn(100)))
    assert tt.GeometricPath().bind(target, "auto").executor.compiles(10**6) is not sampled
    assert tt.GeometricPath().bind(target, True).executor.compiles(2)
