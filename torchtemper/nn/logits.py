"""Find outputs that a likelihood of classes would misread, by what they are at any weights."""

import contextlib
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchtemper.nn.data.batches import Batch
from torchtemper.nn.data.encoding import Inputs
from torchtemper.nn.data.padding import IGNORED
from torchtemper.nn.data.tokens import lead_of, token_key
from torchtemper.nn.forward.networks import copy_of
from torchtemper.nn.forward.probing import FAILURES, are_close, first_rows
from torchtemper.nn.forward.trunk import run
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.likelihoods.predictive import Predictive
from torchtemper.nn.model import Model
from torchtemper.utils.trees import leaves

_STEPS = (1.0, -1.0, 30.0, -30.0, 1e3, -1e3)  # from the module's weights, along a prior draw
_FACTORS = (30.0, -30.0)  # for all its weights, as a frozen last layer may bound the output too
_ROUNDING = 0.01  # of a probability in half precision
_MOST = 0.9  # of the positions
_MOVED = 0.05  # the range of outputs that shows the weights to matter


def check_logits(model: Model, points: Named, x: Inputs) -> list[str]:
    """Refuse probabilities that are read as logits, and warn of log probabilities of a 1."""
    if model.likelihood.classes(own := model.own_output(x)) is None or isinstance(own, dict):
        return []
    point, seen, is_binary = {name: values[:1] for name, values in points.items()}, [], False
    for attempt in _attempts(model, point, x):
        with contextlib.suppress(*FAILURES, ValueError):
            seen.append(output := attempt())
            values = torch.stack(seen).nan_to_num(0.0)
            if values.max() > 1 + _ROUNDING or values.min() < 0 < values.max():
                return []
            predictive = model.likelihood.predictive(output[None], point)
            is_binary = predictive.kind == "binary"
            if not _reads_logits(predictive, output[None]) or (values.min() < 0 and not is_binary):
                return []
    if len(seen) < 2 or not (finite := values[values.isfinite()]).numel():
        return []
    low, high = finite.aminmax()
    if 0 <= low <= high <= 1 + _ROUNDING and (high - low > _MOVED or sum_to_one(own)):
        raise probabilities_error()
    if is_binary and low < -1 and -_ROUNDING < high <= 0:
        return [
            "The module's outputs look like log probabilities, as from logsigmoid: at any weights "
            "they rise to 0 and no further. They are read as logits, so no probability exceeds "
            "0.5. Return the logits."
        ]
    return []


def _attempts(model: Model, point: Named, x: Inputs) -> list[Callable[[], Tensor]]:
    """Calls that give the output at ever wilder weights."""
    module, own = model.network.module, model.own_weights()

    def moved(step: float) -> Tensor:
        return model.network(point | {k: v + step * point[k] for k, v in own.items()}, *x)[0]

    def scaled(factor: float) -> Tensor:
        run(module, x)  # to replace what `vmap` left in it, which cannot be copied
        twin = copy_of(module)
        for parameter in twin.parameters():
            parameter.mul_(factor if parameter.is_floating_point() else 1)
        return run(twin, x)

    steps = [partial(moved, step) for step in _STEPS]
    return [partial(run, module, x), *steps, *(partial(scaled, factor) for factor in _FACTORS)]


def sum_to_one(output: Tensor) -> bool:
    """Whether the output `[rows, ...]` holds probabilities along some axis."""
    gaps = ((output.sum(axis) - 1).abs().max() for axis in range(1, output.ndim))
    return bool(output.min() >= 0) and any(gap < _ROUNDING for gap in gaps)


def probabilities_error() -> ValueError:
    return ValueError(
        "The likelihood takes logits, but the module's outputs are probabilities. Remove the "
        "softmax or sigmoid at its end, or pass a likelihood such as "
        "lambda p: torch.distributions.Categorical(probs=p)."
    )


def copied_tokens(model: Model, points: Named, first: Batch, y: Tensor) -> list[str]:
    """Warn if each position is scored on its own input token, and sees that but no later one.

    Args:
        y: The labels of the first rows, as the likelihood wants them.
    """
    if (key := token_key(first)) is None or model.encoder.next_tokens is not None:
        return []
    if lead_of(first, getattr(model.likelihood, "ignore_index", None) or IGNORED) != 0:
        return []
    x, place = first_rows(model.encoder.inputs(first)), list(first.inputs).index(key)
    other = tuple(part.clone() for part in x)
    low, high = x[place].aminmax()
    if x[place].shape[1] < 2 or low == high:
        return []
    other[place][:, 1] = torch.where(x[place][:, 1] == low, high, low)
    point = {name: values[:1] for name, values in points.items()}
    output, changed = (model.network(point, *each) for each in (x, other))
    tokens, module = x[place], model.network.module
    pairs = zip(leaves(output), leaves(changed), strict=True)
    if not (found := [(a, b) for a, b in pairs if a.shape[1:-1] == tokens.shape]):
        return []
    a, b = found[0]
    if not are_close(a[0, :, 0], b[0, :, 0], module) or are_close(a[0, :, 1], b[0, :, 1], module):
        return []
    slopes = torch.zeros_like(a)  # they are steepest along the logit of the label that is scored
    with contextlib.suppress(*FAILURES), torch.enable_grad():
        a.requires_grad_()
        (slopes,) = torch.autograd.grad(model.likelihood(output, y, point).sum(), a)
    steepest, scored = slopes[0].max(-1)
    if not (scored == tokens)[steepest > 0].float().mean() > _MOST:
        return []
    return [
        "The labels are the input tokens, and each position sees its own token but no later one, "
        "so it is scored on copying. For a causal language model, pass tokens[:, :-1] as x and "
        "tokens[:, 1:] as y."
    ]


def _reads_logits(predictive: Predictive, output: Tensor) -> bool:
    if not predictive.is_of_classes or predictive.means.numel() != output.numel():
        return False
    output = output.to(predictive.means.dtype)
    p = output.sigmoid() if predictive.kind == "binary" else output.softmax(predictive.dim)
    return p.flatten().allclose(predictive.means.flatten(), atol=1e-4, equal_nan=True)
