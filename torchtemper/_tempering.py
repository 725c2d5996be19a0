"""Public names of simulated, parallel and importance tempering."""

from torchtemper.kernels.reversible_jump import ReversibleJump
from torchtemper.paths.ladders import geometric_ladder, harmonic_ladder
from torchtemper.samplers.parallel import ParallelTempering
from torchtemper.samplers.simulated import SimulatedTempering
from torchtemper.stats.combination import Combination, combine

__all__ = [
    "Combination",
    "ParallelTempering",
    "ReversibleJump",
    "SimulatedTempering",
    "combine",
    "geometric_ladder",
    "harmonic_ladder",
]
