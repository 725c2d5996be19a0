"""The level loop that every sampler runs in."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchtemper import diagnostics
from torchtemper.compilation.compiler import Compiler
from torchtemper.diagnostics.chains import report_chains
from torchtemper.diagnostics.mass import MassCheck
from torchtemper.diagnostics.tails import unvisited_tails
from torchtemper.distributed import Group
from torchtemper.engine.assembly import announce, assemble
from torchtemper.engine.checkpoint import TargetIdentity, layout_of
from torchtemper.engine.context import Row, RunContext
from torchtemper.engine.run_io import Callback, CheckpointLike, RunIO, on_host
from torchtemper.engine.start import Earlier, start_coordinates
from torchtemper.evaluation.evaluator import Compile
from torchtemper.evaluation.stats import EvaluationStats
from torchtemper.kernels.base import Kernel
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.serialization.records import FORMAT_VERSION, pack, record, unpack
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.weights import effective_size, log_mean_exp, log_mean_se, spreads
from torchtemper.targets.base import Target
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.utils import checks
from torchtemper.utils.precision import to_device, to_float64
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.trees import Points

State = TypeVar("State")

_NO_SETTINGS = ("target", "check_mass", "compile", "progress")


@record("run")
@dataclass(eq=False)
class Run(Generic[State]):
    """A run between two levels: all that `state_dict` saves."""

    stream: int
    state: State
    tally: EvaluationStats
    level: int = 0
    history: dict[str, list[float]] = field(default_factory=dict)
    mass_check: MassCheck | None = None

    def following(
        self, state: State, stats: EvaluationStats, entry: dict[str, float]
    ) -> "Run[State]":
        """The run one level on. The two share a history, of which each owns its first `level`."""
        for name, value in entry.items():
            self.history.setdefault(name, [])[self.level :] = [value]
        return replace(self, state=state, tally=stats, level=self.level + 1)

    def trimmed(self) -> "Run[State]":
        """This run with its own history alone."""
        history = {name: values[: self.level] for name, values in self.history.items()}
        return replace(self, history=history if self.level else {})


class Sampler(nn.Module, ABC, Generic[State]):
    """The base of all samplers: the options that they share, and how to run one.

    A sampler is an `nn.Module`. Calling it, as in `sampler(1024, seed=0)`, runs `forward` and
    returns a `Result`. To run it a level at a time, use `begin`, `step` and `result`. Its
    `state_dict` holds the run in progress.

    A run follows a path of densities p_β, from a reference that is easy to draw from (the prior, at
    β = 0) to the target (the posterior, at β = 1). A *level* is one value of β or, for Markov
    chains, one step. Most samplers first tune themselves in a short *pilot* run, and freeze that
    tuning before they make the draws that count.

    The built-in samplers also take `check_mass`, which is on by default. A finished run then spends
    up to a fifth more evaluations on a search for modes (with discrete parameters, also an
    independent pilot), and warns if that finds mass which it missed. A cheap density gets some
    thousands more. The check changes no draw and no estimate.

    Args:
        target: The model: a `Posterior`, `Density`, `ModulePosterior` or other `Target`.
        kernel: The Markov move at each level. By default `HMC`, or repeated `RandomWalk` steps if
            there is no gradient. Discrete parameters that the kernel never changes get whichever
            discrete move does best in the pilot.
        path: The densities between the reference and the target; by default `GeometricPath()`.
            `fit_path` returns one that needs far fewer levels.
        compile: Whether to compile the density. `"auto"` decides from the size of the problem.
        progress: Show a bar on a terminal, or write a line now and then to a log.
    """

    check_mass = False
    """Finished runs go through `_check_mass`."""

    _context_class = RunContext
    _samples_target = True
    """A finished run's draws follow the target's own density."""

    _goes_on = False
    """It takes a result as `start`, and supplies `_go_on`."""

    _independent = False
    """Its runs never meet, so each rank keeps its own until the end. It supplies `_regrouped`."""

    _microcanonical = False
    """`MicrocanonicalHMC` is measured to be cheaper for it than `HMC`, and as well calibrated."""

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        sampler = super().__new__(cls)
        vars(sampler)["_arguments"] = arguments, named  # a checkpoint must be of the same ones
        return sampler

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        path: Path | None = None,
        compile: Compile = "auto",
        progress: bool = True,
    ) -> None:
        super().__init__()
        checks.instance("target", target, Target, "Posterior(prior, log_likelihood)")
        if kernel is not None:
            checks.instance("kernel", kernel, Kernel, "HMC()")
        if path is not None:
            checks.instance("path", path, Path, "GeometricPath()")
        self.target, self.kernel, self.path = target, kernel, path or GeometricPath()
        # `nn.Module` has taken the name `compile`.
        self.compile_setting = checks.one_of("compile", compile, [True, False, "auto"])
        self.progress = progress
        self._compiler = Compiler()
        self._io = RunIO(type(self).__name__, target, False)
        self._run: Run[State] | None = None
        self._bound: tuple[Path, Kernel] | None = None
        self.register_load_state_dict_post_hook(_after_loading)

    def forward(
        self,
        n: int | None = None,
        *,
        seed: int | None = None,
        start: Points | Result = None,
        checkpoint: CheckpointLike = None,
        callback: Callback = None,
        group: Group = None,
    ) -> Result:
        """Make a whole run. Call the sampler itself, as with any `nn.Module`.

        Args:
            n: The number of runs or particles or, for Markov chains, of draws to keep. At least 2.
                It may be left out if there is a `start`, and is then the number of its points.
            seed: Fixes every bit of the result, on one machine, build and number of threads. By
                default one is drawn from PyTorch's global generator, so that `torch.manual_seed`
                fixes it.
            start: A batch of points inside the prior's support, in the form that the likelihood
                gets. Markov chains start at them. Samplers that anneal take them as draws from the
                reference, so other points can make log Z wrong. `SMC` and `LangevinEnsemble` also
                take an earlier `Result` of the same parameters, and go on from it as `sample` does.
            checkpoint: A path or a `Checkpoint`, for a file that the run keeps up to date. The same
                call with the same file resumes the run.
            callback: A function that gets a dict after each level, and every two seconds during a
                long one. `"stage"` is a name such as `"pilot 1"` or `"run"`. The other entries,
                such as `"progress"` and `"evaluations"`, are floats for a logger. To stop the run,
                raise.
            group: A `torch.distributed` process group that shares the work. Each of its ranks must
                make this call.

        Returns:
            The `Result` or, from `AIS` or `SMC` on a `PosteriorBatch`, a `BatchResult`.
        """
        if isinstance(self.target, PosteriorBatch) and (run := self._on_batch()):
            options = {"checkpoint": checkpoint, "callback": callback, "group": group}
            return run(n, seed=seed, start=start, **options)
        self.begin(n, seed=seed, start=start, checkpoint=checkpoint, callback=callback, group=group)
        return self.resume()

    def begin(
        self,
        n: int | None = None,
        *,
        seed: int | None = None,
        start: Points | Result = None,
        checkpoint: CheckpointLike = None,
        callback: Callback = None,
        group: Group = None,
    ) -> Self:
        """Start a run: check the model, do any pilot runs, and stop before the first level.

        If the checkpoint holds a run already, it stands where that run stopped.

        Args:
            n, seed, start, checkpoint, callback, group: As in `forward`.

        Returns:
            The sampler itself, ready for `step` or `resume`.
        """
        self.target.reread_prior()
        run_io = RunIO(type(self).__name__, self.target, self.progress, group, callback)
        with run_io.watching():
            earlier = self._earlier(start) if isinstance(start, Result) else None
            z = None if start is None or earlier else start_coordinates(self.target, start)
            given = start if earlier else z
            n = checks.whole("n", len(given) if n is None and given is not None else n, 2)
            bound, known_by = self._bind(), earlier.mark() if earlier else z
            settings = {"n": n, "start": known_by, **self._settings()}
            bound[0].executor.ranks = run_io.ranks
            stream, run = run_io.open(bound[0], settings, seed, checkpoint)
            if run is None:
                with self._context(bound, stream, 0, run_io) as context:
                    z = None if z is None else bound[0].from_target(z)
                    state = (
                        self._go_on(context, n, earlier) if earlier else self._begin(context, n, z)
                    )
                run = Run(stream, state, replace(bound[0].stats))
                self._keep_run(run, run_io)
            elif self._is_sharded(run, run_io):
                run = replace(run, state=self._regrouped(run.state, run_io.ranks.own))
        self._run, self._io = run, run_io
        self._bound = None if self._own_path(run.state) else bound
        return self

    @property
    def finished(self) -> bool:
        """Whether a run has begun and has no level left."""
        return self._run is not None and self._share_done(self._run.state) >= 1

    def step(self) -> dict[str, float]:
        """Advance the run by one level.

        After an exception or Ctrl-C the last whole level is still in place, so the run can go on.

        Returns:
            That level's entry of `Result.history`, as a dict of floats.
        """
        run = self._current()
        if self.finished:
            raise RuntimeError("The run has finished. Call result(), or begin() for a new run.")
        run_io = self._io
        with run_io.watching():
            with self._next_context() as context:
                state, row = self._advance(context, run.state)
            entry = on_host({**row, "evaluations": context.path.stats.evaluations})
            share = self._share_done(state)
            if share >= 1 and self._is_sharded(run, run_io):
                state = self._gathered(state, run.level + 1, run_io)
            run = run.following(state, replace(context.path.stats), entry)
            if share >= 1 and self.check_mass:
                run = self._checked(run)
                entry["evaluations"] = run.history["evaluations"][-1] = float(run.tally.evaluations)
            self._run = run
            self._keep_run(run, run_io)
            run_io.report("run", share, dict(entry))
        return entry

    def resume(self) -> Result:
        """Run the remaining levels.

        Returns:
            The `Result`.
        """
        self._run_out()
        return self.result()

    def result(self) -> Result:
        """Build the result so far, and issue each of its warnings as a `TemperWarning`.

        Returns:
            A `Result`. That of an unfinished run has no log Z, and a warning that says so.
        """
        with self._io.watching():
            if self.finished and self.check_mass and self._current().mass_check is None:
                self._rebound()  # the run was saved unchecked
                self._run = self._checked(self._current())
            run, device = self._whole(self._current(), self._io), self.target.device
            with self._next_context() as context:
                result = self._result(context, run.state, run.history)
                whole = result.beta == 1 and self.finished
                if whole and self._samples_target:
                    result.warnings += unvisited_tails(self.target, context.path, result)
                result.evaluations = context.path.stats.evaluations
                if run.mass_check:
                    result.warnings += run.mass_check.warnings
                    result.notes += run.mass_check.notes
                posterior = result if whole and self._samples_target else None
                result.warnings += diagnostics.model_faults(context.path, posterior)
        if not whole:
            remedy = "Allow it more levels." if self.finished else "Call resume() to go on."
            result.warnings[:0] = diagnostics.unfinished(result.beta, remedy)
            result.log_z = result.log_z_se = None
        for name, values in run.history.items():
            result.history[name] = to_device(
                torch.tensor(values, dtype=torch.float64, device="cpu"), device
            )
        return announce(result)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_bound": None}  # compiled code cannot be pickled

    def get_extra_state(self) -> dict[str, Any]:
        if self._run and self._is_sharded(self._run, self._io):
            raise RuntimeError(
                "This rank holds only its own runs, so it has no state_dict until they finish. "
                "Pass checkpoint= to begin, which saves those of all ranks."
            )
        run = self._run and self._run.trimmed()
        target = run and TargetIdentity(self.target).at(run.state)
        return {"version": FORMAT_VERSION, **self._identity(), "target": target, "run": pack(run)}

    def set_extra_state(self, state: Any) -> None:
        if state["version"] > FORMAT_VERSION:
            raise ValueError(
                f"This state has format version {state['version']}, from a newer torchtemper; "
                f"this one reads up to version {FORMAT_VERSION}."
            )
        for name, own in self._identity().items():
            if state[name] != own:
                raise ValueError(
                    f"This state was saved with {name} {state[name]}, but here it is {own}."
                )
        run = unpack(state["run"], self.target.device)
        self._unverified = state.get("target"), self._run, self._bound, self._io
        self._run, self._bound = run, None
        self._io = RunIO(type(self).__name__, self.target, self.progress)

    def _verify_loaded(self) -> None:
        """Refuse a state of another target, and go back to the run that it replaced.

        This waits for the target's own module state, which PyTorch loads after the sampler's.
        """
        saved, *before = vars(self).pop("_unverified", [None])
        if saved is None:  # or the state is from a release that saved none
            return
        self.target.reread_prior()
        if words := TargetIdentity(self.target).difference(saved):
            self._run, self._bound, self._io = before
            raise ValueError(
                f"This state was saved with {words}. Build the target as it was, with any model "
                "that its function uses loaded first, or begin a new run."
            )

    @abstractmethod
    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> State:
        """The state before the first level. `start` holds flat coordinates."""

    def _earlier(self, result: Result) -> Earlier:
        if not self._goes_on:
            raise TypeError(
                f"{type(self).__name__} cannot go on from a result, as sample, SMC and "
                "LangevinEnsemble can. Its start is a batch of points."
            )
        return Earlier(self.target, result)

    def _go_on(self, context: RunContext, n: int, earlier: Earlier) -> State:
        """As `_begin`, from an earlier result."""
        raise NotImplementedError

    def _own_path(self, state: State) -> Path | None:
        """The path of a run that does not follow the sampler's."""
        return None

    @abstractmethod
    def _advance(self, context: RunContext, state: State) -> tuple[State, Row]:
        """The state one level on, and scalars for the history, `"beta"` among them.

        The state is a `record` that is replaced and never changed, so an exception leaves the last
        level intact.
        """

    @abstractmethod
    def _share_done(self, state: State) -> float:
        """From 0 to 1; exactly 1 when no level is left."""

    @abstractmethod
    def _result(self, context: RunContext, state: State, history: dict[str, list[float]]) -> Result:
        """The result at any level, built by `_assemble`, with the method's own warnings."""

    def _on_batch(self) -> Callable[..., Any] | None:
        """What stands for `forward` on a `PosteriorBatch`, if the method takes one."""
        return None

    def _check_mass(self, context: RunContext, state: State, result: Result) -> MassCheck:
        """Look for mass that the finished run has missed."""
        raise NotImplementedError

    def _checked(self, run: Run[State]) -> Run[State]:
        """A finished run with the outcome and the cost of its check for missed mass."""
        assert self._bound is not None
        with self._context(self._bound, run.stream, run.level + 1, self._io) as context:
            result = self._result(context, run.state, run.trimmed().history)
            check = (
                self._check_mass(context, run.state, result) if result.beta == 1 else MassCheck()
            )
        stats = replace(run.tally, evaluations=run.tally.evaluations + check.evaluations)
        return replace(run, tally=stats, mass_check=check)

    def _regrouped(self, state: State, change: Callable[[Any], Any]) -> State:
        """The state with `change` applied, in one call, to all that has a row for each run."""
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments that bear on the result."""
        arguments, named = vars(self)["_arguments"]
        given = inspect.signature(self.__init__).bind(*arguments, **named)  # type: ignore[misc]
        given.apply_defaults()
        return {
            name: {"class": type(value).__name__, **value._settings()}
            if isinstance(value, Sampler)
            else value
            for name, value in given.arguments.items()
            if name not in _NO_SETTINGS
        }

    def _run_out(self) -> None:
        with self._io.watching():
            while not self.finished:
                self.step()

    def _is_sharded(self, run: Run[State], run_io: RunIO) -> bool:
        return self._independent and run_io.ranks.size > 1 and self._share_done(run.state) < 1

    def _gathered(self, state: State, level: int, run_io: RunIO) -> State:
        topic = f"runs at level {level}"
        return self._regrouped(state, functools.partial(run_io.ranks.concatenate, topic))

    def _whole(self, run: Run[State], run_io: RunIO) -> Run[State]:
        """The run as one process would hold it."""
        if self._is_sharded(run, run_io):
            run = replace(run, state=self._gathered(run.state, run.level, run_io))
        return run.trimmed()

    def _keep_run(self, run: Run[State], run_io: RunIO) -> None:
        sharded, last = self._is_sharded(run, run_io), self._share_done(run.state) >= 1
        run_io.keep(lambda: self._whole(run, run_io), sharded, last)

    def _assemble(self, z: Tensor, log_weights: Tensor, **parts: Any) -> Result:
        """`assemble` for this target and method, from the path's coordinates."""
        z = z if self._bound is None else self._bound[0].to_target(z)
        return assemble(self.target, type(self).__name__, z, log_weights, **parts)

    def _weigh_runs(self, draws: list[Tensor], log_weights: Tensor, beta: float) -> Result:
        """The result of independent weighted runs, each with a row in every one of `draws`."""
        n, k = len(log_weights), pareto_k(log_weights)
        runs = torch.arange(n, device=log_weights.device)
        result = self._assemble(
            torch.cat(draws),
            log_weights.repeat(len(draws)),
            log_z=log_mean_exp(log_weights),
            log_z_se=log_mean_se(log_weights),
            ess=effective_size(log_weights),
            groups=runs.repeat(len(draws)) if len(draws) > 1 else None,
            beta=beta,
            details={"pareto_k": k, **spreads(log_weights)},
        )
        result.warnings += diagnostics.low_ess(result.ess, n, int(log_weights.isfinite().sum()))
        result.warnings += diagnostics.heavy_tail(k, log_weights)
        return result

    def _chain_result(
        self,
        context: RunContext,
        draws: Tensor,
        particles: Particles,
        n: int,
        history: dict[str, list[float]],
        every: int = 1,
        any_r_hat: bool = False,
    ) -> Result:
        """The first `n` of `[steps, chains, dim]` draws at β = 1, or else the `particles`."""
        report = report_chains(draws if len(draws) else particles.z[None], n, every, any_r_hat)
        equal = to_float64(report.z.new_zeros(len(report.z)))
        result = self._assemble(
            report.z, equal, ess=report.ess, groups=report.groups, details=report.details
        )
        result.warnings += report.warnings
        result.warnings += diagnostics.stuck_chains(history)
        result.warnings += diagnostics.lost_precision(context.path, particles)
        return result

    def _bind(self) -> tuple[Path, Kernel]:
        return self._bind_to(self.path)

    def _bind_to(self, path: Path) -> tuple[Path, Kernel]:
        with plain_mode(self.target.device), seeded(0, 0, self.target.device):
            path = path.bind(self.target, self.compile_setting, self._compiler)
            return path, bind_kernel(self.kernel, path, self._microcanonical)

    def _rebound(self) -> tuple[Path, Kernel]:
        """The current run's path and kernel, with the counts as they stood after the last level."""
        run = self._current()
        if (run.tally.examples.dtype, run.tally.examples.device) != (
            self.target.dtype,
            self.target.device,
        ):
            raise RuntimeError(
                "The target was moved during the run. Move the sampler instead, or begin again."
            )
        if self._bound is None:
            own = self._own_path(run.state)
            self._bound = self._bind_to(own) if own else self._bind()
            self._bound[0].executor.ranks = self._io.ranks
        self._bound[0].stats = replace(run.tally)
        return self._bound

    def _next_context(self) -> AbstractContextManager[RunContext]:
        """The context of the current run's next level."""
        run = self._current()
        return self._context(self._rebound(), run.stream, run.level + 1, self._io)

    @contextmanager
    def _context(
        self, bound: tuple[Path, Kernel], stream: int, level: int, run_io: RunIO
    ) -> Iterator[RunContext]:
        device = self.target.device
        with plain_mode(device), seeded(stream, level, device) as generator:
            yield run_io.context(*bound, generator, self._context_class)
            bound[0].stats.refuse_infinity(self.target.role, bound[0].target.space)

    def _current(self) -> Run[State]:
        if self._run is None:
            raise RuntimeError("No run has begun. Call begin(n), or load a state_dict.")
        return self._run

    def _identity(self) -> dict[str, Any]:
        return {"sampler": type(self).__name__, **layout_of(self.target)}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if fn(self.target.space.like).dtype != self.target.dtype and self._run is not None:
            if not self.finished:
                raise RuntimeError("A run in progress can change its device but not its dtype.")
            self._run = None
        super()._apply(fn, recurse)
        self._run, self._bound = unpack(pack(self._run), self.target.device), None
        return self


def _after_loading(sampler: Sampler[Any], keys: Any) -> None:
    sampler._verify_loaded()


def one_start_each(n: int, start: Tensor | None) -> None:
    """Refuse start points that are not one for each of `n` runs or particles."""
    if start is not None and len(start) != n:
        raise ValueError(
            f"n is {n} but start holds {len(start)} points. Leave n out, or make them agree."
        )
