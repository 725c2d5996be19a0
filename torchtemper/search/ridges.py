"""Fit a `Shear` that straightens a curved ridge, by regressing the gradients on the draws.

Let y be normal about m(h), with the precision Λ, and let nothing else depend on y. Then the
gradient in y is Λ (m(h) - y) at every point. So the directions y are those whose gradient is best
explained by features of the others, and the regression's coefficients give m. Where m is among the
features it is found exactly, wherever the draws lie, and so holds along the rest of the ridge.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchtemper.priors.coupling import Shear, shear_features
from torchtemper.search.modes import Mode
from torchtemper.search.score_matching import fit_to_gradients

CURVED = 1.2
"""A misfit that no plain skew or heavy tail gives, but a ridge, a funnel or a second mode does."""

THIN = 3.0
"""A misfit from which a kernel with one mass may fail to reach the ends of a ridge."""

_MOST_PRODUCTS, _PRODUCTS_A_DRAW = 1400, 0.75  # in a quadratic: those of 52 directions
_RIDGE = 0.05  # the most of a direction's misfit that a spline leaves, if that is a ridge
_WORST, _RIDGE_TOGETHER = 6, 0.4  # likewise for a quadratic in so many directions
_LEAST_MISFIT = 1e-3  # below which a direction counts as normal
_SPLITS = 3  # choices of y that are tried, at the widest gaps in how well it is explained
_KNOTS, _OUTERMOST = 24, 0.001  # of a spline, which follows a few waves; the draws beyond its ends
_ITERATIONS = 25  # of L-BFGS, for the direction of a spline
_TINY = 1e-12


class Misfit:
    """How far from normal a target is in each direction, from equally weighted float64 draws.

    Attributes:
        x, g: The draws and gradients, whitened by the best normal, in axes with the worst first.
        axes: As columns, which take a draw's distance from the mean to its `x`.
        variances: Of the gradient along each axis, as far as no linear function explains it.
    """

    def __init__(self, z: Tensor, gradient: Tensor, for_quadratics: bool = False) -> None:
        self._loc, scale = fit_to_gradients(z, gradient)
        self._eye = torch.ones_like(self._loc).diag()
        x, g = scale.dual().pull(z - self._loc), scale.pull(gradient)
        left = _residuals(x, g)
        variances, axes = (each.flip(-1) for each in torch.linalg.eigh(left.T @ left / len(z)))
        self.x, self.g, self.variances = x @ axes, g @ axes, variances
        self.axes, self._to_z = scale.dual().pull(self._eye) @ axes, scale.push(axes.T)
        self._curved = int((variances > _LEAST_MISFIT).sum())
        if for_quadratics:  # the other directions then count as normal
            products = min(_MOST_PRODUCTS, _PRODUCTS_A_DRAW * len(z) - z.shape[1])
            self._curved = min(self._curved, int(math.sqrt(2 * products)))
        self._spread = variances[: self._curved].sqrt()
        self._left = left @ axes[:, : self._curved]

    def quadratic_shears(self) -> Iterator[Shear]:
        """Candidates in which m is a quadratic in all the directions that are not moved."""
        if self._curved < 2:
            return
        for moved, rest in self._splits(*self._by_quadratics(self._curved)):
            yield self._shear(moved, rest, rest, self.x.new_empty(0))

    def spline_shears(self) -> Iterator[Shear]:
        """Candidates in which m is a spline in one direction, found by projection pursuit."""
        if self._curved < 2 or self.variances[0] < CURVED:
            return
        way = self._pursued()
        fixed = self._eye[:, : self._curved] @ way[:, None]
        for moved, rest in self._splits(*self._along(way)):
            yield self._shear(moved, rest, fixed, _knots(_standardized(self.x @ fixed)))

    def has_ridge(self) -> bool:
        """Some direction is normal about a curve. That is not so of a ring, or of several modes."""
        if self._curved < 2:
            return False
        # Many chains that follow one root make a ridge together, in the worst few directions.
        together = self._by_quadratics(min(self._curved, _WORST))[0][0] < _RIDGE_TOGETHER
        return bool(together or self._along(self._pursued())[0][0] < _RIDGE)

    def _by_quadratics(self, count: int) -> tuple[Tensor, Tensor]:
        """`_explained` for the first `count` directions, by all their products."""
        rows, columns = torch.triu_indices(count, count, device=self.x.device)
        features = torch.cat([self.x, self.x[:, rows] * self.x[:, columns]], 1)
        return self._explained(features, self._eye[: self._curved, :count])

    def _explained(self, features: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """Directions among the columns of `free`, and the rising shares of their misfit left."""
        basis, root = torch.linalg.qr(self._spread[:, None] * free)
        left = _residuals(features, self._left / self._spread @ basis)
        shares, ways = torch.linalg.eigh(left.T @ left / len(left))
        return shares, free @ torch.linalg.solve_triangular(root, ways, upper=True)

    def _along(self, way: Tensor) -> tuple[Tensor, Tensor]:
        """`_explained` by a spline along `way`, for the directions that leave that as it is."""
        h = _standardized(self.x[:, : self._curved] @ way[:, None])
        others = self._eye[: self._curved, : self._curved][:, way.detach().abs().argsort()[:-1]]
        free = others - way.outer(way @ others) / way.dot(way)
        return self._explained(torch.cat([self.x, shear_features(h, _knots(h))], 1), free)

    def _pursued(self) -> Tensor:
        """The direction h whose spline best explains the gradient in some other direction.

        That optimum's basin is only as wide as the ridge. So it first explains the draws instead.
        """
        start = self._left[self._left.norm(dim=1).argmax()]  # the steepest points nearly along h
        start = start / start.norm()
        x, basis = self.x[:, : self._curved], torch.linalg.qr(self.g - self.g.mean(0)).Q
        others = x[:, start.abs().argsort()[:-1]]

        def left_of_draws(way: Tensor) -> Tensor:
            h = _standardized(x @ way[:, None])
            parts = others, h, shear_features(h, _knots(h))
            y, line, spline = (each - basis @ (basis.T @ each) for each in parts)
            left = _residuals(torch.cat([line, spline], 1), torch.linalg.qr(_residuals(line, y)).Q)
            return torch.linalg.eigvalsh(left.T @ left)[0]

        return _minimized(lambda way: self._along(way)[0][0], _minimized(left_of_draws, start))

    def _splits(self, shares: Tensor, ways: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Bases of y, which has the best of `ways` and all that is normal, and of the rest."""
        curved = self._curved
        turn = torch.linalg.qr(ways, mode="complete").Q
        turn = torch.block_diag(turn, self._eye[curved:, curved:])
        gaps = torch.cat([shares, shares.new_ones(1)])[:curved].clamp(min=_TINY).log().diff()
        widest, places = gaps.topk(min(_SPLITS, len(gaps)))
        for count in (places[widest >= widest[0] / 2] + 1).tolist():
            yield torch.cat([turn[:, :count], turn[:, curved:]], 1), turn[:, count:curved]

    def _shear(self, moved: Tensor, rest: Tensor, fixed: Tensor, knots: Tensor) -> Shear:
        fixed = fixed / (self.x @ fixed).std(0)
        features = [self.x @ moved, self.x @ rest, shear_features(self.x @ fixed, knots)]
        slopes, _, bends = _coefficients(torch.cat(features, 1), self.g @ moved).split(
            [each.shape[1] for each in features]
        )
        shifts = torch.linalg.solve_ex(-slopes, bends, left=False).result
        return Shear(self._loc, self.axes @ fixed, knots, shifts @ moved.T @ self._to_z)


def explained_by(modes: Sequence[Mode], z: Tensor, gradient: Tensor) -> bool:
    """At most draws some mode's normal foretells the gradient, so a misfit lies between modes."""
    errors = [
        (mode.scale.pull(gradient) + mode.scale.dual().pull(z - mode.loc)).square().sum(1)
        for mode in modes
    ]
    return bool(errors and torch.stack(errors).amin(0).median() < CURVED)


def _minimized(share: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    way = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [way], max_iter=_ITERATIONS, tolerance_change=1e-4, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        optimizer.zero_grad()
        loss = (share(way) + _TINY).log()
        loss.backward()
        return loss

    optimizer.step(objective)
    return way.detach()


def _standardized(h: Tensor) -> Tensor:
    return h / h.std(0)


def _knots(h: Tensor) -> Tensor:
    low, high = h.quantile(h.new_tensor([_OUTERMOST, 1 - _OUTERMOST]))
    return low + (high - low) * torch.linspace(0, 1, _KNOTS, dtype=h.dtype, device=h.device)


def _coefficients(features: Tensor, values: Tensor) -> Tensor:
    """Of least squares with an intercept. A slight ridge lets features repeat."""
    features, values = features - features.mean(0), values - values.mean(0)
    norms = features.norm(dim=0).clamp(min=1e-100)
    q, r = torch.linalg.qr(torch.cat([features / norms, torch.full_like(norms, 1e-9).diag()]))
    return (
        torch.linalg.solve_triangular(r, q[: len(values)].T @ values, upper=True) / norms[:, None]
    )


def _residuals(features: Tensor, values: Tensor) -> Tensor:
    left = values - features @ _coefficients(features, values)
    return left - left.mean(0)
