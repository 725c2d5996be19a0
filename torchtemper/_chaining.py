"""Public names of one family of methods."""

from torchtemper.families.fitting import MixtureFamily, NormalFamily, StudentFamily
from torchtemper.families.mixture import Mixture
from torchtemper.paths.fitted import FittedPath
from torchtemper.paths.legs import TwoLegPath
from torchtemper.samplers.chaining import Chaining
from torchtemper.samplers.integration import Integral, integrate
from torchtemper.samplers.optimization import Optimum, maximize, minimize

__all__ = [
    "Chaining",
    "FittedPath",
    "Integral",
    "Mixture",
    "MixtureFamily",
    "NormalFamily",
    "Optimum",
    "StudentFamily",
    "TwoLegPath",
    "integrate",
    "maximize",
    "minimize",
]
