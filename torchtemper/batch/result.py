"""What a run on a batch of problems returns."""

import math
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchtemper.result import BOUNDS, Result
from torchtemper.serialization import storage
from torchtemper.serialization.records import map_records, pack
from torchtemper.stats.circular import Circle
from torchtemper.utils.precision import to_device
from torchtemper.utils.trees import Points, map_leaves

FORMAT_VERSION = 1
"""Of saved batch results. A file holds each field under its name."""


@dataclass(eq=False, repr=False, kw_only=True)
class BatchResult:
    """Weighted draws and log Z for each problem of a `PosteriorBatch`, and which to trust.

    `len(results)` counts the problems, and `results[i]` is the `Result` of one.

    Attributes:
        samples: The draws, as a tensor `[problems, draws, ...]` or a dict of them.
        log_weights: `[problems, draws]` float64 logs of weights that sum to one for each problem.
            They are all -inf where no point of positive density was found.
        groups: `[problems, draws]` labels of the draws that depend on each other, or None.
        method: The name of the sampler, or `"sample"`.
        log_z: `[problems]` float64 estimates of the log marginal likelihoods.
        log_z_se: Their standard errors, which cannot allow for modes that were missed.
        ess: `[problems]` effective sizes of the draws in `samples`.
        trusted: `[problems]` booleans: True where no check failed.
        reasons: For each problem, a sentence on why it is not trusted, or `""`.
        evaluations: `[problems]` counts of the points at which the likelihood was evaluated.
        warnings: A sentence for each reason that occurs, with the number of its problems.
        details: A dict of further tensors with a row for each problem.
    """

    samples: Points
    log_weights: Tensor
    groups: Tensor | None
    method: str
    log_z: Tensor
    log_z_se: Tensor
    ess: Tensor
    trusted: Tensor
    reasons: list[str]
    evaluations: Tensor
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.log_z)

    def __getitem__(self, index: int) -> Result:
        i = range(len(self))[operator.index(index)]
        samples, log_weights = map_leaves(lambda x: x[i], self.samples), self.log_weights[i]
        if not self.ess[i] > 0:  # it has no draws
            samples = map_leaves(lambda x: x * math.nan, samples)
            log_weights = torch.zeros_like(log_weights)
        return Result(
            samples,
            log_weights,
            None if self.groups is None else self.groups[i],
            method=self.method,
            log_z=self.log_z[i],
            log_z_se=self.log_z_se[i],
            ess=self.ess[i],
            evaluations=int(self.evaluations[i]),
            warnings=[self.reasons[i]] if self.reasons[i] else [],
            details={name: values[i] for name, values in self.details.items()},
        )

    def expectation(self, fn: Callable[[Points], Any] | None = None) -> tuple[Any, Any]:
        """Estimate a posterior mean for every problem, as `WeightedSamples.expectation` does.

        Args:
            fn: Maps `samples` to `[problems, draws, ...]`, or a dict of those. By default the draws
                themselves, and a `Periodic` one gets its circular mean.

        Returns:
            The means `[problems, ...]` and their standard errors; NaN for a problem with no draws.
        """

        def estimate(values: Tensor) -> Tensor:
            values = values if values.is_floating_point() else values.float()
            shape = *self.log_weights.shape, *[1] * (values.ndim - 2)
            weights = self.log_weights.softmax(1).to(values.dtype).view(shape)
            values = values.where(weights != 0, 0.0)
            mean = (weights * values).sum(1)
            terms = weights * (values - mean[:, None])
            if self.groups is not None:
                labels = self.groups.view(shape).expand_as(terms)
                terms = torch.zeros_like(terms).scatter_add(1, labels, terms)
            return torch.stack([mean, terms.square().sum(1).sqrt()])

        def of_entry(name: str, values: Tensor) -> Tensor:
            if BOUNDS + name not in self.details:
                return estimate(values)
            circle = Circle(values, self.details[BOUNDS + name][0])
            centre = torch.atan2(*(estimate(f(circle.angles))[0] for f in (torch.sin, torch.cos)))
            offsets = circle.angles - centre[:, None]
            error = circle.radius * estimate(offsets.sin())[1] / estimate(offsets.cos())[0]
            return circle.or_else(torch.stack([circle.place(centre), error]), estimate(values))

        if fn is not None:
            both = map_leaves(estimate, fn(self.samples))
        elif isinstance(self.samples, Tensor):
            both = of_entry("", self.samples)
        else:
            both = {name: of_entry(name, values) for name, values in self.samples.items()}
        return map_leaves(lambda x: x[0], both), map_leaves(lambda x: x[1], both)

    def save(self, path: storage.FilePath) -> None:
        """Write every field to a file. The targets are not saved.

        Args:
            path: The file, which is replaced whole or not at all.
        """
        storage.write(path, "batch result", FORMAT_VERSION, pack(vars(self), "cpu"))

    @classmethod
    def load(cls, path: storage.FilePath, *, device: torch.device | str = "cpu") -> "BatchResult":
        """Read what `save` wrote, as `Result.load` does.

        Args:
            path: The file.
            device: Where to put the tensors.

        Returns:
            The `BatchResult`, bit for bit as it was saved.
        """
        content = storage.read(path, "batch result", FORMAT_VERSION)[1]
        return cls(**map_records(lambda x: to_device(x, torch.device(device)), content))

    def __repr__(self) -> str:
        return (
            f"<{self.method}: {len(self):,} problems, {int(self.trusted.sum()):,} trusted, "
            f"mean log Z = {float(self.log_z.mean()):.3f}, {int(self.evaluations.sum()):,} "
            "evaluations>"
        )


def counted(reasons: list[str]) -> list[str]:
    """A warning for each reason that occurs."""
    return [
        f"{count:,} of {len(reasons):,} problems cannot be trusted, the first at index "
        f"{reasons.index(reason)}. {reason}"
        for reason, count in Counter(filter(None, reasons)).most_common()
    ]
