"""Any kernel as a batch of Markov chains."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper.kernels.base import Kernel, Tuning
from torchtemper.paths.evaluator import Compile
from torchtemper.paths.particles import Particles
from torchtemper.result import Result
from torchtemper.runtime import checks
from torchtemper.runtime.precision import wide
from torchtemper.runtime.records import record
from torchtemper.samplers import diagnostics
from torchtemper.samplers.base import Row, Sampler
from torchtemper.samplers.chains import chains_at, count_chains, report_chains
from torchtemper.targets.base import Target
from torchtemper.walks.annealing import share_moved
from torchtemper.walks.pilot import explore, pilot_size
from torchtemper.walks.walker import Walker
from torchtemper.walks.warmup import warm_up


@record("mcmc")
@dataclass(frozen=True, eq=False)
class _State:
    """`draws` is `[steps, chains, dim]`, and its first `level` steps are filled."""

    particles: Particles
    tuning: Tuning
    draws: Tensor
    n: int
    level: int = 0


class MCMC(Sampler[_State]):
    """Chains at β = 1, advanced as one batch. It gives no log Z.

    Without start points the chains begin where a short annealing run ends. The kernel adapts
    during the warm-up and is then frozen. Draw `i` belongs to chain `i % chains`.

    Args:
        chains: By default one for each start point, or one for every 64 draws, from 8 to 256.
        warmup: Steps taken before draws are kept.
        thin: Kernel steps for each kept draw.

    The other arguments are those of every `Sampler`.
    """

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        chains: int | None = None,
        warmup: int = 150,
        thin: int = 1,
        compile: Compile = "auto",
        progress: bool = True,
    ) -> None:
        super().__init__(target, kernel=kernel, compile=compile, progress=progress)
        self.chains = None if chains is None else checks.whole("chains", chains)
        self.warmup, self.thin = checks.whole("warmup", warmup, 0), checks.whole("thin", thin)

    def _begin(self, walker: Walker, n: int, start: Tensor | None) -> _State:
        chains = count_chains(self.chains, n, start)
        if start is None:
            survey = explore(walker, max(chains, pilot_size(chains)))
            found, tuning = survey.population.particles, survey.table.at(1.0)
            picks = torch.randperm(len(found), generator=walker.generator, device=found.z.device)
            particles = walker.path.shift(found[picks[:chains]], 1.0)[0]
        else:
            particles, tuning = (
                chains_at(walker, start, chains),
                walker.kernel.initial_tuning(start),
            )
        particles, tuning = warm_up(walker, particles, tuning, self.warmup)
        return _State(
            particles, tuning, particles.z.new_zeros(math.ceil(n / chains), *particles.z.shape), n
        )

    def _advance(self, walker: Walker, state: _State) -> tuple[_State, Row]:
        move = walker.move(state.particles, state.tuning, self.thin)
        state.draws[state.level] = move.particles.z  # beyond what the old state counts as filled
        weights = torch.full_like(move.acceptance, 1 / len(move.acceptance))
        moved = share_moved(walker.path, state.particles, move.particles, weights)
        row: Row = {"beta": 1.0, "acceptance": move.acceptance.mean(), "moved": moved}
        return replace(state, particles=move.particles, level=state.level + 1), row

    def _share_done(self, state: _State) -> float:
        return state.level / len(state.draws)

    def _result(self, walker: Walker, state: _State, history: dict[str, list[float]]) -> Result:
        report = report_chains(
            state.draws[: state.level] if state.level else state.particles.z[None], state.n
        )
        equal = wide(report.z.new_zeros(len(report.z)))
        result = self._assemble(
            report.z, equal, ess=report.ess, groups=report.groups, details={"r_hat": report.r_hat}
        )
        result.warnings += report.warnings
        if moved := history.get("moved"):
            result.warnings += diagnostics.stuck_kernel([sum(moved) / len(moved)], [1.0])
        result.warnings += diagnostics.lost_precision(
            walker.path, state.particles, torch.zeros_like(state.particles.beta)
        )
        return result
