"""Two and three real processes share a run, over gloo on loopback."""

import os
import runpy
import signal
from collections import Counter
from contextlib import nullcontext, redirect_stdout

import pytest
import torch
import torch.distributed as dist
from calls import CALLS, assert_same, call
from processes import LOOPBACK, exit_code, needs_fork, on_ranks, start
from support import ROOT, Conjugate, assert_log_z, assert_within, gamma_chain, quietly
from torch.distributed import run
from torch.distributions import Normal, Uniform
from torch.utils.serialization import config

import torchtemper as tt
from torchtemper import distributed as ranks
from torchtemper.compilation import compiler
from torchtemper.engine.checkpoint import Checkpoint
from torchtemper.stats.weights import spreads

pytestmark = needs_fork


@pytest.mark.parametrize(
    ("backends", "target", "carrier"),
    [
        ("cpu:gloo,cuda:gloo", "cuda:1", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo", "mps", "cpu"),
    ],
)
def test_what_is_sent_lies_on_a_device_that_the_group_serves(backends, target, carrier):
    assert ranks._carrier(backends, torch.device(target)) == torch.device(carrier)


KNOWN = {
    "AIS": {"schedule": tt.linear_schedule(12), "kernel": tt.HMC(steps=2)},
    "SMC": {"kernel": tt.RandomWalk()},
    "AIMS": {"schedule": [0.2, 1]},
    "ParallelTempering": {"kernel": tt.RandomWalk(), "replicas": 101, "warmup": 16, "thin": 2},
}


def known_answers(group, names):
    """For each method, its result and this rank's share of the evaluations."""
    problem, rows, outcomes = Conjugate(), Counter(), {}

    def counted(x):
        rows[name] += len(x["p"])
        return problem.log_likelihood(x)

    for name in names:
        target = tt.Posterior(problem.target._prior[0], counted)
        tt.GeometricPath().bind(target)  # the first checks of a model, which every rank makes
        rows[name] = 0
        result = getattr(tt, name)(target, **KNOWN[name])(1000, seed=0, group=group)
        outcomes[name] = result, rows[name] / result.evaluations
    return outcomes


def assert_known(by_rank):
    for name, (result, _) in by_rank[0].items():
        assert result.warnings == []
        assert_log_z(result, Conjugate.log_z())
        Conjugate().assert_means(result)
        for own, share in (outcomes[name] for outcomes in by_rank):
            assert_same(own, result)
            assert 0.9 < share * len(by_rank) < 1.2


def test_three_uneven_shards_find_known_answers_with_a_third_of_the_work_each(tmp_path):
    outcomes = on_ranks(3, tmp_path, known_answers, ["AIS", "SMC", "AIMS"])
    assert_known(outcomes)
    assert len(outcomes[0]["AIS"][0].samples["p"].unique()) == 1000  # the streams are independent


def every_call(group):
    elsewhere = [*KNOWN, "Dragging", "Chaining"]  # the last is what `minimize` runs
    results = {name: call(name, group=group) for name in CALLS if name not in elsewhere}
    dragging = tt.Dragging(gamma_chain(), kernel=tt.RandomWalk(), chains=201, warmup=40, levels=2)
    with quietly():
        results |= {
            "AIS": call("AIS", group=group),
            "Dragging": dragging(2000, seed=0, group=group),
        }
    return results, known_answers(group, ["ParallelTempering"])


def test_every_method_gives_two_uneven_shards_the_same_whole_result(tmp_path):
    (first, second), known = zip(*on_ranks(2, tmp_path, every_call), strict=True)
    for name in first:
        assert_same(first[name], second[name])
    assert len(first["AIS"]) == 2 * 67 and len(first["AIS"].levels[0.5]) == 67
    assert len(first["TMCMC"]) == len(first["MCMC"]) == 67
    assert_known(known)
    assert_within(first["Dragging"].expectation(lambda p: p["y"]), 3.0)
    assert_log_z(first["sample by weighting"], -2.53102)
    assert_within((first["rare_event"].log_z, first["rare_event"].log_z_se), -3.78318)
    assert float(first["minimize"].point) == pytest.approx(torch.pi, abs=0.01)


def summaries(group):
    """Only the first third of the runs has any weight, and some of the others meet NaN."""
    sent, gather = [], dist.all_gather

    def measured(parts, tensor, group):
        sent.append(tensor.nbytes)
        gather(parts, tensor, group)

    def log_likelihood(x):
        return torch.where(x < 1, 3 * x, torch.where(x < 2.5, -torch.inf, torch.nan))

    kernel = tt.RandomWalk(1e-4, adapt=False)
    sampler = tt.AIS(
        tt.Posterior(Uniform(0.0, 3.0), log_likelihood),
        kernel=kernel,
        schedule=[0.3, 0.6, 1],
        check_mass=False,
    )
    sampler.begin(start=torch.linspace(1e-3, 2.999, 3001), seed=0, group=group).step()
    dist.all_gather = measured
    row = sampler.step()
    dist.all_gather = gather
    with pytest.raises(RuntimeError, match="holds only its own runs"):
        sampler.state_dict()
    with quietly():
        return sum(sent), row, sampler.result(), sampler.resume()


def test_ais_sends_only_summaries_and_they_are_those_of_all_runs(tmp_path):
    for sent, row, so_far, result in on_ranks(2, tmp_path, summaries):
        assert sent < 400
        for name, value in {"ess": so_far.ess, **spreads(so_far.log_weights)}.items():
            assert row[name] == pytest.approx(float(value))
        assert row["acceptance"] > 0.99 and row["moved"] > 0.98
        for name in ("log_z", "log_z_se"):
            assert result.history[name][-1] == pytest.approx(float(getattr(result, name)))
        assert float(result.log_z.exp()) == pytest.approx(2.1206, abs=0.01)
        assert result.evaluations == 4 * 3001
        assert any("returned NaN" in note and "at 2." in note for note in result.notes)


def compiled(group):
    """Graphs are traced as for compiling, and then run as they are."""
    compiler._compile = lambda traced, inputs: traced.module
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: -4 * x**2)
    return tt.AIMS(target, compile=True, schedule=[0.3, 1])(501, seed=0, group=group)


def test_a_compiled_evaluation_is_shared_from_outside_its_graph(tmp_path):
    first, second = on_ranks(2, tmp_path, compiled)
    assert_same(first, second)
    assert_log_z(first, -1.09861)


def small(group, sampler=tt.AIS, n=101, seed=0, centre=0.0, fails=None, meta=False, **options):
    def log_likelihood(x):
        if fails:
            raise ZeroDivisionError("on purpose")
        return -4 * (x - centre) ** 2

    target = tt.Posterior(Normal(0.0, 1.0), log_likelihood)
    built = sampler(target, schedule=tt.linear_schedule(8), kernel=tt.MALA())
    default = torch.device("meta") if meta else nullcontext()  # it slows every operation
    with quietly(), default, torch.inference_mode():  # neither may matter
        return built(n, seed=seed, group=group, **options)


def error_of(work, *arguments, **options):
    try:
        work(*arguments, **options)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


CHANGES = {
    "rank 0 has n = 101, where this call has 102": {"n": 102},
    "rank 0 has seed = 0": {"seed": 1},
    "rank 0 has another target": {"centre": 0.01},
    "rank 0 has sampler = 'AIS'": {"sampler": tt.SMC},
    "rank 0 has no checkpoint": {"checkpoint": "never-written.pt"},
    "n must be an integer": {"n": 0},
    "on purpose": {"fails": [True]},
}


def disagreements(group):
    odd = dist.get_rank() == 1
    errors = [error_of(small, group, **change if odd else {}) for change in CHANGES.values()]
    sampler = tt.SMC(tt.Posterior(Normal(0.0, 1.0), torch.neg)).begin(64, group=group)
    return errors, error_of(sampler.result if odd else sampler.step), small(group, meta=True)


def test_ranks_that_disagree_all_get_an_error_and_can_go_on(tmp_path):
    outcomes = on_ranks(3, tmp_path, disagreements)
    for rank, (errors, other_call, result) in enumerate(outcomes):
        for words, error in zip(CHANGES, errors, strict=True):
            assert words in error and ("Rank 1 of the group failed" in error) == (rank != 1)
        assert "out of step" in other_call
        assert_same(result, outcomes[0][2])


def fails_and_resumes(group, folder):
    outcomes = []
    for stage in ("pilot 1", "run"):
        fails, stages, path = [], [], folder / f"{stage}.pt"

        def arm(entry, stage=stage, fails=fails):
            if entry["stage"] == stage and dist.get_rank() == 1:
                fails.append(True)

        error = error_of(small, group, fails=fails, checkpoint=path, callback=arm, meta=True)
        outcomes.append((error, small(group, checkpoint=path, callback=stages.append), stages[0]))
    return small(group), outcomes


def test_an_exception_on_one_rank_ends_all_and_loses_no_level(tmp_path):
    for unbroken, outcomes in on_ranks(2, tmp_path, fails_and_resumes, tmp_path):
        for (error, resumed, entry), stage in zip(outcomes, ["pilot 1", "run"], strict=True):
            assert "ZeroDivisionError: on purpose" in error
            assert entry["stage"] == stage and entry["progress"] > 1 / 8
            assert_same(resumed, unbroken)


def dies(group, path):
    def callback(entry):
        if entry["stage"] == "run" and entry["progress"] == 0.5 and dist.get_rank() == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    return small(group, checkpoint=Checkpoint(path, every=0), callback=callback)


def resumes(group, path):
    entries = []
    resumed = small(group, checkpoint=path, callback=entries.append, meta=True)
    return resumed, len(entries), group and small(group)


def test_a_dead_rank_ends_the_job_which_resumes_on_any_number_of_ranks(tmp_path):
    path, copy = tmp_path / "run.pt", tmp_path / "copy.pt"
    first, dead, last = on_ranks(3, tmp_path, dies, path)
    assert dead is None and "has died" in str(first) and "has died" in str(last)
    copy.write_bytes(path.read_bytes())
    for resumed, levels, unbroken in on_ranks(3, tmp_path, resumes, path):
        assert levels == 4
        assert_same(resumed, unbroken)
    alone, levels, _ = resumes(None, copy)
    assert levels == 4 and len(alone) == 101
    assert_log_z(alone, -1.09861)


def torchrun(folder):
    """The launcher itself, with workers that it forks, so that they need not import again."""
    os.chdir(folder)
    os.environ.update(OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME=LOOPBACK, CUDA_VISIBLE_DEVICES="")
    launch = ["--nproc-per-node=2", "--run-path", "--start-method=fork", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    with open("output.txt", "w") as output, redirect_stdout(output):
        size = ["--particles=65", "--hidden=1", "--rows=1"]
        run.main([*launch, str(ROOT / "examples" / "torchrun.py"), *size])


def test_the_torchrun_example(tmp_path):
    assert exit_code(start(torchrun, tmp_path)) == 0
    output = (tmp_path / "output.txt").read_text()
    assert output.count("beta 1.0000") == output.count("<SMC: log Z = -") == 1
    assert (tmp_path / "torchrun-checkpoint.pt").exists()


def time_ranks(file):
    with file.open("w") as output, redirect_stdout(output):
        main = runpy.run_path(str(ROOT / "scripts" / "ranks.py"))["main"]
        main(["--particles=8", "--rows=8", "--levels=2", "--repeats=1"])


def test_the_timing_script(tmp_path):
    assert exit_code(start(time_ranks, tmp_path / "table.md")) == 0
    table = (tmp_path / "table.md").read_text()
    count = 8 * (1 + 2 * 5) + 8  # the run's, and those by which its check looks for a gradient
    assert f"\n| AIS | {count} | " in table and f"\n| SMC | {count} | " in table


def dies_beside_nccl(group):
    """The meta device stands for one that NCCL serves: gloo could send none of its tensors."""
    dist.get_backend_config = lambda _: "cpu:gloo,meta:nccl"
    members = ranks.Ranks(group, torch.device("meta"))
    assert not members.any("alive", False)
    if members.rank:
        os.kill(os.getpid(), signal.SIGKILL)
    members.any("alive", True)


def test_a_group_with_gloo_beside_nccl_hears_of_a_dead_rank_by_gloo(tmp_path):
    survivor, dead = on_ranks(2, tmp_path, dies_beside_nccl)
    assert dead is None and isinstance(survivor, RuntimeError) and "has died" in str(survivor)


def under_mmap(group):
    with config.patch({"load.mmap": True}):
        return small(group)


def test_ranks_work_when_the_user_has_turned_on_mmap(tmp_path):
    assert_same(*on_ranks(2, tmp_path, under_mmap))
