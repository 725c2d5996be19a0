"""A training loader is taken as it is: its workers, its augmentation, and its soft labels."""

import copy
import multiprocessing
import os
import random

import numpy as np
import pytest
import torch
from networks_support import draws_of, seeded
from support import quietly
from torch import nn
from torch.nn import functional as F
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    IterableDataset,
    TensorDataset,
    get_worker_info,
)

import torchtemper as tt
from torchtemper.nn.data import loading, sources

X = torch.randn(20, 3, generator=seeded(0))
Y = X.sum(1)
ROWS = torch.arange(8)
NOISES = {
    "torch": lambda: float(torch.rand(())),
    "numpy": np.random.rand,
    "python": random.random,
    "seldom": lambda: float(torch.rand(()) < 0.2),
}


class Augmented(Dataset):
    def __init__(self, noise):
        self.noise = noise

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return X[row] + NOISES[self.noise](), Y[row]


class Opened(Dataset):
    """Like a dataset on a file that each worker must open for itself."""

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        assert get_worker_info().dataset.opened_by == os.getpid()
        return X[row], Y[row]


def open_dataset(worker):
    get_worker_info().dataset.opened_by = os.getpid()


class Streamed(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(sources, "SMALL_BYTES", 160)


def minibatch(target, seed):
    torch.manual_seed(seed)
    (rows,) = target.minibatches([ROWS])
    return rows[0]


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(TensorDataset(X, Y), 6, shuffle=True, drop_last=True),
        DataLoader(TensorDataset(X, Y), batch_sampler=BatchSampler(range(20), 6, True)),
        DataLoader(Streamed(), 6, drop_last=True),
    ],
)
def test_drop_last_leaves_no_row_out(loader):
    target = tt.ModulePosterior(nn.Linear(3, 1), loader)
    assert torch.equal(target.x, X) and target.batch_size == 6
    assert sum(len(y) for _, y in loader) == 18  # the user's loader is as it was


def test_workers_read_every_row_and_do_not_outlive_the_reading(any_size):
    before = set(multiprocessing.active_children())
    loader = DataLoader(Opened(), 8, num_workers=2, worker_init_fn=open_dataset)
    target = tt.ModulePosterior(nn.Linear(3, 1), loader)
    assert set(multiprocessing.active_children()) <= before
    assert torch.equal(minibatch(target, 0), X[ROWS]) and torch.equal(target.take(ROWS)[0], X[ROWS])
    assert torch.equal(copy.deepcopy(target).x, X)
    draws = draws_of(target)
    torch.testing.assert_close(target.predict(draws, loader).mean, target.predict(draws, X).mean)


def test_memory_is_pinned_if_the_loader_asks(monkeypatch):
    made = []

    def unpinned(*args, pin_memory=False, **options):
        made.append(pin_memory)
        return DataLoader(*args, **options)

    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(loading, "DataLoader", unpinned)
    reader = loading.Reader(DataLoader(TensorDataset(X, Y), 8, pin_memory=True))
    ((x, _),) = reader.stream([loading.Request([3, 1])])
    assert made == [True] and torch.equal(x, X[[3, 1]])


@pytest.mark.parametrize("noise", NOISES)
def test_augmentation_is_fresh_in_minibatches_and_fixed_elsewhere_at_any_size(noise, any_size):
    states = random.getstate(), np.random.get_state()[1].tolist()
    target = tt.ModulePosterior(nn.Linear(3, 1), DataLoader(Augmented(noise), 8)).streamed()
    assert torch.equal(minibatch(target, 0), minibatch(target, 0))
    assert not all(torch.equal(minibatch(target, 0), minibatch(target, seed)) for seed in (1, 2))
    assert torch.equal(target.take(ROWS)[0], target.take(ROWS)[0])
    assert "rows are random" in target.data_notes()[0]
    assert states == (random.getstate(), np.random.get_state()[1].tolist())


def test_augmented_minibatches_do_not_depend_on_the_workers():
    loaders = (DataLoader(Augmented("numpy"), 8, num_workers=count) for count in (0, 2))
    targets = [tt.ModulePosterior(nn.Linear(3, 1), loader) for loader in loaders]
    assert torch.equal(*(minibatch(target, 0) for target in targets))
    targets[1].close_workers()


def test_a_result_says_that_the_rows_were_random_and_only_then():
    for data, said in [(Augmented("torch"), True), (TensorDataset(X, Y), False)]:
        target = tt.ModulePosterior(nn.Linear(3, 1), data)
        with quietly():
            result = tt.LangevinEnsemble(target, batch_size=8, steps=16, chains=2)(4, seed=0)
        assert any("rows are random" in note for note in result.notes) == said


@pytest.mark.parametrize("weight", [None, torch.tensor([1.0, 2.0, 0.5])])
@pytest.mark.parametrize("pixels", [(), (5,)])
def test_soft_labels_score_as_cross_entropy_does(weight, pixels):
    x = torch.randn(20, 3, *pixels, generator=seeded(1))
    y, net = (3 * x).softmax(1), nn.Conv1d(3, 3, 1) if pixels else nn.Linear(3, 3)
    target = tt.ModulePosterior(net, (x, y), tt.CategoricalLikelihood(dim=1, weight=weight))
    own = target.trained()
    wanted = -F.cross_entropy(net(x), y, weight, reduction="none").reshape(20, -1).sum(1)
    torch.testing.assert_close(target.pointwise_log_likelihood(own)["y"][0], wanted)
    if weight is None:
        torch.testing.assert_close(target.predict(own, x, y).log_density, wanted)
    target.fit_faults(tt.WeightedSamples(own, torch.zeros(1)))


def test_soft_binary_labels_score_as_binary_cross_entropy_does():
    y, net = torch.cat([Y[2:].sigmoid(), torch.tensor([0.0, 1.0])]), nn.Linear(3, 1)
    target = tt.ModulePosterior(net, (X, y), tt.BernoulliLikelihood())
    wanted = -F.binary_cross_entropy_with_logits(net(X)[:, 0], y, reduction="none")
    torch.testing.assert_close(target.pointwise_log_likelihood(target.trained())["y"][0], wanted)


@pytest.mark.parametrize("y", [X, (X > 0).float()])
def test_labels_of_the_outputs_shape_must_be_probabilities(y):
    with pytest.raises(ValueError, match="probabilities of the classes that sum to one"):
        tt.ModulePosterior(nn.Linear(3, 3), (X, y), tt.CategoricalLikelihood())


class Unsharded(Streamed):
    def __init__(self, noise=0.0):
        self.noise = noise

    def __len__(self):
        return len(X)

    def __iter__(self):
        return ((X[i] + self.noise * torch.rand(()), Y[i]) for i in torch.randperm(len(X)))


class Sharded(IterableDataset):
    """Each row is there twice, once in each of two workers' shares."""

    def __iter__(self):
        worker = get_worker_info()
        rows = [*zip(X.repeat_interleave(2, 0), Y.repeat_interleave(2), strict=True)]
        return iter(rows[worker.id :: worker.num_workers])


@pytest.mark.parametrize(("stream", "times"), [(Streamed, 1), (Unsharded, 1), (Sharded, 2)])
def test_two_workers_count_each_row_of_a_stream_once(stream, times, any_size):
    target = tt.ModulePosterior(nn.Linear(3, 1), DataLoader(stream(), 3, num_workers=2))
    assert sorted(target.y.flatten().tolist()) == sorted(Y.tolist() * times)


def test_an_augmented_stream_that_is_not_sharded_is_refused():
    with pytest.raises(ValueError, match=r"would count 2 times.*get_worker_info"):
        tt.ModulePosterior(nn.Linear(3, 1), DataLoader(Unsharded(0.1), 3, num_workers=2))
