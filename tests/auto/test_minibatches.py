"""`sample` on minibatches, where a network or its data are too large for whole gradients."""

import itertools
from types import SimpleNamespace

import pytest
import torch
from networks_support import seeded
from processes import needs_fork, on_ranks
from support import assert_same_bits, quietly
from torch import distributions as D
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

import torchtemper as tt
from torchtemper.auto import sample as sampling
from torchtemper.auto.estimators import minibatches
from torchtemper.samplers.minibatch import chain, rate, run
from torchtemper.samplers.minibatch.loss import Loss

X = torch.randn(1200, 4, generator=seeded(0))
LABELS = (X[:, 0] * X[:, 1] > 0).long()
Y = X[:, 0].abs() + 0.3 * torch.randn(1200, generator=seeded(1))
SHORT = {"evidence": False, "seed": 0, "max_evaluations": 100}


class Jittered(Dataset):
    def __len__(self):
        return 64

    def __getitem__(self, row):
        return X[row] + 0.05 * torch.randn(4), Y[row]


def perceptron(*widths, norm=nn.Identity):
    torch.manual_seed(0)
    pairs = itertools.pairwise(widths[:-1])
    hidden = [part for a, b in pairs for part in (nn.Linear(a, b), norm(b), nn.ReLU())]
    return nn.Sequential(*hidden, nn.Linear(*widths[-2:]))


def small(data=(X[:64], Y[:64]), **options):
    """Its batch norm has no statistics, so it takes minibatches though it is small."""
    return tt.ModulePosterior(perceptron(4, 12, 1, norm=nn.BatchNorm1d), data, **options)


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(minibatches, "_MOST_WORK", 0)


@pytest.mark.parametrize(
    ("widths", "rows", "wanted"),
    [
        ((4, 16, 16, 1), 14_000, []),
        ((4, 16, 16, 1), 100_000, [False, "auto"]),
        ((4, 256, 256, 1), 20, [False, "auto"]),
        ((4, 20_000), 20, [False]),  # linear, so that log Z may be within reach
    ],
)
def test_the_route_follows_the_sizes_and_what_is_asked(widths, rows, wanted):
    data = torch.ones(rows, 4), torch.zeros(rows, widths[-1])
    target = tt.ModulePosterior(perceptron(*widths), data)
    assert [e for e in (False, "auto", True) if minibatches.suits_minibatches(target, e)] == wanted


def test_an_untrained_stack_of_batch_norm_gets_statistics_for_each_draw(tmp_path):
    net = perceptron(4, *[16] * 6, 2, norm=nn.BatchNorm1d)
    data, prior = (X[:600], LABELS[:600]), tt.fan_in_prior(net)
    target = tt.ModulePosterior(net, data, tt.CategoricalLikelihood(), prior)
    with quietly():
        tt.sample(target, evidence=False, seed=0, max_evaluations=250).save(tmp_path / "result.pt")
    result = tt.Result.load(tmp_path / "result.pt")
    assert "approximate and cool" in repr(result) and result.log_z is None
    assert not any("constant" in sentence or "norm" in sentence for sentence in result.warnings)
    assert (target.predict(result, X[600:]).mean.argmax(1) == LABELS[600:]).float().mean() > 0.9
    for draw in (0, -1):
        loaded = target.load({name: values[draw] for name, values in result.samples.items()})
        inputs = loaded[:16](X[:600])
        # Four standard errors of a mean over the 1,024 rows that make the statistics.
        assert ((loaded[16].running_mean - inputs.mean(0)).abs() < 4 / 32 * inputs.std(0)).all()
    assert not net[1].running_mean.any()


def test_held_out_rows_set_the_noise_of_a_network_that_can_fit_it(any_size):
    x = torch.cat([X, torch.randn(1200, 12, generator=seeded(2))], 1)
    target = tt.ModulePosterior(perceptron(16, 64, 1), (x[:200], Y[:200]))
    result = tt.sample(target, evidence=False, seed=0, max_evaluations=600)
    seen, new = (
        target.predict(result, x[rows], Y[rows]) for rows in (slice(200), slice(200, None))
    )
    errors = (new.mean[:, 0] - Y[200:]).square().mean().sqrt()
    assert (seen.mean[:, 0] - Y[:200]).abs().median() < errors / 3  # it does fit the noise
    # Four standard errors of a spread from 25 rows.
    assert abs((result.samples["noise_scale"].mean() / errors).log()) < 4 / 50**0.5


def test_a_network_that_predicts_its_own_noise_and_overfits_warns(any_size):
    x = torch.cat([X, torch.randn(1200, 12, generator=seeded(2))], 1)[:128]
    target = tt.ModulePosterior(
        perceptron(16, 64, 2), (x, Y[:128]), lambda out: D.Normal(out[:, 0], out[:, 1].exp())
    )
    with quietly():
        result = tt.sample(target, evidence=False, seed=0, max_evaluations=300)
    assert any("has overfitted" in sentence for sentence in result.warnings)


PRIORS = {
    "centred": lambda p: D.Normal(p.detach() + 1, 0.5),
    "uneven": lambda p: D.Normal(0.0, 1 + p.detach().abs()),
    "skewed": lambda p: D.Gamma(2.0, 3.0),
    "hierarchy": lambda p: lambda spread: D.Normal(0.0, spread),
}


@pytest.mark.parametrize("kind", PRIORS)
def test_the_loss_and_the_groups_add_up_to_the_log_posterior(kind):
    net = perceptron(4, 5, 1).double()
    prior = {"spread": D.HalfNormal(1.0)} if kind == "hierarchy" else {}
    prior |= {name: PRIORS[kind](p) for name, p in net.named_parameters()}
    target = tt.ModulePosterior(net, (X[:20], Y[:20]), prior=prior)
    loss, z = Loss(target, is_cool=False), target.space.examples[:1].clone().requires_grad_()
    (wanted,) = torch.autograd.grad(sum(target.terms(z)[:2]).sum(), z)
    tensors = loss.prior.tensors(z[0].detach())
    total = 20 * loss(tensors, target.take(torch.arange(20)))[0]
    for group in loss.prior.groups(tensors, 0.01):
        total = total + sum((t / group["prior_scale"]).square().sum() / 2 for t in group["params"])
    seen = torch.cat([g.flatten() for g in torch.autograd.grad(-total, [*tensors.values()])])
    torch.testing.assert_close(seen, wanted[0])


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(6, 3, padding_idx=0, sparse=True)
        self.lstm, self.head = nn.LSTM(3, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, tokens):
        return {"logits": self.head(self.lstm(self.words(tokens))[0])}


class Ragged(IterableDataset):
    def __iter__(self):
        for length in (3, 4, 5):
            tokens = torch.randint(6, (16, length), generator=seeded(length))
            yield {"tokens": tokens, "labels": (tokens % 2).where(tokens > 0, -100)}


def test_a_stream_of_padded_sequences_from_several_starts(any_size):
    likelihood = tt.CategoricalLikelihood(dim=-1, ignore_index=-100)
    target = tt.ModulePosterior(Tagger(), DataLoader(Ragged(), batch_size=None), likelihood)
    start = target.initialized(2)
    start["head.bias"][1] += 5  # which no likelihood sees, and the prior takes long to undo
    with quietly():
        result = tt.sample(target, start=start, **SHORT)
    means = result.samples["head.bias"].mean(1)
    assert result.details["chains"] == 2 and (means[1::2] > means[::2] + 2).all()
    tokens = torch.tensor([[1, 2, 3, 4]])
    assert target.predict(result, {"tokens": tokens}).mean.isfinite().all()
    assert result.history["log_likelihood"].isfinite().all()


def test_weights_outside_the_priors_support_start_inside_it_and_no_log_z_is_claimed():
    target = small(prior=D.Uniform(-0.4, 0.4))
    with quietly():
        result = tt.sample(target, seed=0, max_evaluations=100)
    assert result.samples["1.weight"].abs().max() <= 0.4
    assert result.log_z_se.isinf() and "out of reach" in result.warnings[0]


@pytest.mark.parametrize(("best", "wanted"), [(5, 1), (0, 0), (-4, -4), (None, 0)])
def test_the_search_for_a_rate_crosses_a_plateau_of_rates_that_are_too_high(best, wanted):
    def fit(power):
        if best is None:
            return 0.0
        return -9.0 if power > best + 1 else -abs(power - best)

    trials = {}
    while len(trials) < rate._MOST_TRIALS and (power := rate._next_power(trials)) is not None:
        trials[power] = torch.full((4,), float(fit(power)))
    assert rate._best_power(trials) == wanted


def test_each_epoch_holds_each_row_once_wherever_it_is_taken_up():
    whole = list(itertools.islice(chain.batch_numbers(12, 4, 7, 0), 6))
    assert all(torch.cat(whole[i : i + 3]).sort().values.tolist() == [*range(12)] for i in (0, 3))
    assert not torch.equal(whole[0], whole[3])
    assert torch.equal(next(chain.batch_numbers(12, 4, 7, 4)), whole[4])
    assert len(next(chain.batch_numbers(10**12, 4, 7, 0))) == 4


def stop_halfway(entry):
    if entry["stage"] == "sampling" and entry["progress"] > 0.6:
        raise KeyboardInterrupt


def test_an_augmented_run_resumes_to_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_LEVEL_STEPS", 20)
    target, entries = small(DataLoader(Jittered(), 8, shuffle=True, drop_last=True)), []
    with quietly():
        whole = tt.sample(target, **SHORT)
        with pytest.raises(KeyboardInterrupt):
            tt.sample(target, checkpoint=tmp_path / "run.pt", callback=stop_halfway, **SHORT)
        resumed = tt.sample(
            target, checkpoint=tmp_path / "run.pt", callback=entries.append, **SHORT
        )
    assert_same_bits(resumed, whole)
    assert entries[0]["progress"] > 0.5 and entries[-1]["evaluations"] == whole.evaluations == 100
    assert "of 8 rows" in whole.notes[0] and "rows are random" in whole.notes[-1]


def test_a_checkpoint_from_before_this_route_goes_on_as_it_began(tmp_path, monkeypatch):
    def stop(entry):
        raise KeyboardInterrupt

    options = SHORT | {"max_evaluations": 1000, "compile": False, "checkpoint": tmp_path / "run.pt"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sampling, "suits_minibatches", lambda *_: False)
        tt.sample(small(), callback=stop, **options)
    saved = torch.load(options["checkpoint"])
    del saved["content"]["identity"]["facts"]["minibatches"]
    torch.save(saved, options["checkpoint"])
    with quietly():
        assert "microcanonical" in " ".join(tt.sample(small(), **options).notes)


@pytest.fixture
def clock(monkeypatch):
    """Each step takes `clock.step(number)` seconds, and nothing else takes any."""
    clock, count = SimpleNamespace(now=0.0, step=lambda number: 0.1), itertools.count()

    def tick():
        clock.now += clock.step(next(count))

    monkeypatch.setattr(chain, "pulse", tick)
    for module in (sampling, minibatches, run):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def timed(seconds):
    with quietly():
        return tt.sample(small(), evidence=False, seed=0, max_seconds=seconds)


def test_max_seconds_covers_the_timing_and_gives_a_budget_that_repeats_the_run(clock):
    result = timed(16)
    assert clock.now < 16 and result.details["budget"] > 100
    with quietly():
        again = tt.sample(small(), **SHORT | {"max_evaluations": int(result.details["budget"])})
    assert_same_bits(again, result)


def test_a_machine_that_slows_is_stopped_in_time_and_the_result_says_so(clock):
    clock.step = lambda number: 0.1 if number < 50 else 1.0
    result = timed(20)
    assert clock.now < 24 and "stopped at max_seconds" in result.warnings[0]
    assert small().predict(result, X).mean.isfinite().all()


def test_too_little_time_is_refused_after_a_few_steps(clock):
    clock.step = lambda number: 2.0
    with pytest.raises(ValueError, match="takes 2 s for each.*Allow more time"):
        timed(60)
    assert clock.now <= 6


def shared(group, path):
    run._LEVEL_STEPS = 20
    options = SHORT | {"group": group}
    with quietly():
        whole = tt.sample(small(), **options)
        with pytest.raises((KeyboardInterrupt, RuntimeError)):
            tt.sample(small(), checkpoint=path, callback=stop_halfway, **options)
        return whole, tt.sample(small(), checkpoint=path, **options)


@needs_fork
def test_two_ranks_run_a_chain_each_and_resume_together(tmp_path):
    (first, *others), more = on_ranks(2, tmp_path, shared, tmp_path / "run.pt")
    for other in (*others, *more):
        assert_same_bits(other, first)
    noise = first.samples["noise_scale"]
    assert first.details["chains"] == 2 and len(noise.unique()) == len(noise) and noise.min() > 0
