"""Gaussian process classification by dragging (Neal 2005, section 5.3).

A change of the covariance's hyperparameters needs a new Cholesky factor, which is cubic in the
number of cases. With the factor saved, a change of the latent values is only quadratic.
"""

import argparse
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal
from torch.nn.functional import logsigmoid

import torchtemper as tt

PRIORS = {"length": LogNormal(0.0, 0.5), "amplitude": LogNormal(0.5, 0.5)}
JITTER = 0.5  # the standard deviation of each latent value's own noise


def make_data(cases: int) -> tuple[Tensor, Tensor]:
    """Inputs, and labels of ±1 whose log odds are 3 sin 2x."""
    x = torch.linspace(-3, 3, cases)
    u = torch.rand(cases, generator=torch.Generator().manual_seed(0))
    return x, torch.where(u < (3 * (2 * x).sin()).sigmoid(), 1.0, -1.0)


def covariance(x: Tensor, length: Tensor, amplitude: Tensor) -> Tensor:
    distance = (x[:, None] - x) / length[:, None, None]
    smooth = amplitude[:, None, None] ** 2 * (-0.5 * distance**2).exp()
    return smooth + JITTER**2 * torch.eye(len(x))


def make_target(x: Tensor, labels: Tensor) -> tt.FastSlowDensity:
    def slow(p: dict[str, Tensor]) -> dict[str, Tensor]:
        factor, failed = torch.linalg.cholesky_ex(covariance(x, p["length"], p["amplitude"]))
        constant = sum(prior.log_prob(p[name]) for name, prior in PRIORS.items())
        constant = constant - factor.diagonal(dim1=1, dim2=2).log().sum(1)
        return {"factor": factor, "constant": torch.where(failed == 0, constant, -torch.inf)}

    def fast(p: dict[str, Tensor], cache: dict[str, Tensor]) -> Tensor:
        white = torch.linalg.solve_triangular(cache["factor"], p["f"][..., None], upper=False)
        likelihood = logsigmoid(labels * p["f"]).sum(1)
        return cache["constant"] - 0.5 * white.square().sum((1, 2)) + likelihood

    reference = {**PRIORS, "f": Normal(torch.zeros(len(x)), 1.0)}
    return tt.FastSlowDensity(slow, fast, reference, list(PRIORS))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--updates", type=int, default=200, help="for each of 32 chains")
    options = parser.parse_args(argv)
    target, warmup = make_target(*make_data(options.cases)), options.updates // 2
    kernel = tt.HMC(steps=4)
    samplers = {
        "not dragged": tt.Dragging(target, kernel=kernel, levels=1, chains=32, warmup=warmup),
        "annealed": tt.Dragging(target, kernel=kernel, chains=32, warmup=warmup),
        "linked": tt.Dragging(target, kernel=kernel, linked=True, chains=32, warmup=warmup),
    }
    print("| Update | Length | Amplitude | Least ESS | R-hat |\n" + "|---" * 5 + "|")
    for name, sampler in samplers.items():
        result = sampler(32 * options.updates, seed=0)
        mean, se = result.expectation()
        cells = " | ".join(f"{mean[key]:.3f} ± {se[key]:.3f}" for key in PRIORS)
        print(f"| {name} | {cells} | {result.ess:.0f} | {result.details['r_hat']:.2f} |")


if __name__ == "__main__":
    main()
