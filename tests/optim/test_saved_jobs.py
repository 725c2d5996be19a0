"""Files of each released format still open. Run as a script, this adds those of the present one."""

import pytest
import torch
from loops_support import log_score, network, sampler, train
from support import ROOT
from torch import nn

import torchtemper as tt
from torchtemper.optim import draws, langevin

STATES = ROOT / "tests" / "states"


def job(seed):
    model = network(nn.BatchNorm1d(16), seed=seed)
    optimizer = sampler(model, 400, chains=2)
    return model, optimizer, tt.optim.SampledModel(model, optimizer, 4)


@pytest.mark.parametrize("version", range(1, langevin.FORMAT_VERSION + 1))
def test_a_job_goes_on(version):
    model, optimizer, posterior = parts = job(1)
    for part, state in zip(parts, torch.load(STATES / f"optim-job-{version}.pt"), strict=True):
        part.load_state_dict(state)
    assert optimizer.step_count == 358 and len(posterior) == 2
    train(model, optimizer)
    assert posterior.steps == [160, 200, 360, 400] and log_score(posterior) > -0.25


@pytest.mark.parametrize("version", range(1, draws.FORMAT_VERSION + 1))
def test_draws_open(version):
    posterior = tt.optim.SampledModel.load(STATES / f"optim-draws-{version}.pt", job(1)[0])
    assert len(posterior) == 4 and log_score(posterior) > -0.25


if __name__ == "__main__":
    parts = job(0)
    train(*parts[:2], 358)
    with (STATES / f"optim-job-{langevin.FORMAT_VERSION}.pt").open("xb") as file:
        torch.save([part.state_dict() for part in parts], file)
    train(*parts[:2])
    if not (path := STATES / f"optim-draws-{draws.FORMAT_VERSION}.pt").exists():
        parts[2].save(path)
