"""Which rows of the data are trained on, held out and batched, with no table of their numbers."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.utils.permutations import scattered


@dataclass(frozen=True)
class RowSplit:
    """Of `total` rows, `held_out` evenly spread ones are kept from training."""

    total: int
    held_out: int = 0

    @property
    def training(self) -> int:
        return self.total - self.held_out

    def held_out_rows(self) -> Tensor:
        return scattered(torch.arange(self.held_out, device="cpu"), self.total)

    def training_rows(self, first: int, count: int) -> Tensor:
        """The numbers of `count` rows, from place `first` in an endless round of the rest."""
        places = torch.arange(first, first + count, device="cpu") % self.training
        return scattered(places + self.held_out, self.total)
