"""Example 3.3 of Beck and Zuev (2012): a small `nn.Module` by AIMS, with Figures 11 and 12."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchtemper as tt
from torchtemper.problems import beck_zuev


def draw(left: Axes, right: Axes, target: tt.ModulePosterior, result: tt.Result) -> None:
    """Figure 11, the mean prediction at some levels, and Figure 12, its 5% and 95% points."""
    x, truth = target.x[:, 0], beck_zuev.ffnn_truth(target.x[:, 0])
    final = target.predict(result, target.x, level=0.9, noise=False)
    for axes in (left, right):
        axes.plot(x, truth, "k", label="true function")
        axes.plot(x, final.mean, "C3--", label=f"level {len(result.levels)}, the last")
    for number, level in enumerate(result.levels.values()):
        if number in (0, 2, 3):
            mean = target.predict(level, target.x, noise=False).mean
            left.plot(x, mean, "-." if number else ":", label=f"level {number}")
    right.plot(x, final.lower, "C0:", label="5% and 95%")
    right.plot(x, final.upper, "C0:")
    for axes in (left, right):
        axes.set(xlabel="x", ylabel="f(x)")
        axes.legend(fontsize="small")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=3000)
    parser.add_argument("--runs", type=int, default=1, help="seeds to try; the first is drawn")
    parser.add_argument("--plot", type=Path, default=Path("aims_network.png"))
    args = parser.parse_args(argv)

    problem = beck_zuev.ffnn()
    target, truth = problem.target, beck_zuev.ffnn_truth(problem.target.x)
    figure = Figure(figsize=(10, 7), layout="constrained")
    print(f"The known log Z is {problem.log_z}.")
    settings = {"c = 0.5": 0.5, "default": None}
    for (left, right), (name, scale) in zip(figure.subplots(2, 2), settings.items(), strict=True):
        for seed in range(args.runs):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", tt.TemperWarning)  # they are printed below
                result = tt.AIMS(target, scale=scale, keep=True, compile=False)(args.n, seed=seed)
            error = (
                (target.predict(result, target.x, noise=False).mean - truth).square().mean().sqrt()
            )
            verdict = result.warnings[0].split(":")[0] if result.warnings else "No warning"
            print(
                f"{name}, seed {seed}: log Z {result.log_z:.1f}, RMS error {error:.2f}. {verdict}."
            )
            if seed == 0:
                draw(left, right, target, result)
                left.set_title(f"Figure 11, {name}: RMS error {error:.2f}")
                right.set_title(f"Figure 12. {verdict[:40]}")
    figure.savefig(args.plot)


if __name__ == "__main__":
    main()
