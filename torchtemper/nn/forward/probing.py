"""Try a module on a few rows, to learn its habits and to show its faults before a run starts."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtemper.nn.data.batches import Batch, Key
from torchtemper.nn.data.encoding import Encoder, Inputs
from torchtemper.nn.data.sources import PROBE_ROWS
from torchtemper.nn.forward.hooks import PassInputs, bridge_precision, half_parts
from torchtemper.nn.forward.outputs import Layout
from torchtemper.nn.forward.trunk import run, tolerance_of
from torchtemper.nn.forward.unfused import Unfused
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.torch_internals import version_of

FAILURES = (RuntimeError, IndexError, TypeError, AssertionError, KeyError, AttributeError)
_MOST_TRIES = 16  # sets of whole-numbered inputs to try as floats


def first_rows(x: Inputs) -> Inputs:
    """From two to seven rows."""
    return tuple(part[:PROBE_ROWS] if len(part) > 1 else torch.cat([part, part]) for part in x)


@contextmanager
def isolated(device: torch.device, level: int = 0) -> Iterator[None]:
    """Run the user's code outside the caller's modes, and leave the global generators alone."""
    with plain_mode(device), seeded(0, level, device):
        yield


@contextmanager
def failures_named(x: Inputs) -> Iterator[None]:
    """Turn the module's errors into one that describes its input."""
    whole = [part.device for part in x if not part.is_floating_point()]
    try:
        with checked_ranges(whole[0]) if whole else nullcontext():
            yield
    except FAILURES as error:
        raise _failure([(part.shape, part.dtype) for part in x], error) from error


def positional_counts(fn: Callable[..., Any]) -> tuple[int, float]:
    """The least and the most positional arguments that `fn` takes."""
    try:
        parameters = inspect.signature(getattr(fn, "forward", fn)).parameters.values()
    except (TypeError, ValueError, RuntimeError):
        return 0, torch.inf
    plain = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    endless = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return sum(p.default is p.empty for p in plain), torch.inf if endless else len(plain)


def adapt(module: nn.Module, encoder: Encoder, first: Batch, rows: int) -> tuple[Any, Layout]:
    """Find how `module` takes its inputs, and hook it to suit. Returns an output and its layout."""
    try:
        passing = _find_call(module, encoder, first, rows)
    except ValueError:
        if not half_parts(module):
            raise
        bridge_precision(module, encoder.like.dtype)
        passing = _find_call(module, encoder, first, rows)
    probe = first_rows(encoder.inputs(first))
    given = tuple(x.clone() for x in probe)
    with failures_named(probe):
        output = _call(module, passing, given)
        more = _call(module, passing, tuple(torch.cat([x, x[:1]]) for x in probe))
    replace(passing, copies=any(map(version_of, given))).attach(module)
    return output, Layout(output, more, len(probe[0]))


def holds_a_graph(module: nn.Module, first: Batch, rows: int) -> bool:
    """It holds, or is given, a tensor with an axis over all the rows, or a list of their pairs."""
    held = [t for part in module.modules() for t in vars(part).values() if isinstance(t, Tensor)]
    for tensor in (*held, *module.buffers()):
        is_pairs = tensor.dtype == torch.int64 and tensor.ndim == 2 and 2 in tensor.shape
        if rows in tensor.shape or (is_pairs and bool((tensor.to_dense() < rows).all())):
            return True
    return len(first.inputs) > 1 and any(rows in x.shape[1:] for x in first.inputs.values())


def check_indices(module: nn.Module, x: Inputs, each_column: bool) -> None:
    """Run the rows that hold an extreme of a whole-numbered input, where a bad index would show."""
    tables = [part.reshape(len(part), -1) for part in x if part.dtype == torch.int64]
    if not tables:
        return
    if not each_column:
        tables = [torch.stack(table.aminmax(dim=1), 1) for table in tables]
    extremes = torch.cat([end for t in tables for end in (t.argmin(0), t.argmax(0))]).unique()
    with failures_named(x):
        for rows in extremes.split(PROBE_ROWS):
            run(module, first_rows(tuple(part[rows] for part in x)))


def check_rows(module: nn.Module, outputs: Callable[[Inputs], Tensor], probe: Inputs) -> None:
    """Each row of `outputs(x)` must follow from that row alone."""
    with failures_named(probe):
        output, last = outputs(probe), outputs(tuple(x.flip(0)[:2] for x in probe)).flip(0)
    if not are_close(last, output[-2:], module):
        raise ValueError(
            "The module's output for a row changes with the other rows, or from call to call. "
            "Look for batch norm without running statistics, dropout that ignores eval(), or "
            "a recurrent or attention layer that takes the rows as its sequence (batch_first)."
        )


def are_close(seen: Tensor, wanted: Tensor, module: nn.Module) -> bool:
    """Whether two results of `module` differ by no more than its rounding could explain."""
    size = float(wanted.nan_to_num(0.0, 0.0, 0.0).abs().max())
    slack = 1e-3 + (tolerance_of(module) * size if half_parts(module) else 0.0)
    return seen.shape == wanted.shape and seen.allclose(wanted, 1e-3, slack, equal_nan=True)


def _find_call(module: nn.Module, encoder: Encoder, first: Batch, rows: int) -> PassInputs:
    """The first way of passing the inputs that works. It sets which ones `encoder` makes floats."""
    given, failure = set(encoder.floats), None
    for style in _styles(module, encoder.schema.keys):
        for floats in _float_choices(module, encoder.schema.keys, given):
            encoder.floats = given | floats
            probe, passing = (
                first_rows(encoder.inputs(first)),
                PassInputs(encoder.schema.keys, style),
            )
            try:
                _call(module, passing, probe)
                return passing
            except (*FAILURES, ValueError) as error:
                failure = failure or (error, [((rows, *x.shape[1:]), x.dtype) for x in probe])
    encoder.floats = given
    assert failure is not None
    raise _failure(failure[1], failure[0]) from failure[0]


def _styles(module: nn.Module, keys: tuple[Key, ...]) -> list[Any]:
    least, most = positional_counts(module)
    whole = ["whole"] if least <= 1 and (most == 1 or isinstance(keys[0], str)) else []
    if not isinstance(keys[0], str):
        return ["position", *whole * (len(keys) > 1)]
    return ["keyword", *["position"] * (len(keys) == 1), *whole]


def _float_choices(module: nn.Module, keys: tuple[Key, ...], floats: set[Key]) -> list[set[Key]]:
    """Which whole-numbered inputs to make floats. A lone input becomes one if it can."""
    whole = [key for key in keys if key not in floats]
    choices = itertools.chain.from_iterable(
        itertools.combinations(whole, count) for count in range(len(whole) + 1)
    )
    tried = [set(choice) for choice in itertools.islice(choices, _MOST_TRIES)]
    looks_up = any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())
    return tried[::-1] if len(keys) == 1 and not looks_up else tried


def _call(module: nn.Module, passing: PassInputs, x: Inputs) -> Any:
    args, kwargs = passing(module, x, {})
    with checked_ranges(x[0].device), Unfused():
        return module(*args, **kwargs)


def _failure(inputs: list[Any], error: Exception) -> ValueError:
    seen = ", then ".join(f"shape {list(shape)} and dtype {dtype}" for shape, dtype in inputs)
    return ValueError(f"The module failed on x of {seen}: {error}")
