"""Plain tensor operations in place of the fused ones that `vmap` cannot batch or differentiate."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from torchtemper.nn.forward.networks import Network
from torchtemper.utils.torch_internals import private_function
from torchtemper.utils.work import count_elements

State = Sequence[Tensor]
Cell = Callable[[Tensor, Tensor, State], State]
"""From the input's and the hidden state's shares of the gates, and the state, to the next state."""


class Unfused(TorchFunctionMode):
    """Swaps in the plain operations, and notes whether any was needed.

    Under any such mode, attention layers also leave their inference route, which has no gradient.
    """

    needed = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if (plain := _PLAIN.get(func)) is None:
            return func(*args, **(kwargs or {}))
        self.needed = True
        return plain(func, *args, **(kwargs or {}))


class UnfusedNetwork(Network):
    """A network that runs `Unfused`, unless its first call shows that there is no need."""

    needed = True

    def forward(self, points: dict[str, Tensor], *x: Tensor) -> Any:
        if not self.needed:
            return super().forward(points, *x)
        with Unfused() as mode:
            output = super().forward(points, *x)
        self.needed = mode.needed
        return output


class _AttentionCounter(TorchFunctionMode):
    """Counts the projections and the query-by-key tables that attention does not return."""

    elements = 0

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is F.multi_head_attention_forward:
            query, key, _, _, heads = args[:5]
            self.elements += 5 * query.numel() + 3 * heads * query.shape[:-1].numel() * len(key)
        elif func is F.scaled_dot_product_attention and len(args) > 1:
            self.elements += 3 * args[0].shape[:-1].numel() * args[1].shape[-2]
        return func(*args, **(kwargs or {}))


def count_work(fn: Callable[[], Any]) -> int:
    """`count_elements`, with those inside attention layers."""
    with _AttentionCounter() as attention:
        return count_elements(fn) + attention.elements


def _lstm(given: Tensor, held: Tensor, state: State) -> State:
    enter, keep, candidate, leave = (given + held).chunk(4, -1)
    memory = keep.sigmoid() * state[1] + enter.sigmoid() * candidate.tanh()
    return leave.sigmoid() * memory.tanh(), memory


def _gru(given: Tensor, held: Tensor, state: State) -> State:
    gates = 2 * state[0].shape[-1]
    reset, keep = (given[..., :gates] + held[..., :gates]).sigmoid().chunk(2, -1)
    candidate = (given[..., gates:] + reset * held[..., gates:]).tanh()
    return (candidate + keep * (state[0] - candidate),)


def _tanh(given: Tensor, held: Tensor, state: State) -> State:
    return ((given + held).tanh(),)


def _relu(given: Tensor, held: Tensor, state: State) -> State:
    return ((given + held).relu(),)


def _step(
    cell: Cell,
    fused: Any,
    x: Tensor,
    state: Tensor | State,
    w_ih: Tensor,
    w_hh: Tensor,
    b_ih: Tensor | None = None,
    b_hh: Tensor | None = None,
) -> Tensor | State:
    parts = (state,) if isinstance(state, Tensor) else state
    new = cell(F.linear(x, w_ih, b_ih), F.linear(parts[0], w_hh, b_hh), parts)
    return new[0] if isinstance(state, Tensor) else new


def _sweep(
    cell: Cell, x: Tensor, state: State, weights: State, biased: bool, backward: bool
) -> tuple[Tensor, State]:
    """One direction of one layer over `[time, rows, features]`."""
    b_ih, b_hh = weights[2:4] if biased else (None, None)
    projection = weights[-1] if len(weights) % 2 else None
    order, outputs = -1 if backward else 1, []
    for given in F.linear(x, weights[0], b_ih).unbind()[::order]:
        state = cell(given, F.linear(state[0], weights[1], b_hh), state)
        if projection is not None:
            state = F.linear(state[0], projection), state[1]
        outputs.append(state[0])
    return torch.stack(outputs[::order]), state


def _recur(cell: Cell, fused: Any, *args: Any) -> tuple[Tensor, ...]:
    """A whole recurrent module, by the arguments of `torch.lstm`."""
    if not isinstance(args[3], bool):  # a packed sequence
        return fused(*args)
    x, first, weights, biased, layers, dropout, training, two_way, batch_first = args
    first, ways = (first,) if isinstance(first, Tensor) else first, 1 + two_way
    x, each, last = x.transpose(0, 1) if batch_first else x, len(weights) // (layers * ways), []
    for layer in range(layers):
        x, outputs = F.dropout(x, dropout, training and layer > 0), []
        for i in range(layer * ways, (layer + 1) * ways):
            own = weights[i * each : (i + 1) * each]
            output, state = _sweep(cell, x, [part[i] for part in first], own, biased, i % ways > 0)
            outputs.append(output)
            last.append(state)
        x = torch.cat(outputs, -1)
    return x.transpose(0, 1) if batch_first else x, *map(torch.stack, zip(*last, strict=True))


def _attend(fused: Any, *args: Any, **kwargs: Any) -> Any:
    with sdpa_kernel(SDPBackend.MATH):
        return fused(*args, **kwargs)


def _embed(fused: Any, indices: Tensor, table: Tensor, **options: Any) -> Tensor:
    """A look-up with its true, dense gradient, which leaves the table as it is."""
    return fused(indices, _capped(table, options))


def _embed_bags(fused: Any, indices: Tensor, table: Tensor, **options: Any) -> Tensor:
    table = _capped(table, options)
    uneven = any(options[k] is not None for k in ("offsets", "per_sample_weights", "padding_idx"))
    if uneven:
        exact = {"max_norm": None, "scale_grad_by_freq": False, "sparse": False}
        return fused(indices, table, **options | exact)
    reduce: Any = {"sum": torch.sum, "mean": torch.mean, "max": torch.amax}[options["mode"]]
    return reduce(F.embedding(indices, table), 1)


def _capped(table: Tensor, options: dict[str, Any]) -> Tensor:
    if (most := options["max_norm"]) is None:
        return table
    return table * (most / table.norm(options["norm_type"], 1, keepdim=True).clamp(min=most))


def _bilinear(
    fused: Any, a: Tensor, b: Tensor, weight: Tensor, bias: Tensor | None = None
) -> Tensor:
    product = torch.einsum("...i,oij,...j->...o", a, weight, b)
    return product if bias is None else product + bias


def _weight_norm(fused: Any, v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    others = [axis for axis in range(v.ndim) if dim == -1 or axis != dim % v.ndim]
    return v * (g / (torch.linalg.vector_norm(v, 2, others, keepdim=True) if others else v.abs()))


_CELLS = {"lstm": _lstm, "gru": _gru, "rnn_tanh": _tanh, "rnn_relu": _relu}
_PLAIN: dict[Any, Callable[..., Any]] = {
    **{getattr(torch, name): functools.partial(_recur, cell) for name, cell in _CELLS.items()},
    **{getattr(torch, f"{n}_cell"): functools.partial(_step, cell) for n, cell in _CELLS.items()},
    F.scaled_dot_product_attention: _attend,
    F.multi_head_attention_forward: _attend,
    F.bilinear: _bilinear,
    F.embedding: _embed,
    F.embedding_bag: _embed_bags,
    private_function("weight_norm"): _weight_norm,
    # TransformerEncoder asks this before it turns to nested tensors.
    private_function("nested_tensor_from_mask_left_aligned"): lambda *args: False,
}
