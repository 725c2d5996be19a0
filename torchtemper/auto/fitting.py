"""Step 2: fit a reference to what was found, and improve it by importance sampling."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchtemper.auto.averaging import best_on_average
from torchtemper.auto.exploring import Findings, Pilot, run_pilot
from torchtemper.auto.job import FEW_DIMENSIONS, Job
from torchtemper.auto.symmetry import FoldedPath
from torchtemper.families.fitting import MixtureFamily, refit
from torchtemper.families.mixture import Mixture, mixture_of
from torchtemper.kernels import metric
from torchtemper.kernels.base import Tuning
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.base import Path
from torchtemper.paths.fitted import FittedPath
from torchtemper.paths.particles import Particles
from torchtemper.runtime.precision import wide
from torchtemper.stats.scales import concatenate
from torchtemper.stats.weights import effective_size
from torchtemper.walks.walker import Walker

_PRIOR_SHARE = 0.03
_GUARD_SHARE = 0.07
_NEGLIGIBLE = 12.0  # nats below the largest mass
_ROUNDS = 5
_WIDEST_TURN = 2.0  # radians in one step
_TRIAL_DRAWS = 4096
_GOOD_SHARE = 0.6
_FAIR_SHARE = 0.1  # enough to weigh draws by, where a refit would first need annealing
_MOST_SEARCHED = 64  # dimensions in which the number of components is chosen afresh


@dataclass(frozen=True, eq=False)
class Reference:
    """A fitted density, the walker on the path from it, and how its trial draws were weighted.

    Attributes:
        pilot: An annealing run from this very fit, if one was needed.
    """

    fit: Mixture
    walker: Walker
    z: Tensor
    log_weights: Tensor
    pilot: Pilot | None = None

    @property
    def ess(self) -> float:
        return float(effective_size(self.log_weights).nan_to_num(0.0))

    @property
    def share(self) -> float:
        """The share of draws that is effective."""
        return self.ess / len(self.z)


def fit_reference(job: Job, found: Findings) -> Reference:
    """Refit to weighted draws (Evans 1991), annealing first where too few of them carry weight."""
    first = fit = _first_fit(job, found)
    best = latest = try_fit(job, found, first)
    if fit.dim > FEW_DIMENSIONS and len(fit) > 1 and best.share <= _GOOD_SHARE and best.ess > 40:
        fit = _reweighted(best)
        best = latest = try_fit(job, found, fit)
    annealed = False
    for _ in range(_ROUNDS):
        if best.share > _GOOD_SHARE:
            break
        z, log_weights = latest.z, latest.log_weights
        if latest.ess < 40 + 4 * fit.dim:
            if annealed or (fit.dim > _MOST_SEARCHED and best.share > _FAIR_SHARE):
                break
            pilot, annealed = anneal_from(job, latest), True
            if not pilot.finished or len(pilot.survey.population) < 2 * fit.dim:
                return replace(latest, pilot=pilot)
            z = pilot.survey.population.particles.z
            log_weights = torch.zeros_like(z[:, 0])
        elif latest is not best:
            break
        fit = _refitted(fit, z, log_weights)
        latest = try_fit(job, found, _guarded(fit, first))
        if latest.share > 1.1 * best.share or best.ess < 40 + 4 * fit.dim:
            best = latest
    return best


def try_fit(job: Job, found: Findings, fit: Mixture) -> Reference:
    """Weigh a batch of draws from `fit`."""
    if found.symmetry.layers:
        path: Path = FoldedPath(fit, found.symmetry, _PRIOR_SHARE)
    else:
        path = FittedPath(fit, prior_share=_PRIOR_SHARE)
    path = job.bind(path)
    walker = job.walker(path, _Preconditioned(fit, job.trajectory) if job.smooth else None)
    n = max(64, min(_TRIAL_DRAWS, job.left // 50))

    def weigh() -> tuple[Tensor, Tensor]:
        particles, log_weights = path.start(path.draw(n))
        return particles.z, log_weights + path.increment(particles, 1.0)

    return Reference(fit, walker, *walker.once("trial draws", weigh, n))


def anneal_from(job: Job, reference: Reference) -> Pilot:
    return run_pilot(
        job,
        reference.walker,
        "fitting",
        max(job.size, 64),
        0.1 * job.left,
    )


def patched(fit: Mixture, points: Tensor) -> Mixture:
    """The fit with a small component on each point, shaped like the one that lies nearest."""
    added = mixture_of(
        points, fit._form[fit._nearest(points)], points.new_zeros(len(points)), fit.df
    )
    return _joined([fit, added], [1 - _GUARD_SHARE, _GUARD_SHARE])


class _Preconditioned(HMC):
    """HMC with the mass of the fit's heaviest component, retuned if the particles are enough."""

    def __init__(self, fit: Mixture, max_steps: int) -> None:
        super().__init__(max_steps=max_steps)
        self.start = fit._form[fit.log_weights.argmax()]

    def initial_tuning(self, like: Tensor) -> Tuning:
        return metric.with_form(super().initial_tuning(like), self.start)

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        if 2 * len(self.start.scale) > len(particles):
            return tuning
        return super().calibrate(path, tuning, particles, weights)

    def _drift_and_kick(self, size: Tensor) -> tuple[Tensor, Tensor]:
        """These three shears make an exact rotation, so a standard normal adds no energy error.

        In many dimensions that error is what holds the plain leapfrog to short steps.
        """
        if len(self.columns) <= FEW_DIMENSIONS:
            return super()._drift_and_kick(size)
        angle = size.clamp(max=_WIDEST_TURN)
        return angle.sin(), (angle / 2).tan()


def _first_fit(job: Job, found: Findings) -> Mixture:
    """A component on each mode that may matter, beside a fit to the annealed cloud."""
    like, dim = job.target.space.like, job.target.dim
    annealed_mass = found.pilot.survey.log_z[-1] if found.pilot.finished else -math.inf
    top = max([annealed_mass, *(mode.log_mass for mode in found.modes)])
    modes = [mode for mode in found.modes if mode.log_mass > top - _NEGLIGIBLE - dim / 10]
    parts = []
    if modes:
        masses = wide(like).new_tensor([mode.log_mass for mode in modes]).softmax(0)
        walker, allowance = job.walker(job.path), job.left // (20 * len(modes))
        fits = [
            walker.once("mode average", partial(best_on_average, job, mode, allowance), mode.loc)
            if dim > FEW_DIMENSIONS
            else (mode.loc, mode.scale)
            for mode in modes
        ]
        loc = torch.stack([loc for loc, _ in fits]).to(like)
        form = concatenate([scale[None] for _, scale in fits])
        # Laplace masses can be far out, so every mode gets draws enough to correct its own.
        parts.append(mixture_of(loc, form, (masses + 0.3 / len(modes)).log(), _first_df(dim)))
    if not modes or (annealed_mass > top - _NEGLIGIBLE and len(found.cloud) > 4 * dim):
        parts.append(_refitted(None, found.cloud, torch.zeros_like(found.cloud[:, 0])))
    return _joined(parts, [1.0] * len(parts))


def _first_df(dim: int) -> float:
    """Heavy tails steady the weights, but in many dimensions they spread the draws' radii."""
    return (4 + dim / 2) * min(8.0, max(1.0, dim / _MOST_SEARCHED))


def _reweighted(trial: Reference) -> Mixture:
    """The fit with new weights alone, which need far fewer effective draws than new shapes."""
    fit, weights = trial.fit, trial.log_weights.softmax(0).to(trial.z)
    shares = fit._log_joint(fit._squares(trial.z), fit.df).softmax(0).nan_to_num(0.0) @ weights
    return replace(fit, log_weights=shares.lerp(fit.weights, _GUARD_SHARE).log())


def _refitted(fit: Mixture | None, z: Tensor, log_weights: Tensor) -> Mixture:
    if fit is not None and fit.dim > _MOST_SEARCHED:
        return refit(fit, z, log_weights, steps=2)
    most = max(8, 0 if fit is None else len(fit)) if z.shape[1] <= _MOST_SEARCHED else 1
    return MixtureFamily(max_components=most).fit(z, log_weights, start=fit)


def _guarded(fit: Mixture, first: Mixture) -> Mixture:
    """Refitting can drop a mode that had few draws, so a little of the first fit stays."""
    if fit.dim > _MOST_SEARCHED:
        return fit
    return _joined([fit, first], [1 - _GUARD_SHARE, _GUARD_SHARE])


def _joined(parts: list[Mixture], shares: list[float]) -> Mixture:
    """One mixture, with the heaviest tails among the parts."""
    if len(parts) == 1:
        return parts[0]
    return mixture_of(
        torch.cat([part.loc for part in parts]),
        concatenate([part._form for part in parts]),
        torch.cat([(p.weights * share).log() for p, share in zip(parts, shares, strict=True)]),
        min(part.df for part in parts),
    )
