"""Keep draws of a model as its optimizer steps."""

from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

from torchtemper.optim import batch_norm, draws
from torchtemper.optim.draws import FORMAT_VERSION, Draw
from torchtemper.optim.langevin import Langevin
from torchtemper.optim.prediction import for_model
from torchtemper.optim.shards import largest
from torchtemper.serialization import storage

_OVERRUN = 1.5  # times the planned steps, beyond which `steps` must have been a mistake


class Collector:
    """A sequence of draws, which grows by a hook on the optimizer if there is one.

    Attributes:
        steps, chains: The optimizer's step and chain at each draw.
        names: Those of the tensors that every draw holds.
    """

    def __init__(
        self, model: nn.Module, optimizer: Langevin | None, count: int, folder: Path | None
    ) -> None:
        self.model, self._optimizer, self._count, self._folder = model, optimizer, count, folder
        self.steps: list[int] = []
        self.chains: list[int] = []
        self.names: list[str] = []
        self._draws: list[Draw | str] = []
        self._saved_warnings: list[str] = []
        self._statistics_lag = False
        self._calls: list[batch_norm.Call] = []
        self._last_call = batch_norm.LastCall()
        self._hook: RemovableHandle | None = None
        if optimizer is not None:
            _check_holds(model, optimizer)
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
                storage.claim(folder / "draw", "draw")
        self._watch_batches(optimizer is not None)
        self._follow_optimizer()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._follow_optimizer()  # whose copy has lost its hooks

    def __len__(self) -> int:
        return len(self._draws)

    def __getitem__(self, index: int) -> Draw:
        if not isinstance(draw := self._draws[index], str):
            return draw
        assert self._folder is not None
        return draws.read(self._folder / draw)

    def warnings(self) -> list[str]:
        optimizer = self._optimizer
        if optimizer is None or not optimizer.step_count:
            return list(self._saved_warnings)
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

    def require_draws(self) -> None:
        if self._draws:
            return
        if (optimizer := self._optimizer) is None:
            raise RuntimeError("There are no draws.")
        raise RuntimeError(
            f"There are no draws yet, after {optimizer.step_count} steps. The first is due at "
            f"step {optimizer.draw_steps(self._count)[0]}. {' '.join(self.warnings())}".strip()
        )

    def state(self) -> dict[str, Any]:
        """The draws are the tensors themselves, or the names of their files."""
        return {
            "version": FORMAT_VERSION,
            "draws": tuple(self._draws),  # `torch.distributed.checkpoint` takes lists apart
            "folder": None if self._folder is None else str(self._folder),
            "steps": list(self.steps),
            "chains": list(self.chains),
            "warnings": self.warnings(),
            "statistics_lag": self._statistics_lag,
            "calls": tuple(self._calls),
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["version"] > FORMAT_VERSION:
            raise ValueError("These draws were saved by a newer torchtemper.")
        folder = self._folder or (state["folder"] and Path(state["folder"]))
        last = state["draws"][-1] if state["draws"] else {}
        last = draws.read(folder / last) if isinstance(last, str) else last
        draws.check_fits(self.model, last)
        self._folder, self._draws, self.names = folder, list(state["draws"]), list(last)
        self.steps, self.chains = list(state["steps"]), list(state["chains"])
        self._saved_warnings, self._calls = list(state["warnings"]), list(state["calls"])
        self._statistics_lag = state["statistics_lag"]
        self._watch_batches(self._optimizer is not None)

    def _follow_optimizer(self) -> None:
        if self._optimizer is not None:
            self._optimizer.register_step_post_hook(torch.compiler.disable(self._after_step))

    def _watch_batches(self, wanted: bool) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._last_call.call = None
        if wanted and batch_norm.tracking_layers(self.model):
            self._hook = self.model.register_forward_pre_hook(self._last_call, with_kwargs=True)

    def _after_step(self, optimizer: Langevin, args: Any, kwargs: Any) -> None:
        """Keep a draw if one is due. While steps are being rejected it is put off."""
        step, schedule = optimizer.step_count, optimizer.schedule
        due = schedule.next_draw(self._count, self.steps[-1] if self.steps else 0, step)
        if due is None or step <= due - batch_norm.BATCHES:
            self._calls = []
        else:
            self._calls = (self._calls + self._last_call.copied())[-batch_norm.BATCHES :]
            if step >= due and not optimizer.rejections().in_a_row:
                self._keep(step, schedule.chain(step))
        if step == schedule.steps:
            self._watch_batches(False)

    def _keep(self, step: int, chain: int) -> None:
        draw = self._fresh_draw()
        spoilt = not all(values.isfinite().all() for values in draw.values())
        weights = list(self.model.parameters())
        if largest(torch.tensor(float(spoilt), device=weights[0].device), weights):
            return
        if draw.keys() != set(self.names):  # a layer was unfrozen, which earlier draws lack
            self._draws, self.steps, self.chains, self.names = [], [], [], list(draw)
        self._draws.append(draw if self._folder is None else draws.write(self._folder, step, draw))
        self.steps.append(step)
        self.chains.append(chain)

    def _fresh_draw(self) -> Draw:
        model, like = self.model, next(self.model.parameters())
        layers = [layer for layer in batch_norm.tracking_layers(model) if layer.training]
        if layers and self._calls:
            calls = (for_model(call, like) for call in self._calls)
            with batch_norm.fresh_statistics(
                model, layers, lambda: batch_norm.replay(model, calls, like.device)
            ):
                return draws.current_draw(model, self.names)
        self._statistics_lag |= bool(layers)
        return draws.current_draw(model, self.names)


def _check_holds(model: nn.Module, optimizer: Langevin) -> None:
    sampled = {p for group in optimizer.param_groups for p in group["params"]}
    if strays := [p for p in sampled - set(model.parameters()) if p.requires_grad]:
        raise ValueError(
            f"The model lacks {len(strays)} of the optimizer's parameters, so its draws would "
            "too. Pass a module that holds them all."
        )
