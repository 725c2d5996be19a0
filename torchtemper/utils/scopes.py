"""Temporary changes to PyTorch's modes, each undone on the way out."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch.autograd import Function
from torch.backends import cudnn
from torch.distributions import Distribution

from torchtemper.utils import torch_internals
from torchtemper.utils.global_state_lock import restoring

# The tree of `fp32_precision` settings, parents first. One that is "none" follows its parent.
_PARENTS = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")]
_LEAVES = [("cuda", "matmul"), ("mkldnn", "matmul"), ("mkldnn", "conv"), ("mkldnn", "rnn")]
_CUDNN_LEAVES = [("cuda", "conv"), ("cuda", "rnn")]


@contextmanager
def plain_mode(device: torch.device) -> Iterator[None]:
    """Full precision, outside the caller's `inference_mode` and `autocast`, with no graph recorded.

    A backward pass reads the precision settings when it runs, so it must be inside this too.
    """
    with _full_precision, ExitStack() as modes:
        # Leaving these two modes takes time even when they are off.
        if torch.is_inference_mode_enabled() or torch.is_autocast_enabled(device.type):
            modes.enter_context(torch.inference_mode(False))
            modes.enter_context(torch.autocast(device.type, None, False))
        with torch.no_grad():
            yield


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Switch distributions' argument checks on or off."""
    with restoring(torch_internals.validates_by_default, Distribution.set_default_validate_args):
        Distribution.set_default_validate_args(enabled)
        yield


def without_validation() -> AbstractContextManager[None]:
    """Switch off distributions' argument checks, which branch on tensors and cannot be traced."""
    return validation(False)


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector, for work that makes very many objects and keeps them.

    They would set off a full collection, which takes a fifth of a second once PyTorch is imported.
    """
    with restoring(gc.isenabled, lambda enabled: gc.enable() if enabled else gc.disable()):
        gc.disable()
        yield


@contextmanager
def without_cudnn() -> Iterator[None]:
    """Switch cuDNN off. `cudnn.flags` would raise if the user has set an `fp32_precision`."""
    with restoring(lambda: cudnn.enabled, lambda value: setattr(cudnn, "enabled", value)):
        cudnn.enabled = False
        yield


@contextmanager
def applying_functions_by(choose: Callable[[type[Function]], type[Function]]) -> Iterator[None]:
    """Apply `choose(f)` in place of each `autograd.Function` f. No mode can intercept that call."""

    def write(method: Any) -> None:
        Function.apply = method  # type: ignore[method-assign]

    with restoring(lambda: vars(Function)["apply"], write):
        bind = vars(Function)["apply"].__get__
        write(classmethod(lambda cls, *args, **kwargs: bind(None, choose(cls))(*args, **kwargs)))
        yield


class _FullPrecision:
    """No TF32 or bfloat16 inside float32 operations, and repeatable cuDNN algorithms.

    The settings are global. The first thread to enter changes them, and the last to leave restores.
    """

    def __init__(self) -> None:
        self._lock, self._depth, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                with ExitStack() as undo:
                    _raise_precision(undo)
                    self._undo = undo.pop_all()
            self._depth += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._undo.close()


_full_precision = _FullPrecision()


def _raise_precision(undo: ExitStack) -> None:
    """Set both of PyTorch's interfaces, since it raises an error wherever they disagree."""
    try:
        cudnn_tf32 = cudnn.allow_tf32
    except RuntimeError:  # the user has set `fp32_precision`, which is then all that counts
        cudnn_tf32 = False
    if torch_internals.HAS_FP32_PRECISION:
        _raise_fp32_precision(undo)
    if (matmul := torch.get_float32_matmul_precision()) != "highest":
        undo.callback(torch.set_float32_matmul_precision, matmul)
        torch.set_float32_matmul_precision("highest")
    for name, before, wanted in [
        ("allow_tf32", cudnn_tf32, False),
        ("benchmark", cudnn.benchmark, False),
        ("deterministic", cudnn.deterministic, True),
    ]:
        if before != wanted:
            undo.callback(setattr, cudnn, name, before)
            setattr(cudnn, name, wanted)


def _raise_fp32_precision(undo: ExitStack) -> None:
    # The public setter of `mkldnn.fp32_precision` writes to the generic setting instead.
    read, write = torch_internals.get_fp32_precision, torch_internals.set_fp32_precision

    def change(node: tuple[str, str], value: str) -> None:
        undo.callback(write, *node, read(*node))
        write(*node, value)

    for node in _PARENTS:  # so that each is read as it was set, not as it inherits
        change(node, "none")
    for node in _LEAVES:
        change(node, "ieee")
    write("cuda", "all", "ieee")
    for node in _CUDNN_LEAVES:  # these begin in a state that cannot be written back
        if read(*node) != "ieee":
            change(node, "ieee")
