"""The rows of a summary: each coordinate's mean, spread and quantiles, and how sure they are."""

import math
from collections.abc import Sequence

import torch

from torchtemper.reports.tables import located
from torchtemper.stats.samples import WeightedSamples

# Errors below these are not shown. Normal draws pass them at an effective size of about 100.
_SURE_SD = 0.07  # of the sd
_SURE_QUANTILE = 0.08  # of the distance from the 5% point to the 95% point


def marginals(labels: Sequence[str], draws: WeightedSamples) -> tuple[list[list[str]], list[str]]:
    """The headings and a row for each column of `draws`, and a warning of heavy tails if any."""
    (mean, error), (spread, spread_error) = draws.expectation(), draws.std()
    points, point_errors = draws.quantile([0.05, 0.5, 0.95], with_error=True)
    error = error.where((spread > 0) | error.isinf(), 0)  # else it is rounding error
    figures = torch.stack([mean, error, spread, spread_error, *points, *point_errors], 1)
    rows, heavy = [["", "mean", "se", "sd", "5%", "50%", "95%"]], []
    for label, (centre, se, sd, sd_se, *rest) in zip(labels, figures.tolist(), strict=True):
        ends, slight = rest[:3], _SURE_QUANTILE * (rest[2] - rest[0])
        cells = [
            located(end, sd) + _beside(end_se, slight)
            for end, end_se in zip(ends, rest[3:], strict=True)
        ]
        deviation = f"{sd:.3g}{_beside(sd_se, _SURE_SD * sd)}"
        rows.append([label, located(centre, sd), f"{se:.2g}", deviation, *cells])
        heavy += [label] * (se < sd_se == math.inf)
    return rows, _heavy_tails(heavy)


def _beside(error: float, slight: float) -> str:
    return f" ± {error:.2g}" if error > slight else ""


def _heavy_tails(labels: list[str]) -> list[str]:
    if not labels:
        return []
    return [
        f"A few draws far out in a heavy tail decide the sd of {', '.join(labels)}. The true sd "
        "may be much larger, or infinite, and the mean less sure than its se says. Report "
        "quantiles, or summarise the log."
    ]
