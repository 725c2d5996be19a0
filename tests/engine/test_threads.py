"""Runs that share a process take turns at PyTorch's global state."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from calls import assert_same
from precision_support import default_precision_afterwards, precision_settings
from support import quietly
from torch.distributions import Distribution, Gamma, Normal

import torchtemper as tt
from torchtemper.utils import global_state_lock as lock
from torchtemper.utils.randomness import seeded

CPU = torch.device("cpu")


def _of_one_point(x):
    time.sleep(1e-4)  # lets another thread in
    return Normal(x, 1.0).log_prob(torch.tensor(2.0))


def _function():
    return tt.Posterior(Gamma(2.0, 1.0), _of_one_point, batched=False)


def _module():
    network = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.PReLU())
    return tt.ModulePosterior(network, (torch.randn(9, 2), torch.randn(9)))


@pytest.mark.parametrize(
    ("make", "run"),
    [
        (_function, lambda target, seed: tt.sample(target, seed=seed)),
        (_function, lambda target, seed: tt.SMC(target)(32, seed=seed)),
        (_module, lambda target, seed: tt.MCMC(target, warmup=4)(8, seed=seed)),
    ],
    ids=["sample", "SMC", "one module"],
)
def test_four_seeds_at_once_give_the_bits_that_they_give_in_turn(make, run):
    target = make()
    with quietly(), default_precision_afterwards():
        torch.set_float32_matmul_precision("high")
        state, settings = torch.get_rng_state(), precision_settings()
        in_turn = [run(target, seed) for seed in range(4)]
        with ThreadPoolExecutor(4) as pool:
            at_once = list(pool.map(lambda seed: run(target, seed), range(4)))
        assert precision_settings() == settings
    for first, second in zip(in_turn, at_once, strict=True):
        assert_same(first, second)
    assert torch.equal(torch.get_rng_state(), state) and Distribution._validate_args is True


def test_a_long_run_lets_another_thread_in_between_its_levels():
    order = []

    def other():
        with seeded(1, 0, CPU):
            order.append("other")

    def callback(entry):
        if not order:
            thread.start()
            while len(lock._queue.threads) < 2:
                time.sleep(1e-3)
        order.append("level")

    thread = threading.Thread(target=other)
    tt.sample(_function(), seed=0, callback=callback)
    thread.join()
    assert order[:3] == ["level", "other", "level"]


def test_work_that_steps_aside_can_wait_for_a_thread_that_needs_a_turn():
    def draw():
        with seeded(1, 0, CPU):
            return torch.rand(())

    with seeded(5, 0, CPU):
        wanted = torch.rand(2)
    with seeded(5, 0, CPU), ThreadPoolExecutor(1) as pool:
        first = torch.rand(1)
        with lock.lock_released():
            assert pool.submit(draw).result(60) == draw()
        assert torch.equal(torch.cat([first, torch.rand(1)]), wanted)


def test_a_thread_that_is_kept_waiting_says_why(monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE_SECONDS", 0.01)
    with ThreadPoolExecutor(1) as pool, lock.global_state_lock(), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        error = pool.submit(tt.sample, _function(), seed=0).exception(60)
    assert "use processes" in str(error) and not lock._queue.threads
