"""`AIS`, `SMC` and `bridged` on a batch of problems."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchtemper.batch import annealing
from torchtemper.batch.modes import CLIMBS, find_modes
from torchtemper.batch.path import BatchPath
from torchtemper.batch.result import BatchResult
from torchtemper.batch.run import Attempt, Doubt, Table, doubt, run_batch
from torchtemper.diagnostics.weights import enough_ess, enough_families
from torchtemper.distributed import Group
from torchtemper.engine.context import RunContext
from torchtemper.engine.run_io import Callback, CheckpointLike, RunIO
from torchtemper.engine.sampler import Sampler
from torchtemper.engine.start import start_coordinates
from torchtemper.paths.schedules import AdaptiveSchedule, TunedSchedule
from torchtemper.paths.tempered import GeometricPath
from torchtemper.stats.weights import log_mean_exp, normalize
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.utils import checks
from torchtemper.utils.trees import Points

_ERRORS_APART, _NATS_APART = 4.0, 1.0  # reverse runs share their start, and so understate an error
_UNVISITED = 4.0  # times a bound on the squared distance of a normal mode's draws from its peak


@dataclass(frozen=True)
class BatchAnnealing:
    """How a sampler anneals a batch. With `moves` None, the pilot sets them.

    Attributes:
        unused: The sampler's options that do not apply to a batch, which must all be false.
    """

    sampler: Sampler[Any]
    schedule: AdaptiveSchedule | TunedSchedule | list[float]
    unused: dict[str, Any]
    resample_below: float = 0.0
    moves: int | None = 1

    def __call__(
        self,
        n: int | None = None,
        *,
        seed: int | None = None,
        start: Points = None,
        checkpoint: CheckpointLike = None,
        callback: Callback = None,
        group: Group = None,
        exact: Points = None,
    ) -> BatchResult:
        """As `Sampler.forward`. With an `exact` draw of each posterior, runs also go in reverse."""
        sampler, target = self.sampler, self.sampler.target
        assert isinstance(target, PosteriorBatch)
        method = "Bridged " * (exact is not None) + type(sampler).__name__
        unused = self.unused | {
            "start": start is not None,
            "path": type(sampler.path) is not GeometricPath,
            "compile=True": sampler.compile_setting is True,
        }
        if given := [name for name, value in unused.items() if value]:
            raise ValueError(f"{method} takes no {given[0]} for a PosteriorBatch.")
        count, dim = checks.whole("n", n, 2), target.dim
        z = None if exact is None else start_coordinates(target, exact)
        if z is not None and len(z) != len(target):
            raise ValueError(
                f"draws must hold one draw for each of the {len(target)} problems, not {len(z)}."
            )
        held = 8 * dim * max(count, annealing.pilot_size(dim)) + 16 * dim**2 + 16_384
        attempts = [Attempt(lambda context: self._solve(context, count, z), held)]
        settings: dict[str, Any] = {"n": count, "draws": z, "kernel": sampler.kernel}
        settings["schedule"] = self.schedule
        settings |= {
            "resample": self.resample_below,
            "moves": self.moves,
            "check_mass": sampler.check_mass,
        }
        run_io = RunIO(method, target, sampler.progress, group, callback)
        return run_batch(
            target, method, run_io, lambda _: attempts, settings, seed, checkpoint, sampler.kernel
        )

    def _solve(self, context: RunContext, n: int, exact: Tensor | None) -> Table:
        path, ways = context.path, 1 if exact is None else 2
        assert isinstance(path, BatchPath)
        context = replace(context, path=path.starting_at(path.proposal()))
        pilot = annealing.explore(context, annealing.pilot_size(path.target.dim))
        betas, z = annealing.levels_for(pilot, self.schedule), annealing.first_draws(context, n)
        runs = annealing.anneal(
            context, pilot, betas, z, self.resample_below, self.moves, (0.0, 1 / ways)
        )
        weights = normalize(runs.log_weights)
        families = torch.zeros_like(weights).scatter_add(1, runs.ancestors, weights)
        ess = runs.least_ess if self.resample_below else weights.square().sum(1).reciprocal()
        collapsed = families.square().sum(1) > 1 / enough_families(n)
        found = {
            Doubt.UNEVEN: ~(ess >= enough_ess(n)),
            Doubt.COLLAPSED: collapsed & bool(self.resample_below),
        }
        log_z = log_mean_exp(runs.log_weights)
        if self.sampler.check_mass and path.gradient_support.useful:
            modes, _, masses = find_modes(context, path, CLIMBS)
            nearest = modes.whiten(runs.z).square().sum(2).amin(2)
            matters = masses > (log_z + runs.log_z_se.clamp(min=0.01).log())[:, None]
            found[Doubt.MISSED] = (matters & (nearest > _UNVISITED * (z.shape[2] + 10))).any(1)
        rows = {
            "z": runs.z,
            "log_weights": runs.log_weights,
            "log_z": log_z,
            "log_z_se": runs.log_z_se,
            "levels": (levels := (betas < 1).sum(1)),
            **({"groups": runs.ancestors} if self.resample_below else {}),
        }
        if exact is not None:
            back = levels[:, None] - torch.arange(betas.shape[1], device=levels.device)
            start = exact[path.problems, None].expand_as(z)
            reverse = annealing.anneal(
                context, pilot, betas.gather(1, back.clamp(min=0)), start, span=(0.5, 1.0)
            )
            lower, upper = runs.log_weights.mean(1), -reverse.log_weights.mean(1)
            other = -log_mean_exp(reverse.log_weights)
            rows |= {"lower_bound": lower, "upper_bound": upper, "gap": upper - lower}
            rows |= {"forward_log_z": rows["log_z"], "reverse_log_z": other}
            slack = _NATS_APART + _ERRORS_APART * runs.log_z_se.hypot(reverse.log_z_se)
            found[Doubt.DISAGREES] = ~((other - rows["log_z"]).abs() <= slack)
        return rows | {"doubt": doubt(found)}
