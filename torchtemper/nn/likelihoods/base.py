"""What every likelihood of a module has in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Size, Tensor, nn

from torchtemper.nn.data.scaling import Scaler
from torchtemper.nn.forward.outputs import Output
from torchtemper.nn.likelihoods.predictive import Predictive

Named = dict[str, Tensor]


class Likelihood(nn.Module, ABC):
    """Scores outputs `[n, rows, ...]` against `y`, row by row.

    Where a method takes one `output`, it is that of a few rows at one setting of the weights.
    """

    simulates = False
    """Its intervals come from draws of y."""

    keywords: tuple[str, ...] = ()
    """The entries of the user's prior that it reads."""

    floor = 0.0
    """The least value of a sampled noise scale. Data with no noise would drive it to zero."""

    @property
    def samples_noise(self) -> bool:
        """A noise scale that all rows share is sampled."""
        return False

    def priors(self) -> dict[str, Any]:
        """The priors of parameters that the likelihood adds to the module's."""
        return {}

    def adapt(self, output: Output, scale: Scaler | None, axis: int) -> None:
        """Learn the output's shape and `axis` of features, and y's scale if it is standardised."""

    def classes(self, output: Output) -> int | None:
        """The number of classes, if y holds labels."""
        return None

    def y_scale(self, output: Output, scale: Scaler) -> Scaler | None:
        """How to standardise a y of that mean and spread, if at all."""
        return None

    def prepare(self, output: Output, y: Tensor) -> Tensor:
        """`y` checked against one output and put in the shape `forward` wants."""
        if squeezed(y.shape[1:]) != squeezed(output.shape[1:]):
            raise ValueError(
                f"The module's output has shape {['rows', *output.shape[1:]]} but y has shape "
                f"{['rows', *y.shape[1:]]}. {type(self).__name__} needs one output for each value."
            )
        return y.reshape(len(y), *output.shape[1:]).to(output.dtype)

    def inspect(self, outputs: Output, y: Tensor, points: Named) -> list[str]:
        """Warnings, or an error, from the outputs of a few draws from the prior."""
        return []

    @abstractmethod
    def forward(self, output: Output, y: Tensor, points: Named) -> Tensor:
        """Log likelihoods `[n, rows]`."""

    def log_density(self, output: Output, y: Tensor, points: Named) -> Tensor:
        """Log densities `[n, rows]` of new rows, which unlike `forward` are never weighted."""
        return self(output, y, points)

    def predictive(self, output: Output, points: Named) -> Predictive:
        """What each draw says about y."""
        return Predictive("output", output)


def squeezed(shape: Sequence[int]) -> Size:
    return Size(size for size in shape if size != 1)


def each_row(values: Tensor) -> Tensor:
    """Sum `[n, rows, ...]` down to `[n, rows]`."""
    if values.shape[2:].numel() == 1:
        return values.reshape(values.shape[:2])
    return values.flatten(2).sum(2)
