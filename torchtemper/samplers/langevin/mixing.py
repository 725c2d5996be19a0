"""Judge the chains: a module's by what they predict, since its weights have symmetries."""

from dataclasses import replace
from statistics import fmean

from torch import Tensor

from torchtemper.diagnostics.chains import ChainReport, report_chains
from torchtemper.diagnostics.model import lost_precision
from torchtemper.engine.context import RunContext
from torchtemper.nn.module import ModulePosterior
from torchtemper.samplers.langevin.density import row_scores
from torchtemper.samplers.langevin.plan import EnsemblePlan
from torchtemper.samplers.langevin.rows import RowSplit
from torchtemper.stats.chains import autocorrelation_time, ranks, split_r_hat

_WATCHED_ROWS = 64
_MOST_R_HAT = 3.0  # well-run networks give 1.2 to 2.3, the more for more data
_MOST_GAIN = 0.1  # in log density for each row, from one half of the draws to the other
_MOST_UNDONE = 0.1  # far more than the tuning lets a wall cause


def report_mixing(
    context: RunContext,
    draws: Tensor,
    plan: EnsemblePlan,
    temperature: float,
    log_densities: list[float],
) -> ChainReport:
    """The report on `[steps, chains, dim]` draws, whose levels had these mean `log_densities`.

    For a module, R-hat and ESS are the medians over some rows of their log likelihoods. Chains in
    different basins of a network never agree in full, and it is their difference that makes an
    ensemble predict well. So they are faulted only if they are still improving, or hardly move.
    """
    report, target = report_chains(draws, plan.n), context.path.target
    if not isinstance(target, ModulePosterior):
        coarse = lost_precision(context.path, context.path.evaluate(draws[-1], 1.0))
        return replace(report, warnings=report.warnings + coarse)
    if report.details["r_hat"].isnan():
        return report
    numbers = RowSplit(target.n_rows).training_rows(0, min(_WATCHED_ROWS, target.n_rows))
    ranked = ranks(row_scores(context, draws.flatten(0, 1), numbers).unflatten(0, draws.shape[:2]))
    r_hat, ess = split_r_hat(ranked).median(), len(report.z) / autocorrelation_time(ranked).median()
    warnings = _still_improving(log_densities, target, temperature)
    if not warnings and temperature >= 1:  # a cold chain is meant to stay near its optimum
        warnings = _hardly_moved(r_hat, plan)
    return replace(report, ess=ess, details={**report.details, "r_hat": r_hat}, warnings=warnings)


def steps_undone(shares: list[float]) -> list[str]:
    """`shares` holds that of each level."""
    if not shares or (share := fmean(shares)) <= _MOST_UNDONE:
        return []
    return [
        f"The chains undid {share:.0%} of their steps, which were far too long or met zero "
        "density, so they are slow and may be biased. Run longer, so that they can tune themselves."
    ]


def _still_improving(levels: list[float], target: ModulePosterior, temperature: float) -> list[str]:
    if not (half := len(levels) // 2):
        return []
    gain = fmean(levels[-half:]) - fmean(levels[:half])
    if not gain > _MOST_GAIN * target.n_rows + temperature * target.dim**0.5:  # chance's share
        return []
    return [
        "The chains were still improving while their draws were kept: the log density rose by "
        f"{gain / target.n_rows:.2g} a row. Run longer, and standardise the data if they are not."
    ]


def _hardly_moved(r_hat: Tensor, plan: EnsemblePlan) -> list[str]:
    if r_hat <= _MOST_R_HAT:
        return []
    return [
        f"The chains' predictions have not mixed (R-hat = {r_hat:.2f}), so they are little more "
        f"than {plan.chains} fitted networks, and intervals may be too narrow. Run longer."
    ]
