"""An `autograd.Function` of the old kind, in a function of one point."""

import pytest
import torch
from torch.autograd import Function

from torchtemper.targets.failures import Failures
from torchtemper.targets.one_point import OnePoint


@pytest.mark.parametrize("by_numpy", [False, True])
def test_it_keeps_its_own_gradient_and_is_mapped_if_both_passes_can_be(by_numpy):
    class Rounded(Function):
        @staticmethod
        def forward(ctx, x, factor):
            ctx.factor = factor
            ctx.save_for_backward(x.exp())
            return x.round()

        @staticmethod
        def backward(ctx, gradient):
            (saved,) = ctx.saved_tensors
            return gradient * ctx.factor * (
                torch.tensor(saved.numpy()) if by_numpy else saved
            ), None

    before, x = vars(Function)["apply"], torch.randn(5, 3, requires_grad=True)
    each = OnePoint(lambda point: Rounded.apply(point, 3.0).sum(), Failures(), None)
    values = each(x)
    assert each.vectorised is not by_numpy and vars(Function)["apply"] is before
    torch.testing.assert_close(values, x.round().sum(1))
    torch.testing.assert_close(torch.autograd.grad(values.sum(), x)[0], 3 * x.exp())
