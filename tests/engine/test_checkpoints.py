"""A run that is stopped at any moment goes on from its checkpoint to the same bits.

After raising `FORMAT_VERSION`, run this file as a script to add the new version's checkpoints.
"""

import errno
import itertools
import os
import shutil
import signal
from collections import Counter
from contextlib import suppress

import processes
import pytest
import torch
from calls import CALLS, assert_same, call
from support import STATES, assert_log_z, gaussian_target, quietly
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.engine.checkpoint import Checkpoint
from torchtemper.serialization import storage
from torchtemper.serialization.records import FORMAT_VERSION

GAUSSIAN_LOG_Z = -1.26551


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def stop_at(stage, count=2):
    """A callback that presses Ctrl-C at that report of that stage."""
    seen = Counter()

    def callback(entry):
        seen[entry["stage"]] += 1
        if entry["stage"] == stage and seen[stage] == count:
            raise KeyboardInterrupt

    return callback


def small_ais(log_likelihood=lambda x: -(x**2), prior=None, n=64, settings=None, **options):
    target = tt.Posterior(prior or Normal(0.0, 1.0), log_likelihood)
    with quietly():
        return tt.AIS(target, **{"schedule": tt.linear_schedule(6), **(settings or {})})(
            n, **options
        )


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_in_every_stage_loses_only_the_level_in_hand(name, path):
    unbroken, reports, seen = [], [], Counter()
    expected = call(name, seed=1, callback=unbroken.append)

    def interrupt(entry):
        reports.append(entry)
        seen[entry["stage"]] += 1
        if seen[entry["stage"]] == 2:
            raise KeyboardInterrupt

    for stops in itertools.count():  # noqa: B007
        with suppress(KeyboardInterrupt):
            resumed = call(name, seed=1, checkpoint=path, callback=interrupt)
            break
    assert_same(resumed, expected)
    repeated = [entry for entry in reports if entry["stage"] != "climbing"]
    assert stops >= 1 and len(repeated) <= len(unbroken) + stops

    assert_same(call(name, seed=1, checkpoint=path, callback=pytest.fail), expected)
    assert list(path.parent.iterdir()) == [path]


def test_an_exception_in_the_likelihood_keeps_the_last_level_and_the_drawn_seed(path):
    calls, failures = itertools.count(1), 0

    def flaky(x):
        if len(x) >= 64 and next(calls) % 9 == 0:
            raise ZeroDivisionError
        return -(x**2)

    settings = {"kernel": tt.RandomWalk(1.0, adapt=False), "schedule": tt.linear_schedule(30)}
    settings["check_mass"] = False  # it is saved only as a whole, and calls more than nine times
    expected = small_ais(settings=settings)
    torch.manual_seed(0)
    while failures < 20:
        with suppress(ZeroDivisionError):
            resumed = small_ais(flaky, settings=settings, checkpoint=path)
            break
        failures += 1
    assert failures >= 2
    assert_same(resumed, expected)


def killed(name, path, report, write):
    """Die at that report, or with that write half made."""
    reports, writes, save = itertools.count(1), itertools.count(1), storage._save

    def half_save(content, file):
        save(content, file)
        if next(writes) == write:
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    def callback(entry):
        if next(reports) == report:
            os.kill(os.getpid(), signal.SIGKILL)

    storage._save = half_save
    call(name, seed=1, checkpoint=Checkpoint(path, every=0), callback=callback)


@processes.needs_fork
@pytest.mark.parametrize("name", ["AIS", "sample by annealing"])
def test_sigkill_between_writes_and_during_them(name, path):
    for report, write in [(2, None), (None, 3), (4, None), (None, 4)]:
        code = processes.exit_code(processes.start(killed, name, path, report, write))
        assert code == -signal.SIGKILL
    assert len(list(path.parent.iterdir())) == 2  # the half-written draft is there too
    whole, rest = [], []
    expected = call(name, seed=1, callback=whole.append)
    assert_same(call(name, seed=1, checkpoint=path, callback=rest.append), expected)
    assert 0 < len(rest) <= len(whole) - 6
    assert list(path.parent.iterdir()) == [path]


def interrupted(path):
    calls = itertools.count()

    def log_likelihood(x):
        if len(x) == 64 and next(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return -(x**2)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        small_ais(log_likelihood, seed=1, checkpoint=path)


@processes.needs_fork
def test_a_real_ctrl_c_writes_the_checkpoint(path):
    assert processes.exit_code(processes.start(interrupted, path)) == 0
    entries = []
    assert_same(small_ais(seed=1, checkpoint=path, callback=entries.append), small_ais(seed=1))
    assert {entry["stage"] for entry in entries} == {"run"}


def test_a_full_disk_keeps_the_last_good_file_and_the_run(path, monkeypatch):
    good = []

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk(entry):
        if entry["stage"] == "run" and not good:
            good.append(path.read_bytes())
            monkeypatch.setattr(os, "fsync", no_space)

    sampler = tt.AIS(gaussian_target(), schedule=tt.linear_schedule(6))
    with pytest.warns(tt.TemperWarning, match="run.pt: .*No space left") as caught:
        result = sampler(256, seed=0, checkpoint=Checkpoint(path, every=0), callback=fill_the_disk)
    assert len(caught) == 1
    assert [path.read_bytes()] == good and list(path.parent.iterdir()) == [path]
    monkeypatch.undo()
    assert_same(sampler(256, seed=0, checkpoint=path), result)


@pytest.mark.parametrize(("every", "writes"), [(3600, range(1, 2)), (0, range(8, 30))])
def test_writes_are_as_frequent_as_asked(every, writes, path, monkeypatch):
    made = []
    monkeypatch.setattr(storage, "write", lambda *arguments: made.append(arguments))
    small_ais(checkpoint=Checkpoint(path, every=every))
    assert len(made) in writes


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"n": 65}, "n = 64, where this call has 65"),
        ({"seed": 2}, "seed = 1, where this call has 2"),
        ({"seed": None}, "seed = 1, where this call has None"),
        ({"start": torch.linspace(-2, 2, 64)}, "start = None"),
        ({"settings": {"kernel": tt.HMC(steps=4)}}, "kernel.steps = 3, where this call has 4"),
        ({"settings": {"kernel": tt.RandomWalk()}}, "kernel.class = 'HMC'"),
        ({"settings": {"kernel": tt.HMC(steps=3), "schedule": [0.5, 1]}}, "schedule"),
        ({"log_likelihood": lambda x: -((x - 0.001) ** 2)}, "another target: its likelihood"),
        ({"prior": Normal(0.0, 1.001)}, "another target: its prior"),
        ({"prior": {"w": Normal(0.0, 1.0)}, "log_likelihood": lambda p: -p["w"]}, "parameters"),
        ({"prior": Normal(torch.zeros(()).double(), 1.0)}, "dtype"),
    ],
)
def test_another_runs_checkpoint_is_refused_by_name(change, words, path):
    own = {"seed": 1, "settings": {"kernel": tt.HMC(steps=3)}, "checkpoint": path}
    with pytest.raises(KeyboardInterrupt):
        small_ais(**own, callback=stop_at("pilot 1"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"run.pt is the checkpoint of a run with .*{words}"):
        small_ais(**own | change)
    assert path.read_bytes() == before


def test_a_kernel_that_refers_to_itself_is_still_described(path):
    def run(flags):
        kernel = tt.RandomWalk()
        kernel.owner, kernel.flags = {"kernels": [kernel] * 9, "backend": torch}, flags
        return small_ais(settings={"kernel": kernel}, seed=1, checkpoint=path)

    assert_same(run({1, 2}), run({2, 1}))
    with pytest.raises(ValueError, match=r"kernel.flags\[1\] = 2, where this call has 3"):
        run({1, 3})


def test_another_path_of_the_same_class_is_refused(path):
    def run(power):
        bent = tt.CustomPath(lambda x, beta: -0.5 * x**2 - 0.9189385 - beta**power * x**2)
        return small_ais(settings={"path": bent}, seed=1, checkpoint=path)

    run(1)
    with pytest.raises(ValueError, match="another path"):
        run(2)


def test_another_method_and_a_damaged_file_are_refused(path):
    tt.sample(gaussian_target(), seed=0, checkpoint=path)
    with pytest.raises(ValueError, match="sampler = 'sample', where this call has 'SMC'"):
        tt.SMC(gaussian_target())(64, seed=0, checkpoint=path)
    with pytest.raises(ValueError, match="tolerance = 0.05, where this call has 0.1"):
        tt.sample(gaussian_target(), seed=0, tolerance=0.1, checkpoint=path)
    path.write_bytes(cut := path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="run.pt is truncated"):
        tt.sample(gaussian_target(), seed=0, checkpoint=path)
    assert path.read_bytes() == cut


def test_a_change_in_any_column_of_a_large_start_is_noticed(path):
    start = torch.randn(1024, 2)
    sampler = tt.MCMC(gaussian_target(2), warmup=0, kernel=tt.RandomWalk(1.0, adapt=False))
    sampler.begin(seed=0, start=start, checkpoint=path).step()
    start[7, 1] += 0.01
    with pytest.raises(ValueError, match="other start"):
        sampler.begin(seed=0, start=start, checkpoint=path)


def test_one_more_row_among_very_many_is_noticed(path):
    def begin(rows):
        x = torch.zeros(rows, 1)
        target = tt.ModulePosterior(torch.nn.Linear(1, 1), (x, x), tt.GaussianLikelihood(1.0))
        sampler = tt.AIS(target, kernel=tt.RandomWalk(1.0, adapt=False), schedule=[1])
        return sampler.begin(2, seed=0, checkpoint=path)

    begin(150_000).step()
    with pytest.raises(ValueError, match="data rows = 150000, where this call has 150001"):
        begin(150_001)


@pytest.mark.parametrize("other", [{"seed": 2}, {"log_likelihood": lambda x: -(x**4)}])
def test_of_two_jobs_that_start_on_one_path_the_first_to_write_keeps_it(other, path):
    theirs = []

    def meanwhile(entry):
        if not theirs:
            theirs.append(small_ais(**{"seed": 1, "checkpoint": path} | other))

    target = tt.Posterior(Normal(0.0, 1.0), lambda x: -(x**2))
    with pytest.warns(tt.TemperWarning, match="Another run is using that file"):
        tt.AIS(target, schedule=tt.linear_schedule(6))(
            64, seed=1, checkpoint=Checkpoint(path, every=3600), callback=meanwhile
        )
    again = small_ais(**{"seed": 1, "checkpoint": path, "callback": pytest.fail} | other)
    assert_same(again, theirs[0])


def begin_on(x, y, path):
    target = tt.ModulePosterior(torch.nn.Linear(2, 1), (x, y), tt.GaussianLikelihood(1.0))
    start = {"weight": torch.ones(2, 1, 2), "bias": torch.zeros(2, 1)}
    sampler = tt.MCMC(target, warmup=0, kernel=tt.RandomWalk(0.01, adapt=False))
    return sampler.begin(2, seed=0, start=start, checkpoint=path)


@pytest.mark.parametrize("column", [0, 1])
def test_the_least_edit_of_one_row_among_many_is_noticed(column, path):
    data = [x := torch.randn(50_000, 2), x.sum(1) + torch.randn(50_000)]
    begin_on(*data, path).step()
    assert begin_on(*(part.double().numpy() for part in data), path).finished
    data[column][31_415] = data[column][31_415].nextafter(torch.tensor(9.0))
    with pytest.raises(ValueError, match="other data: at least one row has been edited"):
        begin_on(*data, path)


def test_a_file_with_no_digest_of_the_data_resumes_and_is_still_probed(path):
    x, y = torch.randn(100, 2), torch.randn(100)
    begin_on(x, y, path).step()
    content = storage.read(path, "checkpoint", FORMAT_VERSION)[1]
    del content["identity"]["data digest"]
    storage.write(path, "checkpoint", 1, content)
    assert begin_on(x, y, path).finished
    with pytest.raises(ValueError, match="its likelihood or data"):
        begin_on(x, y + 1, path)


def test_targets_that_differ_only_where_the_mass_is_are_told_apart(path):
    def spike(centre):
        return lambda x: (-0.5 * ((x - centre) / 1e-3) ** 2).clamp(min=-50)

    def run(centre):
        sampler = tt.MCMC(tt.Posterior(Normal(0.0, 1.0), spike(centre)), warmup=0)
        return sampler.begin(2, seed=0, start=torch.full((2,), 5.0), checkpoint=path)

    run(5.0).step()
    with pytest.raises(ValueError, match="another target"):
        run(5.002)


def test_rounding_alone_is_no_other_target(path):
    first = small_ais(seed=1, checkpoint=path)
    again = small_ais(lambda x: -(x * 3) * (x / 3), seed=1, checkpoint=path)
    torch.testing.assert_close(*(each.details.pop("marks") for each in (again, first)))
    assert_same(again, first)


def test_bad_arguments_are_refused_before_any_work(tmp_path):
    for options, error, words in [
        ({"checkpoint": tmp_path / "none" / "run.pt"}, FileNotFoundError, "Cannot write"),
        ({"checkpoint": tmp_path}, OSError, "not a regular file"),
        ({"checkpoint": 3}, TypeError, "checkpoint must be a path"),
        ({"callback": "print"}, TypeError, "callback must be a function"),
        ({"group": True}, TypeError, "group must be a ProcessGroup"),
    ]:
        with pytest.raises(error, match=words):
            small_ais(**{"callback": pytest.fail, **options})
    with pytest.raises(ValueError, match="every must be a positive number"):
        Checkpoint("run.pt", every=-1)


@pytest.mark.parametrize("change", ["name", "field", "path", "generator"])
def test_stages_of_another_release_or_device_never_give_a_wrong_answer(change, path):
    target = gaussian_target()
    with pytest.raises(KeyboardInterrupt):
        tt.SMC(target)(512, seed=0, checkpoint=path, callback=stop_at("pilot 1"))
    version, content = storage.read(path, "checkpoint", FORMAT_VERSION)
    stage = content["stages"][0]
    if change == "name":
        stage["name"] = "an older pilot"
    elif change == "field":
        stage["state"]["retired"] = 0
    elif change == "path":
        stage["given"][2][1] += 1
    else:
        stage["memory"]["generators"] |= dict.fromkeys(["own", "cuda"], torch.ones(16).byte())
    storage.write(path, "checkpoint", version, content)
    if change == "generator":
        assert_log_z(tt.SMC(target)(512, seed=0, checkpoint=path), GAUSSIAN_LOG_Z)
        return
    with pytest.warns(tt.TemperWarning, match="so it is done again"):
        assert_same(tt.SMC(target)(512, seed=0, checkpoint=path), tt.SMC(target)(512, seed=0))


def test_a_callback_gets_every_stage_and_cannot_disturb_the_run():
    entries = []

    def log(entry):
        torch.rand(3)
        entries.append(entry)

    result = call("AIS", seed=1, callback=log)
    assert_same(result, call("AIS", seed=1))
    assert [entries[0]["stage"], entries[-1]["stage"], entries[-1]["progress"]] == [
        "pilot 1",
        "run",
        1,
    ]
    assert {type(v) for entry in entries for k, v in entry.items() if k != "stage"} == {float}
    for name, column in result.history.items():
        assert [entry[name] for entry in entries if entry["stage"] == "run"] == column.tolist()
    evaluations = [entry["evaluations"] for entry in entries]
    assert evaluations == sorted(evaluations) and evaluations[-1] == result.evaluations


def kept_run(stage, **options):
    """The call behind the files in `states`, which were stopped in that stage."""
    if stage in ("exploring", "sample"):
        return tt.sample(gaussian_target(), seed=0, max_evaluations=64_000, **options)
    return tt.SMC(gaussian_target(), kernel=tt.HMC())(256, seed=0, **options)


KEPT_STAGES = ["pilot 1", "run", "exploring", "sample"]


def kept_file(stage, version):
    return STATES / f"checkpoint-{stage.split()[0]}-{version}.pt"


@pytest.mark.parametrize("stage", KEPT_STAGES)
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_checkpoints_of_every_format_version_resume_with_no_work_repeated(stage, version, path):
    """A stage that is thrown away would warn, which fails any test here."""
    shutil.copy(kept_file(stage, version), path)
    saved = storage.read(path, "checkpoint", FORMAT_VERSION)[1]
    entries = []
    assert_log_z(kept_run(stage, checkpoint=path, callback=entries.append), GAUSSIAN_LOG_Z)
    if stage == "sample":
        assert entries == []
        return
    last = saved["state"] or saved["stages"][-1]["memory"]
    assert entries[0]["stage"] == stage
    assert entries[0]["evaluations"] > last["tally"]["evaluations"] > 0


if __name__ == "__main__":
    for stage in KEPT_STAGES:
        if not (file := kept_file(stage, FORMAT_VERSION)).exists():
            with suppress(KeyboardInterrupt):
                kept_run(stage, checkpoint=file, callback=stop_at(stage, 1 + (stage != "run")))
