"""What every sampler returns."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchtemper.stats.samples import WeightedSamples


@dataclass(eq=False, repr=False, kw_only=True)
class Result(WeightedSamples):
    """Weighted posterior samples, log Z, and how far to trust them.

    Attributes:
        method: The sampler's name.
        log_z, log_z_se: 0-d float64 tensors; None if the method gives none or did not finish.
        ess: The effective sample size, 0-d.
        beta: Where on the path the samples belong. Only 1 is the posterior.
        evaluations: Likelihood evaluations, pilot runs included.
        warnings: Sentences on what looks wrong and what to do. Empty if nothing does.
        notes: Sentences on what was done, where the method made choices of its own.
        history: A tensor for each quantity, with an entry for each level.
        details: Further figures that are particular to the method.
        levels: Results at the intermediate values of β that the sampler was asked to keep.
    """

    method: str
    log_z: Tensor | None
    log_z_se: Tensor | None
    ess: Tensor
    beta: float = 1.0
    evaluations: int = 0
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    history: dict[str, Tensor] = field(default_factory=dict)
    details: dict[str, Tensor] = field(default_factory=dict)
    levels: dict[float, "Result"] = field(default_factory=dict)

    def summary(self, max_rows: int = 20) -> str:
        """A table of the first `max_rows` coordinates, between the headline and the warnings."""
        named = self.samples if isinstance(self.samples, dict) else {"x": self.samples}
        names: list[str] = []
        columns = []
        for name, values in named.items():
            shown = values.reshape(len(values), -1)[:, : max(0, max_rows - len(names))]
            names += [name + _subscript(i, values.shape[1:]) for i in range(shown.shape[1])]
            columns.append(shown.to(self.log_weights.dtype))
        table = WeightedSamples(torch.cat(columns, 1), self.log_weights, self.groups)
        mean, error = table.expectation()
        spread = table.expectation(lambda x: (x - mean).square())[0].sqrt()
        rows = torch.stack([mean, error, spread, *table.quantile([0.05, 0.5, 0.95])], 1).tolist()

        width = max(map(len, names), default=0)
        headings = ["mean", "se", "sd", "5%", "50%", "95%"]
        lines = [
            self._headline(),
            *(f"- {note}" for note in self.notes),
            "",
            " " * width + "".join(f"{h:>12}" for h in headings),
        ]
        lines += [
            f"{n:<{width}}" + "".join(f"{v:>12.4g}" for v in row)
            for n, row in zip(names, rows, strict=True)
        ]
        if hidden := sum(values[0].numel() for values in named.values()) - len(names):
            lines.append(f"... and {hidden} more")
        return "\n".join(lines + [f"\nWarning: {warning}" for warning in self.warnings])

    def __repr__(self) -> str:
        count = len(self.warnings)
        return f"<{self._headline()}{f', {count} warning' + 's' * (count > 1) if count else ''}>"

    def _headline(self) -> str:
        parts = [
            f"{len(self)} samples",
            f"ESS {float(self.ess):.0f}",
            f"{self.evaluations:,} evaluations",
        ]
        if self.log_z is not None and self.log_z_se is not None:
            error = float(self.log_z_se)
            digits = (
                min(8, max(1, 1 - math.floor(math.log10(error)))) if 0 < error < math.inf else 3
            )
            parts.insert(0, f"log Z = {float(self.log_z):.{digits}f} ± {error:.{digits}f}")
        where = "" if self.beta == 1 else f" at beta = {self.beta:.4g}, not the posterior"
        return f"{self.method}{where}: {', '.join(parts)}"


def _subscript(position: int, shape: torch.Size) -> str:
    index = [position // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]
    return str(index).replace(" ", "") if index else ""
