"""Many posteriors with one prior and one likelihood, each on its own data."""

import copy
import hashlib
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtemper.priors.space import Located
from torchtemper.targets.base import Rows, Target
from torchtemper.targets.failures import Failures, guarded, value_of_failure
from torchtemper.targets.functions import Posterior, ShapeError, real_part
from torchtemper.targets.inspection import GradientSupport, probe_points
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.precision import to_device
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.traversal import leaves_by_place, map_tree
from torchtemper.utils.trees import Points, leaves, map_leaves, map_tensors
from torchtemper.utils.work import count_elements

_TRIED = 7  # problems on which the likelihood is checked; no axis of the data is likely to match
_ROUNDING = 1e-3  # of a value, between calls of two sizes


class PosteriorBatch(Target):
    """Many Bayesian models with one prior and one log likelihood, each on its own data.

    `sample`, `AIS`, `SMC` and `bridged` solve them together, and return a `BatchResult`.
    `len(targets)` counts the problems, and `targets[i]` is one of them as a `Posterior`. A slice or
    a tensor of indices gives a smaller batch, at almost no cost.

    Args:
        prior: As in `Posterior`. Its parameters must be continuous.
        log_likelihood: Takes points `[problems, points, *shape]`, or a dict of them, and those
            problems' data as `[problems, 1, ...]`. It returns `[problems, points]`. A call holds
            only some of the problems, so all that differs between them must be in `data`.
        data: A tensor or array with a row for each problem, or a tuple or mapping of them.
        proposal: A guess at each posterior, such as an encoder's. It takes some problems' data, as
            `[problems, ...]`, and returns a distribution whose draws are `[problems, *shape]`, or a
            dict of them. Only its draws are used.
        chunk_size: The most points in one call, over all its problems. By default it follows from
            their cost.

    Example:
        >>> from torch.distributions import Normal
        >>> def log_likelihood(mean, y):
        ...     return Normal(mean[..., None], 1.0).log_prob(y).sum(-1)
        >>> targets = PosteriorBatch(Normal(0.0, 1.0), log_likelihood, torch.randn(1000, 5))
        >>> len(targets), len(targets[:64]), type(targets[0]).__name__
        (1000, 64, 'Posterior')
    """

    def __init__(
        self,
        prior: Any,
        log_likelihood: Callable[[Points, Any], Tensor],
        data: Any,
        *,
        proposal: Callable[[Any], Any] | None = None,
        chunk_size: int | None = None,
    ) -> None:
        if not callable(log_likelihood):
            raise TypeError(
                f"log_likelihood must be a function of points and data, not {log_likelihood!r}."
            )
        if proposal is not None and not callable(proposal):
            raise TypeError(
                "proposal must be a function from some problems' data to a distribution, such as "
                f"lambda x: Normal(*encoder(x)), not {proposal!r}."
            )
        super().__init__(prior, chunk_size)
        if self.space.discrete:
            raise ValueError(
                f"A PosteriorBatch takes continuous parameters, but "
                f"{self.space.label(self.space.discrete[0])} is discrete. Sum it out in the "
                "likelihood, or sample each problem as a Posterior."
            )
        self.function, self.proposal, self.data = log_likelihood, proposal, _as_tensors(data)
        held = self._columns()
        if not held or len({x.shape[:1] for x in held}) > 1 or held[0].shape[:1] in ((), (0,)):
            raise ValueError(
                "Every tensor in data must have one row for each of one or more problems, but "
                f"their shapes are {[list(x.shape) for x in held]}."
            )
        if self.device.type == "cpu" and (away := [x.device for x in held if not x.is_cpu]):
            self.to(away[0])
        self.data = map_tree(lambda x: to_device(x, self.device), self.data)

    def __len__(self) -> int:
        return len(self._columns()[0])

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice | list) or getattr(index, "ndim", 0) > 0:
            part = copy.copy(self)
            vars(part)["data"] = map_tree(lambda x: x[index], self.data)
            return part
        row = range(len(self))[operator.index(index)]
        alone = _OneProblem(self.function, map_tree(lambda x: x[row : row + 1, None], self.data))
        return Posterior(self._prior[0], alone, chunk_size=self.chunk_size)

    def log_likelihood(self, points: Points, problems: Tensor | slice = slice(None)) -> Tensor:
        """Call the likelihood once, with gradients if they are on.

        Args:
            points: `[problems, points, *shape]`, or a dict of them, such as `BatchResult.samples`.
            problems: Which problems they belong to; by default all.

        Returns:
            A tensor `[problems, points]`.
        """
        values = self.function(points, map_tree(lambda x: x[problems].unsqueeze(1), self.data))
        wanted = leaves(points)[0].shape[:2]
        if not isinstance(values, Tensor) or values.shape != wanted:
            seen = f"shape {list(values.shape)}" if isinstance(values, Tensor) else type(values)
            raise ShapeError(
                f"log_likelihood returned {seen} for {wanted[0]} problems of {wanted[1]} points, "
                f"but it must return a tensor {list(wanted)}, summed over each problem's data."
            )
        return real_part(self.role, values)

    def raw_value(self, located: Located, *rows: Tensor) -> Tensor:
        """`rows` holds the problems' numbers. The points are theirs in turn, equally many each."""
        pulse()
        inputs = {"points": self.entries.complete(located.points), "problems": rows[0]}
        try:
            return self._flat(inputs)
        except Exception as error:
            if value_of_failure(error) is None:
                raise
        # With each point as a problem of its own, those that fail can be told from the rest.
        inputs["problems"] = rows[0].repeat_interleave(len(located.log_prior) // len(rows[0]))
        like = self.space.like
        return guarded(self._flat, inputs, Failures(), lambda n, value: like.new_full((n,), value))

    def row_chunks(self) -> Sequence[Rows]:
        """Only a checkpoint asks, which knows the likelihood by its sum over a few problems."""
        return [(row,) for row in self._some().split(1)]

    def data_digest(self) -> str:
        digest = hashlib.sha256()
        for column in self._columns():
            flat = column.detach().cpu().flatten().contiguous()
            digest.update(flat.view(torch.uint8).numpy().data)
        return digest.hexdigest()

    def inspect(self) -> tuple[GradientSupport, int]:
        """Try the likelihood. Returns what is known of its gradient, and the work of one point."""
        z = probe_points(self.space)[1][: self.chunk_size]
        problems = self._some()[: self.chunk_size and self.chunk_size // len(z)]

        def values(z: Tensor, problems: Tensor) -> Tensor:
            located = self.space.locate(z.repeat(len(problems), 1))
            return self.raw_value(located, problems).view(len(problems), len(z))

        try:
            together = values(z, problems)
            apart = torch.cat([values(z[-2:], problem) for problem in problems.split(1)])
        except Exception as error:
            error.add_note(
                "The log_likelihood of a PosteriorBatch gets points [problems, points, ...] and "
                "data [problems, 1, ...], for any numbers of each. Index and sum from the right, "
                "as in x[..., 0] and sum(-1), and put all that differs between problems in data."
            )
            raise
        same = torch.isclose(together[:, -2:], apart, _ROUNDING, _ROUNDING, equal_nan=True)
        if same.float().mean() < 0.75:
            raise ValueError(
                "log_likelihood gives a point another value when other points or problems are in "
                "the call. Reduce only over the last axes, and put any module in eval() mode."
            )
        work = count_elements(lambda: values(z, problems)) // together.numel()
        try:
            with torch.enable_grad():
                z = z.clone().requires_grad_()
                (gradient,) = torch.autograd.grad(values(z, problems).sum(), z)
        except RuntimeError:
            return GradientSupport("autograd cannot follow log_likelihood"), work
        return GradientSupport(flat=not bool(gradient.any())), work

    def proposed(self, problems: Tensor, n: int) -> Tensor:
        """`[problems, n, dim]` coordinates of draws from the `proposal`; NaN outside the prior."""
        assert self.proposal is not None

        def draw(law: Any) -> Tensor:  # `Normal.sample` would raise for one problem's NaN
            return law.rsample((n,)) if getattr(law, "has_rsample", False) else law.sample((n,))

        with without_validation():
            laws = self.proposal(map_tree(lambda x: x[problems], self.data))
        try:
            draws = map_leaves(draw, laws)
            if any(x.shape[:2] != (n, len(problems)) for x in leaves(draws)):
                raise ValueError(f"Its draws are {map_leaves(lambda x: list(x.shape[1:]), draws)}.")
            z = self.space.coordinates(map_leaves(lambda x: x.transpose(0, 1).flatten(0, 1), draws))
        except (AttributeError, ValueError) as error:
            raise ValueError(
                f"For {len(problems)} problems, proposal must return a distribution whose draws "
                f"are [{len(problems)}, *shape], or a dict of them like the prior. {error}"
            ) from error
        return z.where(z.isfinite(), math.nan).unflatten(0, (len(problems), n))

    def _log_likelihood(self, located: Located, *rows: Tensor) -> Tensor:
        return self.raw_value(located, *rows)

    def _flat(self, inputs: dict[str, Any]) -> Tensor:
        problems = inputs["problems"]
        points = map_leaves(lambda x: x.unflatten(0, (len(problems), -1)), inputs["points"])
        return self.log_likelihood(points, problems).flatten()

    def _some(self) -> Tensor:
        count = min(_TRIED, len(self))
        return torch.arange(count, device=self.device) * (len(self) // count)

    def _columns(self) -> list[Tensor]:
        return list(leaves_by_place(self.data).values())

    def _move(self, fn: Callable[[Tensor], Tensor]) -> None:
        self.data = map_tree(fn, self.data)
        if not isinstance(self.function, torch.nn.Module):
            self.function = map_tensors(fn, self.function)


class _OneProblem(torch.nn.Module):
    """The likelihood of a batch, on one problem's data."""

    def __init__(self, function: Callable[[Points, Any], Tensor], data: Any) -> None:
        super().__init__()
        self.function, self.data = function, data

    def forward(self, points: Points) -> Tensor:
        return self.function(map_leaves(lambda x: x[None], points), self.data)[0]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self.data = map_tree(fn, self.data)
        return super()._apply(fn, recurse)


def _as_tensors(data: Any) -> Any:
    def tensor(item: Any) -> Tensor:
        if not isinstance(item, Tensor | np.ndarray):
            raise TypeError(
                "data must be a tensor or an array with a row for each problem, or a tuple or "
                f"mapping of them, but it holds a {type(item).__name__}."
            )
        return item if isinstance(item, Tensor) else torch.tensor(item, device="cpu")

    return map_tree(tensor, data, lambda item: isinstance(item, tuple | Mapping))
