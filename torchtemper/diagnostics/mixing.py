"""Signs that a kernel or its chains have not mixed."""

import math

from torch import Tensor

_MOST_DIVERGING = 0.015  # of the draws; a step tuned for the bulk gives 1% in a harmless steep tail
_CHANCE = 3  # standard deviations by which a count may exceed its mean


def stuck_kernel(moved: list[float], betas: list[float]) -> list[str]:
    """`moved` is the share of particles that changed at each level."""
    stuck = [beta for share, beta in zip(moved, betas, strict=True) if share < 0.02]
    if len(stuck) <= 0.1 * len(moved):
        return []
    return [
        f"The kernel is stuck: at {len(stuck)} of {len(moved)} levels, from beta = {stuck[0]:.3g}, "
        "some parameter changed in under 2% of the particles. Let the kernel adapt, shorten its "
        "step, or check that every parameter is in one of its blocks."
    ]


def stuck_chains(history: dict[str, list[float]]) -> list[str]:
    """`stuck_kernel` for chains, whose updates all count as one level at β = 1."""
    moved = history.get("moved")
    return stuck_kernel([sum(moved) / len(moved)], [1.0]) if moved else []


def many_divergences(diverging: Tensor) -> list[str]:
    """`diverging` marks each draw whose trajectory did. Chains can agree and all miss a region."""
    if not exceeds_rate(diverging, _MOST_DIVERGING):
        return []
    return [
        f"{int(diverging.sum())} of {len(diverging)} trajectories diverged, so the chains may be "
        "kept out of a region of high curvature. Use `sample`, shorten the step, or reparameterise "
        "the model."
    ]


def exceeds_rate(flags: Tensor, rate: float) -> bool:
    """Whether more of the `flags` are set than chance would give at this `rate`."""
    expected = rate * len(flags)
    return int(flags.sum()) > expected + _CHANCE * math.sqrt(expected)


def chains_disagree(r_hat: Tensor, steps: float) -> list[str]:
    """Short chains scatter by chance, so the limit is wider for them."""
    if r_hat <= 1.05 + 4 / steps:
        return []
    return [
        f"The chains disagree (R-hat = {r_hat:.2f}), so they have not mixed, and separate modes "
        "have the wrong weights. Run longer, or use a sampler that tempers."
    ]
