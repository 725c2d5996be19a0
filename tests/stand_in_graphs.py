"""The part of `torch.cuda` that captures graphs, for the stand-in device or the CPU.

As on CUDA, a capture computes nothing that can be used, and a replay runs no Python: it repeats the
recorded operations on the very tensors that they had. During a capture it is fatal to wait, or to
use a generator.
"""

import contextlib
import math
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from torchtemper.utils import randomness

_aten = torch.ops.aten
_WAITS = {_aten._local_scalar_dense, _aten.nonzero, _aten.lift_fresh, _aten._linalg_check_errors}


class Graph:
    """`replays` counts those of all graphs."""

    replays = 0

    def __init__(self):
        self.operations = []

    def pool(self):
        return id(self)

    def replay(self):
        Graph.replays += 1
        with _disable_current_modes(), torch.no_grad():
            for op, args, kwargs, made in self.operations:
                again = op(*args, **kwargs)
                for old, new in zip(_own(op, made), _own(op, again), strict=True):
                    old.copy_(new)


class _Capture(TorchDispatchMode):
    def __init__(self, graph, pool=None, stream=None, capture_error_mode="global"):
        super().__init__()
        self.operations = graph.operations
        self.seeding = mock.patch.object(randomness, "_global_states", side_effect=AssertionError)

    def __enter__(self):
        self.seeding.start()
        return super().__enter__()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        random = torch.Tag.nondeterministic_seeded in op.tags
        assert not random and op.overloadpacket not in _WAITS, f"{op} during a capture"
        made = op(*args, **(kwargs or {}))
        if not op.is_view and op.overloadpacket is not _aten._unsafe_view:
            self.operations.append((op, args, kwargs or {}, made))
        return made

    def __exit__(self, *error):
        super().__exit__(*error)
        self.seeding.stop()
        with torch.no_grad():
            for op, _, _, made in self.operations:
                for tensor in _own(op, made):
                    tensor.fill_(math.nan if tensor.is_floating_point() else 1)


def _own(op, made):
    return [] if op._schema.is_mutable else [t for t in tree_leaves(made) if isinstance(t, Tensor)]


def add_graphs(device, set_attribute=setattr):
    """Let `device` capture, by way of `set_attribute`."""
    mode = SimpleNamespace(value=0)
    parts = {
        "CUDAGraph": Graph,
        "graph": _Capture,
        "Stream": lambda device: None,
        "stream": contextlib.nullcontext,
        "device": contextlib.nullcontext,
        "synchronize": lambda device=None: None,
        "get_sync_debug_mode": lambda: mode.value,
        "set_sync_debug_mode": lambda value: setattr(mode, "value", value),
    }
    for name, part in parts.items():
        set_attribute(torch.get_device_module(device.type), name, part)
