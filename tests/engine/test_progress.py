"""A run can be watched from its start, and watching it changes nothing."""

import io
import multiprocessing
import pickle
import re
import sys
import threading
import time
from collections import OrderedDict
from types import SimpleNamespace

import pytest
import torch
from calls import assert_same, call
from processes import exit_code, needs_fork
from support import gaussian_target, quietly
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.compilation import compiler
from torchtemper.engine import callbacks, progress
from torchtemper.utils.heartbeat import Heartbeat, beating, pulse
from torchtemper.utils.work import count_elements

EXTRA = ("working", "compiling")
PATIENCE = 120  # seconds, after which an event counts as never coming


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty, self.written = lambda: terminal, threading.Event()

    def write(self, text):
        count = super().write(text)
        self.written.set()
        return count


@pytest.fixture
def impatient(monkeypatch):
    """No silence is too short to be broken."""
    monkeypatch.setattr(callbacks, "_FIRST_SECONDS", 0.0)
    monkeypatch.setattr(callbacks, "_SILENT_SECONDS", 0.0)


def _stderr(monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    return stream


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_while_the_first_call_of_the_likelihood_still_runs(terminal, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    stream = _stderr(monkeypatch, terminal)

    def log_likelihood(x):
        assert stream.written.wait(PATIENCE)
        return -(x**2)

    tt.sample(tt.Posterior(Normal(0.0, 1.0), log_likelihood), seed=0)
    assert re.match(r"\s*sample:? +0%.*starting", stream.getvalue())
    for thread in threading.enumerate():
        if thread.name.endswith("(_tick)"):
            thread.join(PATIENCE)
            assert not thread.is_alive()


@pytest.mark.parametrize("name", ["AIS", "sample by annealing"])
def test_one_bar_spans_the_stages_with_beta_and_log_z(name, monkeypatch):
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 1e-3)
    stream = _stderr(monkeypatch, True)
    call(name, seed=0, callback=lambda entry: time.sleep(2e-3))
    shown = re.findall(
        r"(\d+)%\|.*?\| [\d:<]+, ([a-z\d ]+), beta (\S+), log Z -", stream.getvalue()
    )
    shares, stages, betas = zip(*shown, strict=True)
    assert list(map(int, shares)) == sorted(map(int, shares)) and int(shares[-1]) > 90
    assert len(set(stages)) >= 2 and float(betas[0]) < 1 == float(betas[-1])
    assert not stream.getvalue().split("\r")[-2].strip()  # it is wiped at the end


def test_the_bar_goes_on_while_the_result_is_checked(monkeypatch):
    stream = _stderr(monkeypatch, True)

    class Slow(tt.SMC):
        def _result(self, *arguments):
            while self.finished and "checking" not in stream.getvalue():
                stream.written.clear()
                assert stream.written.wait(PATIENCE)
            return super()._result(*arguments)

    Slow(gaussian_target())(256, seed=0)
    assert "checking" in stream.getvalue()
    assert not stream.getvalue().split("\r")[-2].strip()


def test_progress_can_be_turned_off(monkeypatch):
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 1e-3)
    stream = _stderr(monkeypatch, True)
    tt.AIS(gaussian_target(), progress=False)(256, seed=0)
    assert stream.getvalue() == ""


@pytest.mark.parametrize(("seconds", "least", "most"), [(1, 0, 0), (20, 4, 7), (3600, 20, 40)])
def test_a_log_gets_a_line_now_and_then(seconds, least, most, monkeypatch):
    clock, stream = SimpleNamespace(now=0.0), _stderr(monkeypatch, False)
    monkeypatch.setattr(
        progress, "time", SimpleNamespace(monotonic=lambda: clock.now, sleep=time.sleep)
    )
    bar = progress.Progress("SMC", True, Heartbeat())
    with bar.showing():
        for level in range(1, 5001):
            clock.now = seconds * level / 5000
            bar.report("run", level / 5000, {"beta": level / 5000, "log_z": -3.0})
    with bar.showing():  # as in `result`
        pass
    lines = stream.getvalue().splitlines()
    assert least <= len(lines) <= most and "\r" not in stream.getvalue()
    assert all(re.fullmatch(r"SMC: \d+%, \S+, \w+, beta \S+, log Z -3.00", x) for x in lines[:-1])
    assert not lines or lines[-1].startswith("SMC: done in")


def test_a_closed_stream_does_not_stop_the_run(monkeypatch):
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 1e-3)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    _stderr(monkeypatch, False).close()
    assert call("SMC", seed=0).beta == 1


@pytest.mark.parametrize("name", ["SMC", "AIMS", "Chaining", "sample by annealing"])
def test_entries_in_mid_level_change_neither_the_result_nor_the_others(name, request):
    usual, entries = [], []
    wanted = call(name, seed=1, callback=usual.append)
    request.getfixturevalue("impatient")

    def callback(entry):
        assert threading.current_thread() is threading.main_thread()
        torch.rand(3)
        entries.append(entry)

    assert_same(call(name, seed=1, callback=callback), wanted)
    levels = [[e for e in seen if e["stage"] not in EXTRA] for seen in (entries, usual)]
    assert repr(levels[0]) == repr(levels[1]) and len(entries) > 2 * len(levels[0])
    start = {"stage": "working", "progress": 0, "evaluations": 0, "beta": 0, "log_z": 0}
    assert entries[0] == start and entries[-1]["progress"] == levels[0][-1]["progress"]
    evaluations = [entry["evaluations"] for entry in entries]
    assert evaluations == sorted(evaluations)


def test_a_callback_may_ask_for_the_result_in_mid_level(impatient):
    sampler = tt.SMC(gaussian_target(), kernel=tt.RandomWalk())

    def callback(entry):
        if sampler._run is not None:
            sampler.result()

    with quietly():
        result = sampler(64, seed=0, callback=callback)
        assert_same(result, sampler(64, seed=0))
    assert pickle.loads(pickle.dumps(sampler._io._bar)).name == "SMC"


def test_a_loop_over_points_pulses_and_the_callbacks_error_comes_out_as_it_is(impatient):
    calls = []

    def log_likelihood(x):
        calls.append(x.item())
        return -(calls[-1] ** 2)

    def callback(entry):
        if len(calls) == 50:
            raise ZeroDivisionError("enough")

    target = tt.Posterior(Normal(0.0, 1.0), log_likelihood, batched=False)
    with pytest.raises(ZeroDivisionError, match="^enough$"):
        tt.sample(target, seed=0, callback=callback)
    assert len(calls) == 50


def test_a_listeners_tensors_are_not_counted_as_the_models_work():
    heard = []
    with beating(Heartbeat(lambda: heard.append(torch.ones(1000)))):
        assert count_elements(lambda: (pulse(), torch.ones(3))) == 3 and heard


@needs_fork
def test_a_forked_worker_does_not_call_the_parents_listener():
    with beating(Heartbeat(lambda: sys.exit(1))):
        (worker := multiprocessing.get_context("fork").Process(target=pulse)).start()
    assert exit_code(worker) == 0


def test_a_resumed_run_starts_at_its_checkpoints_evaluations(impatient, tmp_path):
    def stop(entry):
        if entry["stage"] == "run":
            raise KeyboardInterrupt

    entries, options = [], {"seed": 0, "checkpoint": tmp_path / "run.pt"}
    with pytest.raises(KeyboardInterrupt):
        call("AIS", callback=stop, **options)
    call("AIS", callback=entries.append, **options)
    counts = [entry["evaluations"] for entry in entries]
    assert counts == sorted(counts) and counts[[e["stage"] for e in entries].index("run") - 1] > 0


def test_the_callback_and_the_bar_go_on_while_the_compiler_is_busy(impatient, monkeypatch):
    heard, stream = threading.Event(), _stderr(monkeypatch, True)

    def slow_compiler(traced, inputs):
        assert heard.wait(PATIENCE)
        return traced.module

    def callback(entry):
        if entry["stage"] == "compiling" and "compiling" in stream.getvalue():
            heard.set()

    monkeypatch.setattr(compiler, "_compile", slow_compiler)
    monkeypatch.setattr(compiler.Compiler, "attempt_simd", lambda *_: None)  # it would come first
    monkeypatch.setattr(compiler, "_cache", OrderedDict())
    state = torch.get_rng_state()
    sampler = tt.AIS(
        gaussian_target(dtype=torch.float64),
        kernel=tt.RandomWalk(1.0, adapt=False),
        schedule=tt.linear_schedule(3),
        compile=True,
    )
    assert_same(sampler(256, seed=0, callback=callback), sampler(256, seed=0))
    assert heard.is_set() and torch.equal(torch.get_rng_state(), state)


def test_the_bar_steps_back_when_the_plan_of_the_last_stage_grows():
    bar, seen = progress.Progress("sample", False, None), []
    for stage, share in [("exploring", 1), ("estimating", 1), ("estimating", 0.2)]:
        bar.report(stage, share, {})
        seen.append(bar._done)
    assert seen[0] < seen[2] < 0.5 < 0.98 < seen[1]
