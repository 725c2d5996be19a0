"""An optimizer that samples."""

import math
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, distributed
from torch.optim.optimizer import Optimizer, ParamsT

from torchtemper.optim import divergence, tuning, update
from torchtemper.optim.divergence import Rejections
from torchtemper.optim.schedule import Schedule, default_chains, draw_steps
from torchtemper.optim.shards import largest, local, shard_index
from torchtemper.utils import checks
from torchtemper.utils.randomness import stream_of

FORMAT_VERSION = 1

_RESTART_RATE = 0.9  # the share of its peak rate that a scheduler must have left for a new chain
_LOOK_EVERY = 25  # steps between looks at the count of rejections


class Langevin(Optimizer):
    """An optimizer that samples the weights, by stochastic-gradient Langevin dynamics.

    Use it in place of `AdamW`, at the same rate, and keep its draws with `SampledModel`. The loss
    must be the mean negative log likelihood of a batch, with no weight decay: the prior is added
    here. It warms up by itself and needs no scheduler, but obeys one. The draws are approximate,
    as there is no accept step.

    Args:
        params: Parameters, or groups of them. A group may have its own `lr`, `temperature`,
            `prior_scale` and `prior_mean`.
        lr: The step size, in Adam's units.
        n_rows: The number of terms that the loss would average over all the data, on all ranks:
            the rows, or the tokens of a language model.
        steps: How often `step` will be called. Further steps go on with the last chain.
        temperature: 1 samples the Bayesian posterior, and T its density to the power 1/T. The
            default aims to predict well instead: its noise follows `lr`, and is usually far cooler.
        prior_scale: The standard deviation of each weight's normal prior; `math.inf` for none. By
            default 1 if `temperature` is given, and else 6/√(fan-in), kept between 0.2 and 2.
        prior_mean: The prior's mean, or `"initial"` for the weights at the first step, such as
            pretrained ones. By default 0 if `temperature` or `prior_scale` is given, and else
            `"initial"`.
        chains: How many chains share the steps, one after another. Each begins at the initial
            weights, so the loss jumps. By default one if `temperature` is given, else up to four.
        seed: Fixes the noise. By default it is drawn from PyTorch's global generator, or is 0 in a
            distributed job, whose replicas must agree.

    Example:
        >>> weight = torch.zeros(3, requires_grad=True)
        >>> optimizer = Langevin([weight], lr=0.1, n_rows=100, steps=500, temperature=1, seed=0)
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     ((weight - 2).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> weight.detach().round().tolist()
        [2.0, 2.0, 2.0]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        n_rows: int,
        steps: int,
        temperature: float | None = None,
        prior_scale: float | None = None,
        prior_mean: float | str | None = None,
        chains: int | None = None,
        seed: int | None = None,
    ) -> None:
        n_rows, steps = checks.whole("n_rows", n_rows), checks.whole("steps", steps)
        options = {"temperature": temperature, "prior_scale": prior_scale, "prior_mean": prior_mean}
        # Schedulers that cycle the momentum insist on finding one.
        super().__init__(params, {"lr": lr, "momentum": 0.9, **options})
        temperature = self._run["temperature"]
        if chains is None:
            chains = default_chains(steps, n_rows) if temperature is None else 1
        if checks.whole("chains", chains) > steps:
            raise ValueError(f"{chains} chains cannot share {steps} steps.")
        self._run.update(
            version=FORMAT_VERSION,
            n_rows=n_rows,
            steps=steps,
            chains=int(chains),
            burn_in=tuning.burn_in(temperature),
            stream=stream_of(seed),
            seeded=seed is not None,
            step_count=0,
            peak_lr=0.0,
            counts=divergence.new_counts(),
        )
        self._watch = divergence.Watch()

    @property
    def _run(self) -> dict[str, Any]:
        """What all groups share is in the first, since frameworks save nothing beside them."""
        return self.param_groups[0]

    @property
    def schedule(self) -> Schedule:
        return Schedule(self._run["steps"], self._run["chains"], self._run["burn_in"])

    @property
    def step_count(self) -> int:
        """The number of steps taken, with those that were rejected."""
        return self._run["step_count"]

    def draw_steps(self, draws: int) -> list[int]:
        """The values of `step_count` at which `SampledModel` keeps that many draws."""
        return list(draw_steps(self.schedule, checks.whole("draws", draws)))

    def rejections(self) -> Rejections:
        """How many gradients diverged. Unlike a step, this waits for the device."""
        return Rejections.read(self._run["counts"], self.step_count)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            _check_group(self.param_groups[-1])
        except ValueError:
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, without waiting for the device.

        A gradient that is NaN, infinite or a thousand times the recent ones is rejected, and the
        weights stay. After two in a row they go back a step. A run that loses many steps warns.

        Args:
            closure: Computes the loss and its gradient. By default the gradient is already there.

        Returns:
            What `closure` returned, or None.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            torch.compiler.disable(self._step)()  # its numbers change at every step
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = state_dict["param_groups"]
        if groups[0].get("version", math.inf) > FORMAT_VERSION:
            raise ValueError("This state is of another optimizer, or from a newer torchtemper.")
        plan = {name: groups[0][name] for name in ("steps", "n_rows", "chains")}
        if any(self._run[name] != value for name, value in plan.items()):
            warnings.warn(
                f"The loaded run keeps its own plan, {plan}, and not this optimizer's. To go on "
                "with another, load only the model's weights.",
                checks.TemperWarning,
                stacklevel=2,
            )
        # PyTorch would round a tensor to its weight's dtype, and might share it with the source.
        others = {
            key: {name: value for name, value in state.items() if not isinstance(value, Tensor)}
            for key, state in state_dict["state"].items()
        }
        super().load_state_dict({**state_dict, "state": others})
        for saved, group in zip(groups, self.param_groups, strict=True):
            for key, weight in zip(saved["params"], group["params"], strict=True):
                for name, value in state_dict["state"].get(key, {}).items():
                    if isinstance(value, Tensor):
                        self.state[weight][name] = value.to(weight.device, copy=True)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_watch": divergence.Watch()}

    def _step(self) -> None:
        run = self._run
        if not run["seeded"] and distributed.is_available() and distributed.is_initialized():
            run.update(stream=stream_of(0), seeded=True)
        step = run["step_count"] = run["step_count"] + 1
        rate = sum(float(group["lr"]) for group in self.param_groups)
        run["peak_lr"] = max(run["peak_lr"], rate)
        if self.schedule.begins_chain(step) and rate >= _RESTART_RATE * run["peak_lr"]:
            self._restart()
            return  # the gradient belongs to the last chain
        if not (buckets := self._buckets()):
            return
        gradients = [tensors["gradient"] for bucket in buckets.values() for tensors in bucket]
        norm = largest(torch.nn.utils.get_total_norm(gradients).float(), self.state)
        verdict, run["counts"] = divergence.judge(norm, run["counts"].to(norm.device))
        for number, ((index, prior, age, shard, device, _), bucket) in enumerate(buckets.items()):
            group, generator = self.param_groups[index], None
            settings = tuning.settings(group, prior, run["n_rows"], self.schedule, step, age)
            if settings.noise:
                key = zlib.crc32(repr((run["stream"], number, shard)).encode())
                generator = Generator(device).manual_seed(key + step)
            update.advance(bucket, settings, verdict, generator)
        if step % _LOOK_EVERY == 0 or step == run["steps"]:
            for sentence in self._watch.news(run["counts"], step):
                warnings.warn(sentence, checks.TemperWarning, stacklevel=2)

    def _buckets(self) -> dict[tuple[Any, ...], list[update.Tensors]]:
        """This rank's part of each parameter with a gradient, sorted by what one update shares."""
        buckets = defaultdict(list)
        for index, group in enumerate(self.param_groups):
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                prior = tuning.prior(group, weight.shape)
                if not (state := self.state[weight]):
                    state.update(update.new_state(weight), step=0)
                if "initial" not in state and (prior.mean is None or self._run["chains"] > 1):
                    state["initial"] = weight.detach().clone()
                state["step"] += 1
                tensors = {"weight": weight, "gradient": weight.grad.to_dense(), **state}
                age = int(tensors.pop("step"))
                key = index, prior, age, shard_index(weight), weight.device, weight.dtype
                buckets[key].append({name: local(t) for name, t in tensors.items()})
        return buckets

    def _restart(self) -> None:
        for weight, state in self.state.items():
            if state and weight.requires_grad:
                weight.copy_(state["initial"])
                state["step"] = 0
                for name in state.keys() - {"initial", "step"}:
                    state[name].zero_()
        self._run["counts"] = divergence.restarted(self._run["counts"])


def _check_group(group: dict[str, Any]) -> None:
    if group.get("weight_decay"):
        raise ValueError("The prior takes the place of weight_decay. Give the group a prior_scale.")
    if any(weight.is_complex() for weight in group["params"]):
        raise ValueError("Complex weights cannot be sampled. Hold their two parts as real ones.")
    for name, edge in [("lr", 0), ("temperature", 0), ("prior_scale", math.inf)]:
        if name == "lr" or group[name] is not None:
            is_edge = group[name] == edge
            group[name] = float(edge) if is_edge else checks.positive(name, group[name])
    mean = group["prior_mean"]
    if isinstance(mean, int | float) and math.isfinite(mean):
        group["prior_mean"] = float(mean)
    elif mean is not None and not (isinstance(mean, str) and mean == "initial"):
        raise ValueError(f'prior_mean must be a number or "initial", not {mean!r}.')
