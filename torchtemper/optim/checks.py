"""Warnings from what the draws make of some rows."""

import torch
from torch import Tensor

from torchtemper.utils.precision import host_float64

_WATCHED = 2**14  # of a draw's outputs
_NO_SPREAD = 1e-5  # of an output's size, which is a hundred roundings
_STRAIGHTNESS = 0.8  # twice that of a random walk
_FEWEST_ROWS = 100  # for a weak fit to stand out from none
_FEWEST = 6  # draws of a chain. Fewer fall on a line by chance


def output_warnings(outputs: list[Tensor], chains: list[int]) -> list[str]:
    """From the output and the chain of each draw."""
    stride = 1 + outputs[0].numel() // _WATCHED
    table = host_float64(torch.stack([output.reshape(-1)[::stride] for output in outputs]))
    table = table[:, table.isfinite().all(0)]
    if not table.numel():
        return []
    table = table[:, (table != table[0]).any(0)]  # masked outputs never vary
    if not table.numel() or (table.std(0) / table.abs().mean(0)).median() <= _NO_SPREAD:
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


def fit_warnings(gains: Tensor) -> list[str]:
    """From how much each row's log density exceeds that of another row's label."""
    if len(gains) < _FEWEST_ROWS or not gains.any():
        return []
    if not gains.mean() < gains.std() / len(gains) ** 0.5:  # so that NaN passes
        return []
    return [
        "The predictions are no better than a constant: they score the labels about as well after "
        "these are shuffled. If the rows are like the training data, the network has collapsed or "
        "learnt nothing. Lower lr, or take more steps."
    ]


def straightness(table: Tensor, chains: list[int]) -> float:
    """The adjusted R² of a linear trend through each chain's draws.

    It is 1 for a steady drift, about 0.4 for a random walk, and 0 at equilibrium.
    """
    numbers, residual, total = torch.tensor(chains, device="cpu"), 0.0, 0.0
    for rows in (table[numbers == chain] for chain in set(chains)):
        if (n := len(rows)) >= _FEWEST:
            time, rows = torch.arange(n, device="cpu").double() - (n - 1) / 2, rows - rows.mean(0)
            trend = time.outer(time @ rows) / (time @ time)
            residual += float((rows - trend).square().sum()) / (n - 2)
            total += float(rows.square().sum()) / (n - 1)
    return 1 - residual / total if total else 0.0
