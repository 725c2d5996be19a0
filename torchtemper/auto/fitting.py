"""Step 2: fit a reference to what was found, and improve it by importance sampling."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchtemper.auto.call import FEW_DIMENSIONS, SampleCall
from torchtemper.auto.exploring import CostedPilot, Exploration, run_pilot
from torchtemper.auto.mixtures import (
    DEFENSIVE_SHARE,
    MOST_SEARCHED,
    defensive,
    joined,
    refitted,
)
from torchtemper.auto.short_chains import DRAWS, run_short_chains
from torchtemper.engine.context import RunContext
from torchtemper.families.mixture import (
    Mixture,
    mixture_of,
    responsibilities,
    scales_of,
)
from torchtemper.families.warped import Warp, Warped
from torchtemper.kernels import metric
from torchtemper.kernels.base import Tuning
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.base import Path
from torchtemper.paths.fitted import FittedPath, defended_log_prob
from torchtemper.paths.particles import Particles
from torchtemper.search.gaussian_vi import fit_gaussian_vi
from torchtemper.search.modes import Mode, negligible_below
from torchtemper.search.score_matching import fit_to_gradients
from torchtemper.search.symmetry import FoldedPath
from torchtemper.stats.scales import Scale, concatenate
from torchtemper.stats.weights import effective_size
from torchtemper.utils.precision import to_float64, to_like

PRIOR_SHARE = 0.03  # of a defensive mixture (Hesterberg 1995): it bounds the weights at 3% cost
_EVEN_SHARE = 0.3  # spread evenly over the modes, whose Laplace masses can be far out
_ROUNDS = 5  # of refitting, whose gains have ended by then
LEAST_GAIN = 1.1  # a smaller ratio of two efficiencies may be chance
_WIDEST_TURN = 2.0  # radians in one step; towards π the kick tan(angle / 2) diverges
_TRIAL_DRAWS = (64, 4096)  # the most tell an efficiency of a few percent from none
GOOD_EFFICIENCY = 0.6  # a refit could then save no more than 40% of the draws
FAIR_EFFICIENCY = 0.1  # enough for importance sampling, where a refit would first need annealing
_ESS_FOR_WEIGHTS = 40  # effective draws that tell the components' weights
_DRAWS_A_DIMENSION = 4  # effective draws that tell a covariance
_LEAST_PARTICLES = 64  # with fewer, a pilot's error of log Z is itself too noisy to compare
_PILOT_BIAS = 5.0  # nats by which a brief annealing may fall short of the mode that it is in
# Of the budget left: each step may recur, and most must remain for the estimate.
_TRIAL_BUDGET_PARTS = 50
_VI_BUDGET_PARTS = 20
_ANNEALING_BUDGET = 0.1


@dataclass(frozen=True, eq=False)
class Reference:
    """A fitted density, the context on the path from it, and how its trial draws were weighted.

    Attributes:
        brief: The same context, for work too short to repay compiling the fit's density.
        warp: A map of the mixture `fit`, whose image is then the fitted density.
        pilot: An annealing run from this very fit, if one was needed.
    """

    fit: Mixture
    context: RunContext
    brief: RunContext
    z: Tensor
    log_weights: Tensor
    warp: Warp | None = None
    pilot: CostedPilot | None = None

    @property
    def density(self) -> Mixture | Warped:
        return self.fit if self.warp is None else Warped(self.fit, self.warp)

    @property
    def ess(self) -> float:
        return float(effective_size(self.log_weights).nan_to_num(0.0))

    @property
    def efficiency(self) -> float:
        """The effective sample size for each draw."""
        return self.ess / len(self.z)


def improved_fit(call: SampleCall, found: Exploration) -> Reference:
    """Refit to weighted draws (Evans 1991), annealing first where too few of them carry weight."""
    first = fit = _first_fit(call, found)
    best = latest = try_fit(call, found, first)
    if (
        fit.dim > FEW_DIMENSIONS
        and len(fit) > 1
        and best.efficiency <= GOOD_EFFICIENCY
        and best.ess > _ESS_FOR_WEIGHTS
    ):
        fit = _reweighted(best)
        best = latest = try_fit(call, found, fit)
    annealed, enough = None, _ESS_FOR_WEIGHTS + _DRAWS_A_DIMENSION * fit.dim
    if best.ess < enough and best.efficiency < FAIR_EFFICIENCY and _suits_chains(call, found):
        first = fit = _fit_to_chains(call, found)
        best = latest = try_fit(call, found, fit)
        if best.ess < enough:
            return best
    for _ in range(_ROUNDS):
        if best.efficiency > GOOD_EFFICIENCY:
            break
        if latest is not best:
            break
        z, log_weights = latest.z, latest.log_weights
        if latest.ess < enough:
            if annealed is not None or (
                fit.dim > MOST_SEARCHED and best.efficiency > FAIR_EFFICIENCY
            ):
                break
            if _pilot_size(call) < 2 * fit.dim and latest.efficiency < FAIR_EFFICIENCY:
                break  # too few particles to refit to, and a bridge may need no pilot
            pilot = anneal_from(call, latest)
            annealed = replace(latest, pilot=pilot)
            if not pilot.finished or len(pilot.run.population) < 2 * fit.dim:
                return annealed
            z = pilot.run.population.particles.z
            log_weights = torch.zeros_like(z[:, 0])
        fit = refitted(fit, z, log_weights)
        latest = try_fit(call, found, defensive(fit, first))
        if latest.efficiency > LEAST_GAIN * best.efficiency or best.ess < enough:
            best = latest
    # A refit that is no better would only have to be annealed from again.
    return annealed if annealed and best.ess <= annealed.ess else best


def can_fit(call: SampleCall, found: Exploration) -> bool:
    """If no two starts agree on the top, a fit to the modes would cover one of countless."""
    confirmed = found.hidden > 0 or (bool(found.modes) and found.modes[0].hits > 1)
    return not call.target.space.discrete and (confirmed or _cloud_suffices(call, found))


def _cloud_suffices(call: SampleCall, found: Exploration) -> bool:
    """The annealed particles alone can give a fit: by their number, or with their gradients."""
    many = len(found.cloud) > _DRAWS_A_DIMENSION * call.target.dim
    return found.pilot.finished and (
        many or found.pilot.recentred or (call.smooth and not found.modes)
    )


def try_fit(
    call: SampleCall, found: Exploration, fit: Mixture, warp: Warp | None = None
) -> Reference:
    """Weight a batch of draws from `fit`, taken through any `warp`."""
    if found.symmetry.layers:
        path: FittedPath = FoldedPath(fit, found.symmetry, PRIOR_SHARE)
    else:
        path = FittedPath(fit if warp is None else Warped(fit, warp), prior_share=PRIOR_SHARE)
    trial = call.with_compiled_target(path := call.bind(path))
    context = call.context(path, Preconditioned(fit, call.trajectory) if call.smooth else None)
    n = max(_TRIAL_DRAWS[0], min(_TRIAL_DRAWS[1], call.left // _TRIAL_BUDGET_PARTS))

    def reweight() -> tuple[Tensor, Tensor]:
        particles, log_weights = trial.start(trial.draw(n))
        return particles.z, log_weights + trial.increment(particles, 1.0)

    draws = context.once("trial draws", reweight, n)
    return Reference(fit, context, replace(context, path=trial), *draws, warp)


def anneal_from(call: SampleCall, reference: Reference) -> CostedPilot:
    allowance = _ANNEALING_BUDGET * call.left
    return run_pilot(call, reference.context, "fitting", _pilot_size(call), allowance)


def _pilot_size(call: SampleCall) -> int:
    return max(call.size, _LEAST_PARTICLES)


class Preconditioned(HMC):
    """HMC with the mass of the fit's heaviest component, retuned if the particles are enough."""

    def __init__(self, fit: Mixture, max_steps: int) -> None:
        super().__init__(max_steps=max_steps)
        self.start = scales_of(fit)[fit.log_weights.argmax()]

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


def _first_fit(call: SampleCall, found: Exploration) -> Mixture:
    """A component on each mode that may matter, beside a fit to the annealed cloud."""
    like, dim = call.target.space.like, call.target.dim
    annealed_mass = found.pilot.run.log_z[-1] if found.pilot.finished else -math.inf
    top = max([annealed_mass, *(mode.log_mass for mode in found.modes)])
    modes = [mode for mode in found.modes if mode.log_mass > negligible_below(top, dim)]
    parts = []
    if modes:
        masses = to_float64(like).new_tensor([mode.log_mass for mode in modes]).softmax(0)
        context, allowance = call.context(call.path), call.left // (_VI_BUDGET_PARTS * len(modes))
        fits = [
            context.once(
                "mode average", partial(fit_gaussian_vi, context, mode, allowance), mode.loc
            )
            if dim > FEW_DIMENSIONS and call.smooth
            else (mode.loc, mode.scale)
            for mode in modes
        ]
        loc = torch.stack([loc for loc, _ in fits]).to(like)
        form = concatenate([scale[None] for _, scale in fits])
        parts.append(
            mixture_of(loc, form, (masses + _EVEN_SHARE / len(modes)).log(), _first_df(dim))
        )
    if not modes or (annealed_mass > negligible_below(top, 0) and _cloud_suffices(call, found)):
        parts.append(_cloud_fit(call, found))
    return joined(parts, [1.0] * len(parts))


def _cloud_fit(call: SampleCall, found: Exploration) -> Mixture:
    cloud, dim = found.cloud, call.target.dim
    if dim <= FEW_DIMENSIONS or len(cloud) > _DRAWS_A_DIMENSION * dim:
        return refitted(None, cloud, torch.zeros_like(cloud[:, 0]))
    gradient = found.pilot.run.population.particles.gradient
    assert gradient is not None
    context, allowance = call.context(call.path), call.left // _VI_BUDGET_PARTS
    start = Mode(*fit_to_gradients(cloud, gradient), found.pilot.run.log_z[-1], 0)
    loc, scale = context.once("cloud average", partial(fit_gaussian_vi, context, start, allowance))
    return single(loc, scale, cloud)


def has_single_basin(call: SampleCall, found: Exploration) -> bool:
    """There is one basin, which annealing reached, so HMC can go on from its particles."""
    single = len(found.modes) + found.unsorted <= 1 and found.pilot.finished and not found.hidden
    reached = all(mode.log_mass < found.pilot.run.log_z[-1] + _PILOT_BIAS for mode in found.modes)
    return single and reached and call.smooth and not call.as_released


def _suits_chains(call: SampleCall, found: Exploration) -> bool:
    """There are too many dimensions to refit from a pilot's cloud, but not for short chains."""
    affordable = DRAWS * call.trajectory < _ANNEALING_BUDGET * call.left
    fitting = FEW_DIMENSIONS < call.target.dim <= DRAWS / _DRAWS_A_DIMENSION
    return affordable and fitting and has_single_basin(call, found)


def _fit_to_chains(call: SampleCall, found: Exploration) -> Mixture:
    draws = run_short_chains(call, found.cloud)[1]
    assert draws.gradient is not None
    return single(*fit_to_gradients(draws.z, draws.gradient), draws.z)


def log_proposal(context: RunContext, z: Tensor) -> Tensor:
    """The density from which a context's fitted path draws, leaving out any folding."""
    path = context.path
    assert isinstance(path, FittedPath)
    log_prior = path.target.space.locate(z).log_prior
    return to_float64(defended_log_prob(path.fit, z, log_prior, path.prior_share))


def single(loc: Tensor, scale: Scale, like: Tensor) -> Mixture:
    """One Student-t component, in the dtype and on the device of `like`."""
    return mixture_of(to_like(loc[None], like), scale[None], like.new_zeros(1), _first_df(len(loc)))


def _first_df(dim: int) -> float:
    """Heavy tails steady the weights, but in many dimensions they spread the draws' radii."""
    return (4 + dim / 2) * min(8.0, max(1.0, dim / MOST_SEARCHED))


def _reweighted(trial: Reference) -> Mixture:
    """The fit with new weights alone, which need far fewer effective draws than new shapes."""
    fit, weights = trial.fit, trial.log_weights.softmax(0).to(trial.z)
    shares = responsibilities(fit, trial.z) @ weights
    return replace(fit, log_weights=shares.lerp(fit.weights, DEFENSIVE_SHARE).log())
