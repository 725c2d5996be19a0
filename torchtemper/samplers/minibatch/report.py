"""Turn the kept draws into a result, and judge them by what they predict."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtemper.nn.forward.probing import first_rows
from torchtemper.nn.likelihoods.base import Named
from torchtemper.optim.checks import output_warnings
from torchtemper.result import BOUNDS, Result
from torchtemper.samplers.minibatch.chain import Recipe
from torchtemper.samplers.minibatch.loss import LEAST_HELD_OUT, Loss
from torchtemper.samplers.minibatch.plan import MinibatchPlan, batch_rows
from torchtemper.samplers.minibatch.run import MinibatchState
from torchtemper.stats.chains import autocorrelation_time, batch_labels, ranks
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.permutations import scattered
from torchtemper.utils.precision import host_float64, to_device
from torchtemper.utils.trees import leaves

_JUDGED_ROWS, _JUDGED_DRAWS = 256, 8  # for overfitting: rows of each kind, held out and not
_SEARCHED_ROWS = 4096  # among which so many are held out
_FIT_ROWS, _FIT_PASSES = 1024, 8  # what a large target's own check of its fit takes
_WATCHED_OUTPUTS = 2**14
_LEAST_DRAWS = 4  # of a chain, from which an autocorrelation means anything
_MOST_REJECTED = 0.05
_MOST_GAP = 0.7  # nats for each value of y. With a sound noise, even an exact fit gains only 0.5
_LEAST_ESS = 1 / 3  # of the draws, where they are meant to span the posterior


def result_of(
    recipe: Recipe, plan: MinibatchPlan, rate: float, state: MinibatchState, method: str
) -> Result:
    target, device = recipe.loss.target, recipe.starts.device
    draws, count = _compacted(state), len(state.kept)
    chains = [place % plan.chains for place in state.kept]
    outputs, scores = _watch(recipe.loss, draws)
    if not scores.isfinite().any():
        raise ValueError(
            "The likelihood is zero or NaN at the draws, at every rate that was tried. Check the "
            "likelihood and the data, or pass start."
        )
    details = {"approximate": host_float64(1.0), "rate": host_float64(rate)}
    details["cool" if recipe.temperature is None else "temperature"] = host_float64(1.0)
    groups, ess = torch.tensor(chains, device=device), host_float64(len(set(chains)))
    if not state.late:
        details["chains"] = torch.tensor(plan.chains, device="cpu")
        if plan.chains == 1:
            groups = batch_labels(count, 1, device, least=_LEAST_DRAWS).flatten()
        if plan.draws >= _LEAST_DRAWS:
            ranked = ranks(host_float64(scores).unflatten(0, (plan.draws, plan.chains)))
            ess = count / autocorrelation_time(ranked).median()
    history = {"log_likelihood": state.fits, "evaluations": state.evaluations}
    result = Result(
        target.entries.complete(draws),
        target.space.like.new_zeros(count),
        groups,
        method=method,
        log_z=None,
        log_z_se=None,
        ess=to_device(ess, device),
        notes=_notes(recipe, plan, rate) + target.data_notes(),
        history={name: to_device(host_float64(row), device) for name, row in history.items()},
        details={name: to_device(value, device) for name, value in details.items()}
        | {BOUNDS + name: ends for name, ends in target.space.circles().items()},
    )
    result.warnings += _cut_short(plan, state) + _rejected(plan, state)
    for sentence in output_warnings(outputs, chains):  # whose own remedies are for a training loop
        result.warnings.append(f"{sentence.split('. ')[0]}. Allow more time or evaluations.")
    result.warnings += _unmixed(recipe, result) + _overfitted(recipe.loss, draws)
    result.warnings += target.prior_warnings + target.fit_faults(result)
    return result


def checked_rows(loss: Loss) -> int:
    """The most rows that the checks of a whole run put through the network, over all draws."""
    rows = loss.target.n_rows
    return _FIT_PASSES * min(rows, _FIT_ROWS) + _JUDGED_DRAWS * 2 * min(loss.held_out, _JUDGED_ROWS)


def _compacted(state: MinibatchState) -> Named:
    """The filled places, moved to the front of their buffers."""
    for values in state.draws.values():
        for place, kept in enumerate(state.kept):
            values[place] = values[kept]
    return {name: values[: len(state.kept)] for name, values in state.draws.items()}


def _each(draws: Named) -> Iterator[Named]:
    for i in range(len(leaves(draws)[0])):
        pulse()
        yield {name: values[i : i + 1] for name, values in draws.items()}


def _watch(loss: Loss, draws: Named) -> tuple[list[Tensor], Tensor]:
    """Some of each draw's outputs on one batch, and its log likelihoods `[draws, rows]`."""
    target, outputs, scores = loss.target, [], []
    places = torch.arange(batch_rows(target), device="cpu")
    (rows,) = target.minibatches([scattered(places, target.n_rows)])
    *features, y, _ = rows if len(rows[-1]) > 1 else first_rows(rows)
    for draw in _each(draws):
        output = target.head(draw, *features)
        scores.append(target.likelihood(output, y, draw))
        flat = leaves(output)[0].flatten()
        outputs.append(flat[:: math.ceil(len(flat) / _WATCHED_OUTPUTS)].clone())
    return outputs, torch.cat(scores)


def _overfitted(loss: Loss, draws: Named) -> list[str]:
    """Compare what the last draws together make of held-out rows and of the others."""
    target = loss.target
    if loss.held_out < LEAST_HELD_OUT:
        return []
    numbers = scattered(
        torch.arange(min(target.n_rows, _SEARCHED_ROWS), device="cpu"), target.n_rows
    )
    held = loss.is_held_out(numbers)
    numbers = torch.cat([numbers[held][:_JUDGED_ROWS], numbers[~held][:_JUDGED_ROWS]])
    scores, masks = [], []
    draws = {name: values[-_JUDGED_DRAWS:] for name, values in draws.items()}
    for *features, y, batch in target.minibatches(numbers.split(batch_rows(target))):
        each = torch.cat([target.pointwise(draw, *features, y) for draw in _each(draws)])
        scores.append(each.logsumexp(0) / y[0].numel())
        masks.append(loss.is_held_out(batch))
    score, held = host_float64(torch.cat(scores)), torch.cat(masks).cpu()
    if not (gap := score[~held].mean() - score[held].mean()) > _MOST_GAP:
        return []
    return [
        f"The network has overfitted: held-out rows score {gap:.2g} nats below the others, so its "
        "intervals are too narrow. Use a smaller network or a narrower prior, or let "
        "GaussianLikelihood() sample the noise, which the held-out rows then set."
    ]


def _unmixed(recipe: Recipe, result: Result) -> list[str]:
    if recipe.temperature is None or result.ess >= _LEAST_ESS * len(result):
        return []
    return [
        f"The chains' predictions have not mixed (ESS = {result.ess:.0f}), so the draws may have "
        "too little spread. Allow more time or evaluations."
    ]


def _cut_short(plan: MinibatchPlan, state: MinibatchState) -> list[str]:
    if not state.late:
        return []
    return [
        f"The run was stopped at max_seconds with {len(state.kept)} of its "
        f"{plan.chains * plan.draws} draws, as the machine slowed after it was timed. Its budget "
        "would give a longer run. Allow more time, or pass max_evaluations instead."
    ]


def _rejected(plan: MinibatchPlan, state: MinibatchState) -> list[str]:
    if (share := state.rejected / (plan.chains * plan.steps)) <= _MOST_REJECTED:
        return []
    return [
        f"The chains rejected {share:.0%} of their minibatches, whose gradients were NaN, infinite "
        "or huge, so some rows may not have counted. Standardise the data, and look for a "
        "likelihood that is zero or overflows."
    ]


def _notes(recipe: Recipe, plan: MinibatchPlan, rate: float) -> list[str]:
    loss, chains = recipe.loss, f"{plan.chains} Langevin chain{'s' * (plan.chains > 1)}"
    notes = [
        f"Ran {chains} of {plan.steps:,} steps on minibatches of {batch_rows(loss.target):,} rows, "
        f"at a rate of {rate:.2g} that short trials chose. There is no accept step, so the draws "
        "are approximate and give no log Z."
    ]
    if recipe.temperature is None:
        notes.append(
            "The draws are cool, so as to predict well. They are not from the Bayesian posterior, "
            "and the spread of a weight is not its uncertainty."
        )
    if loss.held_out:
        use = "set the likelihood's parameters and to " * loss.fits_noise_apart
        notes.append(
            f"Kept {loss.held_out:,} rows from the weights, to {use}check for overfitting."
        )
    if loss.has_statistics:
        notes.append("Each draw holds batch-norm statistics of its own.")
    return notes
