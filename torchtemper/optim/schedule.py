"""How a run's steps are shared among chains, and what each step of a chain is for."""

import bisect
import functools
import math
from dataclasses import dataclass

_WARMUP_SHARE, _MOST_WARMUP = 0.05, 100
_FIRST_RATE, _LAST_RATE = 2.0, 0.2  # times the user's, where the rate falls
_SHORTEST_CHAIN, _MOST_CHAINS = 1250, 4


def default_chains(steps: int, n_rows: int) -> int:
    """As many as can each fit the data. A short run over many rows is best spent on one."""
    return max(1, min(_MOST_CHAINS, steps // _SHORTEST_CHAIN, int(7 * math.sqrt(steps / n_rows))))


@dataclass(frozen=True)
class Schedule:
    """`chains` of nearly equal length, one after another. Steps are counted from 1.

    `burn_in` is the share of each chain that gives no draws.
    """

    steps: int
    chains: int
    burn_in: float

    def chain(self, step: int) -> int:
        """The chain that takes this step. The last goes on past the end."""
        return min(self.chains - 1, (step * self.chains - 1) // self.steps)

    def begins_chain(self, step: int) -> bool:
        return step > 1 and self.chain(step) != self.chain(step - 1)

    def warmup(self, step: int) -> float:
        """The factor by which the rate rises to its full value at the start of a chain."""
        taken, length = self._place(step)
        return min(1.0, taken / min(_MOST_WARMUP, _WARMUP_SHARE * length))

    def cooling(self, step: int) -> float:
        """A factor of the rate that is level for half of a chain, and then falls in a line."""
        taken, length = self._place(step)
        return _LAST_RATE + (_FIRST_RATE - _LAST_RATE) * min(1, max(0, 2 - 2 * taken / length))

    def settling(self, step: int) -> float:
        """0 in the first half of the burn-in, which only descends, and 1 from its end."""
        taken, length = self._place(step)
        return min(1.0, max(0.0, 2 * taken / (self.burn_in * length) - 1)) ** 4

    def since_burn_in(self, step: int) -> float:
        taken, length = self._place(step)
        return max(0.0, taken - self.burn_in * length)

    def next_draw(self, draws: int, last: int, step: int) -> int | None:
        """When a draw is due, given the step of the `last`. One overdue lapses with its chain."""
        planned = draw_steps(self, draws)
        index = bisect.bisect_right(planned, max(last, self.ends(self.chain(step))[0]))
        return planned[index] if index < len(planned) and step <= self.steps else None

    def ends(self, chain: int) -> tuple[int, int]:
        """The steps taken before the chain, and by its end."""
        return chain * self.steps // self.chains, (chain + 1) * self.steps // self.chains

    def _place(self, step: int) -> tuple[int, int]:
        first, last = self.ends(self.chain(step))
        return step - first, last - first


@functools.lru_cache
def draw_steps(schedule: Schedule, draws: int) -> tuple[int, ...]:
    """Evenly spaced steps after each chain's burn-in, or all of them if they are too few."""
    found = set[int]()
    for chain in range(schedule.chains):
        first, last = schedule.ends(chain)
        count, span = (draws + chain) // schedule.chains, (1 - schedule.burn_in) * (last - first)
        found |= {last - int(span * i / count) for i in range(count)}
    return tuple(sorted(found))
