"""Whole steps as CUDA graphs. Without `--device cuda`, they are captured by a stand-in."""

import math
import warnings
from collections import Counter
from unittest import mock

import pytest
import torch
from bench import syncs
from processes import needs_fork
from stand_in import NAME
from stand_in_graphs import add_graphs
from support import Conjugate, assert_log_z, quietly
from torch import nn
from torch.distributions import Bernoulli, Normal

import torchtemper as tt
from torchtemper.compilation import capture, compiler
from torchtemper.evaluation import cuda_graphs
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.utils.randomness import seeded

_KERNELS = {
    "HMC": lambda: tt.HMC(max_steps=3),
    "MALA": tt.MALA,
    "MicrocanonicalHMC": lambda: tt.MicrocanonicalHMC(steps=2),
    "RandomWalk": tt.RandomWalk,
}


def _captured(sampler):
    return [step for step in sampler._bound[0].executor.cuda_graphs.steps.values() if step]


def _both_ways(device, make, n):
    """A run with graphs and one without, which must be alike. Gives the first and its sampler."""
    if device.type == NAME:  # in a process of its own
        add_graphs(device)
        compiler._build = mock.Mock(side_effect=NotImplementedError)  # the stand-in cannot trace
    elif not capture.can_capture(device):
        pytest.skip("this device has no graphs")
    sampler = make()
    replayed = sampler(n, seed=0)
    with mock.patch.object(cuda_graphs, "_PLAIN_CALLS", math.inf):
        plain = make()(n, seed=0)
    torch.testing.assert_close(replayed.samples, plain.samples)
    assert replayed.evaluations == plain.evaluations and replayed.warnings == plain.warnings
    return replayed, sampler


def _smc(target, kernel=None, compile=True):
    return tt.SMC(target, kernel=kernel, schedule=[0.1, 0.4, 1], compile=compile, check_mass=False)


def _skewed(device):
    """Its likelihood is NaN beyond 3, and waits for nothing even if it is not compiled."""
    prior = Normal(torch.zeros(2, device=device), 1.0)
    return tt.Posterior(prior, lambda x: (2 * x - x.exp() + 0 * (3 - x).log()).sum(1))


def _moves_are_replayed(device, name):
    _, sampler = _both_ways(device, lambda: _smc(_skewed(device), _KERNELS[name]()), 64)
    assert _captured(sampler)


@needs_fork
@pytest.mark.parametrize("name", _KERNELS)
def test_replayed_moves_give_the_plain_run(off_the_cpu, name):
    off_the_cpu(_moves_are_replayed, name)


def _ensembles_are_replayed(device, batch_size):
    x, network = torch.randn(40, 3), nn.Sequential(nn.Linear(3, 2), nn.Tanh(), nn.Linear(2, 1))
    target = tt.ModulePosterior(network.to(device), (x, x[:, 0].sin()), tt.GaussianLikelihood(0.5))
    target, batch_size = (_skewed(device), None) if batch_size == 0 else (target, batch_size)

    def make():
        return tt.LangevinEnsemble(
            target, chains=2, steps=32, batch_size=batch_size, compile=True, check_mass=False
        )

    _, sampler = _both_ways(device, make, 8)
    assert 1 + bool(batch_size) <= len(_captured(sampler)) <= 4  # not one for each level


@needs_fork
@pytest.mark.parametrize("batch_size", [0, None, 8], ids=["function", "all rows", "minibatches"])
def test_replayed_langevin_steps_give_the_plain_run(off_the_cpu, batch_size):
    off_the_cpu(_ensembles_are_replayed, batch_size)


def _obstacles_fall_back(device):
    one, own = torch.ones(2, device=device), torch.Generator(device)
    for likelihood in [
        lambda x: -x.square().sum(1) * float(x.isfinite().all()),
        lambda x: -x.square().sum(1) * torch.tensor([1.0], device=device),
        lambda x: -(x @ torch.linalg.cholesky(one.diag())).square().sum(1),
        lambda x: -x.square().sum(1) + 0 * torch.rand(len(x), generator=own, device=device),
    ]:
        target = tt.Posterior(Normal(0 * one, 1.0), likelihood)
        with mock.patch.object(compiler, "_build", side_effect=NotImplementedError):
            _, sampler = _both_ways(device, lambda t=target: _smc(t, tt.MALA()), 32)
        assert sampler._bound[0].executor.cuda_graphs.steps and not _captured(sampler)
    for compile in (False, "auto"):
        sampler = _smc(_skewed(device), tt.MALA(), compile)
        sampler(32, seed=0)
        assert not sampler._bound[0].executor.cuda_graphs.steps


@needs_fork
def test_what_waits_or_draws_or_was_not_asked_for_runs_plainly(off_the_cpu):
    off_the_cpu(_obstacles_fall_back)


@pytest.fixture
def traced_on_cpu(monkeypatch):
    """The pieces are traced as for Inductor, and the stand-in captures those graphs on the CPU."""
    add_graphs(torch.device("cpu"), lambda *what: monkeypatch.setattr(*what, raising=False))
    monkeypatch.setattr(compiler, "_cache", type(compiler._cache)())
    monkeypatch.setattr(compiler, "_compile", lambda traced, inputs: traced.module)
    monkeypatch.setattr(compiler.Compiler, "attempt_simd", lambda *_: None)


def test_replayed_compiled_pieces_give_the_right_answer(traced_on_cpu):
    problem = Conjugate()
    sampler = _smc(problem.target, tt.HMC(steps=3))
    result = sampler(1024, seed=0)
    assert _captured(sampler)
    assert_log_z(result, problem.log_z())
    problem.assert_means(result)


def test_a_replayed_move_is_a_few_copies_and_draws_and_no_wait(traced_on_cpu):
    x, y = torch.randn(3, 20), torch.randint(2, (20,)).float()
    prior = Normal(torch.zeros(3), 1.0)
    target = tt.Posterior(prior, lambda w: Bernoulli(logits=w @ x).log_prob(y).sum(1))
    path, z = tt.GeometricPath().bind(target, True), target.space.examples[:32]
    kernel, particles = bind_kernel(tt.HMC(steps=10), path), path.evaluate(z, 1.0, gradient=True)
    tuning = kernel.initial_tuning(z)
    with seeded(0, 0, z.device) as generator, torch.no_grad():
        kept = [kernel.step(path, particles, tuning, generator).particles.z for _ in range(3)]
        copies = [z.clone() for z in kept]
        with syncs.counting(waits := Counter()), syncs.counting_launches(launches := Counter()):
            kernel.step(path, particles, tuning, generator)
    assert not waits and launches.keys() == {"_foreach_copy_", "normal_", "uniform_"}
    assert launches.total() <= 8
    torch.testing.assert_close(kept, copies)  # a later replay leaves them alone


def test_a_wait_that_only_pytorch_sees_is_refused(traced_on_cpu):
    def waits(_, x):
        if torch.cpu.get_sync_debug_mode():
            warnings.warn("called a synchronizing CUDA operation", stacklevel=1)
        return [x + 1]

    with pytest.raises(NotImplementedError, match="waits"):
        capture.Recorder(torch.device("cpu")).capture(waits, [torch.ones(2)])
    assert not torch.cpu.get_sync_debug_mode()


@pytest.mark.parametrize("fault", ["stale inputs", "stale draws"])
def test_a_replay_that_differs_is_refused(traced_on_cpu, monkeypatch, fault):
    if fault == "stale draws":
        monkeypatch.setitem(capture._DRAWS, torch.ops.aten.randn, lambda x, generator: x.zero_())
    else:
        monkeypatch.setattr(capture, "_copy", lambda into, _: [x.zero_() for x in into])
    sampler = _smc(_skewed(torch.device("cpu")), tt.MALA())
    with quietly():
        sampler(64, seed=0)
    assert sampler._bound[0].executor.cuda_graphs.steps and not _captured(sampler)
