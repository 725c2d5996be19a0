"""Count, on any device, what an accelerator would launch and what the host would wait for."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Generator, Tensor
from torch.distributions import Bernoulli, Normal
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchtemper as tt
from torchtemper.evaluation import spot_checks

aten = torch.ops.aten
_READS = (Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.cpu)
_UPLOADS = {torch.tensor: 0, torch.as_tensor: 0, Tensor.new_tensor: 1}  # and where their data is
_UNTAGGED = (aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd)
_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_ALLOCATIONS = (aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty)
_IDLE = (*_ALLOCATIONS, aten.new_empty_strided, aten._unsafe_view)


class _Copies(TorchFunctionMode):
    """Copies to and from the host, which on a CPU never reach the dispatcher."""

    def __init__(self, seen: Counter[str]) -> None:
        super().__init__()
        self.seen = seen

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        uploads = func in _UPLOADS and not isinstance(args[_UPLOADS[func]], Tensor)
        if func in _READS or (uploads and kwargs.get("device") != "cpu"):
            self.seen[func.__name__] += 1
        return func(*args, **kwargs)


class _Waits(TorchDispatchMode):
    """Operations whose Python value, output shape or error check depends on a tensor's values."""

    def __init__(self, seen: Counter[str]) -> None:
        super().__init__()
        self.seen = seen

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket in (aten.index, aten.index_put, aten.index_put_):
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        else:
            waits = func.overloadpacket in _UNTAGGED or bool(_TAGS & set(func.tags))
        if waits:
            self.seen[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


class _Launches(TorchDispatchMode):
    """ATen operations, those of a backward pass too, that are no views or bare allocations."""

    def __init__(self, seen: Counter[str]) -> None:
        super().__init__()
        self.seen = seen

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        view = func.is_view or torch.Tag.inplace_view in func.tags
        if func.namespace == "aten" and not view and func.overloadpacket not in _IDLE:
            self.seen[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


@contextmanager
def counting_launches(seen: Counter[str]) -> Iterator[None]:
    """Add the kernel launches of the eager code inside to `seen`, by the operation's name."""
    with mock.patch.object(spot_checks, "_MOST_NAN", 0), _Launches(seen):
        yield


@contextmanager
def counting(seen: Counter[str]) -> Iterator[None]:
    """Add the synchronisations of the eager code inside to `seen`, by the operation's name."""
    # Only a CPU looks through each batch for NaN to keep. An accelerator would skip that.
    with mock.patch.object(spot_checks, "_MOST_NAN", 0), _Copies(seen), _Waits(seen):
        yield


def count(work: Callable[[], object]) -> tuple[int, int]:
    """The launches and the waits of `work()`."""
    with counting(waits := Counter[str]()), counting_launches(launches := Counter[str]()):
        work()
    return launches.total(), waits.total()


def regression(device: torch.device, logistic: bool, weights: int, rows: int) -> tt.Posterior:
    """On simulated data, with distributions that validate their arguments, as by default."""
    generator = Generator().manual_seed(1)
    x = torch.randn(weights, rows, generator=generator)
    mean = torch.randn(weights, generator=generator) @ x
    if logistic:
        y = (torch.rand(rows, generator=generator) < mean.sigmoid()).float()
    else:
        y = mean + 0.5 * torch.randn(rows, generator=generator)
    x, y = x.to(device), y.to(device)

    def log_likelihood(w: Tensor) -> Tensor:
        return (Bernoulli(logits=w @ x) if logistic else Normal(w @ x, 0.5)).log_prob(y).sum(1)

    return tt.Posterior(Normal(x.new_zeros(weights), 2.0), log_likelihood)


def count_in_run(
    method: type[tt.Sampler], target: tt.Target, kernel: tt.Kernel, n: int, most_levels: int
) -> tuple[list[int], list[int]]:
    """The synchronisations in each level after the pilot, and in each step of the kernel there."""
    levels: list[int] = []
    steps: list[int] = []
    seen = Counter[str]()

    class Watched(tt.Cycle):
        def step(
            self, path: tt.Path, particles: tt.Particles, tuning: Any, generator: Generator
        ) -> tt.Move:
            before = seen.total()
            move = super().step(path, particles, tuning, generator)
            steps.append(seen.total() - before)
            return move

    sampler = method(
        target, kernel=Watched(kernel), compile=False, progress=False, check_mass=False
    )
    sampler.begin(n, seed=0)
    steps.clear()
    while not sampler.finished and len(levels) < most_levels:
        seen.clear()
        with counting(seen):
            sampler.step()
        levels.append(seen.total())
    return levels, steps
