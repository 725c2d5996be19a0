"""Tiny calls of everything, on a device that is given."""

import inspect
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import torch
from all_samplers import ALL
from support import tensors_of
from torch import Tensor, nn
from torch import distributions as D
from torch.utils.data import DataLoader

import torchtemper as tt
from torchtemper.utils.trees import map_leaves

EAGER = {"compile": False, "progress": False}
# Each sampler gets those of these settings that it has.
_SHORT = {**EAGER, "warmup": 4, "moves": 1, "batch": 128, "steps": 32, "depth": 0.1}


def _normal(device, *shape, scale=1.0):
    return D.Normal(torch.zeros(shape, device=device), scale)


def _bounded(device):
    prior = {"rate": D.Gamma(2.0, 1.0), "x": D.Normal(torch.zeros(2), 1.0)}
    return tt.Posterior(prior, lambda p: -p["rate"] - (p["x"] - 0.5).square().sum(1)).to(device)


def _regression(device, hidden=0, rows=12, **options):
    x = torch.linspace(-1, 1, rows)[:, None]
    layers = [nn.Linear(1, hidden), nn.Tanh()] if hidden else []
    network = nn.Sequential(*layers, nn.Linear(hidden or 1, 1)).to(device)
    return tt.ModulePosterior(network, (x, x + 0.5 * torch.randn(rows, 1)), **options)


def check(result, device):
    """All of a result is on the device, and it can be read, saved and loaded there."""
    assert {tensor.device for tensor in tensors_of(result)} == {device}
    assert abs(float(result.weights.sum()) - 1) < 1e-4
    result.summary(), result.expectation(), result.std(), result.resample(3, seed=0)
    result.quantile(torch.tensor([0.1, 0.9], device=device), with_error=True)
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "result.pt"))
        again = tt.Result.load(Path(folder, "result.pt"), device=device)
    assert torch.equal(again.log_weights, result.log_weights)
    return result


def _short(kind, target, **options):
    known = inspect.signature(kind.__init__).parameters
    return kind(target, **{**{k: v for k, v in _SHORT.items() if k in known}, **options})


def _sampler(kind, make=_bounded, n=32, **options):
    return lambda device: check(_short(kind, make(device), **options)(n, seed=0), device)


def _sample(make, words, **options):
    def call(device):
        result = check(tt.sample(make(device), seed=0, **EAGER, **options), device)
        assert words in " ".join(result.notes), result.notes
        return result

    return call


def _spiked(device):
    def log_likelihood(x):
        squares = x.detach().square().sum(1)
        return torch.logaddexp(-50 * squares, 18 - 5e5 * squares)

    return tt.Posterior(_normal(device, 4), log_likelihood)


def _discrete(device):
    prior = {"k": D.Bernoulli(0.5), "x": D.Normal(0.0, 3.0)}
    return tt.Posterior(prior, lambda p: -2 * (p["x"] - p["k"]) ** 2).to(device)


def _rugged(device):
    return tt.Posterior(_normal(device, 20), lambda x: -(1e3 * (9 * x).sin()).square().sum(1))


def _hierarchy(device):
    y = torch.tensor([1.0, -1.0, 0.5], device=device)
    prior = {"tau": D.HalfNormal(y[0]), "effects": lambda tau: D.Normal(0 * y, tau)}
    return tt.Posterior(prior, lambda p: -(p["effects"] - y).square().sum(1) / 8)


def _two_modes(device):
    return tt.Density(lambda x: -8 * (x.abs() - 2).square().sum(1), _normal(device, 2, scale=3.0))


def _wide(device):
    x = torch.randn(4, 520, device=device) / 4
    return tt.Posterior(_normal(device, 520), lambda w: -(w @ x.T - 1).square().sum(1))


def _skewed(device):
    return tt.Density(lambda x: (2 * x - x.exp()).sum(1), _normal(device, 40))


def _skewed_and_turned(device):
    turn = torch.linalg.qr(torch.randn(40, 40)).Q.to(device)
    return tt.Density(lambda x: (2 * x @ turn - (x @ turn).exp()).sum(1), _normal(device, 40))


def _fast_and_slow(device):
    reference = {"y": _normal(device), "x": _normal(device)}
    return tt.FastSlowDensity(
        lambda p: p["y"].square(), lambda p, c: -((p["x"] - p["y"]) ** 2) - c, reference, ["y"]
    )


def _priors(device):
    one = torch.ones((), device=device)
    prior = {
        "half cauchy": D.HalfCauchy(one),
        "student": D.StudentT(3 * one, one, one),
        "beta": D.Beta(one, one),
        "odds": lambda beta: beta / (1 - beta),
        "dirichlet": D.Dirichlet(one.expand(3)),
        "lkj": D.LKJCholesky(2, one),
        "count": D.Poisson(one),
        "kind": D.Categorical(one.expand(3)),
        "scale": D.LogNormal(one, one),
        "effects": lambda scale: D.Normal(one.expand(2), scale),
        "precision": lambda scale: D.Gamma(2 * one, scale),
    }
    return tt.Posterior(prior, lambda p: -p["beta"])


def _constrained(device):
    one = torch.ones((), device=device)
    prior = {
        "scale": tt.Truncated(D.StudentT(3 * one, 0 * one, one), low=0),
        "shift": lambda scale: tt.Truncated(D.Normal(0 * one, scale), -1, 2),
        "cuts": tt.Ordered(_normal(device).expand([3])),
        "unlike": tt.Ordered(D.Normal(torch.arange(2.0, device=device), one)),
    }
    return tt.Posterior(prior, lambda p: tt.Truncated(D.Normal(p["shift"], one), 0).log_prob(one))


def _two_components(device):
    ones = torch.ones(2, device=device)
    prior = {"mean": _normal(device, 2), "weight": D.Dirichlet(ones)}
    prior["phase"] = tt.Periodic(D.Uniform(0 * ones, ones))

    def log_likelihood(p):
        return -8 * (p["mean"].diff().square()[:, 0] - 2).square() + (p["weight"] * p["mean"]).sum(
            1
        )

    return tt.Posterior(prior, log_likelihood)


def _simulator(device):
    return tt.Posterior(_normal(device, 2), lambda x: -(x[0].item() ** 2), batched=False)


def _jumping(device):
    def toggle(points, beta, generator):
        return {**points, "used": 1 - points["used"]}, torch.zeros_like(beta)

    prior = {"used": D.Bernoulli(0.5), "slope": D.Gamma(2.0, 1.0)}
    target = tt.Posterior(prior, lambda p: -p["used"] * p["slope"]).to(device)
    kernel = tt.ReversibleJump(toggle, lambda points: {"slope": points["used"] == 1})
    return check(_short(tt.SMC, target, kernel=kernel)(32, seed=0), device)


def _network(make, kind=tt.MCMC, **options):
    """`make(device)` gives a target and new data for it, on the host."""

    def call(device):
        target, x = make(device)
        result = check(_short(kind, target, **options)(16, seed=0, start=target.trained(4)), device)
        host = map_leaves(Tensor.cpu, result.samples), result.log_weights.cpu()
        for draws in (result, tt.WeightedSamples(*host)):
            assert target.predict(draws, x).mean.device == device
        made = [target.sample_y(result, x, 2, seed=0), target.outputs(result, x)]
        made += target.pointwise_log_likelihood(result.samples).values()
        made += target.load(result.resample(1)).parameters()
        assert {tensor.device for tensor in made} == {device}
        return result

    return call


def _on_rows(**options):
    return lambda device: (_regression(device, 2, **options), torch.randn(3, 1))


def _fixed_noise(device):
    return _on_rows(likelihood=tt.GaussianLikelihood(torch.ones((), device=device)))(device)


def _images(device):
    trunk = nn.Conv2d(1, 2, 3).requires_grad_(False)
    network = nn.Sequential(trunk, nn.ReLU(), nn.Flatten(), nn.Linear(8, 3))
    x, likelihood = torch.randn(9, 1, 4, 4), tt.CategoricalLikelihood()
    return tt.ModulePosterior(network, (x, list("abc" * 3)), likelihood).to(device), x


def _sequences(device):
    network, x = nn.Sequential(nn.Embedding(5, 2, 0), nn.Linear(2, 3)), torch.randint(5, (9, 4))
    weight = torch.ones(3, device=device)
    likelihood = tt.CategoricalLikelihood(dim=-1, ignore_index=-100, weight=weight)
    return tt.ModulePosterior(network.to(device), (x, (x % 3).where(x > 0, -100)), likelihood), x


def _two_classes(device):
    x, likelihood = torch.randn(9, 2), tt.BernoulliLikelihood()
    return tt.ModulePosterior(nn.Linear(2, 1).to(device), (x, x[:, 0] > 0), likelihood), x


def _mappings(device):
    rows = [
        {"input1": a, "input2": b, "labels": a[0].abs().round()} for a, b in torch.randn(9, 2, 2)
    ]
    loader, network = DataLoader(rows, 4), nn.Bilinear(2, 2, 1).to(device)
    return tt.ModulePosterior(network, loader, lambda out: D.Poisson(out.exp())), loader


def _resumed(device):
    def stop(entry):
        if entry["stage"] == "run":
            raise KeyboardInterrupt

    with tempfile.TemporaryDirectory() as folder:
        options = {"seed": 0, "checkpoint": Path(folder, "run.pt")}
        with suppress(KeyboardInterrupt):
            _short(tt.SMC, _bounded("cpu"))(32, callback=stop, **options)
        return check(_short(tt.SMC, _bounded(device))(32, **options), device)


def _predicting(device):
    options = {"evidence": False, "max_evaluations": 10_000}
    with mock.patch("torchtemper.auto.estimators.langevin.CHAINS", 64):  # for a few steps only
        return _sample(lambda device: _regression(device, 6), "Langevin", **options)(device)


def _on_minibatches(device):
    network, x = (
        nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)),
        torch.randn(64, 2),
    )
    target = tt.ModulePosterior(network.to(device), (x, x[:, 0]))
    result = _sample(lambda _: target, "minibatches", evidence=False, max_evaluations=100)(device)
    assert target.predict(result, x).mean.device == device
    return result


def _started(device):
    options = {"start": torch.full((1, 2), 2.0), "ess": 100, "tolerance": 0.3}
    return _sample(_two_modes, "4 high modes", max_evaluations=64_000, **options)(device)


def _going_on(device):
    """From a result on the host."""
    old = tt.sample(_bounded("cpu"), seed=0, max_evaluations=10_000, tolerance=0.3, **EAGER)
    assert "earlier result." in _short(tt.SMC, _bounded(device))(32, seed=0, start=old).notes[0]
    result = _sample(_bounded, "a fit to the earlier", start=old, tolerance=0.3)(device)
    assert tt.log_evidence(_bounded(device), result).device == device
    return result


def _network_going_on(device):
    sampler = tt.LangevinEnsemble(_regression(device, 2), steps=16, chains=2, **EAGER)
    old = sampler(16, seed=0)
    old.warnings.clear()
    return check(sampler(16, seed=0, start=old), device)


def _fitted(device):
    target = _bounded(device)
    path = tt.fit_path(target, seed=0, progress=False)
    return check(_short(tt.AIS, target, path=path)(32, seed=0), device)


def _bridged(device):
    sampler = _short(tt.AIS, tt.Posterior(_normal(device, 2), lambda x: -x.square().sum(1)))
    return check(tt.bridged(sampler, torch.randn(32, 2, device=device), seed=0), device)


def _batch(run, dim=2):
    def call(device):
        y = torch.tensor([[0.5], [-1.0], [torch.nan]]).expand(3, dim).to(device)
        targets = tt.PosteriorBatch(  # the data bring the prior to their device
            D.Normal(torch.zeros(dim), 1.0),
            lambda z, y: -(z - y).square().sum(-1),
            y,
            proposal=lambda y: D.Normal(y / 2, 1.0),
        )
        results = run(targets, y.nan_to_num())
        assert results.expectation()[0].device == results.trusted.device == device
        assert results.log_z.isnan().tolist() == [False, False, True]
        return check(results[1], device)

    return call


def _compared(device):
    results = [_sampler(tt.Chaining)(device)] * 2
    assert "b" in str(tt.compare(dict(zip("ab", results, strict=True))))
    return results[0]


def _uniform(device):
    return D.Uniform(torch.zeros((), device=device), 5.0)


CALLS = {
    **{kind.__name__: _sampler(kind) for kind in ALL},
    "Dragging": _sampler(tt.Dragging, _fast_and_slow, levels=2),
    "sample by weighting": _sample(
        _bounded, "Weighted fresh", tolerance=0.3, max_evaluations=64_000
    ),
    "sample by annealing": _sample(
        _discrete, "Annealed fresh", tolerance=0.3, max_evaluations=10**5
    ),
    "sample with a skewed fit": _sample(_skewed, "a skew", tolerance=0.3, max_evaluations=300_000),
    "sample by bridging": _sample(
        _skewed_and_turned, "Bridged", tolerance=0.3, max_evaluations=10**6
    ),
    "sample by chains": _sample(_rugged, "Markov chains", max_evaluations=10_000),
    "sample swapped labels": _sample(
        _two_components, "2 symmetric", tolerance=0.3, max_evaluations=30_000
    ),
    "sample a hierarchy": _sample(_hierarchy, "entr", tolerance=0.3, max_evaluations=60_000),
    "sample 520 dimensions": _sample(_wide, "low-rank", tolerance=0.5, max_evaluations=10**5),
    "sample on minibatches": _on_minibatches,
    "sample a network": _sample(lambda d: _regression(d, 1), "Fitted", max_evaluations=40_000),
    "sample for prediction": _predicting,
    "sample a spike": _sample(_spiked, "past beta = 1 led", max_evaluations=60_000),
    "sample from a start": _started,
    "going on": _going_on,
    "a network going on": _network_going_on,
    "fit_path": _fitted,
    "priors": _sampler(tt.SMC, _priors, schedule=tt.linear_schedule(2)),
    "constrained priors": _sampler(
        tt.SMC, _constrained, schedule=tt.linear_schedule(2), kernel=tt.MALA()
    ),
    "microcanonical": _sampler(
        tt.SMC, _constrained, schedule=tt.linear_schedule(2), kernel=tt.MicrocanonicalHMC()
    ),
    "one point at a time": _sampler(tt.SMC, _simulator, schedule=tt.linear_schedule(2)),
    "reversible jump": _jumping,
    "data path": _sampler(
        tt.SMC,
        _regression,
        path=tt.DataPath(3),
        kernel=tt.RandomWalk(),
        schedule=tt.linear_schedule(4),
    ),
    "regression": _network(_on_rows(row_chunk_size=8, standardize=True), kernel=tt.MALA()),
    "fixed noise": _network(_fixed_noise, kernel=tt.MALA()),
    "images": _network(_images, kernel=tt.MALA()),
    "sequences": _network(_sequences, kernel=tt.MALA()),
    "two classes": _network(_two_classes, kernel=tt.MALA()),
    "a loader of mappings": _network(_mappings, kernel=tt.MALA()),
    "minibatches": _network(_on_rows(), tt.LangevinEnsemble, batch_size=4),
    "checkpoint": _resumed,
    "bridged": _bridged,
    "batch by chaining": _batch(lambda t, _: tt.sample(t, seed=0, **EAGER)),
    "batch of 17 dimensions": _batch(lambda t, _: tt.sample(t, seed=0, **EAGER), 17),
    "batch by SMC": _batch(lambda t, _: _short(tt.SMC, t, resample="always")(32, seed=0)),
    "batch bridged": _batch(lambda t, y: tt.bridged(_short(tt.AIS, t), y, 32, seed=0)),
    "compare": _compared,
    "rare_event": lambda d: check(tt.rare_event(_normal(d), torch.neg, 1.5, 32, seed=0), d),
    "integrate": lambda d: tt.integrate(torch.sin, _uniform(d), 256, batch=128, seed=0).result,
    "minimize": lambda d: tt.minimize(torch.cos, _uniform(d), batch=128, seed=0),
}
