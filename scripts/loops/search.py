"""A coordinate search, and the values that it may give each method's settings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

Settings = dict[str, float]


@dataclass(frozen=True)
class Ladder:
    """The values of one setting, in order, and the one to start from."""

    name: str
    start: float
    values: Sequence[float]


@dataclass(frozen=True)
class Method:
    """A module with a function `fit`, and how its settings are found.

    Attributes:
        short: Searched with one member, on the budget over `SHORTENING`. The method then gets as
            many members as the tuned ensemble.
        full: Searched on the whole budget.
        post_hoc: It trains nothing, and is given the tuned ensemble's networks.
    """

    module: str
    short: Sequence[Ladder] = ()
    full: Sequence[Ladder] = ()
    post_hoc: bool = False


SHORTENING = 5
METHODS = {
    "ensemble": Method(
        "with_ensemble",
        full=[
            Ladder("members", 5, (1, 2, 5)),
            Ladder("weight_decay", 0.3, (0, 0.01, 0.03, 0.1, 0.3, 1, 3)),
        ],
    ),
    "ivon": Method(
        "with_ivon",
        short=[
            Ladder("lr", 0.3, (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)),
            Ladder("ess_per_row", 10, (1, 3, 10, 30, 100, 1000)),
            Ladder("weight_decay", 3e-4, (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)),
        ],
    ),
    "sghmc": Method(
        "with_sghmc",
        short=[
            Ladder("lr", 0.03, (0.003, 0.01, 0.03, 0.1, 0.3, 1)),
            Ladder("temperature", 0.1, (0.001, 0.01, 0.1, 0.3, 1)),
            Ladder("prior_scale", 0.3, (0.03, 0.1, 0.3, 1, 3)),
        ],
    ),
    "laplace": Method(
        "with_laplace",
        full=[Ladder("prior_precision", 100, (1, 10, 100, 1000, 10_000, 100_000))],
        post_hoc=True,
    ),
    "langevin": Method("with_torchtemper"),
}


def climb(
    score: Callable[[Settings], float], ladders: Sequence[Ladder], fixed: Settings
) -> Settings:
    """Take each ladder once: go up while the score improves, or else down.

    From a run that diverged, and so scores minus infinity, go down until one does not.
    """
    best = fixed | {ladder.name: ladder.start for ladder in ladders}
    for ladder in ladders:
        start = ladder.values.index(ladder.start)
        for side in (ladder.values[start + 1 :], ladder.values[:start][::-1]):
            for value in side:
                trial = best | {ladder.name: value}
                escaping = score(best) == -math.inf and value < ladder.start
                if score(trial) <= score(best) and not escaping:
                    break
                best = trial
            if best[ladder.name] != ladder.start:
                break
    return best
