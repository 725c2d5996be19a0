"""The draws of a training run, as a model that predicts."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map
from torch.utils.hooks import RemovableHandle

from torchtemper.nn.padding import padded_cat
from torchtemper.nn.prediction import Prediction
from torchtemper.nn.wrappers import unwrapped
from torchtemper.optim import batch_norm, draws, prediction
from torchtemper.optim.checks import fit_warnings, output_warnings
from torchtemper.optim.draws import FORMAT_VERSION, Draw
from torchtemper.optim.langevin import Langevin
from torchtemper.optim.shards import largest
from torchtemper.serialization import storage
from torchtemper.serialization.storage import FilePath
from torchtemper.utils import checks

_KIND = "sampled model"
_OVERRUN = 1.5  # times the planned steps, beyond which `steps` must have been a mistake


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
        self._held = [unwrapped(model)]  # in a list, so that it is not registered
        self._count = checks.whole("draws", draws)
        self._folder = None if folder is None else Path(folder).absolute()
        self._draws: list[Draw | str] = []
        self._steps: list[int] = []
        self._chains: list[int] = []
        self._cautions: list[str] = []
        self._statistics_lag = False
        self._calls: list[batch_norm.Call] = []
        self._last_call = batch_norm.LastCall()
        self._hook: RemovableHandle | None = None
        self._optimizer: Langevin | None = None
        if optimizer is not None:
            self._follow(optimizer)

    @property
    def model(self) -> nn.Module:
        return self._held[0]

    @property
    def steps(self) -> list[int]:
        """The optimizer's `step_count` at each draw that has been kept."""
        return list(self._steps)

    @property
    def warnings(self) -> list[str]:
        """What went wrong in training. Each prediction repeats these, and checks its outputs."""
        optimizer = self._optimizer
        if optimizer is None or not optimizer.step_count:
            return list(self._cautions)
        found = optimizer.rejections().warnings()
        if self._statistics_lag:
            found.append(
                "The draws' batch-norm statistics lag behind their weights, as no training batch "
                "was seen. Give SampledModel the module that the loop calls, before its first call."
            )
        taken, planned = optimizer.step_count, optimizer.schedule.steps
        if taken > _OVERRUN * planned:
            found.append(
                f"The optimizer took {taken} steps, but was told of {planned}, and all the "
                "draws come from those. Give as steps the number of batches in all the epochs."
            )
        if 0 < 2 * len(self) < (wanted := len(optimizer.draw_steps(self._count))):
            found.append(
                f"Only {len(self)} of {wanted} draws have been kept, after {taken} of {planned} "
                "steps, so the uncertainty may be too small. Finish the run, and resume it with "
                "the SampledModel's state too."
            )
        return found

    def __len__(self) -> int:
        return len(self._draws)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int) -> Draw:
        """One draw, on the host, for `self.model.load_state_dict(draw, strict=False)`."""
        if not isinstance(draw := self._draws[index], str):
            return draw
        assert self._folder is not None
        return draws.read(self._folder / draw)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """What the model returns, with the draws on a new first axis of each tensor."""
        outputs = self._outputs(args, kwargs)
        _issue(self._output_warnings(outputs))
        return tree_map(_stacked, *outputs)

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
        """The draws are the `state_dict`'s own tensors, or the names of their files."""
        return {
            "version": FORMAT_VERSION,
            "draws": tuple(self._draws),  # `torch.distributed.checkpoint` takes lists apart
            "folder": None if self._folder is None else str(self._folder),
            "steps": list(self._steps),
            "chains": list(self._chains),
            "warnings": self.warnings,
            "statistics_lag": self._statistics_lag,
            "calls": tuple(self._calls),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["version"] > FORMAT_VERSION:
            raise ValueError("These draws were saved by a newer torchtemper.")
        folder = self._folder or (state["folder"] and Path(state["folder"]))
        for draw in state["draws"][-1:]:
            draws.check_fits(self.model, draws.read(folder / draw) if type(draw) is str else draw)
        self._folder, self._draws = folder, list(state["draws"])
        self._steps, self._chains = list(state["steps"]), list(state["chains"])
        self._cautions, self._calls = list(state["warnings"]), list(state["calls"])
        self._statistics_lag = state["statistics_lag"]
        self._watch_batches(self._optimizer is not None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._optimizer is not None:  # whose copy has lost its hooks
            self._optimizer.register_step_post_hook(torch.compiler.disable(self._after_step))

    @property
    def _like(self) -> Tensor:
        return next(self.model.parameters())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self not in self.model.modules():  # or else it is the model that asks
            self.model._apply(fn, recurse)
        return self

    def _follow(self, optimizer: Any) -> None:
        optimizer = getattr(optimizer, "optimizer", optimizer)  # Lightning and Accelerate wrap it
        checks.instance("optimizer", optimizer, Langevin, "tt.optim.Langevin(...)")
        sampled = {p for group in optimizer.param_groups for p in group["params"]}
        if strays := [p for p in sampled - set(self.model.parameters()) if p.requires_grad]:
            raise ValueError(
                f"The model lacks {len(strays)} of the optimizer's parameters, so its draws would "
                "too. Pass a module that holds them all."
            )
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            storage.claim(self._folder / "draw", "draw")
        self._watch_batches(True)
        self._optimizer = optimizer
        optimizer.register_step_post_hook(torch.compiler.disable(self._after_step))

    def _watch_batches(self, wanted: bool) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._last_call.call = None
        if wanted and batch_norm.tracking_layers(self.model):
            self._hook = self.model.register_forward_pre_hook(self._last_call, with_kwargs=True)

    def _after_step(self, optimizer: Langevin, args: Any, kwargs: Any) -> None:
        """Keep a draw if one is due. While steps are being rejected it is put off."""
        step, schedule = optimizer.step_count, optimizer.schedule
        due = schedule.next_draw(self._count, self._steps[-1] if self._steps else 0, step)
        if due is None or step <= due - batch_norm.BATCHES:
            self._calls = []
        else:
            self._calls = (self._calls + self._last_call.copied())[-batch_norm.BATCHES :]
            if step >= due and not optimizer.rejections().in_a_row:
                self._keep(step, schedule.chain(step))
        if step == schedule.steps:
            self._watch_batches(False)

    def _keep(self, step: int, chain: int) -> None:
        names = set(self[-1]) if self._draws else set()
        draw = self._fresh_draw(names)
        spoilt = not all(values.isfinite().all() for values in draw.values())
        if largest(torch.tensor(float(spoilt), device=self._like.device), self.model.parameters()):
            return
        if draw.keys() != names:  # a layer was unfrozen, and the earlier draws do not hold it
            self._draws, self._steps, self._chains = [], [], []
        self._draws.append(draw if self._folder is None else draws.write(self._folder, step, draw))
        self._steps.append(step)
        self._chains.append(chain)

    def _fresh_draw(self, names: set[str]) -> Draw:
        model, like = self.model, self._like
        layers = [layer for layer in batch_norm.tracking_layers(model) if layer.training]
        if layers and self._calls:
            calls = (prediction.for_model(call, like) for call in self._calls)
            with batch_norm.fresh_statistics(
                model, layers, lambda: batch_norm.replay(model, calls, like.device)
            ):
                return draws.current_draw(model, names)
        self._statistics_lag |= bool(layers)
        return draws.current_draw(model, names)

    def _output(self, batch: prediction.Batch) -> Any:
        """At the model's own weights."""
        args, kwargs = prediction.for_model(batch[:2], self._like)
        with torch.no_grad(), batch_norm.evaluating(self.model):
            return self.model(*args, **kwargs)

    def _outputs(self, args: Any, kwargs: Any) -> list[Any]:
        if not self._draws:
            raise RuntimeError(" ".join([self._why_none(), *self.warnings]))
        model, outputs = self.model, []
        with torch.no_grad(), batch_norm.evaluating(model), draws.restoring(model, list(self[-1])):
            for index in range(len(self)):
                draws.put(model, self[index])
                given = prediction.for_model((args, kwargs), self._like)
                # An output may be a view of a parameter, which the next draw overwrites.
                outputs.append(tree_map(_copied, model(*given[0], **given[1])))
        return outputs

    def _why_none(self) -> str:
        if (optimizer := self._optimizer) is None:
            return "There are no draws."
        return (
            f"There are no draws yet. The first is due at step "
            f"{optimizer.draw_steps(self._count)[0]}, and {optimizer.step_count} have been taken."
        )

    def _output_warnings(self, outputs: list[Any]) -> list[str]:
        tensors = [prediction.main_tensor(output) for output in outputs]
        return self.warnings + output_warnings(tensors, self._chains)


def _issue(sentences: list[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, checks.TemperWarning, stacklevel=3)


def _copied(item: Any) -> Any:
    return item.clone() if isinstance(item, Tensor) else None


def _stacked(*each: Any) -> Any:
    return torch.stack(each) if isinstance(each[0], Tensor) else None
