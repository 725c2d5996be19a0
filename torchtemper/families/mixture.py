"""The one density that every family fits: a mixture of normal or Student-t components."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Gamma, constraints

from torchtemper.serialization.records import record
from torchtemper.stats.scales import Dense, LowRank, Scale
from torchtemper.stats.weights import sum_by_group
from torchtemper.utils import checks
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.precision import to_like
from torchtemper.utils.scopes import plain_mode

_MOST_SMALL = 32  # dimensions, up to which time goes on the number of operations, not their size
_LEAST_LOG_SHARE = -40.0


@record("mixture")
@dataclass(eq=False, repr=False)
class Mixture:
    """A mixture of k multivariate normal or Student-t densities in d dimensions.

    The families' `fit` returns one. It serves as a prior, as the reference of a `Density`, or in a
    `FittedPath`. Treat it as read-only: `dataclasses.replace` makes a changed copy.

    Attributes:
        loc: `[k, d]` centres.
        scale: `[k, d]` scales of independent axes, or `[k, d, d]` factors S of the scale matrices S
            Sᵀ. Any invertible factor may be given; the lower triangle with the same S Sᵀ is kept.
        log_weights: `[k]` log weights of the components, up to a constant.
        df: The degrees of freedom of every component. Infinity gives normal ones.
        axes: `[k, d, r]` orthonormal directions U, with r < d, which change a diagonal `scale` to S
            = diag(`scale`) (I + U (diag(`stretches`) - I) Uᵀ). None for no such change.
        stretches: `[k, r]` factors by which S is wider than the diagonal along each of `axes`.

    Example:
        >>> q = Mixture(torch.tensor([[-3.0], [3.0]]), torch.ones(2, 1), torch.zeros(2), df=4)
        >>> q.log_prob(q.sample((5,))).shape
        torch.Size([5])
    """

    loc: Tensor
    scale: Tensor
    log_weights: Tensor
    df: float = math.inf
    _: KW_ONLY
    axes: Tensor | None = None
    stretches: Tensor | None = None

    support: ClassVar[constraints.Constraint] = constraints.real_vector

    def __post_init__(self) -> None:
        _check_shapes(self.loc, self.scale, self.log_weights)
        self.df = checked_df(self.df)
        self.scale = to_like(self.scale, self.loc)
        self.log_weights = to_like(self.log_weights, self.loc)
        if self.axes is not None or self.stretches is not None:
            self.axes, self.stretches = _checked_axes(self.scale, self.axes, self.stretches)
        if self.dense:
            self.scale = Dense.of(self.scale).scale
        if not math.isfinite((self._prepare() + self.loc.sum(1) * 0 + self.weights).sum().item()):
            raise ValueError(
                "A Mixture needs a finite loc, a positive or invertible scale, positive "
                "stretches if any, and log_weights with a finite entry and no NaN."
            )

    def _prepare(self) -> Tensor:
        """Work out what every density needs, and give the components' log volumes."""
        form = self._form
        # Held as bare tensors, which follow a target that is moved.
        self._dual, self._centres = form.dual().tensors, self.loc.unsqueeze(2)
        log_volume = form.log_volume()
        self._offsets = (self.log_weights.log_softmax(0) - log_volume).unsqueeze(1)
        self._peaks = self._offsets + log_peak(self.dim, self.df)
        return log_volume

    def __len__(self) -> int:
        return len(self.loc)

    def __repr__(self) -> str:
        form = self._form.name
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
        """Draw independent points, by PyTorch's global generator.

        Args:
            shape: The shape of the batch, such as `(100,)`. By default a single point.

        Returns:
            A tensor `[*shape, d]`.
        """
        n = math.prod(shape)
        noise = self.loc.new_empty(n, self.dim).normal_()
        if self.df < math.inf:
            half = self.loc.new_full((), self.df / 2)
            with host_fallback(half.device):
                noise = noise * Gamma(half, half, validate_args=False).sample((n, 1)).rsqrt()
        if len(self) == 1:
            return (self._form.push(noise)[0] + self.loc).reshape(*shape, self.dim)
        labels = torch.multinomial(self.weights, max(n, 1), replacement=True)[:n]
        counts = sum_by_group(torch.ones_like(labels), labels, len(self))
        groups = labels.argsort().split(counts.tolist())
        for k, own in enumerate(groups):
            noise[own] = self._form[k].push(noise[own]) + self.loc[k]
        return noise.reshape(*shape, self.dim)

    def log_prob(self, x: Tensor) -> Tensor:
        """The normalised log density, which autograd can differentiate.

        Args:
            x: Points `[..., d]`.

        Returns:
            A tensor `[...]`.
        """
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"Points must have shape [..., {self.dim}], not {list(x.shape)}.")
        if x.ndim != 2:
            return self.log_prob(x.reshape(-1, self.dim)).reshape(x.shape[:-1])
        joint = self._log_joint(self._squares(x), self.df)
        if len(self) == 1:
            return joint.squeeze(0)
        if self.dim > _MOST_SMALL:  # a far component's gradient would be subnormal, which is slow
            joint = joint.clamp(min=joint.detach().amax(0) + _LEAST_LOG_SHARE)
        return joint.logsumexp(0)

    @property
    def _form(self) -> Scale:
        if self.axes is None or self.stretches is None:
            return Dense(self.scale) if self.dense else Scale(self.scale)
        return LowRank(self.scale, self.axes, self.stretches)

    def _whiten(self, x: Tensor) -> Tensor:
        """Sₖ⁻¹ (x - locₖ) as `[k, d, n]`. With the points last, a small d costs no speed."""
        return type(self._form)(*self._dual).pull_columns(x.mT.contiguous() - self._centres)

    def _squares(self, x: Tensor) -> Tensor:
        """`[k, n]` squared lengths of the whitened points."""
        if self.dim <= _MOST_SMALL:
            whitened = self._whiten(x)
            return (whitened * whitened).sum(1)
        whitened = type(self._form)(*self._dual).pull(x - self._centres.mT)
        return whitened.square().sum(2)

    def _log_joint(self, squares: Tensor, df: float) -> Tensor:
        """`[k, n]` log wₖ qₖ(x), from the squared lengths of the whitened points."""
        peaks = self._peaks if df == self.df else self._offsets + log_peak(self.dim, df)
        if df == math.inf:
            return peaks.sub(squares, alpha=0.5)
        return peaks.sub((squares / df).log1p(), alpha=(df + self.dim) / 2)


def mixture_of(loc: Tensor, form: Scale, log_weights: Tensor, df: float) -> Mixture:
    """The mixture with a batch of scales in any form."""
    return Mixture(loc, log_weights=log_weights, df=df, **vars(form))


def sound_mixture(loc: Tensor, form: Scale, log_weights: Tensor, df: float) -> Mixture:
    """`mixture_of` parts that a mixture could hold as they are. Checking would stall a GPU."""
    mixture = object.__new__(Mixture)
    parts = {"loc": loc, "log_weights": log_weights, "df": df, "axes": None, "stretches": None}
    vars(mixture).update(parts | vars(form))
    mixture._prepare()
    return mixture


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


def _checked_axes(
    scale: Tensor, axes: Tensor | None, stretches: Tensor | None
) -> tuple[Tensor, Tensor]:
    if not (
        isinstance(axes, Tensor)
        and isinstance(stretches, Tensor)
        and axes.ndim == 3
        and axes.shape[:2] == scale.shape
        and stretches.shape == axes.shape[::2]
        and axes.shape[2] < axes.shape[1]
    ):
        raise ValueError(
            "A low-rank Mixture takes scale [k, d], axes [k, d, r] and stretches [k, r] with r < d."
        )
    axes, stretches = to_like(axes, scale), to_like(stretches, scale)
    with plain_mode(axes.device):  # TF32 would round by more than the tolerance
        overlaps = axes.mT @ axes
    if not overlaps.allclose(torch.ones_like(stretches).diag_embed(), rtol=0, atol=1e-4):
        raise ValueError("The columns of axes must be orthonormal, as torch.linalg.qr makes them.")
    return axes, stretches


def log_peak(dim: int, df: float) -> float:
    """The log density of a standard component at its centre."""
    if df == math.inf:
        return -0.5 * dim * math.log(2 * math.pi)
    return math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)


def scales_of(mixture: Mixture) -> Scale:
    """The components' scales, stacked."""
    return mixture._form
