"""Propose discrete values from a chain of logistic regressions fitted to the particles.

Schäfer and Chopin (2013), Sequential Monte Carlo on large binary sampling spaces,
https://arxiv.org/abs/1101.6037
"""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchtemper.kernels.base import Kernel, Move, Tuning, index_of
from torchtemper.kernels.discrete import DiscreteMove
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.utils.randomness import uniform

MOST_CHAINED = 128
"""Indicators, as for a dense mass. More are fitted as independent, and so must all be bits."""

_WANTED_ACCEPTANCE = 0.35
_GOOD_FIT, _MOST_SINGLES = 0.8, 4  # the acceptance that needs none of them; on either side
_MOST_PREDICTORS = 8  # of one indicator; a few hundred particles can tell no more
_SIGNIFICANT = 3.0  # standard errors of a correlation
_RIDGE = 0.15  # a prior sd of 2.6 on each log odds, which leaves unseen values a chance
_NEWTON_STEPS = 8
_NEVER = -1e4  # log odds whose probability rounds to zero


class FittedRedraw(Kernel):
    """Metropolis-Hastings on sites with few values, which needs no gradient.

    A site has an indicator for each value but its least, and each indicator is regressed on earlier
    ones. A draw is then a function of one uniform number for each. The proposal draws the numbers
    that would give the present state, and renews a tuned share of them. That is reversible under
    the fit, so a good fit gives independent draws, and a poor one still gives short moves.

    A state that the fit makes too rare is seldom entered or left, which gives the weights a heavy
    tail. So single-site updates come before and after, the more of them the poorer the fit.
    """

    reversible = True
    adapts = True
    updates = 3

    def bind(self, path: Path, columns: Sequence[int] | None = None) -> Self:
        kernel, space = super().bind(path, columns), path.target.space
        low, high = space.low.tolist(), space.high.tolist()
        pairs = [(c, k) for c in kernel.columns for k in range(1, int(high[c] - low[c]) + 1)]
        kernel._index = index_of(kernel.columns, space.like)
        kernel._owner = index_of([column for column, _ in pairs], space.like)
        kernel._rank = space.like.new_tensor([rank for _, rank in pairs])
        kernel._single = DiscreteMove(1).bind(path, kernel.columns)
        kernel.chained = len(pairs) * (len(pairs) <= MOST_CHAINED)
        return kernel

    def initial_tuning(self, like: Tensor) -> Tuning:
        tuning = {
            "step_size": like.new_ones(()),
            "singles": 0.0,
            "intercepts": torch.zeros_like(self._rank),
        }
        return {**tuning, "slopes": self._exclusions()} if self.chained else tuning

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        x, count = self._indicators(path, particles.z), weights.square().sum().reciprocal()
        if not self.chained:
            shares = (count * weights @ x + 0.5) / (count + 1)
            return {**tuning, "intercepts": shares.logit(1e-6)}
        exclusions = self._exclusions()
        centred = (x - weights @ x) * weights.sqrt()[:, None]
        centred = centred / centred.norm(dim=0).clamp(min=1e-3)
        strengths = ((centred.T @ centred).abs() * (exclusions == 0)).triu(1).T
        strengths, chosen = strengths.topk(min(_MOST_PREDICTORS, self.chained))
        design = x.T[chosen] * (strengths * count.sqrt() > _SIGNIFICANT)[..., None]
        design = torch.cat([design, torch.ones_like(design[:, :1])], 1)
        fit = _logistic(design, x.T, count * weights * (x @ exclusions == 0).T)
        slopes = exclusions.scatter_add(0, chosen.T, fit[:, :-1].T)
        return {**tuning, "intercepts": fit[:, -1], "slopes": slopes}

    def adapt(self, tuning: Tuning, move: Move, weights: Tensor, rate: float) -> Tuning:
        excess = weights @ move.acceptance - _WANTED_ACCEPTANCE
        size = tuning["step_size"] * (3 * rate * excess).exp()
        poor = min(1.0, max(0.0, 1 - float(excess) / (_GOOD_FIT - _WANTED_ACCEPTANCE)))
        size = size.clamp(1 / len(self.columns), 1.0)
        return {**tuning, "step_size": size, "singles": _MOST_SINGLES * poor}

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        def singles(particles: Particles) -> Particles:
            own = self._single.initial_tuning(particles.z)
            for _ in range(round(tuning["singles"])):
                particles = self._single.step(path, particles, own, generator).particles
            return particles

        move = self._redraw(path, singles(particles), tuning, generator)
        return Move(singles(move.particles), move.acceptance)

    def _redraw(
        self, path: Path, particles: Particles, tuning: Tuning, generator: Generator
    ) -> Move:
        total, low = torch.zeros_like(particles.beta), path.target.space.low[self._index]
        for _ in range(self.updates):
            x = self._indicators(path, particles.z)
            logits, fresh = self._logits(tuning, x), uniform(x, generator)
            chances = logits.sigmoid()
            given = torch.where(x > 0, fresh * chances, chances + fresh * (1 - chances))
            share = tuning["step_size"] * (0.5 + uniform(total, generator))
            numbers = torch.where(uniform(x, generator) < share[:, None], fresh, given)
            y = self._draw(tuning, numbers)
            z = particles.z.index_copy(1, self._index, low.expand(len(x), -1))
            proposal = path.evaluate(z.index_add_(1, self._owner, y * self._rank), particles.beta)
            correction = _log_prob(logits, x) - _log_prob(self._logits(tuning, y), y)
            move = self.accept(particles, proposal, correction, generator)
            particles, total = move.particles, total + move.acceptance
        return Move(particles, total / self.updates)

    def _draw(self, tuning: Tuning, numbers: Tensor) -> Tensor:
        """The indicators that these uniform `numbers` give, each in its turn."""
        margins = (tuning["intercepts"] - numbers.logit().clamp(min=_NEVER / 2)).T.contiguous()
        if self.chained:
            slopes = tuning["slopes"].reshape(-1, self.chained, self.chained).permute(1, 2, 0)
            for j, (margin, slope) in enumerate(zip(margins, slopes, strict=True), 1):
                margins[j:].addcmul_(slope[j:], margin.gt_(0))
        return margins.gt_(0).T

    def _indicators(self, path: Path, z: Tensor) -> Tensor:
        return (z - path.target.space.low)[:, self._owner].eq_(self._rank)

    def _exclusions(self) -> Tensor:
        """The slopes by which an indicator that is on turns off the later ones of its site."""
        return _NEVER * (self._owner[:, None] == self._owner).to(self._rank).triu(1)

    def _logits(self, tuning: Tuning, x: Tensor) -> Tensor:
        if not self.chained:
            return tuning["intercepts"].expand_as(x)
        return tuning["intercepts"] + (x[:, None] @ tuning["slopes"])[:, 0]

    chained: int
    _single: DiscreteMove
    _index: Tensor
    _owner: Tensor
    _rank: Tensor


def _log_prob(logits: Tensor, x: Tensor) -> Tensor:
    return logsigmoid(logits * (2 * x - 1)).sum(1)


def _logistic(design: Tensor, outcomes: Tensor, weights: Tensor) -> Tensor:
    """The `[b, k]` coefficients of `b` ridge regressions, each on `[k, n]` predictors."""
    fit = design.new_zeros(design.shape[:2])
    ridge = _RIDGE * torch.eye(design.shape[1], dtype=design.dtype, device=design.device)
    for _ in range(_NEWTON_STEPS):
        chances = (fit[:, None] @ design)[:, 0].sigmoid()
        slope = (design @ (weights * (outcomes - chances))[..., None])[..., 0] - _RIDGE * fit
        curvature = (design * (weights * chances * (1 - chances))[:, None]) @ design.mT
        fit = fit + torch.linalg.solve_ex(curvature + ridge, slope)[0].nan_to_num(0.0).clamp(-2, 2)
    return fit
