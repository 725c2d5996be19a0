"""What the draws on a ladder say: importance tempering, log Z, and how far to trust them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper import diagnostics
from torchtemper.serialization.records import record
from torchtemper.stats.bridge import bridge_terms, error_of, influence
from torchtemper.stats.chains import watched_ranks
from torchtemper.stats.combination import (
    Combination,
    Weighting,
    adjusted_size,
    combine,
    join,
    log_scores,
    plain_size,
)
from torchtemper.stats.spread import standardize
from torchtemper.stats.weights import log_mean_exp, sum_by_group

_LEAST_RUNG_SIZE = 10
_MOST_REFERENCE_ERROR = 0.2  # about 25 effective draws


@record("ladder_draws")
@dataclass(frozen=True, eq=False)
class Draws:
    """Draws, with all that the estimates need of them.

    Attributes:
        to_target, colder, hotter: Log density ratios to β = 1 and to the neighbouring rungs.
        stale: The draw's chain had yet to be on the hottest rung.
        groups: Labels of the chains or replicas, or of stretches of them if they are few.
    """

    z: Tensor
    rungs: Tensor
    to_target: Tensor
    colder: Tensor
    hotter: Tensor
    stale: Tensor
    groups: Tensor

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Tensor | slice) -> "Draws":
        return Draws(*(part[rows] for part in vars(self).values()))

    def by_rung(self, rungs: int) -> list["Draws"]:
        """Each rung's draws, in the order in which they were made."""
        sizes = self.rungs.bincount(minlength=rungs).tolist()
        order = self.rungs.argsort(stable=True)
        parts = [part[order.to(part.device)].split(sizes) for part in vars(self).values()]
        return [Draws(*fields) for fields in zip(*parts, strict=True)]


def bridge_rungs(rungs: list[Draws], groups: int) -> tuple[Tensor, Tensor]:
    """log(Zᵢ₊₁ / Zᵢ) over each gap, and the standard error of their sum.

    Each comes from the optimal bridge, which uses only the overlap of two rungs, so it is right
    where their supports differ. A gap with no draw in the overlap on one side gives NaN.
    """
    ratios, errors = [], rungs[0].colder.new_zeros(groups)
    for low, high in zip(rungs, rungs[1:], strict=False):
        if not ((low.colder > -math.inf).any() and (high.hotter > -math.inf).any()):
            ratios.append(errors.new_full((), math.nan))
            continue
        up, down = bridge_terms(low.colder, high.hotter, "optimal")
        ratios.append(log_mean_exp(up) - log_mean_exp(down))
        errors += _errors(up, low.groups, groups) - _errors(down, high.groups, groups)
    return torch.stack(ratios), error_of(errors)


def trusted_rungs(rungs: list[Draws], ratios: Tensor, groups: int) -> list[Draws]:
    """The same rungs, with those emptied whose draws do not cover the posterior.

    Any rung has an effective size of at least 1, however far from the posterior its best draw
    lies, and a rung that sees a broad mode but not a narrow one can have a large size. So a rung
    needs a size of 10, and a mean weight not significantly below the bridges' Z₁ / Zᵢ.
    """
    coldest = max(i for i, rung in enumerate(rungs) if len(rung))
    kept, expected = list(rungs), log_mean_exp(rungs[coldest].to_target)
    for i in reversed(range(coldest)):
        expected, w = expected + ratios[i], rungs[i].to_target
        error = _errors(w, rungs[i].groups, groups).norm() if len(w) else math.nan
        if not (
            plain_size(w) >= _LEAST_RUNG_SIZE and expected - log_mean_exp(w) <= 0.02 + 4 * error
        ):
            kept[i] = rungs[i][:0]
    return kept


def reweight_rungs(
    rungs: list[Draws], trusted: list[Draws], weighting: Weighting
) -> tuple[Combination, list[Draws], dict[str, Tensor]]:
    """The combination, the draws that are in it, and the paper's effective sample sizes."""
    cold = [rung[:0] for rung in rungs[:-1]] + rungs[-1:]
    used = {"naive": rungs, "cold": cold}.get(weighting, trusted)
    combination = combine(
        [rung.z for rung in used],
        [rung.to_target for rung in used],
        weighting=weighting,
        groups=[rung.groups for rung in used],
    )

    def size(rungs: list[Draws], weighting: Weighting) -> Tensor:
        log_weights = [rung.to_target for rung in rungs]
        return adjusted_size(join(log_weights, log_scores(log_weights, weighting)))

    sizes = {
        "ess_cold": adjusted_size(rungs[-1].to_target),
        "ess_naive": size(rungs, "naive"),
        "ess_optimal": size(trusted, "optimal"),
        "rung_ess": torch.stack([adjusted_size(rung.to_target) for rung in rungs]),
    }
    return combination, used, sizes


def uneven_r_hat(rung: Draws, groups: int) -> tuple[Tensor, int]:
    """R-hat on ranks between groups of unequal sizes, and the mean size of those with draws."""
    counts = rung.groups.bincount(minlength=groups)
    present = int((counts > 0).sum())
    if present < 2 or len(rung) == present:
        return rung.hotter.new_full((), math.nan), 1
    # `hotter` follows the log likelihood, which can tell apart modes that no coordinate does.
    values = torch.cat([watched_ranks(rung.z), watched_ranks(rung.hotter[:, None])], 1)
    labels, counts = rung.groups.to(values.device), counts.to(values.device)
    means = sum_by_group(values, labels, groups)
    residuals = values - (means / counts.clamp(min=1)[:, None])[labels]
    within = residuals.square().sum(0) / (len(rung) - present)
    return (values.var(0) / within).sqrt().nan_to_num(1.0, math.inf).max(), len(rung) // present


def poor_occupation(rungs: list[Draws], betas: list[float]) -> list[str]:
    sizes = [len(rung) for rung in rungs]
    if (least := min(sizes)) >= 0.2 * sum(sizes) / len(sizes):
        return []
    return [
        f"The occupation is poor: the rung at beta = {betas[sizes.index(least)]:.3g} has {least} "
        f"of the {sum(sizes)} draws on {len(sizes)} rungs. Use a longer warmup, or more rungs."
    ]


def poor_reference(error: Tensor) -> list[str]:
    """`error` is that of the hottest rung's log Z, which plain importance sampling gives."""
    if error <= _MOST_REFERENCE_ERROR:
        return []
    return [
        "The path's density at beta = 0 is far from the reference, so log Z rests on a few draws "
        "and its standard error is too small. Start the path at the reference."
    ]


def no_round_trips(round_trips: Tensor, stale: Tensor, most_stale: float) -> list[str]:
    """`stale` is the weight of the draws whose chains had yet to be on the hottest rung."""
    if round_trips > 0 and stale <= most_stale:
        return []
    return [
        f"There were {int(round_trips) or 'no'} round trips between the "
        f"hottest rung and beta = 1, and {stale:.0%} of the weight is on chains that have not been "
        "on the hottest rung, so modes may be missing or wrongly weighted. Use a longer warmup, a "
        "larger n with fewer chains, or a ladder with no wide gap."
    ]


def chains_disagree(r_hat: Tensor, steps: int, first: Tensor, last: Tensor) -> list[str]:
    """Chains too short for R-hat can still show that they are trapped: they end as they began."""
    first, last = watched_ranks(first), watched_ranks(last)
    weights = torch.full_like(first[:, 0], 1 / len(first))
    correlation = (weights @ (standardize(first, weights)[0] * standardize(last, weights)[0])).max()
    if diagnostics.chains_disagree(r_hat.nan_to_num(1.0, math.inf), steps):
        sign = f"R-hat = {r_hat:.2f} at beta = 1"
    elif correlation > 0.15 + 3.5 / math.sqrt(len(first)):
        sign = f"their ends and their starts have a rank correlation of {correlation:.2f}"
    else:
        return []
    return [
        f"The chains disagree ({sign}), so separate modes may have the wrong weights. Use a "
        "larger n, a longer warmup or a ladder that reaches beta = 0."
    ]


def _errors(log_weights: Tensor, labels: Tensor, groups: int) -> Tensor:
    """Each group's part in the error of the log of the mean weight."""
    return sum_by_group(influence(log_weights), labels, groups)
