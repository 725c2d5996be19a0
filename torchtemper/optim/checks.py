"""Warnings from what the draws make of some rows."""

import torch
from torch import Tensor

_WATCHED = 2**14  # of a draw's outputs
_NO_SPREAD = 1e-4  # of the outputs' size
_STRAIGHTNESS = 0.6


def output_warnings(outputs: Tensor, chains: list[int]) -> list[str]:
    """Args: outputs: `[draws, rows, ...]`. chains: The chain of each draw."""
    table = outputs.reshape(len(outputs), -1)
    table = table[:, :: -(-table.shape[1] // _WATCHED)].cpu().double()
    table = table[:, table.isfinite().all(0)]
    if not table.numel():
        return []
    if len(table) == 1 or table.var(0).mean() <= _NO_SPREAD**2 * table.square().mean():
        return [
            f"The draws have no spread: all {len(table)} give the same outputs, so the uncertainty "
            "of the weights is missing from the prediction. Keep more draws, and check that the "
            "rate and the temperature are not near zero."
        ]
    if straightness(table, chains) > _STRAIGHTNESS:
        return [
            "The draws are still improving: their outputs move steadily one way, where those of a "
            "converged chain would wander. Take more steps, or raise lr."
        ]
    return []


def straightness(table: Tensor, chains: list[int]) -> float:
    """The cosine between a chain's moves in the first and in the second half of its draws.

    It is 1 for a steady drift, 0 for a random walk and -1/2 at equilibrium.
    """
    numbers = torch.tensor(chains, device="cpu")
    ends = [(t[0], t[len(t) // 2], t[-1]) for c in set(chains) if len(t := table[numbers == c]) > 2]
    if not ends:
        return 0.0
    first, middle, last = (torch.cat(parts) for parts in zip(*ends, strict=True))
    return float(torch.cosine_similarity(middle - first, last - middle, 0, 1e-30))
