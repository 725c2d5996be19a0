"""Run a Pyro model with given values at its latent sites, and read off its distributions."""

import functools
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtemper.priors.distributions import standardized
from torchtemper.priors.factors import Values
from torchtemper.priors.improper import refuse_improper
from torchtemper.utils.extras import need
from torchtemper.utils.global_state_lock import global_state_lock
from torchtemper.utils.precision import to_device
from torchtemper.utils.trees import map_tensors, tensors_in


class Untranslatable(ValueError):
    """The model uses something that has no meaning as a prior and a likelihood."""


@dataclass(frozen=True, eq=False)
class Statement:
    """One `pyro.sample`, with its distribution broadcast by its plates.

    Attributes:
        kind: `"latent"`, `"observed"`, `"factor"` or `"derived"`.
        scale, mask: From Pyro's handlers of those names. The mask may be None.
        plates: The batch axes, counted from the right, that a plate declares.
    """

    kind: str
    dist: Any
    value: Tensor
    scale: Any
    mask: Any
    plates: set[int]

    def log_density(self) -> Tensor:
        """Of each element. A masked one counts as zero, even if its value is NaN."""
        if self.mask is None:
            return self.scale * self.dist.log_prob(self.value)
        mask = torch.as_tensor(self.mask, device=self.value.device)
        kept = mask.reshape(mask.shape + (1,) * len(self.dist.event_shape))
        value = torch.where(kept, self.value, self.value.nan_to_num(1.0))
        return torch.where(mask, self.scale * self.dist.log_prob(value), 0.0)


class _Reached(BaseException):
    """Ends the model's run. It is no `Exception`, lest the model catch it."""


class Program:
    """A model with its arguments.

    Attributes:
        example: A draw of each latent site, in their order.
        device: Where its data lie. The model makes its tensors there unless it says otherwise,
            since a prior such as `Normal(0.0, 1.0)` names no device.
    """

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self.model, self.args, self.kwargs = model, args, kwargs
        self.example: Values = {}
        held = tensors_in([args, kwargs])
        if isinstance(model, torch.nn.Module):
            held += [*model.parameters(), *model.buffers()]
        self.device = device_of(held)

    def discover(self) -> dict[str, Statement]:
        """Run the model once, with latent values from the global generator."""
        self.example = {}
        return self._run(lambda name, dist: self.example.setdefault(name, dist.sample()), None)

    def run(self, values: Values, until: str | None = None) -> dict[str, Statement]:
        """The statements, up to the one called `until`. Sites not in `values` take the example."""

        def value_of(name: str, dist: Any) -> Tensor:
            if name not in self.example:
                raise Untranslatable(
                    f"The site {name!r} appears in some runs of the model only. from_pyro needs "
                    "the same sites in every run."
                )
            return values.get(name, self.example[name])

        return self._run(value_of, until)

    def move(self, fn: Callable[[Tensor], Tensor]) -> None:
        """Apply `.to()` to the arguments, and to the model if it is a module."""
        held = [self.model, self.args, self.kwargs, self.example]
        self.model, self.args, self.kwargs, self.example = map_tensors(fn, held)
        self.device = device_of(self.example.values())

    def _run(self, value_of: Callable[[str, Any], Tensor], until: str | None) -> dict[str, Any]:
        placed = nullcontext() if self.device.type == "cpu" else self.device
        # Pyro's stack of handlers is global, so threads must take turns with it.
        with global_state_lock(), placed, _handler()(value_of, until, self.device) as handler:
            try:
                self.model(*self.args, **self.kwargs)
            except _Reached:
                return handler.statements
        return handler.statements


def device_of(tensors: Iterable[Tensor]) -> torch.device:
    """That of the first tensor which is not on the CPU, if any."""
    return next((x.device for x in tensors if not x.is_cpu), torch.device("cpu"))


@functools.cache
def _handler() -> Any:
    pyro = need("pyro", "pyro")

    class Handler(pyro.poutine.messenger.Messenger):  # type: ignore[name-defined]
        def __init__(
            self, value_of: Callable[[str, Any], Tensor], until: str | None, device: torch.device
        ) -> None:
            super().__init__()
            self.device = device
            self.value_of, self.until, self.statements = value_of, until, dict[str, Statement]()

        def _pyro_sample(self, message: dict[str, Any]) -> None:
            name = message["name"]
            if pyro.poutine.util.site_is_subsample(message):
                return _refuse_subsampling(name, message["fn"], message["value"])
            if name in self.statements:
                raise Untranslatable(f"The model has two sites called {name!r}.")
            statement = self.statements[name] = _statement(
                pyro, message, self.value_of, self.device
            )
            message["value"], message["done"] = statement.value, True
            if name == self.until:
                raise _Reached

        def _pyro_param(self, message: dict[str, Any]) -> None:
            initial = message["args"][1] if len(message["args"]) > 1 else None
            if not isinstance(initial, torch.nn.Parameter) or initial.requires_grad:
                raise Untranslatable(
                    f"{message['name']!r} is a pyro.param, which has no prior. Give it one with "
                    "pyro.sample or PyroSample, or make it a constant, as requires_grad_(False) "
                    "does for a module's parameter."
                )
            message["value"], message["done"] = initial, True

    return Handler


def _statement(
    pyro: Any, message: dict[str, Any], value_of: Callable[[str, Any], Tensor], device: torch.device
) -> Statement:
    name, dist, mask, value = (message[key] for key in ("name", "fn", "mask", "value"))
    if not isinstance(dist, torch.distributions.Distribution):
        raise Untranslatable(
            f"The site {name!r} has {dist!r}, which is no distribution of PyTorch's."
        )
    while isinstance(dist, pyro.distributions.MaskedDistribution):
        dist, mask = dist.base_dist, dist._mask if mask is None else mask & dist._mask
    inner = dist
    while isinstance(inner, torch.distributions.Independent):
        inner = inner.base_dist
    if isinstance(inner, pyro.distributions.Delta) and (value is None or mask is False):
        kind, value = "derived", inner.v if value is None else value
    elif message["is_observed"] or value is not None:
        kind = "factor" if isinstance(dist, pyro.distributions.Unit) else "observed"
        if not isinstance(value, Tensor):
            raise Untranslatable(f"The obs of {name!r} must be a tensor, not {type(value)}.")
    else:
        kind, dist = "latent", standardized(dist, torch.get_default_dtype())
        _refuse_reweighted(name, dist, message["scale"], mask)
        if device.type != "cpu" and any(x.is_cpu for x in tensors_in(dist)):  # it was made earlier
            dist = map_tensors(lambda x: to_device(x, device), dist)
        value = value_of(name, dist)
    plates = {frame.dim for frame in message["cond_indep_stack"] if frame.vectorized}
    return Statement(kind, dist, value, message["scale"], mask, plates)


def _refuse_subsampling(name: str, plate: Any, indices: Any) -> None:
    size = plate.subsample_size if indices is None else len(indices)
    if size is not None and size < plate.size:
        raise Untranslatable(
            f"The plate {name!r} takes {size} of its {plate.size} rows. Log Z needs all the data "
            "in every evaluation: leave out subsample_size and subsample."
        )


def _refuse_reweighted(name: str, dist: Any, scale: Any, mask: Any) -> None:
    if mask is False or type(dist).__name__ == "ImproperUniform":
        refuse_improper(name, None)
    if isinstance(scale, Tensor) or scale != 1 or not (mask is None or mask is True):
        raise Untranslatable(
            f"The latent site {name!r} is scaled or masked, so its prior is not normalised and "
            "log Z has no meaning. Apply scale and mask to observed sites only; for missing data, "
            "put the observed site under poutine.mask in place of obs_mask."
        )
