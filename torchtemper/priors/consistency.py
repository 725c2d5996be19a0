"""Test that a prior's draws follow its density, since samplers rely on both.

If they do, a draw and its successor under Metropolis steps are exchangeable. So as many draws must
cross any threshold upwards as downwards. That holds exactly, for any shape of density, and
Hoeffding's inequality bounds the chance of a false alarm.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.overrides import TorchFunctionMode

from torchtemper.priors.concatenated import Concatenated
from torchtemper.priors.conditional import Conditional
from torchtemper.priors.factors import Factor, Fixed, Values
from torchtemper.priors.ordered import Ordered
from torchtemper.priors.periodic import Periodic
from torchtemper.priors.scipy_frozen import ScipyFrozen
from torchtemper.priors.space import Space
from torchtemper.priors.truncated import Truncated
from torchtemper.utils.precision import to_float64
from torchtemper.utils.work import count_elements

_FALSE_ALARM = 1e-8  # at most, for each test of each entry
_DRAWS = (128, 8192)  # the most find 1% of the mass on the wrong side of a bound
_ELEMENTS = 2**23  # computed in one evaluation of all the draws; a larger prior goes untested
_DRAWS_IN_A_LOOP = 256  # where the prior makes them one at a time
_STEPS = 12
_LEVELS = (0.0, 0.02, 0.2, 0.5, 0.8, 0.98, 1.0)
_MOST_COLUMNS = 256  # that are watched; a fault in the others still shows in the log density
_PILE = 3  # draws on one extreme value, beyond which rounding is at fault and is reported itself
_LEAST_MISFIT = 0.005  # nats by which the integral must differ from 1 to matter

# The test suite puts each of these through the same test.
TRUSTED: tuple[type, ...] = (
    *(D.Normal, D.LogNormal, D.HalfNormal, D.Cauchy, D.HalfCauchy, D.StudentT, D.Laplace),
    *(D.Uniform, D.Exponential, D.Gamma, D.Chi2, D.InverseGamma, D.Beta, D.Dirichlet, D.Pareto),
    *(D.MultivariateNormal, D.LKJCholesky, D.Bernoulli, D.Categorical, D.Poisson, D.Binomial),
    ScipyFrozen,
)

LogDensity = Callable[[Tensor], Tensor]


def check_draws(space: Space, everything: bool = False) -> list[str]:
    """Raise if an entry's draws contradict its density; return warnings on its constant.

    Only families that are not `TRUSTED` are tested, unless `everything`. Call it under `seeded`.
    """
    if space.dim > _ELEMENTS // _DRAWS[0]:
        return []
    example = space.points(space.few_examples(1))
    example = example if space.keyed else {"": example}
    doubted = [f for f in space.factors if everything or not _is_trusted(_source(f, example))]
    if not doubted:
        return []
    z = space.few_examples(4)
    work = count_elements(lambda: space.locate(z)) // 4
    if (n := min(_DRAWS[1], _ELEMENTS // max(work, space.dim))) < _DRAWS[0]:
        return []
    if _calls(lambda: space.draw(8)) > 1.5 * _calls(lambda: space.draw(4)):
        n = min(n, _DRAWS_IN_A_LOOP)
    values: Values = {}
    found = []
    # So many draws can meet a matrix that will not factor, which in a run is zero density.
    with contextlib.suppress(torch.linalg.LinAlgError):
        for factor in space.factors[: space.factors.index(doubted[-1]) + 1]:
            if factor in doubted:
                found += _check_factor(factor, n, values)
            factor.evaluate(factor.draw(n, values), values)
    return found


def _calls(fn: Callable[[], object]) -> int:
    """The number of PyTorch's functions that `fn` calls."""

    class Counter(TorchFunctionMode):
        count = 0

        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            self.count += 1
            return func(*args, **(kwargs or {}))

    with Counter() as counter:
        fn()
    return counter.count


def _source(factor: Factor, example: Values) -> object:
    if isinstance(factor, Conditional):
        return factor.fn(**{parent: example[parent][0] for parent in factor.parents})
    return factor.unconstrained.distribution if isinstance(factor, Fixed) else None


def _is_trusted(source: object) -> bool:
    if type(source) is D.Independent:
        return _is_trusted(source.base_dist)
    if type(source) is Concatenated:
        return all(map(_is_trusted, source.parts))
    if type(source) is D.MixtureSameFamily:
        return _is_trusted(source.component_distribution)
    if type(source) is Truncated or type(source) is Ordered or type(source) is Periodic:
        return _is_trusted(source.base)
    return type(source) in TRUSTED


def _check_factor(factor: Factor, n: int, values: Values) -> list[str]:
    sizes = [site.flat_shape.numel() for site in factor.sites]

    def draw() -> Tensor:
        return torch.cat([part.reshape(n, -1) for part in factor.draw(n, values)], 1)

    def log_density(z: Tensor) -> Tensor:
        pieces = zip(z.split(sizes, 1), factor.sites, strict=True)
        parts = [piece.reshape(n, *site.flat_shape) for piece, site in pieces]
        density, jacobian = factor.evaluate(parts, dict(values))
        return torch.where((density + jacobian).isfinite(), density, -math.inf)

    z, other = draw(), draw()
    flags = [site.support.discrete for site in factor.sites for _ in range(site.flat_shape.numel())]
    discrete = torch.tensor(flags, device=z.device)
    piles = torch.maximum((z == z.amin(0)).sum(0), (z == z.amax(0)).sum(0))
    if ((piles > _PILE) & ~discrete).any():
        return []
    names = " and ".join(repr(site.name) for site in factor.sites if site.name)
    subject = f"The prior of {names}" if names else "The prior"
    if _drifts(log_density, z, other, other - draw(), discrete):
        raise ValueError(
            f"{subject} does not draw from its own log_prob, so samplers would disagree on it. If "
            "its draws are cut to a range, give it a `support`, such as constraints.positive, or "
            "use Truncated. Otherwise check sample against log_prob, the Jacobian included."
        )
    if discrete.any() or (integral := _integral(log_density, z, other)) is None:
        return []
    return [
        f"{subject} is not normalised: exp(log_prob) integrates to about {integral:.3g}, so log Z "
        "can be off by the log of that. Include the constant in log_prob."
    ]


def _drifts(
    log_density: LogDensity, z: Tensor, other: Tensor, gap: Tensor, discrete: Tensor
) -> bool:
    """Whether Metropolis steps carry `z` across the quantiles of `other` draws in one direction."""
    scale = gap.nan_to_num(0.0, 0.0, 0.0).abs() / math.sqrt(z.shape[1])
    moved, start = z, log_density(z)
    density = start
    for _ in range(
        _STEPS
    ):  # each draw has its own symmetric proposal, whose scale suits its parents
        size = (2 * torch.rand_like(z[:, :1])).square()
        step = torch.randn_like(z) * size * torch.where(discrete, scale + 0.3, scale)
        proposal = moved + torch.where(discrete, step.round(), step)
        proposed = log_density(proposal)
        accept = (torch.rand_like(density).log() < proposed - density) & start.isfinite()
        moved = torch.where(accept[:, None], proposal, moved)
        density = torch.where(accept, proposed, density)
    before, after, reference = (
        torch.column_stack([x[:, :: math.ceil(z.shape[1] / _MOST_COLUMNS)], value])
        for x, value in ((z, start), (moved, density), (other, log_density(other)))
    )
    marks = reference.sort(0).values[[round(level * (len(z) - 1)) for level in _LEVELS]]
    crossings = (after[:, None] > marks).float() - (before[:, None] > marks).float()
    spreading = crossings[:, 1:3] - crossings[:, [-2, -3]]
    rising = (after - before).nan_to_num().sign()[:, None]
    tests = torch.cat([crossings, spreading, rising], 1).flatten(1)
    limit = 2 * math.log(2 * tests.shape[1] / _FALSE_ALARM)
    return bool((tests.sum(0).square() > limit * tests.square().sum(0)).any())


def _integral(log_density: LogDensity, z: Tensor, other: Tensor) -> float | None:
    """The integral of the density, if it surely differs from 1.

    For normalised p and q, the mean of q / (p + q) under p equals that of p / (p + q) under q. Both
    are bounded, so their standard errors can be trusted. In many dimensions both are near zero.
    """
    low, middle, high = other.nanquantile(other.new_tensor([0.25, 0.5, 0.75]), 0)
    q = D.StudentT(middle.new_full((), 8.0), middle, (high - low) / 1.4, validate_args=False)
    own, foreign = (
        to_float64(log_density(x) - q.log_prob(x).sum(1)) for x in (z, q.sample((len(z),)))
    )
    if not own.isfinite().all() or foreign.isnan().any():
        return None
    differences = foreign.sigmoid() - (-own).sigmoid()
    limit = 2 * math.log(2 / _FALSE_ALARM)
    if not differences.sum().abs() > (limit * len(z) * differences.var()).sqrt() + limit:
        return None
    log_integral = own.median()
    for _ in range(_STEPS):  # Meng and Wong's iteration
        ratio = (foreign - log_integral).sigmoid().sum() / (log_integral - own).sigmoid().sum()
        log_integral = log_integral + ratio.log()
    return float(log_integral.exp()) if _LEAST_MISFIT < log_integral.abs() < math.inf else None
