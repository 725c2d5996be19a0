"""Log Z for a batch of problems, beside AIS written by hand for the batch (Linux, one thread)."""

import argparse
import functools
import multiprocessing
import re
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from bench import batch_problems as problems
from bench import pages
from bench.tables import cell
from bench.with_torchtemper import quietly

import torchtemper as tt
from torchtemper.serialization.records import map_records

Row = list[object]


@dataclass(frozen=True)
class Size:
    """`by_hand` holds the peer's levels and leapfrog steps, and it gets the first `compared`."""

    problems: int = 1000
    compared: int = 100
    by_hand: tuple[tuple[int, int], ...] = ((100, 3), (100, 10), (300, 3), (1000, 3))
    training_steps: int = 3000
    grid_step: float = 0.0125
    latents: int = 50
    simulated: int = 32


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    made = quietly(work)
    return time.process_time() - start, made


def solve(targets: tt.PosteriorBatch) -> tuple[float, Any]:
    return timed(lambda: tt.sample(targets, seed=0, progress=False))


@functools.cache
def solved(size: Size) -> dict[str, tuple[problems.Batch, float, tt.BatchResult]]:
    """Each batch with a known answer, and the seconds and results of `sample`."""
    images = problems.digits()
    model = problems.trained_vae(images, 2, size.training_steps)
    batches = {
        "decay curves": problems.decay_curves(size.problems),
        "PPCA": problems.ppca_images(images, size.problems),
        "VAE": problems.vae_images(model, images, size.problems, size.grid_step),
        "unequal modes": problems.unequal_modes(size.problems),
    }
    return {name: (batch, *solve(batch.targets())) for name, batch in batches.items()}


def cost(size: Size) -> Iterator[Row]:
    yield ["Problems", "Method", "ms a problem", "RMSE", "Cost over `sample`'s"]
    for name, (batch, seconds, results) in solved(size).items():
        error = float((results.log_z - batch.log_z).square().mean().sqrt())
        ours = seconds / size.problems
        yield [name, "`sample`", 1000 * ours, error, 1]
        some = replace(batch, data=batch.data[: size.compared])
        for settings in size.by_hand:
            torch.manual_seed(0)
            seconds, log_z = timed(functools.partial(problems.ais_by_hand, some, *settings))
            theirs = float((log_z - batch.log_z[: size.compared]).square().mean().sqrt())
            ratio = seconds / size.compared * theirs**2 / (ours * error**2)
            method = "by hand, {:,} × {}".format(*settings)
            yield ["", method, 1000 * seconds / size.compared, theirs, ratio]


def trust(size: Size) -> Iterator[Row]:
    yield ["Problems", "Trusted", "Of those, within two errors", "Five errors off", "Evaluations"]
    for name, (batch, _, results) in solved(size).items():
        off = ((results.log_z - batch.log_z) / results.log_z_se)[results.trusted].abs()
        shares = [f"{x.float().mean():.1%}" for x in (results.trusted, off < 2)]
        yield [name, *shares, int((off > 5).sum()), int(results.evaluations.float().mean())]


def _peak_megabytes() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _alone(count: int) -> Row:
    torch.set_num_threads(1)
    targets, held = problems.decay_curves(count, known=False).targets(), list[int]()
    solve(targets[:2])
    before = _peak_megabytes()
    seconds, results = solve(targets)
    map_records(lambda x: held.append(x.nbytes) or x, vars(results))
    return [count, seconds, _peak_megabytes() - before, sum(held) / 2**20]


def scaling(size: Size) -> Iterator[Row]:
    yield ["Problems", "Seconds", "Growth of peak memory, MB", "The results, MB"]
    for count in (size.problems, 10 * size.problems):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield pool.apply(_alone, (count,))


def bounds(size: Size) -> Iterator[Row]:
    columns = ["Mean lower bound", "Mean upper bound", "Widest gap", "Mean by `sample`", "Trusted"]
    yield ["Start", "Levels", "Seconds an image", *columns, "Its seconds"]
    model = problems.trained_vae(problems.digits(), size.latents, size.training_steps)
    z = torch.randn(size.simulated, size.latents)
    images = model.decoder(z).sigmoid().bernoulli()
    batch = problems.Batch(size.latents, model.log_likelihood, images, None, model.encode)
    for start in ("prior", "encoder"):
        targets = batch.targets(guided=start == "encoder")
        sampler = tt.AIS(targets, schedule=tt.TunedSchedule(variance=0.5), progress=False)
        seconds, both = timed(functools.partial(tt.bridged, sampler, z, 16, seed=0))
        lower, upper, gap = (both.details[x] for x in ("lower_bound", "upper_bound", "gap"))
        spent, results = solve(targets)
        figures = [
            f"{x:.2f}" for x in (lower.mean(), upper.mean(), gap.max(), results.log_z.mean())
        ]
        levels, share = int(both.details["levels"].median()), results.trusted.float().mean()
        yield [start, levels, seconds / len(z), *figures, f"{share:.0%}", spent / len(z)]


PARTS = {part.__name__: part for part in (cost, trust, scaling, bounds)}


def main(argv: Sequence[str] | None = None, size: Size | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    pages.add_write_option(parser)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    for name in args.parts:
        header, *rows = ([cell(value) for value in row] for row in PARTS[name](size or Size()))
        pages.publish(f"batches-{name}", pages.markdown(header, rows), args.write)


if __name__ == "__main__":
    main()
