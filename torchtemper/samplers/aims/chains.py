"""The independence chains of one AIMS level (Beck and Zuev 2012, section 2.1)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.samplers.aims.proposal import GlobalProposal, with_reference
from torchtemper.serialization.records import record
from torchtemper.stats.weights import effective_size
from torchtemper.utils.precision import to_float64
from torchtemper.utils.randomness import uniform


@record("aims_chains")
@dataclass(frozen=True, eq=False)
class IndependenceChains:
    """The states of `count` chains with one global proposal; state `i` is of chain `i % count`.

    Attributes:
        last_log_weights: `[count]` values of log(πⱼ/π̂) at the chains' last states.
        log_weights: log(πⱼ/π̂) of every candidate, and -inf for one rejected locally. Given the
            proposal they are independent, and their mean weight is an unbiased estimate of Zⱼ.
        arrivals: For each state, the number of the candidate that it once was, starts included.
        thin: The candidates offered for each state kept.
        moves: How many candidates were accepted.
    """

    states: Particles
    last_log_weights: Tensor
    log_weights: Tensor
    arrivals: Tensor
    thin: int
    moves: int

    @property
    def count(self) -> int:
        return len(self.last_log_weights)

    @property
    def local_acceptance(self) -> Tensor:
        """The share of candidates that passed the local test (Remark 12)."""
        return to_float64(self.log_weights > -math.inf).mean()

    @property
    def acceptance(self) -> float:
        """The share of candidates that the chains moved to: the global acceptance rate."""
        return self.moves / len(self.log_weights)

    @property
    def distinct(self) -> Tensor:
        """The effective number of distinct states: 1 / Σ share² over the chains' stays."""
        return effective_size(to_float64(self.arrivals.bincount()).log())


def start_chains(
    context: RunContext,
    proposal: GlobalProposal,
    heaviest: Particles,
    count: int,
    steps: int,
    thin: int,
) -> IndependenceChains:
    """`count` chains of `steps` states, each begun one local step from `heaviest` (Remark 5).

    A chain whose first point has zero density starts on `heaviest` itself, where the proposal π̂
    has an atom, and so takes the first candidate that passes the local Metropolis test.
    """
    n = count * (1 + (steps - 1) * thin)
    drawn, log_weights = _candidates(context, proposal, heaviest, n, count)
    first = drawn[:count]
    first = first.where(first.log_density > -math.inf, concatenate([heaviest] * count))
    arrivals = torch.arange(count, device=drawn.z.device)
    begun = IndependenceChains(first, log_weights[:count], log_weights[:0], arrivals, thin, 0)
    return _scan(context, begun, drawn[count:], log_weights[count:])


def extend_chains(
    context: RunContext, proposal: GlobalProposal, chains: IndependenceChains, steps: int
) -> IndependenceChains:
    """The same chains, each `steps` states longer."""
    n = chains.count * steps * chains.thin
    return _scan(context, chains, *_candidates(context, proposal, chains.states[:1], n, 0))


def _candidates(
    context: RunContext, proposal: GlobalProposal, origin: Particles, n: int, starts: int
) -> tuple[Particles, Tensor]:
    """Step 1 for `n` candidates at the β of `origin`, with one batch of likelihoods.

    The first `starts` are local steps from `origin`, and skip the local test.
    """
    path, generator, centres = context.path, context.generator, proposal.centres
    space, coordinates, like = path.target.space, centres.chart, origin.z.expand(n, -1)
    for_parent, for_kind, for_test = to_float64(uniform(like.new_empty(3, n), generator))
    kinds = _choose(for_kind.new_tensor(proposal.shares), for_kind)
    rows = torch.arange(n, device=kinds.device)
    parents = torch.stack([_choose(s.weights, for_parent) for s in proposal.steps])[kinds, rows]
    sources = centres.x[parents]
    kinds[:starts], sources[:starts] = 0, coordinates.from_flat(space, origin.z, generator)
    x = torch.stack([step.draw(sources, like, generator) for step in proposal.steps])[kinds, rows]
    untested, share = rows < starts, proposal.reference_share
    if share:
        fresh = (to_float64(uniform(like[:, 0], generator)) < share) & ~untested
        x, untested = to_float64(path.draw(n)).where(fresh[:, None], x), untested | fresh

    particles = path.evaluate(coordinates.to_flat(space, x), origin.beta)
    log_density = coordinates.log_density(path, particles, x)
    log_ratios = [
        step.relative_log_density(x, log_density)
        - step.relative_log_density(sources, centres.log_density[parents])
        for step in proposal.steps
    ]
    passed = (for_test.log() < torch.stack(log_ratios)[kinds, rows]) | untested
    passed &= log_density > -math.inf
    log_weights = torch.full_like(log_density, -math.inf)
    own = proposal.log_prob(x[passed], log_density[passed])
    kept = particles[passed.to(particles.z.device)]
    log_weights[passed] = log_density[passed] - with_reference(own, share, path, kept)
    return particles, log_weights


def _choose(chances: Tensor, uniforms: Tensor) -> Tensor:
    return torch.searchsorted(chances.cumsum(0)[:-1], uniforms, right=True)


def _scan(
    context: RunContext, chains: IndependenceChains, candidates: Particles, log_weights: Tensor
) -> IndependenceChains:
    """The independence Metropolis-Hastings test: the one sequential part, over scalars only."""
    count, known = chains.count, len(chains.states)
    limits = log_weights - to_float64(uniform(candidates.beta, context.generator)).log()
    current, held = chains.last_log_weights.tolist(), list(range(known - count, known))
    for i, (odds, log_weight) in enumerate(zip(limits.tolist(), log_weights.tolist(), strict=True)):
        accepted = odds > current[i % count]
        held.append(known + i if accepted else held[-count])
        if accepted:
            current[i % count] = log_weight
    visits = torch.tensor(held, device=candidates.z.device).reshape(-1, count)
    picks = visits[chains.thin :: chains.thin].flatten()
    numbers = count + len(chains.log_weights) + torch.arange(len(limits), device=picks.device)
    return IndependenceChains(
        concatenate([chains.states, concatenate([chains.states, candidates])[picks]]),
        log_weights.new_tensor(current),
        torch.cat([chains.log_weights, log_weights]),
        torch.cat([chains.arrivals, torch.cat([chains.arrivals, numbers])[picks]]),
        chains.thin,
        chains.moves + int((visits[1:] != visits[:-1]).sum()),
    )
