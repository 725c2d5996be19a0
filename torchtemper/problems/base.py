"""A target with its known answer."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtemper.targets.base import Target


@dataclass(frozen=True)
class Problem:
    """`log_z_se` is the uncertainty of the known `log_z`: 0 where it is exact."""

    target: Target
    log_z: float
    log_z_se: float = 0.0


def read_columns(file: Path | str) -> dict[str, Tensor]:
    """The columns of a CSV file of numbers with a header, in float32."""
    table = np.genfromtxt(file, delimiter=",", names=True, encoding="utf-8-sig")
    return {name: torch.tensor(table[name].tolist()) for name in table.dtype.names or ()}
