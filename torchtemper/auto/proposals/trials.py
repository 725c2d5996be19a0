"""Try densities in turn, and keep the one with the best score."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import Density, Proposal, outsize_draw
from torchtemper.stats.weights import log_mean_exp

_LEAST_GAIN = 0.1  # in the score; less may be chance


class Fit(Protocol):
    """A way to fit, usually a module. Each density is tried before the next is asked for."""

    def propose(self, found: Findings, trials: "Trials") -> Iterator[Density]: ...


class Trials:
    """The proposals so far.

    Attributes:
        history: For each, the way that it was fitted, its efficiency, and whether it took the lead.
        outsize: The heaviest draw of each, where that far outweighs the rest.
    """

    best: Proposal

    def __init__(self, found: Findings, fits: Sequence[Fit]) -> None:
        self.history = list[tuple[Fit, float, bool]]()
        self.outsize = list[Tensor]()
        for fit in fits:
            for density in fit.propose(found, self):
                new, leads = Proposal.tried(found, density, fit), not self.history
                if not leads:
                    scores = divergences([self.best, new])
                    leads = bool(scores[0] - scores[1] > _LEAST_GAIN)
                if leads:
                    self.best = new
                self.history.append((fit, new.efficiency, leads))
                if (heaviest := outsize_draw(new.z, new.log_weights)) is not None:
                    self.outsize.append(heaviest)


def divergences(proposals: Sequence[Proposal]) -> Tensor:
    """The score of each, lower being better: its Rényi divergences of order ½ and 3, added.

    The first can be told from a proposal's own draws however poor it is. The second, of the third
    moment of the weights, grows where the posterior has mass that the proposal seldom draws. It is
    found from the draws of all, weighted as from their mixture (Veach and Guibas 1995), so that
    each shows up the gaps of the others.
    """
    sizes = [len(each.z) for each in proposals]
    log_q = torch.stack([torch.cat([q.log_prob(each) for each in proposals]) for q in proposals])
    log_p = torch.cat([each.log_weights + each.log_prob(each) for each in proposals])
    log_p, shares = log_p.nan_to_num(-math.inf), log_q.new_tensor(sizes)[:, None] / sum(sizes)
    pooled = (log_p - (log_q + shares.log()).logsumexp(0)).nan_to_num(-math.inf, -math.inf)
    log_z = log_mean_exp(pooled)
    # No number of draws tells a weight beyond that number from a greater one.
    excess = (log_p - log_q - log_z).nan_to_num(-math.inf).clamp(max=math.log(sum(sizes)))
    moments = (2 * excess + pooled.log_softmax(0)).logsumexp(1)
    roots = torch.stack([log_mean_exp(each.log_weights / 2) for each in proposals])
    return log_z - 2 * roots + moments / 2
