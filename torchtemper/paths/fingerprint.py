"""Tell targets and paths apart by their values at a few points."""

import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.paths.dragging import DraggingPath
from torchtemper.runtime.modes import plain_mode
from torchtemper.runtime.randomness import seeded
from torchtemper.targets.base import Target

_BETA = 0.37


def target_values(target: Target, z: Tensor) -> dict[str, Tensor]:
    """The log prior and log likelihood at `z`, outside any tally and random stream."""
    with plain_mode(target.device), seeded(0, 0, target.device):
        chunks = [target.terms(z.to(target.device), *rows) for rows in target.row_chunks()]
    likelihood = torch.stack([chunk.log_likelihood for chunk in chunks]).cpu().double().sum(0)
    return {"prior": chunks[0].log_prior.cpu(), "likelihood or data": likelihood}


def path_values(path: Path, z: Tensor) -> list[Tensor]:
    """The parts of the log density at `z`, some way along a bound path."""
    if isinstance(path, DraggingPath):  # its densities depend on the chains
        return []
    device = path.target.device
    with plain_mode(device), seeded(0, 0, device):
        z = z.to(device)
        beta = z.new_full((len(z),), _BETA)
        chunks = [path.terms(z, beta, *rows) for rows in path._row_chunks()]
        terms = [*chunks[0][:-1], torch.stack([chunk[-1] for chunk in chunks]).sum(0)]
        return [(c * term).cpu() for c, term in zip(path.coefficients(beta), terms, strict=True)]
