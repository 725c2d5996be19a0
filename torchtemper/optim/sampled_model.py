"""The draws of a training run, as a model that predicts."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchtemper.nn.data.padding import padded_cat
from torchtemper.nn.forward.wrappers import unwrapped
from torchtemper.nn.prediction.predict import Prediction
from torchtemper.optim import batch_norm, draws, prediction
from torchtemper.optim.checks import fit_warnings, output_warnings
from torchtemper.optim.collector import Collector
from torchtemper.optim.draws import FORMAT_VERSION, Draw
from torchtemper.optim.langevin import Langevin
from torchtemper.serialization import storage
from torchtemper.serialization.storage import FilePath
from torchtemper.utils import checks
from torchtemper.utils.torch_internals import map_module, pytree

_KIND = "sampled model"


class SampledModel(nn.Module):
    """The draws that a `Langevin` optimizer makes of a model, kept as it steps.

    Call it as you would the model. Each draw's weights are put into the model in turn, and the
    outputs are stacked to `[draws, rows, ...]`, with no gradient. The model is then as it was.

    A draw holds the trainable parameters and the buffers, with batch-norm statistics computed
    afresh from the last few training batches. Frozen parameters are not copied.

    Args:
        model: The module that the training loop calls, with or without DDP's or `torch.compile`'s
            wrapper. If it is sharded, every rank must make each call.
        optimizer: The optimizer of its parameters. None keeps no draws, but can load some.
        draws: How many to keep. They are spread over the chains, after each one's burn-in.
        folder: Where to write the draws, a file each. By default they stay in the host's memory.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Langevin | None,
        draws: int = 32,
        folder: FilePath | None = None,
    ) -> None:
        super().__init__()
        checks.instance("model", model, nn.Module, "torch.nn.Linear(3, 1)")
        if optimizer is not None:
            optimizer = getattr(optimizer, "optimizer", optimizer)  # frameworks wrap it
            checks.instance("optimizer", optimizer, Langevin, "tt.optim.Langevin(...)")
        folder = None if folder is None else Path(folder).absolute()
        self._draws = Collector(unwrapped(model), optimizer, checks.whole("draws", draws), folder)

    @property
    def model(self) -> nn.Module:
        return self._draws.model

    @property
    def steps(self) -> list[int]:
        """The optimizer's `step_count` at each draw that has been kept."""
        return list(self._draws.steps)

    @property
    def warnings(self) -> list[str]:
        """What went wrong in training. Each prediction repeats these, and checks its outputs."""
        return self._draws.warnings()

    def __len__(self) -> int:
        return len(self._draws)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int) -> Draw:
        """One draw, on the host, for `self.model.load_state_dict(draw, strict=False)`."""
        return self._draws[index]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """What the model returns, with the draws on a new first axis of each tensor."""
        outputs = self._outputs(args, kwargs)
        _issue(self._output_warnings(outputs))
        return pytree.tree_map(_stacked, *outputs)

    def predict(
        self, x: Any, y: Any = None, *, likelihood: Any, level: float = 0.9, noise: bool = True
    ) -> Prediction:
        """Summarise the posterior predictive distribution at new inputs.

        Args:
            x: The model's input, a tuple of several, or a mapping of its keywords. Or a `Dataset`
                or `DataLoader` of those or of pairs `(x, y)`, which is run a batch at a time.
            y: The observed values, to get log predictive densities. By default, any that `x`
                holds, in its pairs or under `"labels"`.
            likelihood: The one whose negative log was the loss, as for `ModulePosterior`. It has
                no parameters of its own, so a `GaussianLikelihood` needs its scale.
            level: The probability inside the central interval.
            noise: True describes a new y, and False the mean of y.

        Returns:
            A `Prediction`, with an entry for each row of `x`.
        """
        checks.fraction("level", level)
        parts: list[dict[str, Tensor]] = []
        for batch in prediction.calls(x, y):
            prediction.check_shifted(*batch)
            for part in prediction.in_parts(batch, self._output, len(self)):
                (args, kwargs, labels), rows = prediction.doubled(part)
                outputs = self._outputs(args, kwargs)
                if not parts:
                    layout, found = prediction.layout_of(outputs[0]), self._output_warnings(outputs)
                fields = prediction.summary(outputs, layout, labels, likelihood, level, noise)
                parts.append({name: values[rows] for name, values in fields.items()})
                del outputs
        if not parts:
            raise ValueError("x has no rows.")
        fields = {name: padded_cat([part[name] for part in parts], torch.nan) for name in parts[0]}
        if (shuffled := fields.pop("shuffled", None)) is not None:
            found += fit_warnings(fields["log_density"] - shuffled)
        _issue(found)
        return Prediction(**fields)

    def save(self, path: FilePath) -> None:
        """Write all the draws to one file, which is replaced whole or not at all.

        Args:
            path: The file.
        """
        whole = {"draws": [self[i] for i in range(len(self))], "folder": None, "calls": []}
        storage.write(path, _KIND, FORMAT_VERSION, self.get_extra_state() | whole)

    @classmethod
    def load(cls, path: FilePath, model: nn.Module) -> Self:
        """Open what `save` wrote. A draw is read from the disk when it is used.

        Args:
            path: The file.
            model: A module like the one that was sampled, with the same frozen parameters.

        Returns:
            A `SampledModel` that keeps no further draws.
        """
        loaded = cls(model, None)
        loaded.set_extra_state(storage.read(path, _KIND, FORMAT_VERSION, mmap=True)[1])
        return loaded

    def get_extra_state(self) -> dict[str, Any]:
        return self._draws.state()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._draws.restore(state)

    @property
    def _like(self) -> Tensor:
        return next(self.model.parameters())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self not in self.model.modules():  # or else it is the model that asks
            map_module(self.model, fn, recurse)
        return self

    def _output(self, batch: prediction.Batch) -> Any:
        """At the model's own weights."""
        args, kwargs = prediction.for_model(batch[:2], self._like)
        with torch.no_grad(), batch_norm.evaluating(self.model):
            return self.model(*args, **kwargs)

    def _outputs(self, args: Any, kwargs: Any) -> list[Any]:
        self._draws.require_draws()
        model, outputs = self.model, []
        with (
            torch.no_grad(),
            batch_norm.evaluating(model),
            draws.restoring(model, self._draws.names),
        ):
            for index in range(len(self)):
                draws.put(model, self[index])
                given = prediction.for_model((args, kwargs), self._like)
                # An output may be a view of a parameter, which the next draw overwrites.
                outputs.append(pytree.tree_map(_copied, model(*given[0], **given[1])))
        return outputs

    def _output_warnings(self, outputs: list[Any]) -> list[str]:
        tensors = [prediction.main_tensor(output) for output in outputs]
        return self.warnings + output_warnings(tensors, self._draws.chains)


def _issue(sentences: list[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, checks.TemperWarning, stacklevel=3)


def _copied(item: Any) -> Any:
    return item.clone() if isinstance(item, Tensor) else None


def _stacked(*each: Any) -> Any:
    return torch.stack(each) if isinstance(each[0], Tensor) else None
