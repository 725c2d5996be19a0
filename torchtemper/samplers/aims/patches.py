"""Patch the places where an AIMS proposal falls short of its level.

Steps of one shape cannot follow a ridge round a bend, or suit modes of unequal widths. The proposal
is then too thin at a ridge's ends, which the chain seldom visits, so its errors are too small. Each
patch has the shape of the states around it, and so reaches on along the ridge.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchtemper.families.mixture import Mixture
from torchtemper.samplers.aims.proposal import DefensiveStep, GlobalProposal, PatchStep
from torchtemper.stats.resampling import systematic
from torchtemper.stats.weights import normalize
from torchtemper.utils.portable import cholesky

_MOST_DIMENSIONS = 12  # beyond, a state's neighbours are about as far from it as any others
_JUDGED = 128  # states that a single hump fits worst, and as many others
_SHORTFALL = math.log(6)  # over the median; in a normal level of a few dimensions none is so short
_PATCHES, _SHARE = 48, 0.25
_NEIGHBOURS = 4  # for each of dim + 2, which gives a covariance of full rank with little noise
_WIDENING, _DEGREES = 1.5, 2.0  # to reach past the outermost state


def patched(proposal: GlobalProposal, weights: Tensor, generator: Generator) -> GlobalProposal:
    """`proposal`, with patches on those centres that it covers worst when they are left out."""
    centres = proposal.centres
    whole = next(step for step in proposal.steps if isinstance(step, DefensiveStep))
    size, dim = centres.x.shape
    count = _NEIGHBOURS * (dim + 2)
    if dim > _MOST_DIMENSIONS or size < 4 * count:
        return proposal
    x, log_density = centres.x, centres.log_density
    suspects = (log_density - whole.log_prob(centres, x, log_density)).topk(min(size, _JUDGED))
    usual = torch.arange(0, size, math.ceil(size / _JUDGED), device=x.device)
    rows = torch.cat([usual, suspects.indices])
    shortfall = log_density[rows] - proposal.log_prob(x[rows], log_density[rows], rows)
    if not _SHORTFALL < shortfall.max() - shortfall[: len(usual)].median() < math.inf:
        return proposal

    picks = systematic(normalize(weights[rows].log() + shortfall), _PATCHES, generator)
    picks, copies = rows[picks.to(rows.device)].unique(return_counts=True)
    distances = torch.cdist(whole.whiten(x[picks]), whole.whiten(x))
    steps = x[distances.topk(count + 1, largest=False).indices[:, 1:]] - x[picks, None]
    roots, failed = cholesky(steps.mT @ steps / count)
    if failed.any():
        return proposal
    # By the root of the copies, since one state can have nearly all of the shortfall.
    patches = Mixture(x[picks], _WIDENING * roots, copies.to(x).log() / 2, df=_DEGREES)
    step = PatchStep(weights, whole.middle, whole.factor, patches=patches)
    shares = [(1 - _SHARE) * share for share in proposal.shares]
    return replace(proposal, steps=[*proposal.steps, step], shares=[*shares, _SHARE])
