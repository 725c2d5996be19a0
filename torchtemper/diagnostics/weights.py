"""Signs that a few draws carry most of the weight."""

from torch import Tensor

from torchtemper.diagnostics.evidence import FROM_A_FIT
from torchtemper.stats.weights import normalize

_ENOUGH_ESS, _FEWEST_ESS = 100, 10  # for an error that is itself good to about 10%, or to 30%
_ENOUGH_SHARE = 0.25  # a small run with so much of its size left has weights too even to mislead
_FEWEST_SURVIVORS = 30  # for a count whose error is near enough to normal


def enough_ess(n: float) -> float:
    """The effective size below which `n` weights are not trusted."""
    return max(_FEWEST_ESS, min(_ENOUGH_ESS, _ENOUGH_SHARE * n))


def enough_families(n: int) -> float:
    """The effective ancestors below which `n` particles are not trusted."""
    return max(5, min(25, n / 4))


def low_ess(ess: Tensor, n: int, survivors: float | None = None) -> list[str]:
    """Uneven weights hint at larger ones unseen. Zeros do not, so only the `survivors` count."""
    size = n if survivors is None else min(n, max(survivors, _FEWEST_SURVIVORS / _ENOUGH_SHARE))
    if ess >= enough_ess(size):
        return []
    return [
        f"The effective sample size is only {ess:.1f} of {n}, so the estimates and their standard "
        "errors cannot be trusted. Use a larger n, more levels or a better kernel."
    ]


def heavy_tail(k: Tensor, log_weights: Tensor) -> list[str]:
    """Nearly equal weights can fit any k, so the largest must also stand out."""
    if not k > 0.7 or normalize(log_weights).max() * len(log_weights) < 10:
        return []
    return [
        f"The weights are heavy-tailed (Pareto k = {k:.2f}, above 0.7): rare runs carry much of "
        "the mass, so log Z is probably too low and its standard error too small. Use more "
        f"levels or a larger n; if k stays high, suspect a mode that few runs find. {FROM_A_FIT}"
    ]


def collapsed_ancestry(families: Tensor, n: int) -> list[str]:
    if families >= enough_families(n):
        return []
    return [
        f"The ancestry has collapsed: the {n} particles descend from about {families:.1f} "
        "effective ancestors, so modes may be lost and the standard errors are too small. Use a "
        f"larger n, more moves or more levels. {FROM_A_FIT}"
    ]
