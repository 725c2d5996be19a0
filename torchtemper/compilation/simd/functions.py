"""Python functions as SIMD kernels: traced, built or found, and checked against eager mode."""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Generator, Tensor

from torchtemper.compilation.agreement import check_agreement
from torchtemper.compilation.graph_cache import CachedGraph, store
from torchtemper.compilation.obstacles import attempt, raise_if_own
from torchtemper.compilation.signature import Signature, signed
from torchtemper.compilation.simd import normals, toolchain
from torchtemper.compilation.simd.kernel import SimdKernel, in_lanes
from torchtemper.compilation.simd.source import Role
from torchtemper.compilation.tracing import Noise, RandomFunction, Trace, trace
from torchtemper.utils.heartbeat import muted, with_pulses

KernelCache = OrderedDict[Hashable, CachedGraph[SimdKernel] | str]
"""By signature, a kernel or the reason why there can be none, which is as slow to find."""

BLOCK = 40
"""The most rows of data in a lane. Their activations then stay in the core's nearest caches."""

_PROBED = 48  # particles on which the code is checked


class SimdFunction:
    """`fn(generator, *inputs)` for any number of particles, one in each lane.

    Args:
        fn: Each row of its outputs must rest on one particle alone.
        own: Which inputs have a row for each particle, as the first must.
        fixed: The number of inputs at the end that will be given to `bind`.
    """

    @muted("compiling")
    def __init__(
        self,
        cache: KernelCache,
        fn: RandomFunction,
        inputs: Sequence[Tensor],
        own: Sequence[bool],
        fixed: int = 0,
    ) -> None:
        self._own, self._free = own, len(inputs) - fixed
        roles = [Role.OWN if flag else Role.SHARED for flag in own]
        roles[self._free :] = [Role.PACKED] * fixed
        signature, expected = signed(fn, probes := self._some(inputs, _PROBED))
        cached = _cached(cache, signature, expected, fn, probes, self._some(inputs, 1), roles)
        self._kernel, self._noise = cached.graph, cached.noise
        self.operations = self._kernel.operations
        self._constants = cached.constants_of(signature)
        replayed = self._noise.in_order(Generator().manual_seed(0), n := len(probes[0]))
        got = self._kernel(n, 1, [*replayed, *self._constants, *self._packed(probes)])
        check_agreement(got, expected, by_particle=True)

    def __call__(
        self, generator: Generator | None, n: int, times: int, inputs: Sequence[Tensor]
    ) -> list[Tensor]:
        """The outputs for `n` particles, with any loop run so many `times`."""
        drawn = _draw(self._noise, generator, n)
        return self._kernel(n, times, [*drawn, *self._constants, *self._packed(inputs)])

    def bind(self, inputs: Sequence[Tensor]) -> RandomFunction:
        """The function of all but its `fixed` inputs, for these particles. None may be shared."""
        noise, n = self._noise, len(inputs[0])
        given = [*_draw(noise, Generator(), n), *self._constants, *self._packed(inputs)]
        first = len(noise.totals) + len(self._constants)
        changing = [*range(len(noise.totals)), *range(first, first + self._free)]
        kernel = self._kernel.bind(given, changing)
        return lambda generator, *free: kernel(n, 1, [*_draw(noise, generator, n), *free])

    def _packed(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return [*inputs[: self._free], *map(in_lanes, inputs[self._free :])]

    def _some(self, inputs: Sequence[Tensor], most: int) -> list[Tensor]:
        count = min(most, len(inputs[0]))
        rows = slice(0, count * (step := len(inputs[0]) // count), step)
        pairs = zip(inputs, self._own, strict=True)
        return [(t[rows] if own else t).detach().clone() for t, own in pairs]


class RowSum:
    """`fn(None, *points, weights, *columns)`, a sum over rows of data, with those in the lanes.

    Args:
        fn: Its outputs have a row for each point, and get nothing from data of zero weight.
        points: Tensors with a row for each point.
        rows: The weights, then the columns of the data, all in the dtype of the points.
    """

    @muted("compiling")
    def __init__(
        self,
        cache: KernelCache,
        fn: RandomFunction,
        points: Sequence[Tensor],
        rows: Sequence[Tensor],
    ) -> None:
        count, lanes = len(rows[0]), toolchain.lanes(points[0].dtype)
        self._parts = math.ceil(count / (lanes * BLOCK))
        # Rows that are a power of two apart would compete for the same lines of the cache.
        self._block = math.ceil(count / (lanes * self._parts))
        self._block += self._block % 16 == 0
        places = torch.arange(self._parts * lanes * self._block, device="cpu")
        self._picks, self._present = places % count, places < count
        probes = [tensor[:_PROBED].detach().clone() for tensor in points]
        signature, expected = signed(fn, [*probes, *rows])
        one = [t[:1].clone() for t in probes] + [t[self._picks[: self._block]] for t in rows]
        roles = [Role.POINT] * len(points) + [Role.BLOCK] * len(rows)
        cached = _cached(cache, signature, expected, fn, [*probes, *rows], one, roles)
        if cached.noise.totals:
            raise NotImplementedError("a sum over rows that draws random numbers")
        self._kernel, self._constants = cached.graph, cached.constants_of(signature)
        check_agreement(self.bind(probes, rows)(*probes), expected, by_particle=True)

    def bind(
        self, points: Sequence[Tensor], rows: Sequence[Tensor]
    ) -> Callable[..., Sequence[Tensor]]:
        """The sums on these `rows`, as a function of contiguous tensors such as `points`."""
        weights, *columns = (column.index_select(0, self._picks) for column in rows)
        blocks = [
            in_lanes(column.unflatten(0, (-1, self._block)))
            for column in (weights * self._present, *columns)
        ]
        changing = range(len(self._constants), len(self._constants) + len(points))
        kernel = self._kernel.bind([*self._constants, *points, *blocks], changing)
        return lambda *given: kernel(given[0].shape[0], self._parts, given)


def _cached(
    cache: KernelCache,
    signature: Signature,
    expected: Sequence[Tensor],
    fn: RandomFunction,
    probes: Sequence[Tensor],
    one: Sequence[Tensor],
    roles: list[Role],
) -> CachedGraph[SimdKernel]:
    """That of `fn`, which gave `expected` on `probes`, and takes `one` in a single lane."""
    key = (signature.key(expected), *roles, *(tensor.shape for tensor in one))
    if isinstance(cached := cache.get(key), str):
        raise NotImplementedError(cached)
    if cached is None:
        try:
            of_one = functools.partial(trace, lambda *args: fn(None, *args), one, batch=False)
            cached = _build(attempt(of_one, lambda: signed(fn, probes)), one, roles, signature)
        except (toolchain.ToolchainError, MemoryError, OSError):  # none is the function's fault
            raise
        except Exception as error:
            raise_if_own(error)
            store(cache, key, str(error))
            raise
        if cached.reusable:
            store(cache, key, cached)
    return cached


def _build(
    traced: Trace, one: Sequence[Tensor], roles: list[Role], signature: Signature
) -> CachedGraph[SimdKernel]:
    drawn = traced.noise.draw(Generator())
    examples = [*drawn, *(tensor.detach() for tensor in traced.constants), *one]
    roles = [Role.OWN] * len(drawn) + [Role.SHARED] * len(traced.constants) + roles

    def build() -> SimdKernel:
        if (torch.randn, torch.float32, one[0].device) in traced.noise.totals:
            normals.compiled()  # if this fails, it must not be in mid-run
        return SimdKernel(traced.graph, examples, roles)

    return CachedGraph.of(with_pulses(build, one[0].device), traced, signature)


def _draw(noise: Noise, generator: Generator | None, n: int) -> list[Tensor]:
    return [
        normals.standard_normal(n * size, generator)
        if draw is torch.randn and dtype == torch.float32
        else draw(n * size, generator=generator, dtype=dtype, device=device)
        for (draw, dtype, device), size in noise.totals.items()
    ]
