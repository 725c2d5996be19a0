"""Bands of the posterior predictive distribution."""

from typing import Any

import numpy as np
import torch

from torchtemper.nn.data.batches import Schema
from torchtemper.nn.data.sources import open_source
from torchtemper.nn.data.tables import as_tensor
from torchtemper.nn.module import ModulePosterior
from torchtemper.plots.canvas import Figure, array, caption, panels
from torchtemper.stats.samples import WeightedSamples
from torchtemper.utils import checks

_MOST_OUTPUTS = 12


def predictive(
    target: ModulePosterior,
    result: WeightedSamples,
    x: Any,
    *,
    data: Any = None,
    level: float = 0.9,
    figure: Figure = None,
) -> Figure:
    """Plot a network's mean prediction along one input, with its bands of uncertainty.

    There is a panel for each of up to 12 outputs. Where y has noise, the inner band is that of the
    function and the outer one that of new data.

    Args:
        target: The `ModulePosterior` that was sampled.
        result: Its draws, as a `Result` or other `WeightedSamples`.
        x: Inputs `[rows, ...]` that vary in exactly one column, which becomes the horizontal axis.
        data: Observed `(x, y)` to show as points. By default none are shown.
        level: The probability inside a band.
        figure: An empty Matplotlib figure or subfigure to draw in. By default a new one.

    Returns:
        The figure.
    """
    checks.instance("target", target, ModulePosterior, "the one that was sampled")
    inputs = _table(as_tensor("x", x))
    varying = np.flatnonzero(np.ptp(inputs, axis=0))
    if len(varying) != 1:
        raise ValueError(
            f"x must vary in exactly one column, but {len(varying)} of its {inputs.shape[1]} vary. "
            "Pass a grid along one input, with the others held fixed."
        )
    column = varying[0]
    order = inputs[:, column].argsort()
    along = inputs[order, column]
    new, bare = (target.predict(result, x, level=level, noise=noise) for noise in (True, False))
    bands = {"interval": bare}
    if not torch.equal(new.upper, bare.upper):
        bands = {"of new data": new, "of the function": bare}
    mean = _table(new.mean)[order]
    seen = None if data is None else _observed(target, data, inputs.shape[1], mean.shape[1])

    outputs = mean.shape[1]
    size = (5.6, 3.4) if outputs == 1 else (3.4, 2.6)
    figure, axes = panels(figure, min(outputs, _MOST_OUTPUTS), 3, size)
    for i, panel in enumerate(axes):
        for (name, band), alpha in zip(reversed(bands.items()), (0.35, 0.15), strict=False):
            ends = (_table(end)[order, i] for end in (band.lower, band.upper))
            label = f"{100 * level:g}% {name}"
            panel.fill_between(along, *ends, color="C0", alpha=alpha, linewidth=0, label=label)
        panel.plot(along, mean[:, i], color="C0", label="mean")
        if seen is not None:
            panel.plot(seen[0][:, column], seen[1][:, i], ".", color="0.2", label="data")
        panel.set_xlabel("x" if inputs.shape[1] == 1 else f"x[{column}]")
        panel.set_ylabel("y" if outputs == 1 else f"y[{i}]")
    axes[0].legend(frameon=False, fontsize="small")
    caption(figure, result, f"first {len(axes)} of {outputs:,} outputs" * (outputs > len(axes)))
    return figure


def _observed(
    target: ModulePosterior, data: Any, inputs: int, outputs: int
) -> tuple[np.ndarray, np.ndarray]:
    """The data's x and y as tables, with class labels as a column of 0 and 1 for each class."""
    batches = list(open_source(data, Schema()).batches())
    x = np.concatenate([_table(batch.columns[0]) for batch in batches])
    y = np.concatenate([_labels(batch.y, target.classes) for batch in batches])
    if y.shape[1] == 1 < outputs and np.isin(y, np.arange(outputs)).all():
        y = y == np.arange(outputs)
    if (x.shape[1], y.shape[1]) != (inputs, outputs):
        raise ValueError(
            f"data has {x.shape[1]} inputs and {y.shape[1]} outputs a row, but the prediction has "
            f"{inputs} and {outputs}."
        )
    return x, y


def _labels(y: Any, classes: tuple[Any, ...] | None) -> np.ndarray:
    if classes is not None and isinstance(y, np.ndarray):
        y = np.vectorize(classes.index)(y)
    return _table(as_tensor("y", y))


def _table(rows: torch.Tensor) -> np.ndarray:
    return array(rows).reshape(len(rows), -1)
