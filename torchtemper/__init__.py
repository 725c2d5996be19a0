"""Posterior samples and the log marginal likelihood of any PyTorch model, by tempering.

The names exported here are the public interface. Submodules may change between releases.
"""

from torchtemper import plots
from torchtemper.auto.comparing import Comparison, compare
from torchtemper.auto.sampling import sample
from torchtemper.families.fitting import MixtureFamily, NormalFamily, StudentFamily
from torchtemper.families.mixture import Mixture
from torchtemper.kernels.base import Kernel, Move
from torchtemper.kernels.composite import Block, Choice, Cycle
from torchtemper.kernels.discrete import DiscreteMove
from torchtemper.kernels.hamiltonian import HMC, MALA
from torchtemper.kernels.random_walk import RandomWalk
from torchtemper.kernels.reversible_jump import ReversibleJump
from torchtemper.kernels.user import Gibbs, MetropolisHastings
from torchtemper.paths.base import Path
from torchtemper.paths.custom import CustomPath
from torchtemper.paths.data import DataPath
from torchtemper.paths.fitted import FittedPath
from torchtemper.paths.ladders import geometric_ladder, harmonic_ladder
from torchtemper.paths.legs import TwoLegPath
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
from torchtemper.samplers.aims import AIMS
from torchtemper.samplers.ais import AIS
from torchtemper.samplers.base import Sampler
from torchtemper.samplers.bridged import bridged
from torchtemper.samplers.chaining import Chaining
from torchtemper.samplers.checkpoint import Checkpoint
from torchtemper.samplers.dragging import Dragging
from torchtemper.samplers.integration import Integral, integrate
from torchtemper.samplers.lis import LIS
from torchtemper.samplers.mcmc import MCMC
from torchtemper.samplers.optimization import Optimum, maximize, minimize
from torchtemper.samplers.parallel import ParallelTempering
from torchtemper.samplers.rare_event import rare_event
from torchtemper.samplers.simulated import SimulatedTempering
from torchtemper.samplers.smc import SMC
from torchtemper.samplers.tempered_transitions import TemperedTransitions
from torchtemper.samplers.tmcmc import TMCMC
from torchtemper.stats.bridge import bridge_ratio, importance_ratio, product_ratio
from torchtemper.stats.combination import Combination, combine
from torchtemper.stats.linked import linked_ratio
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Target
from torchtemper.targets.fast_slow import FastSlowDensity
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
    "AIMS",
    "AIS",
    "HMC",
    "LIS",
    "MALA",
    "MCMC",
    "SMC",
    "TMCMC",
    "AdaptiveSchedule",
    "BernoulliLikelihood",
    "Block",
    "CategoricalLikelihood",
    "Chaining",
    "Checkpoint",
    "Choice",
    "Combination",
    "Comparison",
    "CustomPath",
    "Cycle",
    "DataPath",
    "Density",
    "DiscreteMove",
    "Dragging",
    "FastSlowDensity",
    "FittedPath",
    "GaussianLikelihood",
    "GeometricPath",
    "Gibbs",
    "Integral",
    "Kernel",
    "MetropolisHastings",
    "Mixture",
    "MixtureFamily",
    "ModulePosterior",
    "Move",
    "NormalFamily",
    "Optimum",
    "ParallelTempering",
    "Particles",
    "Path",
    "Posterior",
    "PoweredPath",
    "Prediction",
    "RandomWalk",
    "Result",
    "ReversibleJump",
    "Sampler",
    "SimulatedTempering",
    "StudentFamily",
    "Target",
    "TemperWarning",
    "TemperedTransitions",
    "TunedSchedule",
    "TwoLegPath",
    "WeightedSamples",
    "bridge_ratio",
    "bridged",
    "combine",
    "compare",
    "geometric_ladder",
    "geometric_schedule",
    "harmonic_ladder",
    "importance_ratio",
    "integrate",
    "linear_schedule",
    "linked_ratio",
    "maximize",
    "minimize",
    "piecewise_schedule",
    "plots",
    "product_ratio",
    "rare_event",
    "sample",
]
