"""A spread of models on simulated data, on which the choice of `compile="auto"` is timed."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as dist

import torchtemper as tt
from bench.worker import Figures, Run

Family = Callable[[Tensor, Tensor], dist.Distribution]
"""From the linear predictor and a positive parameter to the law of the data."""

FAMILIES: dict[str, Family] = {
    "normal": dist.Normal,
    "logistic": lambda eta, _: dist.Bernoulli(logits=eta),
    "poisson": lambda eta, _: dist.Poisson(eta.exp()),
    "negative_binomial": lambda eta, r: dist.NegativeBinomial(r, logits=eta - r.log()),
    "student": lambda eta, df: dist.StudentT(df, eta),
}


def normals(*shape: int) -> dist.Distribution:
    return dist.Normal(torch.zeros(shape), 1.0)


def regression(family: str, rows: int, columns: int) -> tt.Target:
    law, x = FAMILIES[family], torch.randn(columns, rows) / columns**0.5
    y = law(torch.randn(columns) @ x / 2, torch.tensor(3.0)).sample()
    prior = {"w": normals(columns), "s": dist.LogNormal(1.0, 1.0)}
    return tt.Posterior(prior, lambda p: law(p["w"] @ x, p["s"][:, None]).log_prob(y).sum(1))


def process(rows: int) -> tt.Target:
    x = torch.linspace(0, 6, rows)
    y, gaps = x.sin() + 0.3 * torch.randn(rows), (x[:, None] - x).square()

    def log_likelihood(p: Tensor) -> Tensor:
        size, length, noise = p.T[..., None, None]
        covariance = size * (-gaps / length).exp() + (noise + 0.01) * torch.eye(rows)
        return dist.MultivariateNormal(0 * y, covariance).log_prob(y)

    return tt.Posterior(dist.LogNormal(torch.zeros(3), 1.0), log_likelihood)


def mixture(rows: int) -> tt.Target:
    y = torch.randn(rows) + 3 * (torch.randint(3, (rows,)) - 1)

    def log_likelihood(means: Tensor) -> Tensor:
        return dist.Normal(3 * means[..., None], 1.0).log_prob(y).logsumexp(1).sum(1)

    return tt.Posterior(normals(3), log_likelihood)


def hierarchy(groups: int, rows: int) -> tt.Target:
    group = torch.randint(groups, (rows,))
    y = torch.randn(groups)[group] + torch.randn(rows)

    def log_likelihood(p: dict[str, Tensor]) -> Tensor:
        return dist.Normal((p["spread"][:, None] * p["z"])[:, group], 1.0).log_prob(y).sum(1)

    return tt.Posterior({"spread": dist.HalfNormal(1.0), "z": normals(groups)}, log_likelihood)


def network(inputs: int, hidden: int, rows: int) -> tt.Target:
    x = torch.randn(rows, inputs)
    module = nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, 1))
    return tt.ModulePosterior(module, (x, x[:, 0].sin() + 0.3 * torch.randn(rows)))


def volatility(steps: int) -> tt.Target:
    y = torch.randn(steps)

    def log_likelihood(p: Tensor) -> Tensor:
        variances = [p[:, 0]]
        for last in y[:-1]:
            variances.append(p[:, 0] + p[:, 1] * last**2 + p[:, 2] * variances[-1])
        return dist.Normal(0.0, torch.stack(variances, 1).sqrt()).log_prob(y).sum(1)

    return tt.Posterior(dist.Uniform(torch.zeros(3), 1.0), log_likelihood)


BETAS = tt.linear_schedule(10)
METHODS: dict[str, Callable[..., Any]] = {
    "`sample`": lambda target, seed, **how: tt.sample(target, seed=seed, **how),
    "`SMC`": lambda target, seed, **how: tt.SMC(target, **how)(512, seed=seed),
    "`AIS`": lambda target, seed, **how: tt.AIS(target, schedule=BETAS, **how)(512, seed=seed),
}
CASES: dict[str, tuple[str, str, Callable[[], tt.Target]]] = {
    "normal": ("Linear, 500 rows", "`sample`", partial(regression, "normal", 500, 3)),
    "logistic": ("Logistic, 2,000 rows", "`sample`", partial(regression, "logistic", 2000, 20)),
    "poisson": ("Poisson, 50,000 rows", "`sample`", partial(regression, "poisson", 50_000, 4)),
    "counts": (
        "Negative binomial, 6,000 rows",
        "`sample`",
        partial(regression, "negative_binomial", 6000, 5),
    ),
    "student": ("Student's t, 1,000 rows", "`sample`", partial(regression, "student", 1000, 5)),
    "process": ("Gaussian process, 80 rows", "`sample`", partial(process, 80)),
    "mixture": ("Mixture of 3 normals, 1,000 rows", "`sample`", partial(mixture, 1000)),
    "hierarchy": ("Hierarchy of 30 groups, 1,500 rows", "`sample`", partial(hierarchy, 30, 1500)),
    "loop": ("GARCH, a Python loop of 100 steps", "`sample`", partial(volatility, 100)),
    "smc_logistic": ("Logistic, 10,000 rows", "`SMC`", partial(regression, "logistic", 10_000, 5)),
    "smc_process": ("Gaussian process, 60 rows", "`SMC`", partial(process, 60)),
    "smc_network": ("1-3-1 network, 200 rows", "`SMC`", partial(network, 1, 3, 200)),
    "ais_normal": ("Linear, 4,000 rows", "`AIS`", partial(regression, "normal", 4000, 3)),
}


def run(device: str, case: str, compile: bool | str) -> Run:
    _, method, make = CASES[case]
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tt.TemperWarning)
    target = make()

    def once(seed: int) -> Figures:
        return {
            "log_z": float(METHODS[method](target, seed, compile=compile, progress=False).log_z)
        }

    return once
