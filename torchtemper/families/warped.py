"""A mixture whose every coordinate is given a skew and tails of its own.

The map is the sinh-arcsinh transform of Jones and Pewsey (2009). Where each datum bears on few
coordinates, as in a latent field or a hierarchy, their many slight skews are most of what a normal
fit lacks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchtemper.families.mixture import Mixture
from torchtemper.serialization.records import record

BEND = 2.0
"""Standard deviations within which the map is nearly a cubic, and beyond which it is a power."""


@record("warp")
@dataclass(frozen=True, eq=False)
class Warp:
    """z = `loc` + `scale` sinh(`power` arcsinh((y - `centre`) / `width`) + `skew`), each `[d]`."""

    centre: Tensor
    width: Tensor
    loc: Tensor
    scale: Tensor
    skew: Tensor
    power: Tensor

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The images of `[..., d]` points, and the `[...]` logs of the Jacobian."""
        u = (y - self.centre) / self.width
        cosh = (1 + u * u).sqrt()
        # PyTorch's own arcsinh and sinh are several times slower, and do not compile to vectors.
        side = 1 - 2 * (u < 0).to(u.dtype)  # `sign` would make the slope at 0 vanish
        angle = (cosh + u * side).log() * side
        rising = (self.power * angle + self.skew).exp()
        falling = rising.reciprocal()
        slopes = (rising + falling) / cosh * (self.power * self.scale / self.width / 2)
        return self.loc + self.scale / 2 * (rising - falling), slopes.log().sum(-1)

    def inverse(self) -> "Warp":
        skew, power = -self.skew / self.power, self.power.reciprocal()
        return Warp(self.loc, self.scale, self.centre, self.width, skew, power)


class Warped:
    """The density of `warp(y)`, where y is from `base`."""

    def __init__(self, base: Mixture, warp: Warp) -> None:
        self.base, self.dim = base, base.dim
        # Held as bare tensors, which follow a target that is moved.
        self._forward, self._backward = (tuple(vars(w).values()) for w in (warp, warp.inverse()))

    def sample(self, shape: Sequence[int] = ()) -> Tensor:
        return Warp(*self._forward)(self.base.sample(shape))[0]

    def log_prob(self, z: Tensor) -> Tensor:
        y, log_jacobian = Warp(*self._backward)(z)
        return self.base.log_prob(y) + log_jacobian
