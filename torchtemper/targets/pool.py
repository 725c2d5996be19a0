"""Call a function at each point in turn, here or in the workers of an executor.

Both do the same arithmetic on the same numbers, gradients included, and so give the same bits.
"""

import math
import pickle
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtemper.targets.failures import Failures, add_point, value_of_failure
from torchtemper.utils.global_state_lock import lock_released
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.precision import to_device, to_like
from torchtemper.utils.trees import Points, leaves, map_leaves

_POLL_SECONDS = 0.5
_MOST_TASKS = 128  # for one batch: enough to keep a large machine busy, and cheap to send


class _Task(NamedTuple):
    """Some points as arrays, since a process would open a shared file for each tensor."""

    arrays: Any
    differentiated: list[bool]
    device: torch.device
    default_dtype: torch.dtype


class _Kept(NamedTuple):
    """A tensor's value, which keeps its dtype where other numbers take that of the points."""

    array: np.ndarray


class _Outcome(NamedTuple):
    """One point's value, its gradient in each leaf that it depends on, and any failure."""

    value: Any
    gradients: list[np.ndarray | None]
    failure: Exception | None = None


def point_by_point(
    fn: Callable[[Points], Any], points: Points, failures: Failures, pool: Executor | None
) -> Tensor:
    """`fn` at each of the `points`, stacked, and attached to their graph if it has a gradient."""
    tensors = leaves(points)
    first = next((x for x in tensors if x.is_floating_point()), tensors[0])
    wanted = [torch.is_grad_enabled() and x.requires_grad for x in tensors]
    arrays = map_leaves(lambda x: x.detach().cpu().numpy(), points)
    size = len(first) if pool is None else math.ceil(len(first) / _MOST_TASKS)
    tasks = [
        _Task(
            map_leaves(lambda x, i=i: x[i : i + size], arrays),
            wanted,
            first.device,
            torch.get_default_dtype(),
        )
        for i in range(0, len(first), size)
    ]
    outcomes = _run(fn, tasks[0]) if pool is None else _run_in(pool, fn, tasks)
    for outcome in outcomes:
        if outcome.failure is not None:
            failures.note(outcome.failure)
    values = _stacked([outcome.value for outcome in outcomes], first)
    for x, slopes in zip(tensors, zip(*(o.gradients for o in outcomes), strict=True), strict=True):
        if any(slope is not None for slope in slopes):
            zero = np.zeros_like(next(slope for slope in slopes if slope is not None))
            slope = torch.from_numpy(np.stack([zero if s is None else s for s in slopes]))
            change = to_like(slope, x).nan_to_num(0.0, 0.0, 0.0) * (x - x.detach())
            values = values + change.reshape(len(x), -1).sum(1).reshape(values.shape)
    return values


def _run_in(pool: Executor, fn: Callable[[Points], Any], tasks: list[_Task]) -> list[_Outcome]:
    futures = []
    try:
        with lock_released():
            futures += [pool.submit(_run, fn, task) for task in tasks]
            return [outcome for future in futures for outcome in _awaited(future)]
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        if "pickle" in str(error):
            error.add_note(
                "A pool of processes needs a function that it can pickle: define it at the top "
                "level of a module, and pass its data with functools.partial."
            )
        raise
    finally:
        for future in futures:
            future.cancel()


def _awaited(future: Future[list[_Outcome]]) -> list[_Outcome]:
    pulse()
    while not wait([future], _POLL_SECONDS).done:
        pulse()
    return future.result()


def _run(fn: Callable[[Points], Any], task: _Task) -> list[_Outcome]:
    if torch.get_default_dtype() != task.default_dtype:  # in a process that was spawned
        torch.set_default_dtype(task.default_dtype)
    outcomes = []
    for i in range(len(leaves(task.arrays)[0])):
        pulse()
        point = map_leaves(lambda x, i=i: torch.tensor(x[i], device=task.device), task.arrays)
        try:
            outcomes.append(_evaluate(fn, point, task.differentiated))
        except Exception as error:
            if (value := value_of_failure(error)) is None:
                add_point(error, point)
                raise
            failure = error.with_traceback(None)
            outcomes.append(_Outcome(value, [None] * len(task.differentiated), failure))
    return outcomes


def _evaluate(fn: Callable[[Points], Any], point: Points, differentiated: list[bool]) -> _Outcome:
    tensors = [
        x.requires_grad_(flag) for x, flag in zip(leaves(point), differentiated, strict=True)
    ]
    found: dict[int, Any] = {}
    with torch.set_grad_enabled(any(differentiated)):
        value = fn(point)
        if isinstance(value, Tensor) and value.requires_grad and any(differentiated):
            inputs = [x for x in tensors if x.requires_grad]
            slopes = torch.autograd.grad(value.sum(), inputs, allow_unused=True)
            found = {
                id(x): s.cpu().numpy() for x, s in zip(inputs, slopes, strict=True) if s is not None
            }
    if isinstance(value, Tensor):
        value = _Kept(value.detach().cpu().numpy())
    return _Outcome(value, [found.get(id(x)) for x in tensors])


def _stacked(values: list[Any], like: Tensor) -> Tensor:
    dtype = like.dtype if like.is_floating_point() else None
    tensors = [
        torch.from_numpy(value.array)
        if isinstance(value, _Kept)
        else torch.as_tensor(value, dtype=None if np.iscomplexobj(value) else dtype, device="cpu")
        for value in values
    ]
    return to_device(torch.stack(torch.broadcast_tensors(*tensors)), like.device)
