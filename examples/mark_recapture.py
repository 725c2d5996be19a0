"""Age and time dependence in simulated mark-recapture-recovery data, by reversible jump.

It follows section 3.3 of Gramacy, Samworth and King (2010), whose shag data are not public. Chicks
are ringed each year, and may later be recaptured alive or recovered dead. For each of the three
rates the model says which neighbouring ages form a group, and which groups vary from year to year.
"""

import argparse
import math
import warnings
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.distributions import Bernoulli, Normal
from torch.nn.functional import logsigmoid, pad

import torchtemper as tt
from torchtemper.problems.gramacy import sizes_beside_paper

Model = dict[str, Tensor]

RATES, AGES, YEARS = ["survival", "recapture", "recovery"], 3, 6
# The age class in year t of the cohort ringed in year c, and the rates' logits by age and year.
AGE = (torch.arange(YEARS) - torch.arange(YEARS)[:, None]).clamp(0, AGES - 1)
TRUE_LOGITS = torch.tensor([[-0.2, 1.5, 1.5], [-1.0, -1.0, 0.5], [-1.2] * 3])[:, :, None].repeat(
    1, 1, YEARS
)
TRUE_LOGITS[0, 0] += torch.tensor([0.9, -0.8, 0.2, -0.9, 0.7, 0.0])

PRIOR = {
    "breaks": Bernoulli(torch.full((3, AGES - 1), 0.5)),  # a new group starts at this age
    "timed": Bernoulli(torch.full((3, AGES), 0.5)),  # these three are held at a group's first age
    "level": Normal(torch.zeros(3, AGES), 1.5),
    "effects": Normal(torch.zeros(3, AGES, YEARS), 0.6),
}
NEW_EFFECT, HALF_GAP = Normal(0.0, 0.4), Normal(0.0, 0.4)


def simulate(chicks: int) -> Tensor:
    """Counts `[4, cohort, year]` of the birds that were known to be alive as the year began, and
    were recaptured at its end; were missed but met later; were found dead; were never met again."""
    source = Generator().manual_seed(0)
    rates = by_cohort(TRUE_LOGITS[None])[0].sigmoid()[:, None]
    survives, caught, found = torch.rand(3, chicks, YEARS, YEARS, generator=source) < rates
    ringed = torch.ones(YEARS, YEARS, dtype=torch.bool).triu()
    at_end = (survives | ~ringed).cumprod(2).bool() & ringed
    at_start = pad(at_end, (1, -1)) | torch.eye(YEARS, dtype=torch.bool)
    recaptured, recovered = at_end & caught, at_start & ~survives & found
    met_again = (recaptured | recovered).flip(2).cumsum(2).flip(2) > 0
    just_met = pad(recaptured, (1, -1)) | torch.eye(YEARS, dtype=torch.bool)
    fates = [recaptured, at_end & ~caught & met_again, recovered, just_met & ~met_again]
    return torch.stack(fates).sum(1).float()


def by_cohort(logits: Tensor) -> Tensor:
    """From `[n, rate, age, year]` to `[n, rate, cohort, year]`."""
    return logits[:, :, AGE, torch.arange(YEARS)]


def first_ages(model: Model) -> tuple[Tensor, Tensor]:
    """`[n, rate, age]`: whether each age starts a group, and the age that starts its group."""
    starts = pad(model["breaks"], (1, 0), value=1) == 1
    return starts, (starts * torch.arange(AGES)).cummax(2).values


def active(model: Model) -> Model:
    starts = first_ages(model)[0]
    return {
        "timed": starts,
        "level": starts,
        "effects": (starts & (model["timed"] == 1))[..., None],
    }


def log_likelihood(model: Model, counts: Tensor) -> Tensor:
    logits = model["level"][..., None] + model["timed"][..., None] * model["effects"]
    logits = by_cohort(logits.take_along_dim(first_ages(model)[1][..., None], 2))
    survives, caught, found = logsigmoid(logits).unbind(1)
    dies, missed, unfound = logsigmoid(-logits).unbind(1)
    gone, hidden = (dies + unfound).exp().unbind(2), (survives + missed).exp().unbind(2)
    never = [torch.ones_like(gone[0])]  # the chance of never being met again, from each year on
    for year in reversed(range(YEARS)):
        never.insert(0, gone[year] + hidden[year] * never[0])
    fates = [survives + caught, survives + missed, dies + found, torch.stack(never[:-1], 2).log()]
    return (torch.stack(fates, 1) * counts).sum((1, 2, 3))


def jump(model: Model, beta: Tensor, generator: Generator) -> tuple[Model, Tensor]:
    """At one rate and age: add or remove time dependence, or else split or merge age groups.

    A move that the present model does not allow leaves it as it is.
    """
    rows = torch.arange(len(beta))
    rate, slot = (torch.randint(k, beta.shape, generator=generator) for k in (3, 2 * AGES - 1))
    age = torch.where(slot < AGES, slot, slot - AGES + 1)
    starts, firsts = first_ages(model)
    here, below = (rows, rate, age), (rows, rate, firsts[rows, rate, (age - 1).clamp(min=0)])
    first, timed, level = starts[here], model["timed"][here] == 1, model["level"]

    toggles = (slot < AGES) & first
    effects = torch.where(
        timed[:, None], model["effects"][here], NEW_EFFECT.sample((len(rows), YEARS))
    )
    log_factor = toggles * torch.where(timed, 1, -1) * NEW_EFFECT.log_prob(effects).sum(1)

    # Only constant groups split or merge: level ↔ level ∓ u, whose Jacobian is 2.
    regroups = (slot >= AGES) & (model["timed"][below] == 0)
    splits, merges = regroups & ~first, regroups & first & ~timed
    u = torch.where(merges, (level[here] - level[below]) / 2, HALF_GAP.sample(beta.shape))
    sign = splits.float() - merges.float()
    log_factor += sign * (math.log(2) - HALF_GAP.log_prob(u))

    level[here] = torch.where(splits, level[below] + u, level[here])
    level[below] -= sign * u
    model["breaks"][rows, rate, age - 1] += sign
    model["timed"][here] = ((timed ^ toggles) & ~splits).float()
    model["effects"][here] = torch.where(toggles[:, None], effects, model["effects"][here])
    return model, log_factor


def report_models(result: tt.Result) -> None:
    def features(model: Model) -> Tensor:
        timed = model["timed"].gather(2, first_ages(model)[1])
        return torch.cat([model["breaks"], timed], 2)

    truth = torch.cat([TRUE_LOGITS.diff(dim=1).ne(0).any(2), TRUE_LOGITS.std(2) > 1e-6], 1)
    names = ["age 1 ≠ 2", "age 2 ≠ 3+", "1 by year", "2 by year", "3+ by year"]
    print("Posterior probabilities; * marks what the data were simulated with")
    print(" " * 10 + "".join(f"{name:>14}" for name in names))
    for rate, *row in zip(RATES, *result.expectation(features), truth, strict=True):
        cells = (f"{p:>6.2f} ± {e:.2f}{'*' if t else ' '}" for p, e, t in zip(*row, strict=True))
        print(f"{rate:<11}" + "".join(cells))


def main(argv: Sequence[str] | None = None) -> tt.Result:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chicks", type=int, default=150, help="ringed each year")
    parser.add_argument("--n", type=int, default=2000, help="draws on each of the 40 rungs")
    parser.add_argument("--chains", type=int, default=160)
    parser.add_argument("--warmup", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    counts = simulate(args.chicks)
    jumps = tt.Cycle(tt.ReversibleJump(jump, active), repeats=3)
    sampler = tt.SimulatedTempering(
        tt.Posterior(PRIOR, lambda model: log_likelihood(model, counts)),
        kernel=tt.Cycle(jumps, tt.HMC(max_steps=4, mass="diagonal")),
        ladder=tt.geometric_ladder(40, 0.1),
        chains=args.chains,
        warmup=args.warmup,
        compile=False,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.TemperWarning)
        result = sampler(args.n, seed=args.seed)
    print(f"Simulated data: {args.chicks} chicks ringed in each of {YEARS} years")
    report_models(result)
    print(sizes_beside_paper(result, "shags"))
    return result


if __name__ == "__main__":
    main()
