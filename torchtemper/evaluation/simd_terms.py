"""A path's terms and their gradients, compiled for any number of points with one in each lane."""

import functools
import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtemper.compilation.simd.functions import SimdFunction
from torchtemper.evaluation.evaluator import Evaluator, term_gradients, term_values
from torchtemper.evaluation.simd import suits_simd
from torchtemper.targets.base import Target
from torchtemper.utils.flattening import over_chunks
from torchtemper.utils.heartbeat import pulse

_ROUNDING = 64  # units in the last place of a term, which is the sum of many numbers
_PROBES = 48  # draws of the prior on which new code is checked

# Times, in tensor elements that eager mode would compute meanwhile. From a dozen applied models.
_OPERATION = 40  # of calling one, for each point of a usual batch
_BUILD, _BUILD_AN_OPERATION = 5 * 10**8, 15 * 10**5  # of building a kernel
# Up to this work a point, a run's needless gradients cost less than building a second kernel.
_CHEAP_GRADIENT, _CHEAP_AN_OPERATION = 2**14, 16
_CALL_ELEMENTS = 2**28  # in one call, which then ends soon enough for progress to be shown


def repays_simd(evaluations: int, work: int, operations: int) -> bool:
    """Whether so many evaluations, of so many elements and operations, outlast the building."""
    eager = evaluations * (work + _OPERATION * operations)
    return eager > _BUILD + _BUILD_AN_OPERATION * operations


def simd_terms_for(evaluator: Evaluator, target: Target) -> "SimdTerms | None":
    """None if the target is too large for the back end, or not on a CPU."""
    suits = len(evaluator.row_chunks) == 1 and suits_simd(target, sys.maxsize, evaluator.work)
    return SimdTerms(evaluator, target) if suits else None


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, terms: Tensor, gradients: Tensor) -> Tensor:
        ctx.save_for_backward(gradients)
        return terms.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        return (weights[..., None] * ctx.saved_tensors[0]).sum(1), None, None


class SimdTerms:
    """Gives what `evaluator` does, whose data must be in one chunk. It compiles on first use."""

    def __init__(self, evaluator: Evaluator, target: Target) -> None:
        self._evaluator, self._target = evaluator, target
        self._built: dict[bool, SimdFunction | None] = {}

    def __call__(
        self,
        z: Tensor,
        beta: Tensor,
        gradient: bool,
        multipliers: Tensor | None,
        one_kernel: bool = False,
    ) -> Sequence[Tensor] | None:
        """None if the back end cannot compile the terms.

        With `one_kernel`, a cheap target's values come from the code for its gradients.
        """
        shared = self.compiled(True) if one_kernel else None
        cheap = _CHEAP_GRADIENT + _CHEAP_AN_OPERATION * (shared.operations if shared else 0)
        function = shared if self._evaluator.work < cheap else None
        if (function := function or self.compiled(gradient) or shared) is None:
            return None
        size = _CALL_ELEMENTS // self._evaluator.work
        made = over_chunks(functools.partial(self._run, function), (z, beta), size, False)
        if not gradient or multipliers is None:
            return made[: 1 + gradient]
        summed = (made[1] * multipliers[..., None]).sum(1, keepdim=True)
        return made[0], summed.nan_to_num(0.0, 0.0, 0.0)

    def differentiable(self, z: Tensor) -> Tensor:
        """`[n, k]` terms that do not depend on β, as a step that autograd can follow."""
        made = self(z, z.new_ones(len(z)), z.requires_grad, None, one_kernel=True)
        assert made is not None
        return _KnownGradients.apply(z, *made) if z.requires_grad else made[0]

    def compiled(self, gradient: bool) -> SimdFunction | None:
        """The code for the terms, with or without their gradients."""
        if gradient not in self._built:
            self._built[gradient] = self._build(gradient)
        return self._built[gradient]

    @property
    def in_use(self) -> bool:
        return any(function is not None for function in self._built.values())

    def errors(self, z: Tensor) -> Tensor:
        """How far the sum of the terms at β = 1 is from eager mode's, as `[kernels, n]`.

        What rounding can account for is taken off.
        """
        beta, rows = z.new_ones(len(z)), []
        wanted = self._evaluator(z, beta, False, None, False)[0]
        rounding = _ROUNDING * torch.finfo(wanted.dtype).eps * wanted.abs().sum(1)
        for function in filter(None, self._built.values()):
            gaps = (self._run(function, z, beta)[0] - wanted).abs().sum(1)
            rows.append((gaps - rounding).where(rounding.isfinite(), 0.0))
        return torch.stack(rows).nan_to_num(math.inf)

    def _run(self, function: SimdFunction, z: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        pulse()
        return tuple(function(None, len(z), 1, self._inputs(z, beta)))

    def _inputs(self, z: Tensor, beta: Tensor) -> list[Tensor]:
        return [
            tensor.detach().contiguous() for tensor in (z, beta, *self._evaluator.row_chunks[0])
        ]

    def _build(self, gradient: bool) -> SimdFunction | None:
        """It is checked on fixed points, so that every rank and every resumed run decides alike."""
        evaluator, z = self._evaluator, self._target.space.examples[:_PROBES]
        z, fn = z[: self._target.points_at_once], term_gradients if gradient else term_values
        inputs = self._inputs(z, z.new_full((len(z),), 0.5))
        own = [place < 2 for place in range(len(inputs))]
        return evaluator.compiler.attempt_simd(lambda _, *x: fn(evaluator.terms, *x), inputs, own)
