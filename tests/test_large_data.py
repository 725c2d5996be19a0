"""Memory is bounded by the chunks, and does not grow with the levels."""

import runpy
import weakref
from pathlib import Path

import pytest
import torch
from support import gaussian_target, quietly
from torch import nn
from torch.overrides import TorchFunctionMode

import torchtemper as tt
from torchtemper.runtime.flattening import over_chunks
from torchtemper.runtime.trees import tensors_in
from torchtemper.targets.base import CHUNK_ELEMENTS


class Largest(TorchFunctionMode):
    """The most elements in a tensor made meanwhile, views aside. It sees one point of a vmap."""

    elements = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        # The compiler's stand-ins, which are subclasses or on the meta device, hold no memory.
        if type(output) is torch.Tensor and not (output.is_meta or output._is_view()):
            self.elements = max(self.elements, output.numel())
        return output


def test_a_million_rows_make_no_tensor_beyond_the_budget_of_a_chunk():
    x = torch.randn(10**6, 1)
    net = nn.Sequential(nn.Linear(1, 8), nn.ReLU(), nn.Linear(8, 1))
    with Largest() as largest:
        target = tt.ModulePosterior(net, (x, x), tt.GaussianLikelihood(1.0))
        z = target.space.examples[:2]
        target.predict(tt.WeightedSamples(target.space.points(z), torch.zeros(2)), x, noise=False)
    assert largest.elements <= CHUNK_ELEMENTS < 8 * len(x)
    assert max(len(rows[0]) for rows in target.row_chunks()) * 8 <= CHUNK_ELEMENTS


def largest_in_a_run(run, rows):
    x = torch.randn(rows, 1, dtype=torch.float64)
    net = nn.Linear(1, 1, bias=False).double()
    likelihood = tt.GaussianLikelihood(rows**0.5)
    target = tt.ModulePosterior(net, (x, x), likelihood, row_chunk_size=1000, chunk_size=32)
    with quietly(), Largest() as largest:
        target.predict(run(target), x[:1000], noise=False)
    return largest.elements


def test_more_rows_make_no_larger_tensor():
    def run(target):
        return tt.SMC(target, kernel=tt.MALA(0.5, adapt=False), schedule=[0.5, 1])(64, seed=0)

    assert largest_in_a_run(run, 1000) == largest_in_a_run(run, 5000)


def test_the_part_from_one_chunk_is_gone_before_the_next_but_one():
    """Parts that outlive their chunks fragment the heap, so that the peak grows with the rows."""
    parts = []

    def doubled(rows):
        assert all(part() is None for part in parts[:-1])
        parts.append(weakref.ref(made := 2 * rows))
        return made

    x = torch.arange(11.0)
    for fill in (False, True):
        assert torch.equal(over_chunks(doubled, (x,), 2, fill), 2 * x)
    assert len(parts) == 12


def state_size(sampler, levels, **options):
    """Tensor elements in the saved state of a finished run."""
    schedule = torch.linspace(0, 1, levels + 1).tolist()
    run = sampler(gaussian_target(2), schedule=schedule, **options)
    with quietly():
        assert len(run(64, seed=0).history["beta"]) >= levels
    return sum(tensor.numel() for tensor in tensors_in(dict(run.state_dict())))


@pytest.mark.parametrize("sampler", [tt.AIS, tt.SMC])
def test_more_levels_store_no_more_tensors(sampler):
    kernel = tt.RandomWalk(1.0, adapt=False)
    assert state_size(sampler, 100, kernel=kernel) == state_size(sampler, 5, kernel=kernel) > 0


def test_the_script():
    script = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "million_rows.py"))
    with quietly():
        peaks = script["main"](["--rows", "100", "--levels", "10"])
    assert len(peaks) == 11 and peaks == sorted(peaks)
