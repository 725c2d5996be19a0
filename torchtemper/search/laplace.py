"""Measure the shape of a mode from secants of the gradient.

The scale sought is the one at which the gradient, one unit out along each axis, is that of a
standard normal. Such secants see a mode's real width where the Hessian would not: at a kink, or a
flat top.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchtemper.engine.context import RunContext
from torchtemper.stats.circular import wrapped
from torchtemper.stats.scales import Dense, LowRank, Scale
from torchtemper.utils.portable import cholesky
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.randomness import normal

Secants = Callable[[Tensor], Tensor]
"""From `[n, d]` offsets to about the curvature times each."""

_MOST_DENSE = 2048  # dimensions; beyond, factorising a dense matrix takes seconds a round
_FIRST_RANK, _MOST_RANK = 64, 256  # the rank doubles while nearly all its axes are needed
_NEARLY_ALL = 0.9
_DIMENSIONS_AN_AXIS = 8  # with fewer, a low-rank scale saves too little over a dense one
_ROUNDS = 8  # a quadratic mode needs two, and a kink or a flat top a few more
_FIRST_STEP = 0.01  # of the width of the region searched
_WIDEST = 2.0  # likewise
_SMALL_MISFIT = 0.2  # about twice the variance that it adds to the log weights
_FAIR_MISFIT = 1.0  # up to which a low-rank scale is worth its savings over a dense one
_LEAST_LOG_STRETCH = 0.1  # an axis nearer than this to the diagonal costs the weights about 1%
# A round that changes the scale by less than these is the last: later fits refine it anyway.
_CURVATURE_TOLERANCE, _LOG_STRETCH_TOLERANCE = 0.5, 0.3
_CURVATURE_RANGE = (1e-3, 1e6)  # one round widens a flat axis some 30-fold at most
_LOG_NARROWEST, _BISECTIONS = 24.0, 6  # down to 1e-10 of the region's width, to within a fifth
_DIAGONAL_ROUNDS = 6  # of alternating between the diagonal and the low-rank part
_RIDGE = 1e-3  # keeps a column finite when the projection leaves almost none of it
_HIGH_LEVERAGE = 0.5  # a column above it is most of a singular vector by itself


def fit_scale(
    context: RunContext,
    centre: Tensor,
    width: Tensor,
    first: Tensor | None = None,
    spread: Tensor | None = None,
) -> Scale:
    """A low-rank scale where that describes the mode or a dense one is too large, else dense.

    Args:
        width: `[d]` rough widths of the region searched, which no axis much exceeds.
        first: `[d]` lengths of the first secants, which must end inside the mode's basin.
        spread: `[d]` widths of the posterior, where positive, which those do not exceed. A vague
            prior's region can be so much wider that the rounds would not find their way back.
    """
    secants, dim = partial(_secants, context, centre), len(centre)
    first = _FIRST_STEP * width if first is None else first
    if spread is not None:
        spread = to_float64(spread)
        first = torch.where(spread > 0, first.minimum(spread), first)
    if dim >= _DIMENSIONS_AN_AXIS * _FIRST_RANK:
        scale, misfit = _fit_low_rank(context, secants, width, first)
        if misfit < _FAIR_MISFIT or dim > _MOST_DENSE:
            return scale
    return _fit_dense(secants, width, first)


def fit_narrow_scale(context: RunContext, centre: Tensor, width: Tensor) -> Scale:
    """`fit_scale` for a mode that may be any amount narrower than `width`, or have no gradient.

    Without gradients, the diagonal of `narrow_widths` is the answer.
    """
    steps = narrow_widths(context, centre, width)
    if not context.path.gradient_support.useful:
        return Scale(steps)
    return fit_scale(context, centre, width, steps)


def narrow_widths(context: RunContext, centre: Tensor, width: Tensor) -> Tensor:
    """How far along each axis the log density has fallen as a normal's at one sd, by bisection."""
    path, like = context.path, context.path.target.space.like
    peak = to_float64(path.evaluate(to_like(centre[None], like), 1.0).log_density)
    steps = width * math.exp(-_LOG_NARROWEST / 2)
    for halvings in range(2, _BISECTIONS + 2):
        z = to_like(centre + torch.cat([steps.diag(), -steps.diag()]), like)
        z = wrapped(z, path.target.space.angles)
        falls = (peak - to_float64(path.evaluate(z, 1.0).log_density)).view(2, -1)
        fall = torch.where(falls.isinf().any(0), falls.amin(0), falls.mean(0))
        steps = steps * (torch.where(fall > 0.5, -1, 1) * _LOG_NARROWEST / 2**halvings).exp()
    return steps


def whitening_factor(factor: Tensor, curvature: Tensor) -> Tensor | None:
    """The factor that whitens a curvature seen through `factor`, if that is positive definite.

    A lower triangle stays one.
    """
    root, failed = cholesky(curvature.flip(0, 1))
    if failed:
        return None
    return torch.linalg.solve_triangular(root.flip(0, 1).T, factor, upper=False, left=False)


def _fit_dense(secants: Secants, width: Tensor, first: Tensor) -> Dense:
    factor, eye = first.diag(), torch.ones_like(width).diag()
    for _ in range(_ROUNDS):
        curvature = secants(factor.T) @ factor
        curvature = (curvature + curvature.T) / 2
        plain = whitening_factor(factor, curvature)
        if plain is not None and (plain.norm(dim=1) < _WIDEST * width).all():
            factor, converged = plain, (curvature - eye).norm(dim=0).le(_CURVATURE_TOLERANCE).all()
        else:  # flat or convex in some direction, which only the eigenvectors single out
            values, axes = torch.linalg.eigh(curvature)
            stretches = values.abs().clamp(*_CURVATURE_RANGE).rsqrt()
            factor = factor @ axes * stretches
            excess = _excess(factor, width)
            factor, converged = (
                factor / excess,
                stretches[excess == 1].log().abs().le(_LOG_STRETCH_TOLERANCE).all(),
            )
        if converged:
            break
    return Dense.of(factor)


def _fit_low_rank(
    context: RunContext, secants: Secants, width: Tensor, first: Tensor
) -> tuple[Scale, float]:
    """The scale, and the mean squared error of the whitened gradient that it leaves off its axes.

    Each round probes with draws from the scale so far, finds the diagonal, and then the axes.
    """
    like, dim = context.path.target.space.like, len(width)
    scale = best = Scale(first).as_low_rank(0)
    rank, least = _FIRST_RANK, math.inf
    for done in range(_ROUNDS):
        full = (
            int((scale.stretches.log().abs() > 2 * _LEAST_LOG_STRETCH).sum()) > _NEARLY_ALL * rank
        )
        grown = full and 2 * rank <= min(_MOST_RANK, dim / _DIMENSIONS_AN_AXIS)
        rank *= 1 + grown
        noise = to_float64(normal(like.new_empty(2 * rank, dim), context.generator))
        offsets = scale.push(noise)
        changes = secants(offsets)
        if done:
            errors = scale.spokes(scale.pull(changes) - noise)[:, scale.rank :]
            misfit, before = float(errors.square().sum(1).mean()), least
            # The first fit was measured close to the maximum, so the second replaces it regardless.
            if misfit < least or done == 2:
                best, least = scale, misfit
            if done > 1 and (misfit < _SMALL_MISFIT or not (grown or misfit < before / 2)):
                break
        precision = _diagonal(offsets, changes, rank)
        diagonal = torch.minimum(precision.abs().rsqrt(), _WIDEST * width)
        rest = (changes - precision * offsets) * diagonal
        scale = _with_axes(
            secants, diagonal, _left_singular_vectors(rest, rank) @ rest, scale, width
        )
    return (best if best.rank else Scale(best.scale)), least


def _diagonal(offsets: Tensor, changes: Tensor, rank: int) -> Tensor:
    """The diagonal of a curvature that is diagonal plus a matrix of at most this rank.

    That matrix adds to every column of `changes` a blend of the same `rank` vectors. With those
    projected out, each column is a multiple of its offsets, however large the matrix is.
    """
    precision, ridge = torch.zeros_like(offsets[0]), _RIDGE * offsets.square().sum(0)
    for _ in range(_DIAGONAL_ROUNDS):
        rest = changes - precision * offsets
        even = normalize(rest, dim=0, eps=1e-100)
        # A column whose own diagonal is still wrong can pass for such a vector, and is left out.
        leverage = normalize(_left_singular_vectors(even, rank) @ even, eps=1e-100).square().sum(0)
        basis = _left_singular_vectors(even * (leverage < _HIGH_LEVERAGE), rank)
        clear = offsets - basis.T @ (basis @ offsets)
        precision = precision + (clear * rest).sum(0) / (clear.square().sum(0) + ridge)
    return precision


def _left_singular_vectors(rows: Tensor, count: int) -> Tensor:
    """The `count` leading left singular vectors, as rows."""
    return torch.linalg.eigh(rows @ rows.T).eigenvectors[:, -count:].T


def _with_axes(
    secants: Secants, diagonal: Tensor, guess: Tensor, old: Scale, width: Tensor
) -> LowRank:
    """The directions that differ most from `diagonal`, by subspace iteration from `guess`."""
    dual = old.dual()
    for _ in range(2):
        basis = torch.linalg.qr(guess.flip(0).T).Q.T
        lengths = dual.pull(basis * diagonal).norm(dim=1, keepdim=True)
        images = secants(basis * diagonal / lengths) * lengths * diagonal
        curvature = images @ basis.T
        values, turn = torch.linalg.eigh((curvature + curvature.T) / 2)
        guess = turn.T @ (images - basis)
    axes, stretches = basis.T @ turn, values.abs().clamp(min=1e-12).rsqrt()
    stretches = stretches / _excess(diagonal[:, None] * axes * stretches, width)
    kept = stretches.log().abs() > _LEAST_LOG_STRETCH
    return LowRank(diagonal, axes[:, kept], stretches[kept])


def _excess(axes: Tensor, width: Tensor) -> Tensor:
    """How many times too far each column reaches out of the region searched, and at least 1."""
    return ((axes / width[:, None]).abs().amax(0) / _WIDEST).clamp(min=1)


def _secants(context: RunContext, centre: Tensor, offsets: Tensor) -> Tensor:
    z = torch.cat([centre - offsets, centre + offsets]).to(context.path.target.space.like)
    z = wrapped(z, context.path.target.space.angles)
    gradient = context.path.evaluate(z, 1.0, gradient=True).gradient
    assert gradient is not None
    behind, ahead = to_float64(gradient).chunk(2)
    return (behind - ahead) / 2
