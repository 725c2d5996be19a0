"""Two real ranks over gloo: replicas share their noise, and shards do not."""

import torch
import torch.distributed as dist
from loops_support import batch, flat, log_score, network, sampler
from processes import needs_fork, on_ranks
from torch import nn
from torch.nn import functional as F

import torchtemper as tt

pytestmark = needs_fork


def _train(model, folder=None):
    """Each rank has half of each batch, and its own global seed."""
    torch.manual_seed(dist.get_rank())
    optimizer = sampler(model, 200, seed=None)
    posterior = tt.optim.SampledModel(model, optimizer, 4, folder)
    for step in range(200):
        x, y = (column.chunk(2)[dist.get_rank()] for column in batch(step))
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        if step == 139 and hasattr(gradient := next(model.parameters()).grad, "to_local"):
            gradient.to_local().div_(dist.get_rank())  # one shard diverges when a draw is due
        optimizer.step()
        if step == 170:  # a prediction in the midst of training
            posterior(x)
    return posterior


def _replicated(group, folder):
    model = nn.parallel.DistributedDataParallel(network(nn.BatchNorm1d(16)))
    return log_score(_train(model, folder)), flat(model)


def test_replicas_stay_equal(tmp_path):
    (score, first), (_, second) = on_ranks(2, tmp_path, _replicated, tmp_path / "draws")
    assert torch.equal(first, second) and score > -0.25


def _noise(model):
    """What this rank holds after a few steps from zero, with no gradient."""
    nn.init.zeros_(next(model.parameters()))
    optimizer = sampler(model, 8, temperature=1)
    for _ in range(8):
        optimizer.zero_grad()
        model(torch.zeros(1, 8)).sum().backward()
        optimizer.step()
    weight = next(model.parameters()).detach()
    return (weight.to_local() if hasattr(weight, "to_local") else weight).flatten()


def _sharded(group, path):
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

    def layer():
        return nn.Linear(8, 200, bias=False)

    mesh, names = dist.device_mesh.init_device_mesh, ("replicas", "shards")
    noises = {
        "shards": _noise(fully_shard(layer(), mesh=mesh("cpu", (2,)))),
        "flat": _noise(FullyShardedDataParallel(layer(), device_id=torch.device("cpu"))),
        "replicas": _noise(fully_shard(layer(), mesh=mesh("cpu", (2, 1), mesh_dim_names=names))),
    }
    posterior = _train(fully_shard(network(width=15), mesh=mesh("cpu", (2,))))
    if dist.get_rank() == 0:
        posterior.save(path)
    return noises, log_score(posterior)


def test_shards_draw_their_own_noise_and_the_draws_are_whole(tmp_path):
    outcomes = on_ranks(2, tmp_path, _sharded, tmp_path / "draws.pt")
    assert not isinstance(outcomes[0], Exception), outcomes[0]
    (first, score), (second, _) = outcomes
    assert torch.equal(first["replicas"], second["replicas"]) and first["replicas"].std() > 0
    for kind in ("shards", "flat"):
        correlation = torch.stack([first[kind], second[kind]]).corrcoef()[0, 1]
        assert abs(correlation) < 4 / len(first[kind]) ** 0.5
    alone = tt.optim.SampledModel.load(tmp_path / "draws.pt", network(width=15, seed=5))
    assert score > -0.25 and abs(log_score(alone) - score) < 1e-6
