"""Microcanonical Langevin ensembles, after Sommer, Robnik, Nozadze, Seljak and Rügamer (2025).

Optimise a few networks at once. Run a long chain with no accept step from each, which tunes itself.
Keep evenly spaced draws from the second half of every chain.
"""

from typing import Literal

from torch import Tensor

from torchtemper.annealing.chains import count_chains
from torchtemper.diagnostics.mass import MassCheck
from torchtemper.engine.context import Row, RunContext
from torchtemper.engine.start import Earlier
from torchtemper.evaluation.evaluator import Compile
from torchtemper.nn.module import ModulePosterior
from torchtemper.result import Result
from torchtemper.samplers.base import CheckedSampler
from torchtemper.samplers.langevin import run
from torchtemper.samplers.langevin.density import EnsemblePath
from torchtemper.samplers.langevin.plan import CHAINS, ENERGY_VARIANCE, EnsemblePlan, make_plan
from torchtemper.samplers.langevin.restart import go_on
from torchtemper.samplers.langevin.temperature import rows_to_hold_out
from torchtemper.targets.base import Target
from torchtemper.utils import checks


class LangevinEnsemble(CheckedSampler[run.Ensemble]):
    """An ensemble of microcanonical Langevin chains: approximate draws of a network's weights.

    It is meant for prediction with networks that are too large for log Z. The chains have no
    Metropolis accept step, so the draws have a small bias, and there is no log Z.

    A module's chains start from its own weights, or from `start`, and from fresh initialisations,
    all optimised by Adam. Those of any other smooth target start at `start`, or where a short
    annealing ends. In the call, `n` is the number of draws to keep, and draw `i` belongs to chain
    `i % chains`. Given an earlier `Result` as `start`, a module's chains go on from its last draws
    for a sixth of the steps, unless the posterior has moved far.

    Sommer, Robnik, Nozadze, Seljak and Rügamer (2025), *Microcanonical Langevin ensembles*,
    https://arxiv.org/abs/2502.06335

    Args:
        target: The model. It needs gradients, and no discrete parameter.
        temperature: T, to sample from the posterior density to the power 1 / T. `"auto"` holds out
            a fifth of a module's rows, takes the T from 0.01 to 1 that predicts them best, and then
            goes on with all the rows.
        batch_size: The rows of a module's data in each gradient; by default all. With it, a large
            `Dataset` or `DataLoader` is read as it is needed. Minibatches add bias.
        steps: The length of each chain, half of it warm-up. A step costs two gradients. By default
            up to 25,600: more for more weights, and fewer where a gradient is costly. A run that is
            too short for `n` draws is lengthened.
        chains: The number of chains. For a module it is 8 by default, or one for each start point
            if there are more. For other targets the default is that of `MCMC`.
        energy_variance: The variance of one step's energy error, for each dimension, to which the
            step size is tuned. A smaller one takes shorter steps, with less bias.
        check_mass: As in `Sampler`. The check is skipped for a module, whose modes are countless,
            and at a temperature other than 1.
        compile: Whether to compile the gradient. `"auto"` does for a small model and a long run.
        progress: As in `Sampler`.

    Example:
        >>> import torch
        >>> x = torch.linspace(-1, 1, 50)[:, None]
        >>> target = ModulePosterior(torch.nn.Linear(1, 1), (x, 2 * x + 0.1 * (99 * x).sin()))
        >>> result = LangevinEnsemble(target)(256, seed=0)
        >>> round(float(result.samples["weight"].mean()), 1), result.log_z
        (2.0, None)
    """

    _goes_on = True

    def __init__(
        self,
        target: Target,
        *,
        temperature: float | Literal["auto"] = 1.0,
        batch_size: int | None = None,
        steps: int | None = None,
        chains: int | None = None,
        energy_variance: float = ENERGY_VARIANCE,
        check_mass: bool = True,
        compile: Compile = "auto",
        progress: bool = True,
    ) -> None:
        super().__init__(
            target, path=EnsemblePath(), check_mass=check_mass, compile=compile, progress=progress
        )
        self.temperature = _checked_temperature(temperature, target)
        self.batch_size = None if batch_size is None else checks.whole("batch_size", batch_size)
        self.steps = None if steps is None else checks.whole("steps", steps, 16)
        self.chains = None if chains is None else checks.whole("chains", chains)
        self.energy_variance = checks.positive("energy_variance", energy_variance)
        if batch_size is not None and not isinstance(target, ModulePosterior):
            raise ValueError("batch_size needs rows of data, which only a ModulePosterior has.")
        if target.space.discrete:
            raise ValueError(
                "LangevinEnsemble follows gradients, so it cannot move the discrete parameter "
                f"{target.space.label(target.space.discrete[0])}. Use sample or MCMC."
            )

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> run.Ensemble:
        return run.begin(context, self._plan(context, n, start), self.temperature, start)

    def _go_on(self, context: RunContext, n: int, earlier: Earlier) -> run.Ensemble:
        return go_on(context, self._plan(context, n, None), self.temperature, earlier)

    def _plan(self, context: RunContext, n: int, start: Tensor | None) -> EnsemblePlan:
        if obstacle := context.path.gradient_support.obstacle:
            raise ValueError(
                f"LangevinEnsemble needs gradients, but {obstacle}. Use sample or MCMC."
            )
        chains = self._count_chains(n, start)
        return make_plan(self.target, n, chains, self.steps, self.batch_size, self.energy_variance)

    def _advance(self, context: RunContext, state: run.Ensemble) -> tuple[run.Ensemble, Row]:
        return run.sample_level(context, state)

    def _share_done(self, state: run.Ensemble) -> float:
        return state.share_done

    def _result(
        self, context: RunContext, state: run.Ensemble, history: dict[str, list[float]]
    ) -> Result:
        return run.result_of(context, state, type(self).__name__, history)

    def _check_mass(self, context: RunContext, state: run.Ensemble, result: Result) -> MassCheck:
        if isinstance(self.target, ModulePosterior) or self.temperature != 1:
            return MassCheck()
        return super()._check_mass(context, state, result)

    def _count_chains(self, n: int, start: Tensor | None) -> int:
        if not isinstance(self.target, ModulePosterior):
            return count_chains(self.chains, n, start)
        given = 0 if start is None else len(start)
        if self.chains and self.chains < given:
            raise ValueError(f"start holds {given} points for only {self.chains} chains.")
        return self.chains or max(given, min(n, CHAINS))


def _checked_temperature(temperature: float | str, target: Target) -> float | None:
    """The number, or None for one that is to be chosen."""
    if not isinstance(temperature, str):
        return checks.positive("temperature", temperature)
    if temperature != "auto":
        raise ValueError(f'temperature must be a positive number or "auto", not {temperature!r}.')
    rows_to_hold_out(target)
    return None
