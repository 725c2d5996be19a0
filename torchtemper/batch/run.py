"""A run on a batch: its problems go through each attempt in groups that bound the memory.

A group has a random stream of its own, so the table of what is done is the run's whole state.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtemper.batch.path import BatchPath
from torchtemper.batch.result import BatchResult, counted
from torchtemper.engine.context import Row, RunContext
from torchtemper.engine.fingerprint import batch_marks
from torchtemper.engine.run_io import CheckpointLike, RunIO
from torchtemper.kernels.base import Kernel
from torchtemper.kernels.continuous import ContinuousKernel
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.kernels.random_walk import RandomWalk
from torchtemper.result import BOUNDS
from torchtemper.serialization.records import record
from torchtemper.stats.resampling import systematic
from torchtemper.stats.weights import effective_size, normalize
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.utils import memory
from torchtemper.utils.budgets import items_at_once
from torchtemper.utils.checks import TemperWarning
from torchtemper.utils.precision import to_device
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.trees import leaves, map_leaves, select

Table = dict[str, Any]
"""A row for each problem of `"log_weights"`, `"log_z"`, `"log_z_se"` and `"doubt"`, perhaps of
`"groups"`, and of any details. The draws are `"z"` at first, and then the user's `"samples"`."""

_PROBES, _REACH = 64, 0.5  # points at which to look for NaN, and their distance in the draws' gaps


class Doubt(IntEnum):
    """Why a problem is not trusted. A checkpoint holds these numbers, and a higher one prevails."""

    NONE, IMPRECISE, UNEVEN, COLLAPSED, DISAGREES, MISSED, UNFINISHED, IMPOSSIBLE = range(8)
    ROUNDING, NAN, INFINITE = range(8, 11)  # more work would mend none of these


def _reasons() -> list[str]:
    return [
        "",
        "The budget ended before the standard error met the tolerance, or the draws the ess. Allow "
        "more, or sample it alone, as targets[i].",
        "A few draws carry most of its weight, so log Z may be too low and its error too small. "
        "Use more levels or draws, or sample it alone, as targets[i].",
        "Its particles descend from too few ancestors, so modes may be lost. Use a larger n, or "
        "sample it alone, as targets[i].",
        "Two estimates of its log Z disagree, so one has missed a mode or, in bridged, the draw "
        "is not from this posterior. Sample it alone, as targets[i].",
        "A climb found a mode of it that has mass and no draws, so log Z is too low. Sample it "
        "alone, as targets[i].",
        "Its levels did not reach the posterior, which may have many modes or a thin ridge. "
        "Sample it alone, as targets[i].",
        "Its likelihood is zero at every point that was tried. Look for a datum that the model "
        "rules out.",
        "Its log density is so large that rounding changes the weights. Use float64, or drop a "
        "large constant.",
        "Its likelihood is NaN near the posterior, or everywhere. Look for NaN in its data, or "
        "return -inf if you mean it.",
        "Its likelihood is +inf somewhere, so it may have no posterior. Look for a scale that "
        "reaches zero.",
    ]


def doubt(found: dict[Doubt, Tensor]) -> Tensor:
    """For each problem, the gravest of the doubts whose mask holds."""
    return torch.stack([mask * int(kind) for kind, mask in found.items()]).amax(0)


@record("posterior_batch")
@dataclass(frozen=True, eq=False)
class _State:
    """`done` of the problems `todo` have had this `attempt`.

    The `table` is too large to copy. So that an interrupt leaves a whole state, the `latest`
    problems and rows are held here first, and may be written into it any number of times.
    """

    todo: Tensor
    attempt: int = 0
    done: int = 0
    evaluations: int = 0
    table: Table = field(default_factory=dict)
    latest: tuple[Tensor, Table] | None = None


@dataclass(frozen=True)
class Attempt:
    """`solve` takes a context on a group of problems, each of which holds so many `elements`."""

    solve: Callable[[RunContext], Table]
    elements: int


def run_batch(
    target: PosteriorBatch,
    method: str,
    run_io: RunIO,
    plan: Callable[[BatchPath], Sequence[Attempt]],
    settings: dict[str, Any],
    seed: int | None,
    checkpoint: CheckpointLike,
    kernel: Kernel | None = None,
    budget: int | None = None,
) -> BatchResult:
    """Give every problem the first attempt, and each later one to those still in doubt."""
    with run_io.watching(), plain_mode(target.device):
        target.reread_prior()
        with seeded(0, 0, target.device):
            path = BatchPath(target)
            attempts, kernel = plan(path), _bound(kernel, path)
            guess = target.proposal and target.proposed(torch.cat(sum(target.row_chunks(), ())), 2)
        settings = {"problems": len(target), "proposal": guess, **settings}
        stream, saved = run_io.open(path, settings, seed, checkpoint)
        state = saved or _State(torch.arange(len(target), device=target.device))
        while len(state.todo):
            table = state.table
            if state.latest is not None:
                map_leaves(partial(_write, state.latest[0]), table, state.latest[1])
            if state.done < len(state.todo):
                state = _next_groups(state, attempts[state.attempt], path, kernel, stream, run_io)
            else:
                again = (table["doubt"] > Doubt.NONE) & (table["doubt"] < Doubt.ROUNDING)
                again &= (table["doubt"] != Doubt.IMPOSSIBLE) | (state.attempt == 0)
                again &= table["evaluations"] < (budget or math.inf)
                again &= state.attempt + 1 < len(attempts)
                state = _State(
                    again.nonzero()[:, 0], state.attempt + 1, 0, state.evaluations, table
                )
            run_io.keep(partial(replace, state), last=not len(state.todo))
        result = _result(target, method, dict(state.table))
    for sentence in result.warnings:
        warnings.warn(sentence, TemperWarning, stacklevel=4)
    return result


def _bound(kernel: Kernel | None, path: BatchPath) -> Kernel:
    kernel = kernel or (HMC() if path.gradient_support.useful else RandomWalk())
    if not isinstance(kernel, ContinuousKernel):
        raise TypeError(
            "On a PosteriorBatch the kernel must be HMC, MicrocanonicalHMC, MALA or RandomWalk, "
            f"not {type(kernel).__name__}."
        )
    return kernel.bind(path)


def _next_groups(
    state: _State, attempt: Attempt, path: BatchPath, kernel: Kernel, stream: int, run_io: RunIO
) -> _State:
    """Solve one group on each rank, and exchange their rows."""
    ranks, device, count = run_io.ranks, path.target.device, len(path.target)
    taken = state.todo[state.done :][: items_at_once(attempt.elements, device) * ranks.size]
    own, rows = ranks.rows(len(taken)), None
    group = path.on(taken[own])

    def report(spent: Tensor, share: float) -> None:
        row: Row = {"attempt": state.attempt + 1, "evaluations": state.evaluations + spent.sum()}
        run_io.report("estimating", (state.done + share * len(taken)) / len(state.todo), row)

    if len(group):
        with seeded(
            stream, 1 + state.attempt * count + state.done + own.start, device
        ) as generator:
            context = RunContext(
                group, kernel, generator, lambda _, share, row: report(group.counts[:, 0], share)
            )
            rows = _checked(context, group, attempt.solve(context))
    parts = [part for part in ranks.gather("problems", rows) if part is not None]
    rows = map_leaves(lambda *each: torch.cat([to_device(x, device) for x in each]), *parts)
    report(spent := rows["evaluations"], 1.0)
    if state.attempt:
        rows = _better(map_leaves(lambda x: x[taken], state.table), rows)
    return replace(
        state,
        done=state.done + len(taken),
        evaluations=state.evaluations + int(spent.sum()),
        table=state.table or _empty(rows, count),
        latest=(taken, rows),
    )


def _checked(context: RunContext, path: BatchPath, rows: Table) -> Table:
    """The rows with their counts, and with the doubts that are about the model itself."""
    z, log_weights, log_z = rows.pop("z"), rows["log_weights"], rows["log_z"]
    empty, faulty = ~(log_weights.amax(1) > -math.inf), path.counts[:, 1] > 0
    if len(some := (faulty & ~empty).nonzero()[:, 0]):  # NaN far from the posterior does no harm
        picks = systematic(normalize(log_weights[some]), _PROBES, context.generator)
        near, before = z[some[:, None], picks], path.counts[some, 1]
        path[some].values(near + _REACH * (near.roll(_PROBES // 3, 1) - near.roll(_PROBES // 2, 1)))
        faulty[some] = path.counts[some, 1] > before
    rounding = log_z.abs() * torch.finfo(z.dtype).eps
    found = {
        Doubt.IMPOSSIBLE: empty,
        Doubt.ROUNDING: ~empty & (rounding > rows["log_z_se"].clamp(min=0.05)),
        Doubt.NAN: faulty,
        Doubt.INFINITE: path.counts[:, 2] > 0,
    }
    z = z.where((log_weights > -math.inf)[..., None], path.target.space.examples[0])
    samples = path.target.samples_at(z.flatten(0, 1))
    return rows | {
        "samples": map_leaves(lambda x: x.unflatten(0, z.shape[:2]), samples),
        "log_weights": select(empty, log_weights, log_weights.log_softmax(1)),
        "log_z": log_z.where(~(empty & faulty), math.nan),
        "log_z_se": rows["log_z_se"].nan_to_num(math.inf, math.inf),
        "doubt": rows["doubt"].maximum(doubt(found)),
        "ess": effective_size(log_weights).nan_to_num(0.0),
        "evaluations": path.counts[:, 0],
    }


def _empty(rows: Table, count: int) -> Table:
    needed = count * sum(x[0].numel() * x.element_size() for x in leaves(rows))
    purpose = f"the draws of {count:,} problems. Solve them in parts, such as targets[:10_000]."
    memory.require(needed, rows["log_z"].device, purpose)
    return map_leaves(lambda x: x.new_zeros(count, *x.shape[1:]), rows)


def _write(problems: Tensor, column: Tensor, values: Tensor) -> None:
    column[problems] = values


def _better(old: Table, rows: Table) -> Table:
    """The new rows, or an earlier attempt's where both are in doubt and that looks the sounder."""
    # An unbiased estimate of Z is often far too low, and seldom far too high.
    lower = old["log_z"] - rows["log_z"] > 5 * old["log_z_se"].hypot(rows["log_z_se"])
    rows = rows | {"doubt": rows["doubt"].maximum(doubt({Doubt.DISAGREES: lower}))}
    keeps = (rows["doubt"] > Doubt.NONE) & (lower | (old["log_z_se"] < rows["log_z_se"]))
    keeps &= (rows["doubt"] < Doubt.ROUNDING) & (rows["log_z"] - old["log_z"] < 1)
    spent = old["evaluations"] + rows["evaluations"]
    return map_leaves(partial(select, keeps), old, rows) | {"evaluations": spent}


def _result(target: PosteriorBatch, method: str, table: Table) -> BatchResult:
    log_weights, doubts, sentences = table.pop("log_weights"), table.pop("doubt"), _reasons()
    reasons = [sentences[code] for code in doubts.tolist()]
    table["marks"] = to_device(batch_marks(target, table["samples"], log_weights), target.device)
    for name, bounds in target.space.circles().items():
        table[BOUNDS + name] = bounds.expand(len(target), *bounds.shape)
    return BatchResult(
        samples=table.pop("samples"),
        log_weights=log_weights,
        groups=table.pop("groups", None),
        method=method,
        log_z=table.pop("log_z"),
        log_z_se=table.pop("log_z_se"),
        ess=table.pop("ess"),
        trusted=doubts == Doubt.NONE,
        reasons=reasons,
        evaluations=table.pop("evaluations"),
        warnings=[*target.prior_warnings, *counted(reasons)],
        details=table,
    )
