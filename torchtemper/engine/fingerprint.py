"""Tell targets and paths apart by their values at a few points."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.result import Result
from torchtemper.stats.resampling import evenly
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Rows, Target
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.targets.reparametrized import with_space
from torchtemper.utils.precision import host_float64
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.trees import Points, map_leaves

_BETA = 0.37
_MARKS, _MARKS_AT_ONCE = 8, 1024
_ROUNDING, _SLIGHT = 1e-5, 0.002  # relative, of float32 sums on another machine; and in nats


def target_values(target: Target, z: Tensor) -> dict[str, Tensor]:
    """The log prior and log likelihood at `z`, uncounted and outside any random stream."""
    prior, likelihood = _summed(
        target, lambda *args: target.terms(*args)[:2], target.row_chunks(), z
    )
    return {"prior": prior, "likelihood or data": likelihood}


def marks_at(target: Target, draws: WeightedSamples) -> Tensor:
    """`[2, k]` log priors and log likelihoods at a few draws, which tell their target."""
    rows = evenly(draws.weights, _MARKS)
    target, points = with_space(target, target.space.written), draws.samples
    with plain_mode(target.device):
        z = target.space.coordinates(map_leaves(lambda x: x[rows], points))
        return torch.stack([*target_values(target, z).values()])


def batch_marks(target: PosteriorBatch, samples: Points, log_weights: Tensor) -> Tensor:
    """`[problems, 2, k]`: each problem's `marks_at`, from its row of the draws."""
    rows, parts = evenly(log_weights.exp(), _MARKS), []
    size = max(1, (target.chunk_size or _MARKS_AT_ONCE) // _MARKS)
    with plain_mode(target.device), seeded(0, 0, target.device):
        for problems in torch.arange(len(rows), device=rows.device).split(size):
            z = target.space.coordinates(draws_of(samples, problems, rows))
            terms = torch.stack(target.terms(z, problems.to(target.device))[:2])
            parts.append(host_float64(terms).unflatten(1, (-1, _MARKS)).transpose(0, 1))
    return torch.cat(parts)


def draws_of(samples: Points, problems: Tensor, rows: Tensor) -> Points:
    """The `rows` of some problems' `[problems, draws, ...]` samples, as one batch of points."""
    return map_leaves(lambda x: x[problems[:, None], rows[problems]].flatten(0, 1), samples)


def agree(marks: Tensor, others: Tensor) -> Tensor:
    """Which log densities are the same, but for rounding or a change too slight to move log Z."""
    return torch.isclose(host_float64(marks), host_float64(others), _ROUNDING, _SLIGHT, True)


def has_prior_of(target: Target, result: Result) -> bool:
    """Whether `result` is known to have had this prior."""
    marks = result.details.get("marks")
    return marks is not None and bool(agree(marks[0], marks_at(target, result)[0]).all())


def path_values(path: Path, z: Tensor) -> list[Tensor]:
    """The parts of the log density at `z`, some way along a bound path."""
    if path.depends_on_chains:
        return []

    def weighted(z: Tensor, *rows: Tensor) -> list[Tensor]:
        beta = z.new_full((len(z),), _BETA)
        terms = path.terms(z, beta, *rows)
        return [c * term for c, term in zip(path.coefficients(beta), terms, strict=True)]

    return _summed(path.target, weighted, path.row_chunks(), z)


def _summed(
    target: Target, terms: Callable[..., Sequence[Tensor]], chunks: Sequence[Rows], z: Tensor
) -> list[Tensor]:
    """`terms(z, *rows)` in float64 on the host, the last of them added up over the chunks."""

    def table(z: Tensor) -> Tensor:
        parts = torch.stack([torch.stack(tuple(terms(z, *rows)), 1) for rows in chunks])
        parts = parts.cpu().double()
        return torch.column_stack([parts[0, :, :-1], parts[:, :, -1].sum(0)])

    with plain_mode(target.device), seeded(0, 0, target.device):
        return list(target.in_parts(table, z.to(target.device)).unbind(1))
