"""Check known answers on a GPU, and time it beside plain JAX and AdamW. It needs no data."""

import argparse
import importlib
import json
import math
import os
import statistics
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

sys.path.append(str(Path(__file__).resolve().parents[1]))  # so that a clone needs no installing

import torch
from bench import batch_problems, pages, with_torchtemper
from bench.resnet import resnet
from bench.speed import HMC_RUNS, LEAPFROG_STEPS, hmc_betas
from bench.tables import cell
from bench.worker import Figures, Run
from torch.distributions import Normal
from torch.nn.functional import cross_entropy

import torchtemper as tt
from torchtemper.problems import beck_zuev, neal, shapes
from torchtemper.problems.base import Problem
from torchtemper.samplers.langevin.plan import CHAINS, make_plan

NETWORK = "6-50-1"
MOST_ERRORS_OFF = 4  # standard errors, which a right answer exceeds once in 16,000 runs
_UNTIMED_STEPS = 3  # in which an optimizer makes its state, and cuDNN chooses its algorithms

Row = list[object]


@dataclass(frozen=True)
class Size:
    """How much work each part does."""

    problems: tuple[str, ...] = ("two_modes", "funnel", "ffnn", "regression")
    rows: int = 10_000
    particles: int = 4096
    levels: int = 30
    langevin_steps: int = 512
    blocks: tuple[int, ...] = (3, 4, 6, 3)
    width: int = 64
    batch: int = 128
    pixels: int = 224
    optimizer_steps: int = 32
    repeats: int = 3
    curves: int = 10_000
    levels_by_hand: int = 300


TINY = Size(("regression",), 20, 16, 2, 16, (1, 1), 2, 2, 16, 2, 1, 3, 2)


class Session:
    """The device and the size, and what has gone wrong so far."""

    def __init__(self, device: torch.device, size: Size, eager: bool, peers: bool) -> None:
        self.device, self.size, self.peers = device, size, peers
        self.compile_settings = [False] if eager else [False, True]
        self.faults: list[str] = []

    def timed(self, work: Callable[[], Any]) -> tuple[float, Any]:
        """The seconds until the device has finished `work`, and what that returned."""
        synchronize = partial(torch.get_device_module(self.device.type).synchronize, self.device)
        synchronize()
        start = time.perf_counter()
        made = work()
        synchronize()
        return time.perf_counter() - start, made

    def jax(self) -> ModuleType | None:
        """The peers in plain JAX. If they cannot run on this device, it says so."""
        if not self.peers:
            return None
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs memory too
        try:
            importlib.import_module("jax").devices(self.device.type)
        except (ImportError, RuntimeError) as error:
            print(f"The rows of JAX are skipped: {error}", flush=True)
            return None
        return importlib.import_module("bench.with_plain_jax")

    def compare(self, makers: dict[str, Callable[[], Run]]) -> Iterator[tuple[Any, ...]]:
        """Each one's name, first and later seconds, time over JAX's, and figures."""
        runs: dict[str, Run] = {}
        firsts: dict[str, float] = {}
        for name, make in makers.items():
            making, runs[name] = self.timed(make)
            firsts[name] = making + self.timed(partial(runs[name], 0))[0]
        seconds: dict[str, list[float]] = {name: [] for name in runs}
        figures: dict[str, Figures] = {}
        for seed in range(1, 1 + self.size.repeats):
            for name, run in runs.items():
                taken, figures[name] = self.timed(partial(run, seed))
                seconds[name].append(taken)
        later = {name: statistics.median(each) for name, each in seconds.items()}
        for name in runs:
            ratio = later[name] / later["JAX"] if "JAX" in later else None
            yield name, firsts[name], later[name], ratio, figures[name]

    def machine(self) -> str:
        module = torch.get_device_module(self.device.type)
        card = getattr(module, "get_device_name", str)(self.device)
        versions = [f"torch {torch.__version__}"]
        if self.peers and (jax := sys.modules.get("jax")):
            versions.append(f"jax {jax.__version__}")
        return f"Device: {card}. Host threads: {torch.get_num_threads()}. {', '.join(versions)}."


def regression(rows: int, device: torch.device) -> Problem:
    """Sixteen weights with standard normal priors, and noise of standard deviation 1."""
    draws = torch.randn(rows, 17, generator=torch.Generator().manual_seed(0)).double()
    x, y = draws[:, :16], draws[:, :4].sum(1) + draws[:, 16]
    precision, pull = torch.eye(16) + x.T @ x, x.T @ y
    squares = y @ y - pull @ torch.linalg.solve(precision, pull)
    log_z = -(squares + precision.logdet() + rows * math.log(2 * math.pi)) / 2
    inputs, values = x.T.float().to(device), y.float().to(device)
    target = tt.Posterior(
        Normal(torch.zeros(16, device=device), 1.0),
        lambda w: Normal(w @ inputs, 1.0).log_prob(values).sum(1),
    )
    return Problem(target, float(log_z))


def problem_on(name: str, size: Size, device: torch.device) -> Problem:
    if name == "regression":
        return regression(size.rows, device)
    if name == "funnel":
        with device:  # `to` cannot move the data in a likelihood's closure
            shape = shapes.funnel()
        return Problem(shape.target, shape.log_z)
    problem = {"two_modes": neal.two_modes, "ffnn": beck_zuev.ffnn}[name]()
    problem.target.to(device)
    return problem


def answers(session: Session) -> Iterator[Row]:
    """`sample` at its defaults, on the device and on its host."""
    yield [
        "Problem",
        "Known",
        "Device",
        "log Z",
        "Errors off",
        "Evaluations",
        "Warnings",
        "Seconds",
    ]
    devices = dict.fromkeys([session.device, torch.device("cpu")])
    sample = partial(tt.sample, seed=0, progress=False)
    for device in devices:  # so that no row pays for loading the device's libraries
        with_torchtemper.quietly(partial(sample, regression(20, device).target))
    for name in session.size.problems:
        for device in devices:
            problem = problem_on(name, session.size, device)
            run = partial(with_torchtemper.quietly, partial(sample, problem.target))
            seconds, result = session.timed(run)
            off = float(result.log_z - problem.log_z) / math.hypot(
                result.log_z_se, problem.log_z_se
            )
            if not abs(off) <= MOST_ERRORS_OFF:
                session.faults.append(f"{name} on {device} is {off:+.1f} standard errors off.")
            estimate = f"{result.log_z:.3f} ± {result.log_z_se:.3f}"
            figures = [estimate, f"{off:+.1f}", result.evaluations, len(result.warnings), seconds]
            yield [name, f"{problem.log_z:.3f}", device.type, *figures]


def _ours(session: Session, make: Callable[..., Run]) -> dict[str, Callable[[], Run]]:
    settings = session.compile_settings
    return {f"torchtemper, `compile={how}`": partial(make, compile=how) for how in settings}


def annealing(session: Session) -> Iterator[Row]:
    """AIS with one HMC move a level, at a fixed step size."""
    yield ["Particles", "Library", "Acceptance", "First run, seconds", "A later run", "Over JAX's"]
    device, jax = str(session.device), session.jax()
    settings = {
        "betas": hmc_betas(session.size.levels),
        "step_size": HMC_RUNS[NETWORK][2],
        "steps": LEAPFROG_STEPS,
    }
    n = session.size.particles
    makers = _ours(
        session, partial(with_torchtemper.hmc_annealing, device, NETWORK, None, n, **settings)
    )
    if jax:
        makers["JAX"] = partial(jax.hmc_annealing, device, NETWORK, n, **settings)
    for name, first, later, ratio, figures in session.compare(makers):
        yield [n, name, f"{figures['acceptance']:.2f}", first, later, ratio]


def langevin(session: Session) -> Iterator[Row]:
    """A step of `LangevinEnsemble`, over whole levels after its warm-up."""
    yield ["Library", "Milliseconds a step", "Over JAX's"]
    device, jax, steps = str(session.device), session.jax(), session.size.langevin_steps
    level = make_plan(with_torchtemper.target_of("cpu", NETWORK), CHAINS, CHAINS, steps).window
    makers = _ours(
        session,
        partial(with_torchtemper.microcanonical_steps, device, NETWORK, None, CHAINS, steps),
    )
    if jax:
        makers["JAX"] = partial(jax.microcanonical_steps, device, NETWORK, CHAINS, level)
    for name, _, later, ratio, _ in session.compare(makers):
        yield [name, 1000 * later / level, ratio]


def batch(session: Session) -> Iterator[Row]:
    """`sample` on a batch of decay curves, beside AIS written by hand for the batch."""
    yield ["Problems", "Method", "Seconds", "RMSE", "Trusted", "Five errors off"]
    count = session.size.curves
    curves = batch_problems.decay_curves(count, session.device)
    by_hand = partial(batch_problems.ais_by_hand, curves, leapfrog=3)

    def sample(targets: tt.PosteriorBatch) -> Any:
        return with_torchtemper.quietly(partial(tt.sample, targets, seed=0, progress=False))

    sample(curves.targets()[:2]), by_hand(2)  # so that no row pays for loading libraries
    seconds, results = session.timed(partial(sample, curves.targets()))
    errors, trusted = results.log_z.cpu() - curves.log_z, results.trusted.cpu()
    off = int((~(errors.abs() <= 5 * results.log_z_se.cpu()) & trusted).sum())
    share = float(trusted.float().mean())
    if off > count / 200 or share < 0.95:
        session.faults.append(f"Of {count} curves, {share:.0%} are trusted and {off} far off.")
    yield [count, "`sample`", seconds, float(errors.square().mean().sqrt()), f"{share:.1%}", off]
    seconds, log_z = session.timed(partial(by_hand, session.size.levels_by_hand))
    error = float((log_z.cpu() - curves.log_z).square().mean().sqrt())
    yield [count, "AIS by hand", seconds, error, None, None]


def _train(session: Session, make: Callable[..., Any]) -> tuple[float, float, float | None]:
    """The mean milliseconds of a whole step and of the optimizer's alone, and the peak MB."""
    size, device = session.size, session.device
    module = torch.get_device_module(device.type)
    counts_memory = hasattr(module, "max_memory_allocated")
    if counts_memory:
        module.reset_peak_memory_stats(device)
    torch.manual_seed(0)
    with device:
        model = resnet(size.blocks, size.width, 1000).to(memory_format=torch.channels_last)
        images = torch.randn(size.batch, size.pixels, size.pixels, 3).permute(0, 3, 1, 2)
        labels = torch.randint(1000, (size.batch,))

    def whole_step(optimizer: torch.optim.Optimizer) -> None:
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=device.type != "cpu"):
            loss = cross_entropy(model(images), labels)
        loss.backward()
        optimizer.step()

    def milliseconds(step: Callable[[Any], object]) -> float:
        """A mean, since an optimizer may do more at some steps than at others."""
        optimizer = make(model.parameters())
        for _ in range(_UNTIMED_STEPS):
            step(optimizer)
        seconds, _ = session.timed(lambda: [step(optimizer) for _ in range(size.optimizer_steps)])
        return 1000 * seconds / size.optimizer_steps

    whole = milliseconds(whole_step)
    peak = module.max_memory_allocated(device) / 1e6 if counts_memory else None
    return whole, milliseconds(lambda optimizer: optimizer.step()), peak


def optimizer(session: Session) -> Iterator[Row]:
    """Training steps of a ResNet on one batch of random images."""
    ratios = ["Over AdamW's", "Over fused AdamW's"]
    yield ["Optimizer", "Whole step, ms", *ratios, "Its own step, ms", "Peak MB"]
    steps = _UNTIMED_STEPS + session.size.optimizer_steps
    makers = {
        "AdamW": partial(torch.optim.AdamW, lr=1e-3),
        "AdamW, `fused=True`": partial(torch.optim.AdamW, lr=1e-3, fused=True),
        "`tt.optim.Langevin`": partial(tt.optim.Langevin, lr=1e-3, n_rows=1_281_167, steps=steps),
    }
    rounds = [[_train(session, m) for m in makers.values()] for _ in range(session.size.repeats)]
    found = [list(zip(*runs, strict=True)) for runs in zip(*rounds, strict=True)]
    wholes = [statistics.median(whole) for whole, _, _ in found]
    for name, whole, (_, alone, peaks) in zip(makers, wholes, found, strict=True):
        over = [f"{whole / other:.3f}" for other in wholes[:2]]
        yield [name, whole, *over, statistics.median(alone), peaks[-1]]


PARTS = {part.__name__: part for part in (answers, annealing, langevin, batch, optimizer)}


def measure(session: Session, name: str) -> str:
    """A part's table under the machine's name. Each row is also shown as it comes."""
    rows = []
    for row in PARTS[name](session):
        rows.append([cell(value) for value in row])
        print(*rows[-1], sep="; ", file=sys.stderr, flush=True)
    return f"{session.machine()}\n\n{pages.markdown(rows[0], rows[1:])}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--tiny", action="store_true", help="only see that it runs")
    parser.add_argument("--eager", action="store_true", help="leave out the rows of compile=True")
    parser.add_argument("--no-jax", action="store_true", help="leave out the rows of JAX")
    parser.add_argument("--save", type=Path, help="keep the tables in this JSON file")
    parser.add_argument("--load", type=Path, help="measure nothing, and take them from such a file")
    pages.add_write_option(parser)
    args = parser.parse_args(argv)
    if args.load:
        for name, table in json.loads(args.load.read_text("utf-8")).items():
            if name in args.parts:
                pages.publish(f"gpu-{name}", table, args.write)
        return
    if not torch.get_device_module(args.device.type).is_available():
        parser.error(f"PyTorch finds no {args.device} device. Try --device cpu --tiny.")

    device = torch.empty(0, device=args.device).device
    session = Session(device, TINY if args.tiny else Size(), args.eager, not args.no_jax)
    tables: dict[str, str] = {}
    for name in args.parts:
        try:
            seconds, tables[name] = session.timed(partial(measure, session, name))
        except Exception:  # the other parts may still run
            session.faults.append(f"The part {name} failed:\n{traceback.format_exc()}")
            continue
        print(f"## {name}, in {seconds:.0f} seconds\n")
        pages.publish(f"gpu-{name}", tables[name], args.write)
        if args.save:
            args.save.write_text(json.dumps(tables, indent=1), "utf-8")
    if session.faults:
        raise SystemExit("\n".join(session.faults))


if __name__ == "__main__":
    main()
