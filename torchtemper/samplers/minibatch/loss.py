"""The loss of a minibatch, at one setting of the weights and by the module's own operations."""

import types
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

from torch import Tensor, nn
from torch.func import functional_call

from torchtemper.nn.forward.batch_norm import sampled_norms, statistic_shapes
from torchtemper.nn.forward.probing import first_rows
from torchtemper.nn.forward.unfused import Unfused
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.module import ModulePosterior
from torchtemper.optim.batch_norm import fresh_statistics
from torchtemper.samplers.minibatch.prior import SplitPrior
from torchtemper.targets.base import Rows
from torchtemper.utils.permutations import scattered
from torchtemper.utils.precision import to_device
from torchtemper.utils.torch_internals import BatchNorm
from torchtemper.utils.trees import map_leaves

LEAST_HELD_OUT = 8
"""Rows, which fix a noise to a quarter. The scores of fewer differ by a nat by chance."""

_ROWS_A_WEIGHT = 10  # with more, a network cannot fit their noise
_HELD_OUT_PARTS, _FEW_ROWS = (8, 16), 2048  # one row in so many, of few rows and of more


class Loss:
    """The mean negative log posterior of a batch, but for what the optimizer adds of the prior.

    A cool chain can fit its rows more closely than their noise, and a noise scale that they set
    would be far too small. So a regression keeps some rows from the weights, and those alone set
    the likelihood's own parameters.

    Attributes:
        held_out: How many rows are kept from the weights.
    """

    def __init__(self, target: ModulePosterior, is_cool: bool) -> None:
        self.target, self.prior = target, SplitPrior(target.space, target.network.shapes)
        self._own = [*dict.fromkeys([*target.likelihood.priors(), *target.likelihood.keywords])]
        self._module = target.head_copy()
        self._norms = [
            self._module.get_submodule(p.rstrip(".")) for p in sampled_norms(target.head)
        ]
        for layer in self._norms:
            layer.train()
            if isinstance(layer, nn.SyncBatchNorm):  # each rank has a chain of its own
                layer.forward = types.MethodType(BatchNorm.forward, layer)  # type: ignore[method-assign]
        for layer in self._module.modules():
            if isinstance(layer, nn.RNNBase):  # cuDNN has a backward pass only for training
                layer.train().dropout = 0.0
        self._unfused = any(map(_bends_its_gradient, self._module.modules()))
        self.held_out = 0
        if is_cool and not target.is_classifier and target.n_rows < _ROWS_A_WEIGHT * target.dim:
            share = target.n_rows // _HELD_OUT_PARTS[target.n_rows >= _FEW_ROWS]
            self.held_out = max(share, min(LEAST_HELD_OUT, target.n_rows // 3))

    @property
    def has_statistics(self) -> bool:
        return bool(self._norms)

    @property
    def fits_noise_apart(self) -> bool:
        """The held-out rows have parameters of the likelihood to set."""
        return bool(self.held_out and self._own)

    def __call__(self, tensors: Named, rows: Rows) -> tuple[Tensor, Tensor]:
        """The loss to differentiate, and the mean log likelihood of the rows."""
        *features, y, numbers = rows if len(rows[-1]) > 1 else first_rows(rows)
        (point, log_prior), likelihood = self.prior.locate(tensors), self.target.likelihood
        output = map_leaves(lambda values: values[None], self._output(point, features))
        if not self.held_out:
            fit = likelihood(output, y, point).mean()
            return -fit - log_prior / self.target.n_rows, fit.detach()
        held = self.is_held_out(numbers)
        values = likelihood(output, y, point | {name: point[name].detach() for name in self._own})
        fit = values.where(~held, 0.0).mean()
        if self._own:
            apart = likelihood(map_leaves(Tensor.detach, output), y, point)
            fit = fit + apart.where(held, 0.0).mean()
        return -fit - log_prior / self.target.n_rows, values.detach().mean()

    def is_held_out(self, numbers: Tensor) -> Tensor:
        return scattered(numbers, self.target.n_rows) < self.held_out

    def draw(self, tensors: Named, batches: Iterable[Rows]) -> Named:
        """The point as a batch of one, with any batch-norm statistics of `batches` at it."""
        point = self.prior.locate(tensors)[0]
        if not self._norms:
            return point

        def run() -> None:
            for rows in batches:
                self._output(point, (rows if len(rows[-1]) > 1 else first_rows(rows))[:-2])

        with fresh_statistics(self._module, self._norms, run):
            found = {k: self._module.get_buffer(k) for k in statistic_shapes(self.target.head)}
            like = self.target.space.like
            return point | {
                k: to_device(x[None], like.device, like.dtype).clone() for k, x in found.items()
            }

    def _output(self, point: Named, features: Iterable[Tensor]) -> Any:
        head = self.target.head
        weights = head.weights({name: point[name].squeeze(0) for name in head.shapes})
        with Unfused() if self._unfused else nullcontext():
            placed = head.placed(weights)
            return functional_call(self._module, placed, tuple(features), tie_weights=False)


def _bends_its_gradient(layer: nn.Module) -> bool:
    """An embedding whose own backward pass is not the true, dense gradient."""
    looks_up = isinstance(layer, nn.Embedding | nn.EmbeddingBag)
    return looks_up and any(getattr(layer, k) for k in ("sparse", "max_norm", "scale_grad_by_freq"))
