"""Public names of one family of methods."""

from torchtemper.samplers.aims import AIMS
from torchtemper.samplers.tmcmc import TMCMC

__all__ = ["AIMS", "TMCMC"]
