"""Posterior samples and the log marginal likelihood of any PyTorch model, by tempering.

The names exported here are the public interface. Submodules may change between releases.
"""

from torchtemper.auto.comparing import Comparison, compare
from torchtemper.auto.sampling import sample
from torchtemper.kernels.base import Kernel, Move
from torchtemper.kernels.composite import Block, Choice, Cycle
from torchtemper.kernels.discrete import DiscreteMove
from torchtemper.kernels.hamiltonian import HMC, MALA
from torchtemper.kernels.random_walk import RandomWalk
from torchtemper.kernels.user import Gibbs, MetropolisHastings
from torchtemper.paths.base import Path
from torchtemper.paths.custom import CustomPath
from torchtemper.paths.data import DataPath
from torchtemper.paths.particles import Particles
from torchtemper.paths.schedules import (
    AdaptiveSchedule,
    TunedSchedule,
    geometric_schedule,
    linear_schedule,
    piecewise_schedule,
)
from torchtemper.paths.tempered import GeometricPath, PoweredPath
from torchtemper.result import Result
from torchtemper.runtime.checks import TemperWarning
from torchtemper.samplers.ais import AIS
from torchtemper.samplers.base import Sampler
from torchtemper.samplers.mcmc import MCMC
from torchtemper.samplers.smc import SMC
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Target
from torchtemper.targets.functions import Density, Posterior
from torchtemper.targets.likelihoods import (
    BernoulliLikelihood,
    CategoricalLikelihood,
    GaussianLikelihood,
)
from torchtemper.targets.module import ModulePosterior
from torchtemper.targets.prediction import Prediction

__version__ = "0.1.0"

__all__ = [
    "AIS",
    "HMC",
    "MALA",
    "MCMC",
    "SMC",
    "AdaptiveSchedule",
    "BernoulliLikelihood",
    "Block",
    "CategoricalLikelihood",
    "Choice",
    "Comparison",
    "CustomPath",
    "Cycle",
    "DataPath",
    "Density",
    "DiscreteMove",
    "GaussianLikelihood",
    "GeometricPath",
    "Gibbs",
    "Kernel",
    "MetropolisHastings",
    "ModulePosterior",
    "Move",
    "Particles",
    "Path",
    "Posterior",
    "PoweredPath",
    "Prediction",
    "RandomWalk",
    "Result",
    "Sampler",
    "Target",
    "TemperWarning",
    "TunedSchedule",
    "WeightedSamples",
    "compare",
    "geometric_schedule",
    "linear_schedule",
    "piecewise_schedule",
    "sample",
]

from torchtemper import _aims, _chaining, _linked, _tempering
from torchtemper._aims import *  # noqa: F403
from torchtemper._chaining import *  # noqa: F403
from torchtemper._linked import *  # noqa: F403
from torchtemper._tempering import *  # noqa: F403

__all__ += _aims.__all__ + _chaining.__all__ + _linked.__all__ + _tempering.__all__
