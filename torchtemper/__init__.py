"""Posterior samples and the log marginal likelihood of any PyTorch model, by tempering.

The names exported here are the public interface. Submodules may change between releases.
"""

from torchtemper import optim, plots
from torchtemper.auto.fit_path import fit_path
from torchtemper.auto.sample import sample
from torchtemper.batch.result import BatchResult
from torchtemper.compare import Comparison, compare
from torchtemper.engine.checkpoint import Checkpoint
from torchtemper.engine.sampler import Sampler
from torchtemper.evidence import log_evidence
from torchtemper.families.fitting import MixtureFamily, NormalFamily, StudentFamily
from torchtemper.families.mixture import Mixture
from torchtemper.kernels.base import Kernel, Move
from torchtemper.kernels.composite import Block, Choice, Cycle
from torchtemper.kernels.discrete import DiscreteMove
from torchtemper.kernels.discrete_langevin import DiscreteLangevin
from torchtemper.kernels.hamiltonian import HMC, MALA
from torchtemper.kernels.microcanonical import MicrocanonicalHMC
from torchtemper.kernels.random_walk import RandomWalk
from torchtemper.kernels.reversible_jump import ReversibleJump
from torchtemper.kernels.user import Gibbs, MetropolisHastings
from torchtemper.nn.likelihoods.builtin import (
    BernoulliLikelihood,
    CategoricalLikelihood,
    GaussianLikelihood,
)
from torchtemper.nn.module import ModulePosterior
from torchtemper.nn.prediction.predict import Prediction
from torchtemper.nn.priors import fan_in_prior
from torchtemper.paths.base import Path
from torchtemper.paths.custom import CustomPath
from torchtemper.paths.data import DataPath
from torchtemper.paths.fitted import FittedPath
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
from torchtemper.priors.ordered import Ordered
from torchtemper.priors.periodic import Periodic
from torchtemper.priors.truncated import Truncated
from torchtemper.result import Result
from torchtemper.samplers.aims.sampler import AIMS
from torchtemper.samplers.ais.sampler import AIS
from torchtemper.samplers.chaining.integration import Integral, integrate
from torchtemper.samplers.chaining.optimization import Optimum, maximize, minimize
from torchtemper.samplers.chaining.sampler import Chaining
from torchtemper.samplers.dragging.sampler import Dragging
from torchtemper.samplers.langevin.sampler import LangevinEnsemble
from torchtemper.samplers.linked.bridged import bridged
from torchtemper.samplers.linked.rare_event import rare_event
from torchtemper.samplers.linked.sampler import LIS
from torchtemper.samplers.mcmc import MCMC
from torchtemper.samplers.nested.sampler import NestedSampling
from torchtemper.samplers.smc import SMC
from torchtemper.samplers.tempered_transitions.sampler import TemperedTransitions
from torchtemper.samplers.tempering.ladders import geometric_ladder, harmonic_ladder
from torchtemper.samplers.tempering.parallel import ParallelTempering
from torchtemper.samplers.tempering.simulated import SimulatedTempering
from torchtemper.samplers.tmcmc import TMCMC
from torchtemper.stats.bridge import bridge_ratio, importance_ratio, product_ratio
from torchtemper.stats.combination import Combination, combine
from torchtemper.stats.linked import linked_ratio
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Target
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.targets.fast_slow import FastSlowDensity
from torchtemper.targets.functions import Density, Posterior
from torchtemper.targets.pyro.translation import from_pyro
from torchtemper.utils.checks import TemperWarning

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
    "BatchResult",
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
    "DiscreteLangevin",
    "DiscreteMove",
    "Dragging",
    "FastSlowDensity",
    "FittedPath",
    "GaussianLikelihood",
    "GeometricPath",
    "Gibbs",
    "Integral",
    "Kernel",
    "LangevinEnsemble",
    "MetropolisHastings",
    "MicrocanonicalHMC",
    "Mixture",
    "MixtureFamily",
    "ModulePosterior",
    "Move",
    "NestedSampling",
    "NormalFamily",
    "Optimum",
    "Ordered",
    "ParallelTempering",
    "Particles",
    "Path",
    "Periodic",
    "Posterior",
    "PosteriorBatch",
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
    "Truncated",
    "TunedSchedule",
    "TwoLegPath",
    "WeightedSamples",
    "bridge_ratio",
    "bridged",
    "combine",
    "compare",
    "fan_in_prior",
    "fit_path",
    "from_pyro",
    "geometric_ladder",
    "geometric_schedule",
    "harmonic_ladder",
    "importance_ratio",
    "integrate",
    "linear_schedule",
    "linked_ratio",
    "log_evidence",
    "maximize",
    "minimize",
    "optim",
    "piecewise_schedule",
    "plots",
    "product_ratio",
    "rare_event",
    "sample",
]
