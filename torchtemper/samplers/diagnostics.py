"""Signs that a run cannot be trusted. Each check returns its sentences, or none."""

import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.samplers.necks import unreached_neck
from torchtemper.samplers.tails import unreached_tails
from torchtemper.stats.spread import standardize
from torchtemper.stats.weights import normalize
from torchtemper.targets.inspection import lost_columns
from torchtemper.walks.pilot import Plan
from torchtemper.walks.population import Population
from torchtemper.walks.walker import Walker


def low_ess(ess: Tensor, n: int) -> list[str]:
    if ess >= max(10, min(100, n / 4)):
        return []
    return [
        f"The effective sample size is only {ess:.1f} of {n}, so the estimates and their standard "
        "errors cannot be trusted. Use a larger n, more levels or a better kernel."
    ]


def heavy_tail(k: Tensor, log_weights: Tensor) -> list[str]:
    """Nearly equal weights can fit any k, so the largest must also stand out."""
    if not k > 0.7 or normalize(log_weights).max() * len(log_weights) < 10:
        return []
    return [
        f"The weights are heavy-tailed (Pareto k = {k:.2f}, above 0.7): rare runs carry much of "
        "the mass, so log Z is probably too low and its standard error too small. Use more "
        "levels or a larger n; if k stays high, suspect a mode that few runs find."
    ]


def collapsed_ancestry(families: Tensor, n: int) -> list[str]:
    if families >= max(5, min(25, n / 4)):
        return []
    return [
        f"The ancestry has collapsed: the {n} particles descend from about {families:.1f} "
        "effective ancestors, so modes may be lost and the standard errors are too small. Use a "
        "larger n, more moves or more levels."
    ]


def stuck_kernel(moved: list[float], betas: list[float]) -> list[str]:
    """`moved` is the share of particles that changed at each level."""
    stuck = [beta for share, beta in zip(moved, betas, strict=True) if share < 0.02]
    if len(stuck) <= 0.1 * len(moved):
        return []
    return [
        f"The kernel is stuck: at {len(stuck)} of {len(moved)} levels, from beta = {stuck[0]:.3g}, "
        "some parameter changed in under 2% of the particles. Let the kernel adapt, shorten its "
        "step, or check that every parameter is in one of its blocks."
    ]


def stuck_chains(history: dict[str, list[float]]) -> list[str]:
    """`stuck_kernel` for chains, whose updates all count as one level at β = 1."""
    moved = history.get("moved")
    return stuck_kernel([sum(moved) / len(moved)], [1.0]) if moved else []


def lost_support(unreachable: list[float]) -> list[str]:
    """`unreachable` is each level's share of mass where the level before it has none."""
    if not any(unreachable):
        return []
    return [
        "The path loses its support: some levels have mass where the level before has none, so "
        f"log Z is too low, by about {sum(unreachable):.2g} or more, however large n is. Use LIS, "
        "or a path whose supports are nested."
    ]


def chains_disagree(r_hat: Tensor, steps: int) -> list[str]:
    """Short chains scatter by chance, so the limit is wider for them."""
    if r_hat <= 1.05 + 4 / steps:
        return []
    return [
        f"The chains disagree (R-hat = {r_hat:.2f}), so they have not mixed, and separate modes "
        "have the wrong weights. Run longer, or use a sampler that tempers."
    ]


def pilot_disagrees(estimates: list[list[float]], log_z: Tensor, log_z_se: Tensor) -> list[str]:
    """An unbiased estimate of Z can be far too low, but is e^t too high at most once in e^t."""
    for value, error in estimates:
        if value - log_z > 3 + 4 * (error**2 + log_z_se**2) ** 0.5:
            return [
                f"A pilot run found log Z = {value:.2f}, far above this run's {log_z:.2f}, so this "
                "run has missed part of the posterior. Use a larger n or more levels."
            ]
    return []


def annealing_faults(
    walker: Walker, population: Population, history: dict[str, list[float]], plan: Plan
) -> list[str]:
    """The checks that suit any population carried along a path."""
    path, betas = walker.path, history.get("beta", [])
    found = stuck_kernel(history.get("moved", []), betas)
    lost = lost_support(history.get("unreachable", []))
    found += lost_precision(path, population.particles, population.log_weights)
    if betas[-1:] == [1]:
        found += pilot_disagrees(plan.estimates, population.log_z, population.log_z_se)
        lost = lost or unreached_tails(path, population, history)
        found += unreached_neck(walker, population, plan.table.at(1.0))
    return found + lost


def unfinished(beta: float, remedy: str) -> list[str]:
    where = (
        f"at beta = {beta:.4g}: these are not posterior samples"
        if beta < 1
        else "before its last draw"
    )
    return [f"The run is unfinished. It stopped {where}, and it gives no log Z. {remedy}"]


def model_faults(path: Path) -> list[str]:
    """NaN values met on the way, and a prior that rounding has cut short."""
    target, found = path.target, []
    if report := path.tally.nan_report(target.role, target.space):
        found.append(f"{report} These count as zero density; if that is meant, return -inf there.")
    if piled := lost_columns(target):
        found.append(
            f"The prior's draws of {piled[0]} pile up on one value in {target.dtype}, so part of "
            "the prior is lost. Use float64, or put the prior on a transformed parameter."
        )
    return found


def lost_precision(
    path: Path, particles: Particles, log_weights: Tensor | None = None
) -> list[str]:
    """Rounding in the log density, or in the coordinates, that is large enough to matter."""
    log_weights = torch.zeros_like(particles.beta) if log_weights is None else log_weights
    z, weights = particles.z, normalize(log_weights).to(particles.z)
    size = particles.log_density[weights > 0].abs().median()
    if (rounding := size * torch.finfo(size.dtype).eps) > 0.01:
        return [
            f"Precision is lost: the log density is about {size:.3g} in size, which {size.dtype} "
            f"rounds by {rounding:.2g}. Use float64, or drop its large constant."
        ]
    spread = standardize(z, weights)[1]
    coarse = (
        spread < 4 * torch.finfo(z.dtype).eps * (weights @ z.abs())
    ) & ~path.target.space.is_discrete
    if coarse.any() and len(z[weights > 0].unique(dim=0)) > 1:
        name = path.target.space.label(int(coarse.nonzero()[0]))
        return [
            f"Precision is lost: the spread of {name} is near the resolution of {z.dtype}. "
            "Use float64, or centre that parameter."
        ]
    return []
