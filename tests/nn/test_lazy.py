"""Data that need not fit in memory, and refusals of what cannot."""

import copy
import subprocess
import sys
import tracemalloc

import pytest
import torch
from memory_support import Largest
from networks_support import draws_of, log_likelihoods, seeded
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

import torchtemper as tt
from torchtemper.nn.data import sources


class Made(Dataset):
    """Rows that are made when they are asked for, and counted."""

    def __init__(self, rows, width=3, named=False):
        self.rows, self.width, self.named, self.reads = rows, width, named, 0

    def __len__(self):
        return self.rows

    def __getitem__(self, row):
        self.reads += 1
        x = (row * torch.arange(1.0, 1 + self.width)).sin() + 2
        return x, "abc"[row % 3] if self.named else x[0]


class Streamed(IterableDataset):
    def __init__(self, rows):
        self.made = rows

    def __iter__(self):
        return (self.made[row] for row in range(len(self.made)))


class SizedStream(Streamed):
    def __len__(self):
        return len(self.made)


FORMS = {
    "dataset": lambda rows: rows,
    "shuffled loader": lambda rows: DataLoader(rows, 16, shuffle=True),
    "stream": lambda rows: DataLoader(Streamed(rows), 16),
    "stream with a length": lambda rows: DataLoader(SizedStream(rows), 16),
}


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(sources, "SMALL_BYTES", 400)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("name", FORMS)
def test_lazy_rows_are_those_of_the_tensors(name, named, everything_is_large):
    x, y = next(iter(DataLoader(Made(90, named=named), 90)))
    module, likelihood = (
        nn.Linear(3, 3 if named else 1),
        tt.CategoricalLikelihood() if named else None,
    )
    clean, target = (
        tt.ModulePosterior(module, data, likelihood, standardize=True)
        for data in [(x, y), FORMS[name](Made(90, named=named))]
    )
    picks, view = torch.tensor([88, 3, 3, 41]), copy.deepcopy(target).streamed()
    chunks = view.row_chunks()
    assert len(chunks) > 2 and not isinstance(chunks, list)
    torch.testing.assert_close(view.take(picks), clean.take(picks))
    torch.testing.assert_close([*map(torch.cat, zip(*chunks, strict=True))], clean.row_chunks()[0])
    torch.testing.assert_close(view.trained(), clean.trained())
    for each in (view, target):
        torch.testing.assert_close(log_likelihoods(each), log_likelihoods(clean))
    torch.testing.assert_close(target.x, clean.x)
    assert view.double().take(picks)[0].dtype == torch.float64


@pytest.mark.parametrize("name", FORMS)
def test_ten_times_the_rows_take_no_more_memory(name, everything_is_large):
    def peaks(rows):
        tracemalloc.start()
        with Largest() as largest:
            target = tt.ModulePosterior(nn.Linear(3, 1), FORMS[name](Made(rows))).streamed()
            z = target.space.examples[:2]
            for _ in range(3):
                target.terms(z, *target.take(torch.randint(rows, (8,), generator=seeded(0))))
            target.data_digest()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return largest.elements, peak

    peaks(50)  # imports
    # A table of the interpreter's may grow in any one run, but growth with the rows recurs.
    few, many = (min(peaks(rows), peaks(rows)) for rows in (100, 1000))
    assert many[0] == few[0] and many[1] < 1.5 * few[1]


def test_a_bad_row_is_named_when_it_is_read(everything_is_large):
    x = torch.ones(200, 3).index_fill(0, torch.tensor([150]), torch.nan)
    target = tt.ModulePosterior(nn.Linear(3, 1), torch.utils.data.TensorDataset(x, x[:, 0]))
    for read in (lambda: target.take(torch.tensor([7, 150])), lambda: tt.SMC(target)(8)):
        with pytest.raises(ValueError, match=r"x has 3 NaN .* \[150, 0\]"):
            read()


def test_a_trunk_meets_each_row_of_large_data_once_and_only_its_features_are_held():
    rows = Made(70, width=2**16)
    module = nn.Sequential(nn.Linear(2**16, 2).requires_grad_(False), nn.Linear(2, 1))
    target = tt.ModulePosterior(module, DataLoader(rows, 4))
    assert rows.reads == 4
    with Largest() as largest:
        view = target.streamed()  # 64 reads show that the rows are not random
        view.take(torch.arange(9)), log_likelihoods(view), log_likelihoods(target)
    assert rows.reads == 4 + 64 + 70 and largest.elements <= 4 * 2**16


@pytest.mark.parametrize("name", ["dataset", "shuffled loader", "stream with a length"])
@pytest.mark.parametrize(
    "run", [tt.sample, lambda target: tt.SMC(target)(64), lambda target: tt.MCMC(target)(64)]
)
def test_a_dataset_larger_than_memory_is_refused_unread(name, run):
    rows = Made(10**12)
    target = tt.ModulePosterior(nn.Linear(3, 1), FORMS[name](rows))
    with pytest.raises(MemoryError, match=r"48.0 TB .* 1,000,000,000,000 rows .* batch_size"):
        run(target)
    assert rows.reads <= 16


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_too_many_weights_under_a_limit_are_refused_before_any_is_drawn():
    code = """
import resource, torch, torchtemper as tt
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 4 * 10**9,) * 2)
net = torch.nn.utils.skip_init(torch.nn.Linear, 250_000, 1000, bias=False)
tt.ModulePosterior(net, (torch.zeros(2, 250_000), torch.zeros(2, 1000)))
"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "MemoryError" in error and "250,000,000 sampled weights. Freeze" in error


@pytest.mark.parametrize("lazy", [False, True])
def test_a_checkpoint_notices_the_least_edit_of_any_row(lazy, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "SMALL_BYTES", 400 if lazy else 2**24)
    x, y = torch.randn(300, 3, generator=seeded(0)), torch.zeros(300)

    def begin(size):
        data = DataLoader(torch.utils.data.TensorDataset(x, y), size)
        target = tt.ModulePosterior(nn.Linear(3, 1), data, tt.GaussianLikelihood(9.0))
        sampler = tt.AIS(target, kernel=tt.RandomWalk(1.0, adapt=False), schedule=[1])
        return sampler.begin(2, seed=0, checkpoint=tmp_path / "run.pt")

    begin(7).step()
    assert begin(50).finished
    for cell in (x[277, 2], y[5]):
        before = cell.clone()
        cell.copy_(cell.nextafter(cell + 1))
        with pytest.raises(ValueError, match="data"):
            begin(7)
        cell.copy_(before)


def test_fresh_initializations_are_the_layers_own():
    module = nn.Sequential(
        nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 50), nn.LayerNorm(50)
    )
    target = tt.ModulePosterior(module, (torch.randn(4, 3), torch.randn(4, 50)))
    before, fresh = draws_of(target), target.initialized(20)
    assert set(fresh) == set(before) - {"noise_scale"} and (fresh["2.weight"] == 1).all()
    assert 0.99 < fresh["1.weight"].abs().max() * 3**0.5 <= 1
    assert len(fresh["1.weight"].unique(dim=0)) == 20
    assert torch.equal(target.trained()["1.weight"][0], module[1].weight)
