"""Does a fluorescent sample fade with one lifetime, with two, or with a spread of them?

Compares three decay laws by their evidence, on photon counts simulated from two lifetimes. Log Z
rewards a good fit and charges for each part of the prior that fits badly.
"""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Gamma, LogNormal, Poisson, Uniform

import torchtemper as tt

TIMES = torch.linspace(0.05, 12, 40)
BACKGROUND = 1.0
HEIGHT, LIFETIME = Gamma(2.0, 0.02), LogNormal(0.5, 1.0)

Points = dict[str, Tensor]


def exponentials(p: Points) -> Tensor:
    """`[n, terms]` heights and lifetimes give `[n, times]` expected counts."""
    return (p["height"][..., None] * (-TIMES / p["lifetime"][..., None]).exp()).sum(1)


def stretched(p: Points) -> Tensor:
    return p["height"] * (-((TIMES / p["lifetime"]) ** p["power"][:, None])).exp()


def terms(count: int) -> dict[str, Any]:
    return {"height": HEIGHT.expand([count]), "lifetime": LIFETIME.expand([count])}


MODELS: dict[str, tuple[dict[str, Any], Callable[[Points], Tensor]]] = {
    "single": (terms(1), exponentials),
    "double": (terms(2), exponentials),  # two modes, as the terms can swap
    "stretched": (terms(1) | {"power": Uniform(0.2, 1.0)}, stretched),
}


def simulate() -> Tensor:
    truth = {"height": torch.tensor([[150.0, 60.0]]), "lifetime": torch.tensor([[0.6, 5.0]])}
    return torch.poisson(BACKGROUND + exponentials(truth)[0], torch.Generator().manual_seed(0))


def posterior(name: str, counts: Tensor) -> tt.Posterior:
    """Values of log Z compare only if each likelihood keeps its constant, as `log_prob` does."""
    prior, signal = MODELS[name]
    return tt.Posterior(prior, lambda p: Poisson(BACKGROUND + signal(p)).log_prob(counts).sum(1))


def main(argv: Sequence[str] | None = None) -> tt.Comparison:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    names = list(dict.fromkeys(parser.parse_args(argv).models))
    if len(names) < 2:
        parser.error("--models needs at least two models")

    counts = simulate()
    # A seed for each model, since the errors of a comparison take the runs as independent.
    results = {name: tt.sample(posterior(name, counts), seed=i) for i, name in enumerate(names)}
    comparison = tt.compare(results)
    print(comparison)

    # Sorted, so that the answer does not depend on the order of the terms.
    best = comparison.names[0]
    ends = results[best].quantile([0.05, 0.95], lambda p: p["lifetime"].sort(1).values)
    intervals = ", ".join(f"{low:.2f} to {high:.2f}" for low, high in ends.T)
    print(f"\n90% intervals of the lifetimes in the {best} model: {intervals}")
    return comparison


if __name__ == "__main__":
    main()
