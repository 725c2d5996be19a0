"""The arithmetic of one step, on blocks of weights small enough that its temporaries are few."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtemper.optim.divergence import Verdict
from torchtemper.utils.torch_internals import (
    foreach_add_,
    foreach_addcmul_,
    foreach_copy_,
    foreach_mul_,
    foreach_sub_,
)

Tensors = dict[str, Tensor]
"""The "weight" and "gradient" of a parameter, with its state, or the same slice of each."""

_CPU_BLOCK, _DEVICE_BLOCK = 2**18, 2**23  # weights: within the cache; enough to fill a GPU


@dataclass(frozen=True)
class Settings:
    """The numbers of one step, for one parameter group.

    Attributes:
        rate: The step, in Adam's units.
        averaging: The share of this gradient in the running mean of squares, v.
        floor: Added to √v, so that a weight which the data ignore has a finite step.
        damping: The step size P of a weight is at most `1 / (damping * v)`.
        precision, mean: The prior's, with the precision divided by the number of rows. A mean of
            None stands for the initial weights.
        noise, most_noise: The variance to add to a weight is `min(noise * P, most_noise)`. Under
            such a bound, a weight that has never had a gradient gets none.
    """

    rate: float
    momentum: float
    averaging: float
    floor: float
    damping: float
    precision: float
    mean: float | None
    noise: float
    most_noise: float


def new_state(weight: Tensor) -> Tensors:
    """Weights in half precision carry what rounding has left over, and the rest is in float32."""
    dtype = torch.promote_types(weight.dtype, torch.float32)
    state = {name: torch.zeros_like(weight, dtype=dtype) for name in ("velocity", "square")}
    return state | ({} if dtype == weight.dtype else {"remainder": torch.zeros_like(weight)})


def advance(
    parameters: list[Tensors], settings: Settings, verdict: Verdict, generator: Generator | None
) -> None:
    """Move parameters of one device and dtype in place. Without a generator no noise is added."""
    like = parameters[0]["square"]
    accepted, sign, moves = (factor.to(like) for factor in verdict)
    factors = 1 - settings.averaging * accepted, sign - (1 - settings.momentum) * accepted
    for block in _blocks(parameters, _CPU_BLOCK if like.is_cpu else _DEVICE_BLOCK):
        _advance(block, settings, generator, accepted, moves, *factors)


def _advance(
    block: dict[str, list[Tensor]],
    settings: Settings,
    generator: Generator | None,
    accepted: Tensor,
    moves: Tensor,
    square_kept: Tensor,
    velocity_kept: Tensor,
) -> None:
    weights, square, velocity = block["weight"], block["square"], block["velocity"]
    (force, forces), (spare, spares) = _buffer(square), _buffer(square)

    foreach_copy_(forces, block["gradient"])
    if settings.precision:
        foreach_copy_(spares, weights)
        if settings.mean is None:
            foreach_sub_(spares, block["initial"])
        elif settings.mean:
            spare.sub_(settings.mean)
        force.add_(spare, alpha=settings.precision)
    force.nan_to_num_(0.0, 0.0, 0.0).mul_(accepted)
    foreach_mul_(square, square_kept)
    foreach_addcmul_(square, forces, forces, value=settings.averaging)

    foreach_copy_(spares, square)
    size = spare.sqrt().add_(settings.floor)
    if settings.damping:
        torch.maximum(size, spare.mul_(settings.damping * settings.rate), out=size)
    size.reciprocal_().mul_(settings.rate * accepted)

    force.mul_(size)
    if generator is not None:
        size.mul_(settings.noise).clamp_(max=settings.most_noise).sqrt_()
        if settings.most_noise < math.inf:
            size.mul_(spare.sign_())  # `spare` is v, which is zero for an embedding of padding
        force.addcmul_(size, spare.normal_(generator=generator))
    foreach_mul_(velocity, velocity_kept)
    foreach_sub_(velocity, forces, alpha=1 - settings.momentum)

    foreach_copy_(forces, velocity)
    force.mul_(moves)
    if "remainder" not in block:
        foreach_add_(weights, forces)
        return
    for name in ("remainder", "weight"):
        foreach_copy_(spares, block[name])
        force.add_(spare)
    foreach_copy_(weights, forces)
    foreach_copy_(spares, weights)
    force.sub_(spare)
    foreach_copy_(block["remainder"], forces)


def _buffer(like: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """An empty vector, and views of it that are laid out as these dense tensors are."""
    *offsets, total = itertools.accumulate((t.numel() for t in like), initial=0)
    flat = like[0].new_empty(total)
    pairs = zip(like, offsets, strict=True)
    return flat, [flat.as_strided(t.shape, t.stride(), offset) for t, offset in pairs]


def _blocks(parameters: Iterable[Tensors], most: int) -> Iterator[dict[str, list[Tensor]]]:
    """Small parameters gathered, and large ones cut, into blocks of about `most` weights."""
    block: dict[str, list[Tensor]] = {}
    count = 0
    for piece in (piece for tensors in parameters for piece in _pieces(tensors, most)):
        if block and count + piece["weight"].numel() > most:
            yield block
            block, count = {}, 0
        count += piece["weight"].numel()
        for name, tensor in piece.items():
            block.setdefault(name, []).append(tensor)
    yield block


def _pieces(tensors: Tensors, most: int) -> list[Tensors]:
    """Slices along the axis that is outermost in memory, which leaves each of them dense."""
    like = tensors["square"]
    if like.numel() <= most:
        return [tensors]
    axis = max(range(like.ndim), key=lambda i: (like.shape[i] > 1, like.stride(i)))
    length = math.ceil(like.shape[axis] * most / like.numel())
    slices = zip(*(tensor.split(length, axis) for tensor in tensors.values()), strict=True)
    return [dict(zip(tensors, parts, strict=True)) for parts in slices]
