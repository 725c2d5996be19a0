"""Forms of a few operations that behave on every device as they do on the CPU."""

import math

import torch
from torch import Tensor


def median(values: Tensor, dim: int) -> Tensor:
    """`values.median(dim).values`, which CUDA refuses in deterministic mode."""
    if values.is_cpu:
        return values.median(dim).values
    middle = values.sort(dim).values.select(dim, (values.size(dim) - 1) // 2)
    return middle.masked_fill(values.isnan().any(dim), math.nan)


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors, and which of them failed. CUDA can report success for a factor of NaN."""
    roots, info = torch.linalg.cholesky_ex(matrices)
    return roots, (info != 0) | ~roots.diagonal(dim1=-2, dim2=-1).isfinite().all(-1)
