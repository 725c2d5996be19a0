"""How many evaluations `sample` may spend, and the presets that size its steps."""

from dataclasses import dataclass

from torchtemper.paths.base import Path
from torchtemper.utils.budgets import parallel_width

FEW_DIMENSIONS = 16
"""Up to here an optimum lies within its mode's bulk, optimisation can find every mode, and a fit
can be mended point by point. Beyond, a fit falls short by its dimensions, and not by its shape."""

LEAST_BUDGET = 10_000
"""Evaluations, below which no pilot can finish."""

USEFUL_ERROR = 0.3
"""Beyond this standard error of log Z, the error's own estimate is unreliable."""

WIDE_PARTICLES = 2048
"""The most on an accelerator, where a batch of them takes little longer than one point."""

_BUDGET_ELEMENTS = 6 * 10**10  # tensor elements: a minute or two of a CPU
_BUDGET_RANGE = (200_000, 20_000_000)  # evaluations: enough for a pilot; where overheads dominate
_DISCRETE_MULTIPLE = 2  # their moves are short, and compiled or without a gradient
_CHEAP_WORK = 256  # elements a point, up to which a large batch costs little more than a small one
_CHEAP_PARTICLES, _USUAL_PARTICLES = 1024, 256
_FEWEST_PARTICLES = 32  # fewer cannot tune a kernel or tell the size of a step
_BATCH_WORK = 2**21  # elements in one evaluation of all the particles, which then stays in cache
_BATCH_COORDINATES = 2**15  # of all the particles, so that fitting a mass to them stays cheap
_EVALUATIONS_A_PARTICLE = 2000  # that the budget must leave: about a hundred levels of one move
_ONE_MODE_PARTICLES, _ONE_MODE_PARTICLES_A_DIMENSION = 128, 32  # enough to fit one covariance


@dataclass(frozen=True)
class Preset:
    """The sizes of one attempt.

    Attributes:
        multiple: Of the usual particles and starts, in exploring.
        annealing_share: Of the budget left, the most for annealing from the prior.
        assumes_one_mode: It takes few particles and draws, and ends at any sign of a second mode.
        basic: It explores by annealing and optimisation alone, in the model's own coordinates.
        thrift: Above 1, it takes few particles, so many times fewer draws to try a fit or to
            screen, and none merely for being cheap.
    """

    multiple: int = 1
    annealing_share: float = 0.35
    assumes_one_mode: bool = False
    basic: bool = False
    thrift: int = 1


FRUGAL, USUAL, THOROUGH = Preset(assumes_one_mode=True), Preset(), Preset(multiple=4)
RESTART = Preset(thrift=4)


def default_budget(path: Path) -> int:
    elements = _BUDGET_ELEMENTS * parallel_width(path.target.device)
    elements *= 1 if path.target.space.continuous else _DISCRETE_MULTIPLE
    return max(_BUDGET_RANGE[0], min(_BUDGET_RANGE[1], elements // path.work))


def particle_count(path: Path, budget: int, preset: Preset) -> int:
    """The number of particles or chains in the long loops: a power of two."""
    work, width, dim = path.work, parallel_width(path.target.device), path.target.dim
    on_cpu = _CHEAP_PARTICLES if work <= _CHEAP_WORK else _USUAL_PARTICLES
    count = min(
        WIDE_PARTICLES if width > 1 else on_cpu,
        _BATCH_WORK * width // work,
        _BATCH_COORDINATES * width // dim,
        budget // _EVALUATIONS_A_PARTICLE,
    )
    if path.target.space.discrete:  # no fit of the posterior follows, so annealing must do it all
        count = max(count, min(_USUAL_PARTICLES, budget // _EVALUATIONS_A_PARTICLE))
    if preset.thrift > 1:
        count = min(count, _ONE_MODE_PARTICLES)
    if preset.assumes_one_mode:
        count = min(count, max(_ONE_MODE_PARTICLES, _ONE_MODE_PARTICLES_A_DIMENSION * dim))
    return 1 << (max(_FEWEST_PARTICLES, count).bit_length() - 1)
