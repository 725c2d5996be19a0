"""The one density that every family fits: a mixture of normal or Student-t components."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Gamma, constraints

from torchtemper.runtime import checks
from torchtemper.runtime.records import record


@record("mixture")
@dataclass(eq=False, repr=False)
class Mixture:
    """q(x) = Σₖ wₖ t_df(x; locₖ, Sₖ Sₖᵀ) on `[n, d]` points. It serves as a prior or a reference.

    Treat it as read-only: `dataclasses.replace` makes a changed copy.

    Attributes:
        loc: `[k, d]` centres.
        scale: `[k, d]` scales of independent axes, or `[k, d, d]` factors S. Any invertible factor
            may be given; the lower triangle with the same S Sᵀ is kept.
        log_weights: `[k]`, up to a constant.
        df: Degrees of freedom. Infinity gives normal components.

    Example:
        >>> q = Mixture(torch.tensor([[-3.0], [3.0]]), torch.ones(2, 1), torch.zeros(2), df=4)
        >>> q.log_prob(q.sample((5,))).shape
        torch.Size([5])
    """

    loc: Tensor
    scale: Tensor
    log_weights: Tensor
    df: float = math.inf

    support: ClassVar[constraints.Constraint] = constraints.real_vector

    def __post_init__(self) -> None:
        _check_shapes(self.loc, self.scale, self.log_weights)
        self.df = checked_df(self.df)
        self.scale, self.log_weights = self.scale.to(self.loc), self.log_weights.to(self.loc)
        if self.dense:
            self.scale = _lower_triangle(self.scale)
            eye = torch.eye(self.dim, dtype=self.loc.dtype, device=self.loc.device)
            self._inverse = torch.linalg.solve_triangular(self.scale, eye, upper=False)
            log_volume = self.scale.diagonal(dim1=1, dim2=2).log().sum(1)
        else:
            self._inverse = self.scale.reciprocal()[..., None]
            log_volume = self.scale.log().sum(1)
        self._offsets = (self.log_weights.log_softmax(0) - log_volume)[:, None]
        if not (log_volume + self.loc.sum(1) + self.weights).isfinite().all():
            raise ValueError(
                "A Mixture needs a finite loc, a positive or invertible scale, and log_weights "
                "with a finite entry and no NaN."
            )

    def __len__(self) -> int:
        return len(self.loc)

    def __repr__(self) -> str:
        form = "dense" if self.dense else "diagonal"
        return f"<Mixture of {len(self)} in {self.dim} dimensions, {form}, df = {self.df:.3g}>"

    @property
    def dim(self) -> int:
        return self.loc.shape[1]

    @property
    def dense(self) -> bool:
        """`scale` holds matrices."""
        return self.scale.ndim == 3

    @property
    def weights(self) -> Tensor:
        """`[k]` weights that sum to one."""
        return self.log_weights.softmax(0)

    def sample(self, shape: Sequence[int] = ()) -> Tensor:
        """`[*shape, d]` independent draws, by the global generator."""
        n = math.prod(shape)
        noise = self.loc.new_empty(n, self.dim).normal_()
        if self.df < math.inf:
            half = self.loc.new_full((), self.df / 2)
            noise = noise * Gamma(half, half, validate_args=False).sample((n, 1)).rsqrt()
        labels = torch.multinomial(self.weights, max(n, 1), replacement=True)[:n]
        for k, scale in enumerate(self.scale):
            own = noise[labels == k]
            noise[labels == k] = self.loc[k] + (own @ scale.mT if self.dense else own * scale)
        return noise.reshape(*shape, self.dim)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density of `[..., d]` points."""
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"Points must have shape [..., {self.dim}], not {list(x.shape)}.")
        joint = self._log_joint(self._whiten(x.reshape(-1, self.dim)).square().sum(1), self.df)
        return (joint[0] if len(self) == 1 else joint.logsumexp(0)).reshape(x.shape[:-1])

    def _whiten(self, x: Tensor) -> Tensor:
        """Sₖ⁻¹ (x - locₖ) as `[k, d, n]`. With the points last, a small d costs no speed."""
        centred = x.mT.contiguous() - self.loc[..., None]
        return self._inverse @ centred if self.dense else centred * self._inverse

    def _nearest(self, x: Tensor) -> Tensor:
        """`[n]`: the component to which each point is closest, in that component's own units."""
        return self._whiten(x).square().sum(1).argmin(0)

    def _log_joint(self, squares: Tensor, df: float) -> Tensor:
        """`[k, n]` log wₖ qₖ(x), from the squared lengths of the whitened points."""
        if df == math.inf:
            return self._offsets - 0.5 * self.dim * math.log(2 * math.pi) - 0.5 * squares
        power = (df + self.dim) / 2
        constant = math.lgamma(power) - math.lgamma(df / 2) - self.dim / 2 * math.log(df * math.pi)
        return self._offsets + constant - power * (squares / df).log1p()


def checked_df(df: float) -> float:
    """Degrees of freedom as a positive float, which may be infinite."""
    return math.inf if df == math.inf else checks.positive("df", df)


def _check_shapes(loc: Tensor, scale: Tensor, log_weights: Tensor) -> None:
    for name, value in [("loc", loc), ("scale", scale), ("log_weights", log_weights)]:
        checks.instance(name, value, Tensor, "torch.ones(1, 3)")
    if not (
        loc.ndim == 2
        and loc.is_floating_point()
        and scale.shape in (loc.shape, loc.shape + loc.shape[1:])
        and log_weights.shape == loc.shape[:1]
    ):
        raise ValueError(
            "A Mixture takes a floating loc [k, d], scale [k, d] or [k, d, d] and log_weights [k], "
            f"not {list(loc.shape)}, {list(scale.shape)} and {list(log_weights.shape)}."
        )


def _lower_triangle(factor: Tensor) -> Tensor:
    if factor.triu(1).any():
        factor = torch.linalg.qr(factor.mT).R.mT
    return factor * factor.diagonal(dim1=1, dim2=2).sign()[:, None]
