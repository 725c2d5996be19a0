"""A likelihood that the user writes as a function of the output and y."""

import contextlib
import math
from collections.abc import Callable

import torch
from torch import Size, Tensor

from torchtemper.nn.data.scaling import Scaler
from torchtemper.nn.likelihoods.base import Likelihood, Named, squeezed
from torchtemper.targets.failures import Checks
from torchtemper.targets.functions import real_part
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.scopes import validation, without_validation
from torchtemper.utils.torch_internals import is_batched

_FAILURES = (RuntimeError, ValueError, IndexError)
# A factor for outputs, and a power for probabilities, that take them far from any data.
_STRETCH, _SHARPEN = 100.0, 10


class FunctionLikelihood(Likelihood):
    """The user's `fn(output, y)` for one setting of the weights, by row or summed over rows.

    It is handed one row at a time, under `vmap`, so rows cannot broadcast against each other.
    Validation cannot raise there, so where the output moves the support, it is applied as a mask.
    """

    def __init__(self, fn: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.fn = fn
        self._shapes: dict[tuple[Size, Size], Size] = {}
        self._moving = set[int]()

    def y_scale(self, output: Tensor, scale: Scaler) -> None:
        raise ValueError(
            "standardize cannot tell what y means to a likelihood of two arguments. Pass "
            'standardize="x", or a function of the output alone that returns a distribution.'
        )

    def prepare(self, output: Tensor, y: Tensor) -> Tensor:
        if (key := (output.shape[1:], y.shape[1:])) not in self._shapes:
            with checked_ranges(y.device):
                shape = self._shapes[key] = self._shape_of_y(output[: len(y)], y[: len(output)])
            self._moving |= self._moving_masks(output[:1], y[:1].reshape(1, *shape))
        return y.reshape(len(y), *self._shapes[key])

    def inspect(self, outputs: Tensor, y: Tensor, points: Named) -> list[str]:
        """A loss is never negative, where a log likelihood falls as outputs leave the data."""
        near = far = self(outputs, y, points)
        are_probabilities = 0 <= outputs.min() <= outputs.max() <= 1
        wild = outputs**_SHARPEN if are_probabilities else outputs * _STRETCH * (1 + y.abs().max())
        with contextlib.suppress(*_FAILURES):
            far = self(wild, y, points)
        if near.min() == near.max() or not (near.min() >= 0 and far.min() >= 0):
            return []
        if far.mean() <= near.mean():
            return []
        return [
            "The likelihood looks like a loss: it is never negative, and it is largest where the "
            "outputs fit worst. A log likelihood has the other sign, as in "
            '-F.cross_entropy(output, y, reduction="sum").'
        ]

    def forward(self, output: Tensor, y: Tensor, points: Named) -> Tensor:
        def of_row(row: Tensor, value: Tensor) -> Tensor:
            if not self._moving:
                return self.fn(row[None], value[None]).sum()
            total, masks = self._with_masks(row[None], value[None])
            for place in sorted(self._moving):
                total = torch.where(masks[place].all(), total, -math.inf)
            return total

        with without_validation():
            values = torch.vmap(torch.vmap(of_row), in_dims=(0, None))(output, y)
        return real_part("The likelihood", values)

    def _with_masks(self, output: Tensor, y: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The value, and for each `log_prob` in `fn`, which of its arguments lay in its support."""
        with validation(True), Checks() as checks:
            total = self.fn(output, y).sum()
        return total, [check.passed for check in checks.made if check.value == -math.inf]

    def _moving_masks(self, output: Tensor, y: Tensor) -> set[int]:
        """The places of the masks that depend on the output, as `vmap` shows by batching them."""
        batched = list[bool]()

        def probe(output: Tensor) -> Tensor:
            total, masks = self._with_masks(output, y)
            batched.extend(map(is_batched, masks))
            return total

        with contextlib.suppress(*_FAILURES):
            torch.vmap(probe)(output[None])
        return {place for place, moves in enumerate(batched) if moves}

    def _shape_of_y(self, output: Tensor, y: Tensor) -> Size:
        """The shape of a row of y for which `fn` on all rows is the sum of `fn` on each row."""
        shapes = [y.shape[1:]]
        if squeezed(y.shape[1:]) == squeezed(output.shape[1:]):
            shapes = [output.shape[1:], y.shape[1:], squeezed(y.shape[1:])]
        failure: Exception | None = None
        for shape in shapes:
            sample = y.reshape(len(y), *shape)
            try:
                apart = self(output[None], sample, {}).sum()
                with without_validation():
                    together = self.fn(output, sample).sum()
            except _FAILURES as error:
                failure = error
                continue
            if torch.isclose(apart, together, rtol=1e-3, atol=1e-3, equal_nan=True):
                return shape
        raise ValueError(
            f"likelihood(output, y), with shapes {['rows', *output.shape[1:]]} and "
            f"{['rows', *y.shape[1:]]}, must return the log likelihood of each row or their sum, "
            "by tensor operations that torch.vmap can run. "
            + (
                f"It failed with: {failure}"
                if failure
                else "Its value is not a sum over rows (a mean?)."
            )
        ) from failure
