"""The Gaussian, Bernoulli and categorical likelihoods."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, LogNormal
from torch.nn.functional import softplus

from torchtemper.nn.data.padding import IGNORED
from torchtemper.nn.data.scaling import Scaler, along, broadcasts
from torchtemper.nn.likelihoods.base import Likelihood, Named, each_row, squeezed
from torchtemper.nn.likelihoods.predictive import Predictive
from torchtemper.utils import checks
from torchtemper.utils.precision import host_float64

_SUM_TOLERANCE = 0.02  # of soft labels, which may have been rounded or held in half precision


class GaussianLikelihood(Likelihood):
    """A network's likelihood for regression: y is its output plus Gaussian noise.

    Args:
        scale: The noise's standard deviation, in the data's units: a number, or a tensor with one
            for each output. A distribution is its prior, and it is then sampled under the name
            `"noise_scale"`. None stands for the prior LogNormal(0, 2), which suits data of order
            one, and is moved to y's own spread if the `ModulePosterior` standardises y.
        per_output: Sample a scale for each output, in place of one that they share.
    """

    scale: Tensor | None
    unit: Tensor | None
    prior: Distribution | None

    def __init__(
        self, scale: float | Tensor | Distribution | None = None, *, per_output: bool = False
    ) -> None:
        super().__init__()
        self.prior, fixed = None, None
        self._is_default, self._per_output = scale is None, per_output
        if scale is None:
            two = torch.tensor(2.0, device="cpu")
            self.prior = LogNormal(torch.zeros_like(two), two)
        elif isinstance(scale, Distribution):
            self.prior = scale
        else:
            fixed = host_float64(scale).detach()
            if not ((fixed > 0) & fixed.isfinite()).all():
                raise ValueError(f"scale must be positive and finite, not {scale!r}.")
            if per_output:
                raise ValueError("per_output samples the scales, so scale must be their prior.")
        self.register_buffer("scale", fixed, persistent=False)
        self.register_buffer("unit", None, persistent=False)

    @property
    def samples_noise(self) -> bool:
        return self.scale is None

    def priors(self) -> dict[str, Any]:
        return {} if self.prior is None else {"noise_scale": self.prior}

    def adapt(self, output: Tensor, scale: Scaler | None, axis: int) -> None:
        row = output.shape[1:]
        if self.prior is not None:
            shape = self.prior.batch_shape + self.prior.event_shape
        else:
            shape = Size() if self.scale is None else self.scale.shape
        if not broadcasts(shape, row):
            raise ValueError(
                f"scale has shape {list(shape)}, but one row's output has {list(row)}."
            )
        if scale is not None and broadcasts(scale.for_rows(row).shift.shape, row):
            self.unit = scale.for_rows(row).tensors(output)[1]
            if self._is_default:
                self.unit = self.unit if self._per_output else self.unit.log().mean().exp()
                self.prior = LogNormal(self.unit.log(), 2.0)
        if self._per_output and self.prior is not None and not shape:
            self.prior = self.prior.expand(
                torch.broadcast_shapes(along(axis, row), self.prior.batch_shape)
            )

    def y_scale(self, output: Tensor, scale: Scaler) -> Scaler:
        return scale

    def forward(self, output: Tensor, y: Tensor, points: Named) -> Tensor:
        scale = self.noise(output, points)
        constant = scale.log() + 0.5 * math.log(2 * math.pi)
        error = (output - y) * (math.sqrt(0.5) / scale)
        return each_row(-constant - error * error)

    def noise(self, output: Tensor, points: Named) -> Tensor:
        """The noise's standard deviation in the output's units, to broadcast against it."""
        if (scale := self.scale) is None:
            scale = points["noise_scale"]
            scale = scale.reshape(len(scale), *[1] * (output.ndim - scale.ndim), *scale.shape[1:])
        scale = scale if self.unit is None else scale / self.unit
        return scale.clamp(min=self.floor) if self.floor else scale

    def predictive(self, output: Tensor, points: Named) -> Predictive:
        scale = self.noise(output, points)

        def simulate(picks: Tensor) -> Tensor:
            return torch.normal(output[picks], scale.expand_as(output)[picks])

        return Predictive("normal", output, scale, simulate)


class BernoulliLikelihood(Likelihood):
    """A network's likelihood for two classes: y is 0 or 1, and the output is the logit of a 1.

    The module gives one output for each label, with no sigmoid at its end. A y between 0 and 1 is
    a soft label, as in `nn.BCEWithLogitsLoss`.
    """

    def classes(self, output: Tensor) -> int:
        return 2

    def prepare(self, output: Tensor, y: Tensor) -> Tensor:
        if len(wrong := y[(y < 0) | (y > 1)]):
            raise ValueError(
                "BernoulliLikelihood needs labels 0 and 1, or soft labels between them, but y "
                f"holds {wrong[0].item()}."
            )
        return super().prepare(output, y)

    def forward(self, output: Tensor, y: Tensor, points: Named) -> Tensor:
        nearest = y.round()
        return each_row((y - nearest) * output - softplus((1 - 2 * nearest) * output))

    def predictive(self, output: Tensor, points: Named) -> Predictive:
        p = output.sigmoid()
        return Predictive("binary", p, simulate=lambda picks: p[picks].bernoulli())


class CategoricalLikelihood(Likelihood):
    """A network's likelihood for several classes: y is a class's index, and the outputs are logits.

    The module gives an output for each class, with no softmax at its end. A y of the output's shape
    holds soft labels: probabilities of the classes, as in `nn.CrossEntropyLoss`.

    Args:
        dim: The output's axis of classes, such as 1 for `[rows, classes, height, width]`. None
            stands for the last, with a warning if another would fit the labels as well.
        ignore_index: A label that does not count, such as -100 for padding. By default all count,
            but for -100 among tokens if the module has a loss of its own that ignores it.
        weight: A power for each class, to which the likelihood of its labels is raised, as in
            `nn.CrossEntropyLoss`. Predictions lean to the heavier classes. By default all are 1.
    """

    weight: Tensor | None

    def __init__(
        self,
        *,
        dim: int | None = None,
        ignore_index: int | None = None,
        weight: Sequence[float] | Tensor | None = None,
    ) -> None:
        super().__init__()
        for name, value in [("dim", dim), ("ignore_index", ignore_index)]:
            if value is not None:
                checks.instance(name, value, int, "1" if name == "dim" else "-100")
        self.dim, self.ignore_index, self._axis = dim, ignore_index, -1
        powers = None if weight is None else host_float64(weight).detach()
        if powers is not None and not ((powers >= 0) & powers.isfinite()).all():
            raise ValueError(f"weight must hold finite numbers of at least 0, not {weight!r}.")
        self.register_buffer("weight", powers, persistent=False)

    def adapt(self, output: Tensor, scale: Scaler | None, axis: int) -> None:
        if self.dim is not None and not 0 < abs(self.dim) < output.ndim:
            raise ValueError(
                f"dim={self.dim} is no axis of classes in an output {['rows', *output.shape[1:]]}."
            )
        self._axis = -1 if self.dim is None else self.dim % output.ndim - output.ndim
        if self.weight is not None and self.weight.shape != (self.classes(output),):
            raise ValueError(
                f"weight has shape {list(self.weight.shape)}, but the module gives "
                f"{self.classes(output)} logits."
            )

    def classes(self, output: Tensor) -> int:
        return output.shape[self._axis]

    def prepare(self, output: Tensor, y: Tensor) -> Tensor:
        if y.shape[1:] == output.shape[1:] and self.classes(output) > 1:
            return _soft_labels(y.movedim(self._axis, -1).to(output.dtype))
        axes, classes = _class_axes(output.shape[1:], y.shape[1:]), self.classes(output)
        if output.ndim + self._axis not in axes:
            raise ValueError(
                "CategoricalLikelihood needs an output of shape [rows, classes], with two or more "
                f"classes, and labels of shape [rows]. They have {['rows', *output.shape[1:]]} and "
                f"{['rows', *y.shape[1:]]}."
                + "".join(f" If the classes lie on axis {a}, pass dim={a}." for a in axes[:1])
            )
        counted = torch.ones_like(y, dtype=torch.bool)
        if self.ignore_index is not None:
            counted = y != self.ignore_index
        if len(wrong := y[counted & ((y < 0) | (y >= classes) | (y != y.long()))]):
            raise ValueError(
                f"The module gives {classes} logits, so labels are whole numbers from 0 to "
                f"{classes - 1}, but y holds {wrong[0].item()}. If that label is not to count, "
                "pass it as ignore_index."
            )
        shape = output.movedim(self._axis, -1).shape[1:-1]
        return y.long().where(counted, IGNORED).reshape(len(y), *shape, 1)

    def inspect(self, outputs: Tensor, y: Tensor, points: Named) -> list[str]:
        axes = _class_axes(outputs.shape[2:], y.shape[1:])
        if self.dim is not None or len(axes) < 2 or y.is_floating_point():
            return []
        return [
            f"The axis of classes is ambiguous: axes {axes} of the output "
            f"{['rows', *outputs.shape[2:]]} all fit the labels, and the last is taken. Name it, "
            "as in CategoricalLikelihood(dim=1)."
        ]

    def forward(self, output: Tensor, y: Tensor, points: Named) -> Tensor:
        values = self._log_probabilities(output, y)
        if self.weight is None:
            return each_row(values)
        return each_row(
            values * (self.weight if y.is_floating_point() else self.weight[y.clamp(min=0)])
        )

    def log_density(self, output: Tensor, y: Tensor, points: Named) -> Tensor:
        return each_row(self._log_probabilities(output, y))

    def predictive(self, output: Tensor, points: Named) -> Predictive:
        p = _at_least_single(output).softmax(self._axis)

        def simulate(picks: Tensor) -> Tensor:
            table = p[picks].movedim(self._axis, -1)
            return table.flatten(0, -2).multinomial(1).reshape(table.shape[:-1])

        return Predictive("classes", p, simulate=simulate, dim=self._axis)

    def _log_probabilities(self, output: Tensor, y: Tensor) -> Tensor:
        output = _at_least_single(output)
        logits = output if self._axis == -1 else output.movedim(self._axis, -1)
        if y.is_floating_point():  # a class that is masked by a logit of -inf has no share
            return y * logits.log_softmax(-1).where(y > 0, 0.0)
        labels = y if self.ignore_index is None else y.clamp(min=0)
        chosen = logits.gather(-1, labels.expand(len(logits), *y.shape))
        values = chosen - logits.logsumexp(-1, keepdim=True)
        return values if self.ignore_index is None else values.where(y != IGNORED, 0.0)


def _at_least_single(logits: Tensor) -> Tensor:
    """Half precision has too few digits for a sum over many labels."""
    return logits.float() if logits.element_size() < 4 else logits


def _soft_labels(y: Tensor) -> Tensor:
    if (wrong := (y < 0).any(-1) | ((y.sum(-1) - 1).abs() > _SUM_TOLERANCE)).any():
        raise ValueError(
            "y has the shape of the module's output, so it must hold probabilities of the classes "
            f"that sum to one, but it holds {y[wrong][0].tolist()[:20]}. If the classes do not lie "
            "on the last axis, pass dim. If a row can have several labels, use BernoulliLikelihood."
        )
    return y


def _class_axes(row: Size, labels: Size) -> list[int]:
    """The axes of an output whose removal leaves the labels' shape."""
    return [
        i + 1
        for i, size in enumerate(row)
        if size > 1 and squeezed(row[:i] + row[i + 1 :]) == squeezed(labels)
    ]
