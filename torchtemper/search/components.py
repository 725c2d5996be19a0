"""Find a model's like components, such as a mixture's, from values of its likelihood alone.

No name or shape is read. Columns with like priors are first set to one value, so that every
relabelling leaves the point as it is. Columns that can stand for each other then have the same
effect when changed. One such set is given unlike values, which tells all the other columns apart by
their effects: swap two of its values, and each column's effect passes to the one that it swaps
with. Graph automorphisms are found in this way, by individualisation and refinement. Whatever this
suggests is then tested on draws.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.search.elements import Elements
from torchtemper.serialization.records import record
from torchtemper.stats.circular import in_one_piece

MOST_DIMENSIONS = 256
"""The search takes a few evaluations for each, and compares every pair."""

_MOST_COMPONENTS = 12  # more columns that are alike are a field or a sample, and no set of labels
_MOST_FAILURES = 6  # sets of columns that lead to nothing, after which the rest are not tried
_TEST_POINTS = 32  # of the prior, and as many of the posterior
_CENTRAL = (0.15, 0.85)  # two priors are alike if each has the other's median between these points
_LEVELS = ((0.42, 0.68), (0.61, 0.27))  # two trials' common and changed values, as quantiles
_LEVEL = (
    0.1  # of the draws' spread: columns as near as this at every high point need no relabelling
)
_ROUNDING = (
    1e-6  # of a log density, at least: the model may compute in float32 whatever it is given
)
_NEGLIGIBLE = 1e-3  # nats
_GOLDEN_SECTION = (5**0.5 - 1) / 2  # whose multiples are spread evenly, modulo one


@record("components")
@dataclass(frozen=True, eq=False)
class Components:
    """K parts of a model that can be relabelled in any way without changing the likelihood.

    Attributes:
        swaps: `[K, K, width]`, the order of the `elements` after swapping any two parts.
        columns: `[K, m]`, the elements that belong to one part alone, as a mean does. A
            probability of going from one state to another does not.
        exact: Relabelling does not change the prior either.
    """

    elements: Elements
    swaps: Tensor
    columns: Tensor
    exact: bool = False

    def __len__(self) -> int:
        return len(self.swaps)

    def relabel(self, z: Tensor, order: Tensor, by_value: bool = False) -> Tensor:
        """Written coordinates `z`, with part `order[:, k]` in place k."""
        marks = self.columns[:, 0]
        index = self.swaps[0, 0].expand(len(z), -1)
        for place in range(len(self) - 1):
            holder = (index[:, marks] == marks[order[:, place, None]]).long().argmax(1)
            index = index.gather(1, self.swaps[place][holder])
        moved = self.elements.contract(self.elements.expand(z, by_value).gather(1, index), by_value)
        return torch.where((index == self.swaps[0, 0]).all(1, keepdim=True), z, moved)


def find_components(path: Path, tops: Tensor, draws: Tensor) -> list[Components]:
    """Sets of like components with no column in common. It draws no random number.

    Args:
        path: From the prior.
        tops, draws: The highest points known, and posterior draws.
    """
    space = path.target.space
    tops, draws = space.to_written(tops), space.to_written(draws)
    plain = Elements.of(space.written)
    if found := _Search(path, plain, tops, draws).run():
        return found
    shares = Elements.of(space.written, shares=True)
    return _Search(path, shares, tops, draws).run() if shares.added > plain.added else []


def tells_apart(path: Path, components: Components, draws: Tensor) -> tuple[bool, bool]:
    """Whether the likelihood, and the prior, change when written `draws` are relabelled.

    Draws of the prior are tried too. A swap and a cycle generate every relabelling.
    """
    written = path.target.space.written
    draws = draws[:: math.ceil(len(draws) / _TEST_POINTS)] if len(draws) else draws
    z = torch.cat([draws, written.examples[:_TEST_POINTS]])
    labels = torch.arange(len(components), device=z.device)
    orders = torch.stack([labels.roll(1), torch.cat([labels[:2].flip(0), labels[2:]])])
    order = orders[torch.arange(len(z), device=z.device) % 2]
    copies = components.relabel(z, order, by_value=True)
    # Rounding may put a draw on its bound, or unlike bounds beyond it.
    known = copies.isfinite().all(1)
    same_bounds = (components.elements.span[components.swaps] == components.elements.span).all()
    same_bounds &= (components.elements.low[components.swaps] == components.elements.low).all()
    if same_bounds:
        copies, known = components.relabel(z, order), torch.ones_like(known)
    before, after = _terms(path, torch.cat([z, copies])).chunk(2)
    finite = before.isfinite() & after.isfinite()
    # Far out, terms that cancel may be large. Where the mass is, only a small change can pass.
    near = torch.arange(len(z), device=z.device)[:, None] < len(draws)
    eps = torch.finfo(z.dtype).eps
    allowed = _NEGLIGIBLE + torch.where(near, 8 * eps, 100 * _ROUNDING) * before.abs()
    changed = torch.where(finite, (after - before).abs() > allowed, after != before)
    possible = known & finite[:, 1]
    by_likelihood = changed[possible, 0].any() or finite[possible, 0].sum() < _TEST_POINTS / 4
    return bool(by_likelihood), bool(changed[:, 1].any() or not same_bounds)


class _Search:
    """It works on the `elements` by value."""

    def __init__(self, path: Path, elements: Elements, tops: Tensor, draws: Tensor) -> None:
        self.path, self.elements, self.draws = path, elements, draws
        self.examples = elements.expand(path.target.space.written.examples, True).sort(0).values
        self.tops = elements.expand(tops, True)
        seen = elements.expand(draws, True)
        self.spread = in_one_piece(seen, torch.ones_like(seen[:, 0]), elements.angles).std(0)
        low, middle, high = _quantiles(self.examples, [_CENTRAL[0], 0.5, _CENTRAL[1]])
        within = (low[:, None] <= middle) & (middle <= high[:, None])
        self.kinds = connected(within & within.T)
        self.numbers = torch.arange(len(middle), device=middle.device)
        self.rounding = max(_ROUNDING, 32 * torch.finfo(middle.dtype).eps)

    def run(self) -> list[Components]:
        found, failures, taken = list[Components](), 0, torch.zeros_like(self.kinds).bool()
        for seed, swaps in self._candidates(taken):
            if (components := _generated(self.elements, swaps, seed)) is not None:
                moved = (swaps != self.numbers).any(0)
                if not (moved & taken).any():
                    by_likelihood, by_prior = tells_apart(self.path, components, self.draws)
                    if not by_likelihood:
                        found.append(replace(components, exact=not by_prior))
                        taken |= moved
                        continue
            if (failures := failures + 1) == _MOST_FAILURES:
                break
        return found

    def _candidates(self, taken: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """A column of each part, and `[K, width]` swaps of the first part with each."""
        kinds = _sets(self.kinds)
        if all(map(self._is_level, kinds)):
            return
        pools = self.examples.clone()
        for own in kinds:  # values that all the priors of a kind can take
            values = self.examples[:, own]
            shared = values[(values >= values[0].max()) & (values <= values[-1].min())]
            if len(shared):
                picks = torch.linspace(0, len(shared) - 1, len(pools), device=pools.device).long()
                pools[:, own] = shared.sort().values[picks, None]
        common, changed = (_quantiles(pools, levels) for levels in zip(*_LEVELS, strict=True))
        free = torch.cat(kinds)
        effects, rounding = self._effects(common, changed, free)
        if not effects[..., 0].isfinite().any():  # as where the model divides by a difference
            yield from self._by_layout([k for k in kinds if len(k) <= _MOST_COMPONENTS], taken)
            return
        sizes = effects[..., 0].nan_to_num(0.0, 0.0, 0.0) / rounding[..., 0]
        felt, kin = (sizes.abs() > 1).any(0), self.kinds[free] == self.kinds[free, None]
        alike = ((sizes[:, None] - sizes[..., None]).abs() <= 1).all(0) & kin & felt
        for seed in sorted((free[own] for own in _sets(connected(alike & alike.T))), key=len):
            if len(seed) <= _MOST_COMPONENTS and not (taken[seed].any() or self._is_level(seed)):
                yield seed, self._swaps(seed, pools, common, changed, free)

    def _swaps(
        self, seed: Tensor, pools: Tensor, common: Tensor, changed: Tensor, free: Tensor
    ) -> Tensor:
        """Columns that are found to swap are given unlike values too, until no more are found."""
        swaps, known = self._swaps_of(seed[:, None]), 0
        levels = 0.2 + 0.6 * (self.numbers * _GOLDEN_SECTION % 1)
        levels[seed] = torch.linspace(0.2, 0.83, len(seed), device=seed.device)
        unlike = pools.gather(0, (torch.stack([levels, 1 - levels]) * len(pools)).long())
        while known < (moved := (swaps != self.numbers).any(0))[free].sum() < len(free):
            points = torch.where(moved, unlike, common)[:, swaps]
            if known and self._differ(points):
                break  # no further partner could mend these swaps
            known, others = int(moved.sum()), free[~moved[free]]
            swaps[:, others] = self._partners(points, changed, others)
        return swaps

    def _differ(self, points: Tensor) -> bool:
        """Whether the likelihood at any `points[:, k]` is plainly not that at the first."""
        written = self.elements.contract(points.flatten(0, 1), True)
        values = _terms(self.path, written)[:, 0].view(points.shape[:2])
        gaps, sizes = (values - values[:, :1]).abs(), values.abs()
        return bool((gaps.nan_to_num(0.0, 0.0) > _NEGLIGIBLE + 100 * self.rounding * sizes).any())

    def _partners(self, points: Tensor, changed: Tensor, others: Tensor) -> Tensor:
        """`[K, others]`: the column that has, at `points[:, k]`, each one's effect at the first."""
        count = points.shape[1]
        changed = changed.repeat_interleave(count, 0)
        effects, rounding = self._effects(points.flatten(0, 1), changed, others)
        effects = (effects / rounding.amax(0)).nan_to_num(0.0, 0.0, 0.0).unflatten(0, (-1, count))
        # Of the columns that the likelihood cannot tell apart, the prior decides, then the layout.
        layout = (others - others[:, None]).abs() / len(self.numbers) ** 2
        layout = layout.masked_fill(self.kinds[others] != self.kinds[others, None], math.inf)
        partners = []
        for k in range(count):
            gaps = (effects[:, k, None] - effects[:, 0, :, None]).abs().amax(0).clamp(min=1).log()
            nearest = (100 * gaps[..., 0] + gaps[..., 1] + layout).argmin(1)
            mutual = nearest[nearest] == self.numbers[: len(others)]
            partners.append(torch.where(mutual, others[nearest], others))
        return torch.stack(partners)

    def _by_layout(self, kinds: list[Tensor], taken: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """All the kinds with K columns together, and then each alone."""
        together = [[k for k in kinds if len(k) == count] for count in sorted({*map(len, kinds)})]
        for roles in [each for each in together if len(each) > 1] + [[k] for k in kinds]:
            if not taken[roles[0]].any():
                yield roles[0], self._swaps_of(torch.stack(roles, 1))

    def _swaps_of(self, columns: Tensor) -> Tensor:
        """`[K, width]`, which swap the first row of `columns` with each."""
        first = columns[:1].expand_as(columns)
        swaps = self.numbers.repeat(len(columns), 1)
        return swaps.scatter(1, columns, first).scatter(1, first, columns)

    def _effects(self, points: Tensor, changed: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """`[points, columns, 2]` changes of the terms with each column, and their rounding."""
        chosen = torch.cat([columns.new_full((1,), -1), columns])[:, None] == self.numbers
        x = torch.where(chosen, changed[:, None], points[:, None]).flatten(0, 1)
        terms = _terms(self.path, self.elements.contract(x, True)).unflatten(0, (len(points), -1))
        rounding = self.rounding * (1 + terms[:, :1].abs().nan_to_num(0.0, 0.0))
        return terms[:, 1:] - terms[:, :1], rounding

    def _is_level(self, columns: Tensor) -> bool:
        tops = self.tops[:, columns]
        return bool((tops.amax(1) - tops.amin(1)).max() < _LEVEL * self.spread[columns].min())


def connected(linked: Tensor) -> Tensor:
    """For each node of a graph with `[n, n]` links, the first node that it is connected to."""
    labels = torch.arange(len(linked), device=linked.device)
    while True:
        least = torch.where(linked, labels, len(labels)).amin(1).minimum(labels)
        if least.equal(labels):
            return labels
        labels = least[least]


def _sets(labels: Tensor) -> list[Tensor]:
    """The places of each label that occurs more than once."""
    counts = labels.unique(return_counts=True)[1].tolist()
    return [own for own in labels.argsort(stable=True).split(counts) if len(own) > 1]


def _quantiles(ordered: Tensor, levels: Sequence[float]) -> Tensor:
    return torch.stack([ordered[int(level * len(ordered))] for level in levels])


def _generated(elements: Elements, swaps: Tensor, seed: Tensor) -> Components | None:
    """All the swaps from those with the first part, unless they do not act as swaps of parts do."""
    labels = torch.arange(len(swaps), device=swaps.device)
    every = torch.stack([own[swaps[:, own]] for own in swaps])  # (0 i)(0 j)(0 i) is (i j)
    every[labels, 0], every[labels, labels] = swaps, swaps[0]
    if not every.equal(every.transpose(0, 1)):
        return None
    # A column of the first part alone stays, once moved to part k, under a swap with any other.
    stays = (swaps[:, swaps] == swaps) | (labels == labels[:, None])[..., None]
    own = stays[1:, 1:].all(0).all(0) & (swaps[1:] != swaps[0]).all(0)
    if len(swaps) == 2:
        own &= swaps[1] > swaps[0]
    own[seed] = False
    return Components(elements, every, torch.cat([seed[:, None], swaps[:, own]], 1))


def _terms(path: Path, written: Tensor) -> Tensor:
    """`[n, 2]`: the user's function, and the log prior of the `written` coordinates.

    Components seldom coincide, so a model that fails where they do is not at fault.
    """
    target, first = path.target, path.target.failures.first
    located = target.space.written.locate(written)
    with path.stats.ignoring_faults():
        try:
            own = path.evaluate(target.space.from_written(written), 1.0).terms[:, -1]
        except (ArithmeticError, ValueError):
            own = torch.full_like(located.log_prior, -math.inf)
    target.failures.first = first
    if not target.includes_prior:
        own = own + located.log_prior - located.log_jacobian
    terms = torch.stack([own.to(located.log_prior), located.log_prior], 1)
    return terms.nan_to_num(-math.inf, -math.inf, -math.inf)
