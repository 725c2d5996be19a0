"""Runs of `sample` that a release began, each cut short in another stage.

Run this file with a release on the path, and that release's name as its argument, to add the
checkpoints that tests/states/ lacks. It uses public names only, so that any release can run it.
"""

import math
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import nn
from torch.distributions import Bernoulli, Normal

import torchtemper as tt

FOLDER = Path(__file__).parent / "states"
DATA = torch.tensor([1.0, -2.0, 0.5])


def rates(dim=2, shape=2.0):
    """The logs of gamma variables, mixed so that no coordinate holds a skew by itself."""
    turn = (torch.arange(dim)[:, None] + 0.5) * (torch.arange(dim) + 0.5)
    turn = (turn * math.pi / dim).cos() * math.sqrt(2 / dim)

    def log_prob(x):
        return (shape * (x @ turn) - (x @ turn).exp()).sum(1)

    return tt.Density(log_prob, Normal(torch.zeros(dim), 2.0)), dim * math.lgamma(shape)


def hierarchy():
    prior = {"m": Normal(0.0, 1.0), "x": lambda m: Normal(m.expand(3), 1.0)}
    truth = torch.distributions.MultivariateNormal(0 * DATA, 1 + 2 * torch.eye(3)).log_prob(DATA)
    return tt.Posterior(prior, lambda p: Normal(p["x"], 1.0).log_prob(DATA).sum(1)), truth


def funnel():
    def log_prob(x):
        return Normal(0.0, 1.5).log_prob(x[:, 0]) + Normal(0.0, x[:, 0].exp()).log_prob(x[:, 1])

    return tt.Density(log_prob, Normal(torch.zeros(2), 2.0)), 0.0


def simulator():
    """Two modes, so that the try with few particles gives way to another."""

    def log_prob(x):
        return torch.logaddexp(*(Normal(at, 0.3).log_prob(x.detach()) for at in (-2.0, 2.0)))

    return tt.Density(log_prob, Normal(0.0, 2.0)), math.log(2)


def bits():
    target = tt.Posterior(Bernoulli(torch.full((3,), 0.5)), lambda x: x @ DATA)
    return target, ((1 + DATA.exp()) / 2).log().sum()


def far_and_narrow():
    return tt.Posterior(Normal(torch.zeros(20), 1.0), lambda x: -1e8 * (x - 3).abs().sum(1)), None


def network():
    x = torch.linspace(-2, 2, 20)[:, None]
    module = nn.Sequential(nn.Linear(1, 22), nn.ReLU(), nn.Linear(22, 1))
    for weights in module.parameters():
        weights.detach().copy_(torch.linspace(-1, 1, weights.numel()).view_as(weights))
    return tt.ModulePosterior(module, (x, x.abs()), tt.GaussianLikelihood(0.05)), None


@dataclass
class Run:
    """It was stopped at the `count`-th report of `stage`."""

    make: Callable
    stage: str
    count: int = 2
    options: dict = field(default_factory=dict)
    releases: tuple = ("1797777",)

    def __call__(self, **more):
        options = {"max_evaluations": 20_000, "compile": False, **self.options, **more}
        return tt.sample(self.make()[0], seed=0, progress=False, **options)


BOTH, SMALL = ("b6991c2", "1797777"), {"max_evaluations": 10_000}
RUNS = {
    "annealing": Run(rates, "exploring", 3),
    "recentring": Run(hierarchy, "exploring", releases=BOTH),
    "optimizing": Run(rates, "climbing"),
    "fitting": Run(
        lambda: rates(12, 0.4), "fitting", 2, {"max_evaluations": 64_000, "tolerance": 0.2}
    ),
    "weighting": Run(rates, "estimating", 2, {"ess": 20_000, "max_evaluations": 45_000}),
    "weighting-recentred": Run(hierarchy, "estimating", 1, releases=BOTH),
    "mapped": Run(funnel, "climbing", 10, {"max_evaluations": 400_000}),
    "second-try": Run(simulator, "estimating", 1, {"max_evaluations": 30_000}),
    "bridging": Run(
        lambda: rates(17, 1.0), "estimating", 1, {"max_evaluations": 255_000, "tolerance": 0.1}
    ),
    "from-the-prior": Run(bits, "estimating", 3, {"tolerance": 0.1}, BOTH),
    "warming-up": Run(far_and_narrow, "warming up", 2, SMALL),
    "chains": Run(far_and_narrow, "sampling", 2, SMALL, BOTH),
    "feasibility": Run(network, "screening", 2, SMALL),
    "ensemble": Run(network, "sampling", 1, SMALL),
}


def file_of(name, release):
    return FOLDER / f"sample-{name}-{release}.pt"


def _stop(run):
    seen = []

    def callback(entry):
        seen.extend([entry] * (entry["stage"] == run.stage))
        if len(seen) == run.count:
            raise KeyboardInterrupt

    return callback


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, run in RUNS.items():
        if sys.argv[1] in run.releases and not (file := file_of(name, sys.argv[1])).exists():
            with suppress(KeyboardInterrupt):
                run(checkpoint=file, callback=_stop(run))
