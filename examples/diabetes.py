"""Does a small neural network explain the diabetes data better than a straight line?

Compares the two by log Z, scores both on held-out patients and saves a plot. The data are those
of Efron, Hastie, Johnstone and Tibshirani (2004), as bundled with scikit-learn.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.distributions import LogNormal, Normal

import torchtemper as tt

WEIGHT_PRIOR = Normal(0.0, 0.5)
NOISE_PRIOR = LogNormal(-0.5, 0.5)  # y is standardised, so the noise is somewhat under 1
HELD_OUT = 88

Pair = tuple[Tensor, Tensor]


def load() -> tuple[Pair, Pair, float, float]:
    """Training and test rows on the training rows' standard scale, and the mean and sd of y."""
    from sklearn.datasets import load_diabetes

    x, y = (torch.tensor(part, dtype=torch.float32) for part in load_diabetes(return_X_y=True))
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    test, train = order[:HELD_OUT], order[HELD_OUT:]
    centre, unit = float(y[train].mean()), float(y[train].std())
    x, y = (x - x[train].mean(0)) / x[train].std(0), (y - centre) / unit
    return (x[train], y[train]), (x[test], y[test]), centre, unit


def exact_linear_log_z(x: Tensor, y: Tensor) -> float:
    """Given the noise σ, y ~ N(0, s² X Xᵀ + σ² I) in closed form; σ is summed out on a grid."""
    design = torch.cat([x, torch.ones(len(x), 1)], 1).double()
    values, axes = torch.linalg.eigh(WEIGHT_PRIOR.variance * design @ design.T)
    noise = torch.linspace(0.2, 2.0, 1801, dtype=torch.float64)
    given_noise = Normal(0.0, (values + noise[:, None] ** 2).sqrt()).log_prob(y.double() @ axes)
    joint = given_noise.sum(1) + NOISE_PRIOR.log_prob(noise)
    return float(joint.logsumexp(0)) + math.log(0.001)


def plot(
    fits: dict[str, tuple[tt.Result, tt.Prediction]],
    y: Tensor,
    centre: float,
    unit: float,
    file: Path,
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, len(fits), sharex=True, sharey=True)
    for axes, (name, (result, new)) in zip(panels, fits.items(), strict=True):
        seen, mean, lower, upper = (
            centre + unit * v.flatten() for v in (y, new.mean, new.lower, new.upper)
        )
        axes.vlines(seen, lower, upper, alpha=0.25, label="90% interval")
        axes.plot(seen, mean, ".", label="posterior mean")
        axes.axline((centre, centre), slope=1, color="black", linewidth=0.8)
        axes.set_title(f"{name}: log Z = {result.log_z:.2f} ± {result.log_z_se:.2f}")
        axes.set_xlabel("observed progression (held out)")
    panels[0].set_ylabel("predicted progression")
    panels[0].legend()
    figure.savefig(file, dpi=110)


def main(argv: Sequence[str] | None = None) -> dict[str, tuple[tt.Result, tt.Prediction]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=2048)
    parser.add_argument("--hidden", type=int, default=4, help="tanh units in the network")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", type=Path, default=Path("diabetes.png"))
    parser.add_argument("--eager", action="store_true", help="do not compile")
    args = parser.parse_args(argv)
    if not args.plot.parent.is_dir():
        parser.error(f"the folder {args.plot.parent} does not exist")

    train, (x_test, y_test), centre, unit = load()
    models = {
        "linear": nn.Linear(10, 1),
        "network": nn.Sequential(nn.Linear(10, args.hidden), nn.Tanh(), nn.Linear(args.hidden, 1)),
    }
    fits = {}
    print(f"{'model':<9}{'log Z':>17}{'test RMSE':>11}{'log score':>11}{'in 90% interval':>17}")
    for name, module in models.items():
        target = tt.ModulePosterior(
            module, train, tt.GaussianLikelihood(NOISE_PRIOR), WEIGHT_PRIOR
        ).to(args.device)
        result = tt.SMC(target, compile=False if args.eager else "auto")(args.particles, seed=0)
        new = tt.Prediction(
            *(v.cpu() for v in vars(target.predict(result, x_test, y_test)).values())
        )
        fits[name] = result, new

        rmse = unit * (new.mean[:, 0] - y_test).square().mean().sqrt()
        score = new.log_score - math.log(unit)
        covered = ((new.lower[:, 0] < y_test) & (y_test < new.upper[:, 0])).float().mean()
        evidence = f"{result.log_z:.2f} ± {result.log_z_se:.2f}"
        print(f"{name:<9}{evidence:>17}{rmse:>11.1f}{score:>11.3f}{covered:>17.0%}")

    linear, network = fits["linear"][0], fits["network"][0]
    error = math.hypot(linear.log_z_se, network.log_z_se)
    print(f"\nExact log Z of the linear model: {exact_linear_log_z(*train):.2f}")
    print(
        f"Log Bayes factor, network over linear: {network.log_z - linear.log_z:+.2f} ± {error:.2f}"
    )
    plot(fits, y_test, centre, unit, args.plot)
    print(f"Saved {args.plot}")
    return fits


if __name__ == "__main__":
    main()
