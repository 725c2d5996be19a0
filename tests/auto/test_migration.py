"""Checkpoints that the releases left in the middle of `sample`. Work that is thrown away warns."""

import shutil
import warnings

import pytest
import torch
from released_runs import RUNS, file_of
from support import assert_log_z, assert_same_bits

from torchtemper.auto import migration
from torchtemper.serialization import storage

FILES = [(name, release) for name, run in RUNS.items() for release in run.releases]


@pytest.fixture
def copy(tmp_path):
    """A copy of a kept checkpoint, and its stages."""

    def make(name, release="1797777", to="run.pt"):
        path = shutil.copy(file_of(name, release), tmp_path / to)
        return path, storage.read(path, "checkpoint", 1)[1]["stages"]

    return make


def resume(name, path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = RUNS[name](checkpoint=path, **options)
    assert [str(each.message) for each in caught] == result.warnings
    return result


@pytest.mark.parametrize(("name", "release"), FILES)
def test_it_goes_on_from_what_the_file_holds(name, release, copy):
    (path, stages), entries, truth = copy(name, release), [], RUNS[name].make()[1]
    result = resume(name, path, callback=entries.append)
    if truth is None:
        assert "Log Z cannot be trusted" in result.warnings[0]
    else:
        assert_log_z(result, truth, most_se=0.3)

    done = [stage for stage in stages if stage["memory"]]
    assert result.evaluations > max([0, *(s["memory"]["tally"]["evaluations"] for s in done)])
    reported = {entry["stage"] for entry in entries}
    if RUNS[name].stage not in ("exploring", "screening"):
        assert not reported & {"exploring", "screening"}
    if RUNS[name].stage == "sampling":
        assert not reported & {"warming up", "optimizing"}


def test_finished_batches_are_part_of_the_estimate(copy, traces):
    path, stages = copy("weighting")
    (batch,) = [stage["state"] for stage in stages if stage["name"] == "batch" and stage["done"]]
    resume("weighting", path)
    z = traces[-1].estimate.z
    assert torch.equal(z[: len(batch["z"])], batch["z"]) and len(z.unique(dim=0)) == len(z)


def test_batches_in_other_coordinates_are_left_out(copy, traces, monkeypatch):
    path, stages = copy("weighting")
    values = migration.path_values
    monkeypatch.setattr(migration, "path_values", lambda *args: [2 * values(*args)[-1]])
    resume("weighting", path)
    assert not torch.equal(traces[-1].estimate.z[:8], stages[-3]["state"]["z"][:8])


def test_saved_draws_are_fitted_to_and_saved_chains_go_on(copy, traces):
    resume("bridging", copy("bridging")[0])
    assert any(isinstance(fit, migration._Saved) for fit, *_ in traces[-1].trials.history)

    for release in RUNS["chains"].releases:
        path, stages = copy("chains", release)
        (first,) = stages[-1]["state"][1]
        assert torch.equal(resume("chains", path).samples[: len(first)], first)


@pytest.mark.parametrize("name", ["weighting", "second-try"])
def test_a_migrated_run_that_is_stopped_again_resumes_to_the_same_bits(name, copy):
    def stop(entry):
        if entry["stage"] == "estimating":
            raise KeyboardInterrupt

    path = copy(name)[0]
    with pytest.raises(KeyboardInterrupt):
        RUNS[name](checkpoint=path, callback=stop)
    assert_same_bits(resume(name, path), resume(name, copy(name, to="other.pt")[0]))
