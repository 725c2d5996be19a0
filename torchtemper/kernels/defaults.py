"""Choose a kernel for a target, or complete the user's."""

from torchtemper.kernels.base import Kernel
from torchtemper.kernels.composite import Block, Cycle
from torchtemper.kernels.discrete import DiscreteMove
from torchtemper.kernels.discrete_default import FastestDiscrete
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.kernels.microcanonical import MicrocanonicalHMC
from torchtemper.kernels.random_walk import RandomWalk
from torchtemper.paths.base import Path
from torchtemper.paths.tempered import GeometricPath, PoweredPath

_LEAST_MICROCANONICAL = 4  # coordinates; in fewer it saves too few gradients to repay its turns


def bind_kernel(kernel: Kernel | None, path: Path, microcanonical: bool = False) -> Kernel:
    """`kernel`, or a default, bound to `path`, with a move for discrete columns left out.

    `microcanonical` lets the default be `MicrocanonicalHMC`, on the targets where that wins.
    """
    bound = (_default(path, microcanonical) if kernel is None else kernel).bind(path)
    if left := sorted(set(path.target.space.discrete) - set(bound.columns)):
        return Cycle(Block(_discrete(path, whole=kernel is None), left), bound).bind(path)
    return bound


def walk_steps(size: int) -> int:
    """Enough random-walk steps to count as one move in `size` continuous dimensions."""
    return min(2 + 2 * size, 32)


def repeated_walk(size: int) -> Kernel:
    """A random walk of `walk_steps`."""
    return Cycle(RandomWalk(), repeats=walk_steps(size))


def _default(path: Path, microcanonical: bool) -> Kernel:
    size = len(path.target.space.continuous)
    if size == 0:
        return _discrete(path, whole=True)
    if not path.gradient_support.useful:
        return repeated_walk(size)
    if microcanonical and size >= _LEAST_MICROCANONICAL and not path.target.space.discrete:
        return MicrocanonicalHMC()
    return HMC()


def _discrete(path: Path, whole: bool) -> Kernel:
    """The trials need a path whose levels stay as they are, and end at the target."""
    return (
        FastestDiscrete(whole) if isinstance(path, GeometricPath | PoweredPath) else DiscreteMove()
    )
