"""Public names of one family of methods."""

from torchtemper.families.fitting import MixtureFamily, NormalFamily, StudentFamily
from torchtemper.families.mixture import Mixture
from torchtemper.paths.fitted import FittedPath

__all__ = ["FittedPath", "Mixture", "MixtureFamily", "NormalFamily", "StudentFamily"]
