"""Sample a network's weights inside its own training loop."""

from torchtemper.optim.langevin import Langevin
from torchtemper.optim.sampled_model import SampledModel

__all__ = ["Langevin", "SampledModel"]
