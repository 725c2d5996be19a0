"""What every sampler returns."""

import warnings
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchtemper.reports import export, observations
from torchtemper.reports.columns import columns, named
from torchtemper.reports.marginals import marginals
from torchtemper.reports.tables import Table, with_error
from torchtemper.serialization import storage
from torchtemper.serialization.records import pack
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Target
from torchtemper.utils import checks
from torchtemper.utils.precision import to_device
from torchtemper.utils.trees import map_leaves

FORMAT_VERSION = 1
"""Of saved results. A file holds each field of `Result` under its name, and so does a
finished checkpoint of `sample`."""

BOUNDS = "periodic:"
"""Before the name of an entry with periodic elements, the key of their bounds in `details`."""

_SHOWN_ROWS = 20


@dataclass(eq=False, repr=False, kw_only=True)
class Result(WeightedSamples):
    """Weighted posterior samples, log Z, and how far to trust them.

    `sample` and every sampler return one, with its tensors on the target's device. The draws are
    weighted, so `samples.mean(0)` is not the posterior mean: use `WeightedSamples.expectation`,
    `WeightedSamples.quantile` or `WeightedSamples.resample`, which a result inherits.

    Attributes:
        samples: The draws, as a tensor `[n, ...]` or, if the prior is a dict, a dict of them.
        log_weights: `[n]` float64 logs of weights that sum to one.
        groups: `[n]` labels of the draws that depend on each other, or None if none do.
        method: The name of the sampler, or `"sample"`.
        log_z: The estimate of the log marginal likelihood, or of the log integral of a `Density`,
            as a 0-d float64 tensor. None if the method gives none or did not finish.
        log_z_se: Its standard error, or None with it. It cannot allow for modes that were missed.
        ess: The effective sample size, 0-d: about how many independent draws these are worth.
        beta: Where on the path the samples belong. Only 1 is the posterior.
        evaluations: The number of points at which the likelihood was evaluated, pilots included.
        warnings: Sentences on what looks wrong and what to do. Empty if nothing does.
        notes: Sentences on what was done, where the method made choices of its own.
        history: A dict of tensors with an entry for each level, such as `"beta"`, `"log_z"`,
            `"ess"` and `"acceptance"`. Which of them it has depends on the method.
        details: A dict of further tensors, which each sampler describes. `"pareto_k"` is the tail
            index of the importance weights, whose variance is finite below 0.5. `"r_hat"` is the
            worst R-hat of Markov chains, which is near 1 if they agree. `"periodic:"` and the name
            of an entry, if it has one, gives the `[2, ...]` bounds of its `Periodic` elements.
            `"marks"` holds the target's densities at a few draws, by which `log_evidence` knows it.
        levels: A dict from β to the `Result` at that level, for samplers that take `keep`.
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

    def summary(self, max_rows: int = _SHOWN_ROWS) -> str:
        """Describe the run and the posterior in a table.

        Args:
            max_rows: The most coordinates to show, a row each.

        Returns:
            Text to print, with log Z, the notes and the warnings. A row has a coordinate's mean,
            that mean's standard error, its standard deviation, and its 5%, 50% and 95% points.
            Any of the last four that is uncertain has its own error beside it, and a last warning
            names each standard deviation that a few draws decide.
        """
        return self._table(checks.whole("max_rows", max_rows)).text()

    def save(self, path: storage.FilePath) -> None:
        """Write every field of the result to a file. The target is not saved.

        Args:
            path: The file, which is replaced whole or not at all.
        """
        storage.write(path, "result", FORMAT_VERSION, pack_result(self))

    @classmethod
    def load(cls, path: storage.FilePath, *, device: torch.device | str = "cpu") -> "Result":
        """Read a result that `save` wrote, in this release or an earlier one.

        It is read with `weights_only=True`, which runs no code in the file from PyTorch 2.10 on.
        With an older PyTorch, open only files that you trust (CVE-2026-24747).

        Args:
            path: The file.
            device: Where to put the tensors.

        Returns:
            The `Result`, bit for bit as it was saved.

        Raises:
            ValueError: If the file is truncated, corrupt, of another kind or of a newer format.
        """
        device = torch.device(device)
        content = storage.read(path, "result", FORMAT_VERSION)[1]
        try:
            return unpack_result(content, device, cls)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{path} holds no whole result. It was left untouched.") from error

    def to_arviz(self, *, target: Target | None = None, seed: int | None = None) -> Any:
        """Convert the posterior for ArviZ. It needs the `arviz` extra.

        Markov chains are handed over as they are. ArviZ knows no weights, so other results become
        one chain, resampled to no more draws than they are worth.

        Args:
            target: The target of this result, to add the pointwise log likelihoods and observed
                data that `arviz.loo` and `arviz.compare` need. A `Posterior` must have been given
                `pointwise`. Masked observations are left out, and there is a warning if the rest
                do not add up to the log likelihood.
            seed: Fixes the resampling. By default one is drawn from PyTorch's global generator.

        Returns:
            An `InferenceData` or, from version 1 of ArviZ, a `DataTree`. Log Z and the warnings are
            in its `posterior.attrs`.
        """
        if self.beta != 1:
            raise ValueError(f"This result is at beta = {self.beta:.4g}, not the posterior.")
        if "chains" in self.details and (self.log_weights == self.log_weights[0]).all():
            rows = export.chain_rows(len(self), int(self.details["chains"]))
        else:
            rows = export.resampled_rows(self, float(self.ess), seed)
        seen = observations.Observations(rows, {}, {}, [])
        if target is not None:
            checks.instance("target", target, Target, "the one that this result came from")
            seen = observations.observations_at(target, self.samples, rows)
        rows, groups, numbers, missing = seen
        for sentence in missing:
            warnings.warn(sentence, checks.TemperWarning, stacklevel=2)
        groups["posterior"] = export.arrays(named(self.samples), rows)
        figures = {"log_z": self.log_z, "log_z_se": self.log_z_se, "ess": self.ess}
        figures |= {name: self.details.get(name) for name in ("approximate", "temperature", "cool")}
        if (diverging := self.details.get("diverging")) is not None:
            groups["sample_stats"] = export.arrays({"diverging": diverging.bool()}, rows)
            figures["divergences"] = diverging.sum()
        attrs = {
            "inference_library": "torchtemper",
            "method": self.method,
            "warnings": "\n".join(self.warnings + missing),
            **{name: float(value) for name, value in figures.items() if value is not None},
        }
        return export.convert(groups, attrs, numbers)

    def __repr__(self) -> str:
        count = len(self.warnings)
        return f"<{self._headline()}{f', {count} warning' + 's' * (count > 1) if count else ''}>"

    def _repr_html_(self) -> str:
        return self._table(_SHOWN_ROWS).html()

    def _circles(self) -> dict[str, Tensor]:
        return {k.removeprefix(BOUNDS): x for k, x in self.details.items() if k.startswith(BOUNDS)}

    def _headline(self) -> str:
        parts = [
            f"{len(self):,} samples",
            f"ESS {float(self.ess):,.0f}",
            f"{self.evaluations:,} evaluations",
        ]
        if self.log_z is not None and self.log_z_se is not None:
            parts.insert(0, f"log Z = {with_error(self.log_z, self.log_z_se)}")
        where = "" if self.beta == 1 else f" at beta = {self.beta:.4g}, not the posterior"
        if "approximate" in self.details:
            heat = float(self.details.get("temperature", 1))
            tempered = f", at temperature {heat:.3g}: not the Bayesian posterior"
            cool = " and cool: not the Bayesian posterior" * ("cool" in self.details)
            where += f" (approximate{tempered * (heat != 1)}{cool})"
        return f"{self.method}{where}: {', '.join(parts)}"

    def _table(self, max_rows: int) -> Table:
        shown = columns(self.samples, max_rows)
        draws = WeightedSamples(shown.values, self.log_weights, self.groups)
        if circles := self._circles():
            samples = self.samples if isinstance(self.samples, dict) else {"": self.samples}
            ends = {
                k: circles.get(k, x.new_zeros(()).expand(2, *x.shape[1:]))
                for k, x in samples.items()
            }
            details = {BOUNDS: columns(ends, max_rows).values}
            draws = replace(self, samples=shown.values, details=details)
        rows, cautions = marginals(shown.labels, draws)
        footer = f"... and {shown.hidden:,} more" if shown.hidden else ""
        return Table(rows, self.warnings + cautions, self._headline(), self.notes, footer)


def pack_result(result: Result) -> dict[str, Any]:
    """The result as tensors on the host and plain data."""
    content = {part.name: getattr(result, part.name) for part in fields(Result)}
    content |= {"beta": float(result.beta), "evaluations": int(result.evaluations), "levels": {}}
    levels = {float(beta): pack_result(level) for beta, level in result.levels.items()}
    return pack(content, "cpu") | {"levels": levels}


def unpack_result(
    content: dict[str, Any], device: torch.device, kind: type[Result] = Result
) -> Result:
    """Rebuild what `pack_result` saved, on `device`."""
    saved = {part.name: content[part.name] for part in fields(Result)}
    result = kind(**saved)  # checks the shapes
    # As saved: normalising the weights again would change their last bits.
    vars(result).update(
        map_leaves(
            lambda leaf: to_device(leaf, device) if isinstance(leaf, Tensor) else leaf,
            saved | {"levels": {}},
        )
    )
    result.levels = {
        beta: unpack_result(one, device, kind) for beta, one in saved["levels"].items()
    }
    return result
