"""What the spaces share that are another space in new coordinates."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchtemper.priors.space import Located, Space


class MappedSpace(Space, ABC):
    """The space `inner`, under an invertible map of its coordinates."""

    def __init__(self, inner: Space) -> None:
        vars(self).update(vars(inner))
        self.inner = inner

    @abstractmethod
    def from_inner(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def to_inner(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates in `inner`, and the log determinant of that map."""

    @property
    def written(self) -> Space:
        return self.inner.written

    def draw(self, n: int) -> Tensor:
        return self.from_inner(self.inner.draw(n))

    def locate(self, z: Tensor, within_prior: bool = True) -> Located:
        z, log_det = self.to_inner(z)
        points, log_prior, log_jacobian = self.inner.locate(z, within_prior)
        log_det = log_det.nan_to_num(0.0)  # where z is NaN, the density is zero already
        return Located(points, log_prior + log_det, log_jacobian + log_det)

    def coordinates(self, points: object) -> Tensor:
        return self.from_inner(self.inner.coordinates(points))

    def to_written(self, z: Tensor) -> Tensor:
        return self.inner.to_written(self.to_inner(z)[0])

    def from_written(self, z: Tensor) -> Tensor:
        return self.from_inner(self.inner.from_written(z))
