"""What every method adds to the level loop: a check of the finished run for missed mass."""

from torchtemper import diagnostics
from torchtemper.annealing.pilot import explore
from torchtemper.diagnostics.mass import MassCheck
from torchtemper.engine.context import RunContext
from torchtemper.engine.sampler import Sampler, State
from torchtemper.evaluation.evaluator import Compile
from torchtemper.evaluation.executor import with_compiling
from torchtemper.evaluation.stats import EvaluationStats
from torchtemper.kernels.base import Kernel
from torchtemper.paths.base import Path
from torchtemper.paths.schedules import AdaptiveSchedule
from torchtemper.result import Result
from torchtemper.search.missed_mass import search_discrete, search_for_mass
from torchtemper.targets.base import Target
from torchtemper.utils import checks

_BUDGET = 0.2  # of the run's own evaluations
_WHOLE_CHAINS = 32  # with fewer, the errors count stretches of a chain as independent
_PILOT_SIZE, _PILOT_MOVES, _PILOT_ESS = 256, 4, 0.5  # brief, so that it ends within the budget


class CheckedSampler(Sampler[State]):
    """A sampler whose finished runs are checked for missed mass.

    Args:
        check_mass: Spend up to a fifth more evaluations on a search for modes and, with discrete
            parameters, an independent pilot, and warn if that finds mass which the run has
            missed. A cheap density gets some thousands more. It changes no draw and no estimate.

    The other arguments are those of `Sampler`.
    """

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        path: Path | None = None,
        check_mass: bool = True,
        compile: Compile = "auto",
        progress: bool = True,
    ) -> None:
        super().__init__(target, kernel=kernel, path=path, compile=compile, progress=progress)
        self.check_mass = checks.one_of("check_mass", check_mass, [True, False])

    def _check_mass(self, context: RunContext, state: State, result: Result) -> MassCheck:
        allowance = int(_BUDGET * self._work(context, state))
        if self.target.space.discrete:
            climbed = search_discrete(context, self.target, result, allowance // 2)
            if climbed.warnings or (climbed.evaluations and result.log_z is None):
                return climbed
            check = _independent_pilot(context, result, allowance - climbed.evaluations)
            notes = [] if climbed.evaluations else check.notes
            return MassCheck(check.warnings, notes, check.evaluations + climbed.evaluations)
        return search_for_mass(context, self.target, result, allowance)

    def _excuses_r_hat(self, chains: int) -> bool:
        """Short chains that each keep to a mode have a high R-hat, even where the run is right.

        It is no fault if each is one point in the errors, and the modes' weights are confirmed.
        """
        check = self._current().mass_check
        return chains >= _WHOLE_CHAINS and check is not None and check.confirmed

    def _work(self, context: RunContext, state: State) -> int:
        """What the run has cost, in evaluations of the whole target."""
        return context.path.stats.evaluations


def _independent_pilot(context: RunContext, result: Result, allowance: int) -> MassCheck:
    """A brief annealing run with the run's own kernel, whose log Z must not be far above its."""
    if result.log_z is None or result.log_z_se is None or allowance < _PILOT_SIZE * _PILOT_MOVES:
        return MassCheck(
            notes=[
                "With discrete parameters, only a long run with a log Z is checked for missed mass."
            ]
        )
    path = with_compiling(context.path, False)
    path.stats = EvaluationStats.empty(path.target.space)
    pilot = explore(
        RunContext(path, context.kernel, context.generator, ranks=context.ranks),
        _PILOT_SIZE,
        AdaptiveSchedule(ess=_PILOT_ESS),
        stop=lambda _: path.stats.evaluations > allowance,
        most_moves=_PILOT_MOVES,
    )
    warnings = diagnostics.pilot_disagrees(pilot.estimates, result.log_z, result.log_z_se)
    notes = [] if pilot.estimates else ["The run is too short to pay for a check for missed mass."]
    return MassCheck(warnings, notes, path.stats.evaluations)
