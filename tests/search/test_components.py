"""Like components are found from the density alone, folded, and checked for in any sampler."""

import itertools
import math

import pytest
import torch
from support import assert_log_z, assert_same_bits, assert_within, quietly
from torch import distributions as D

import torchtemper as tt
from torchtemper.diagnostics.labellings import uneven_labellings
from torchtemper.engine.context import RunContext
from torchtemper.paths.tempered import GeometricPath
from torchtemper.problems.labels import small_mixture, spectral_lines, two_planets
from torchtemper.search.components import find_components
from torchtemper.search.copies import with_copies
from torchtemper.search.modes import Mode
from torchtemper.search.optima import ModeSearch
from torchtemper.search.symmetry import Labels, Symmetry
from torchtemper.stats.scales import Scale

Y = torch.tensor([-3.2, -2.9, -2.1, 0.4, 2.6, 3.3, 3.4])
EAGER = {"seed": 0, "compile": False, "progress": False}


def emissions(means):
    return D.Normal(means[:, None], 1.0).log_prob(Y[:, None])


def separate_scalars():
    def log_likelihood(p):
        waves = sum(p[f"a{k}"][:, None] * (p[f"f{k}"][:, None] * Y).sin() for k in (1, 2))
        return -(waves + p["level"][:, None] - Y.cos()).square().sum(1)

    wide, rate = D.Normal(0.0, 3.0), D.Uniform(0.1, 5.0)
    prior = {"f1": rate, "a1": wide, "level": wide, "a2": wide, "f2": rate}
    return tt.Posterior(prior, log_likelihood)


def hidden_markov():
    def log_likelihood(p):
        forward, *later = emissions(p["mean"]).unbind(1)
        for emission in later:
            forward = (forward[..., None] + p["step"].log()).logsumexp(1) + emission
        return forward.logsumexp(1)

    prior = {"mean": D.Normal(torch.zeros(3), 3.0), "step": D.Dirichlet(1 + torch.eye(3))}
    return tt.Posterior(prior, log_likelihood)


def one_share():
    def log_likelihood(p):
        weights = torch.stack([p["share"], 1 - p["share"]], 1)
        return (emissions(p["mean"]) + weights.log()[:, None]).logsumexp(2).sum(1)

    return tt.Posterior(
        {"mean": D.Normal(torch.zeros(2), 3.0), "share": D.Beta(2.0, 2.0)}, log_likelihood
    )


def factors():
    prior = {"w": D.Gamma(torch.full((2, 3), 2.0), 3.0), "h": D.Gamma(torch.full((3, 2), 2.0), 3.0)}
    return tt.Posterior(prior, lambda p: -(p["w"] @ p["h"] - Y[3:].view(2, 2)).square().sum((1, 2)))


def divided_by_a_difference():
    def log_likelihood(k):
        curve = (-k[..., None] * Y.abs()).exp().diff(dim=1)[:, 0] / k.diff()
        return -(curve + 1).square().sum(1)

    return tt.Posterior(D.LogNormal(torch.zeros(2), 1.0), log_likelihood)


def mixture(prior, tilt=0.0):
    return tt.Posterior(prior, lambda m: emissions(m).logsumexp(2).sum(1) + tilt * m[:, 0])


def found_in(target):
    path, z = GeometricPath().bind(target), target.space.examples
    found = find_components(path, z[:8], z[64:128])
    assert not path.stats.faults.any()
    return found


@pytest.mark.parametrize(
    ("make", "count", "exact"),
    [
        (lambda: small_mixture(components=4, rows=6).target, 4, True),
        (separate_scalars, 2, True),
        (hidden_markov, 3, True),
        (one_share, 2, True),
        (factors, 3, True),
        (divided_by_a_difference, 2, True),
        (lambda: mixture(D.Normal(torch.tensor([0.0, 0.0, 0.1]), 3.0)), 3, False),
        (lambda: mixture(D.Uniform(-5.0, torch.tensor([5.0, 5.5]))), 2, False),
    ],
)
def test_components_are_found_in_any_layout(make, count, exact):
    target = make()
    (components,) = found_in(target)
    assert (len(components), components.exact) == (count, exact)
    z = target.space.draw(200)
    copies = components.relabel(z, torch.rand(200, count).argsort(), by_value=not exact)
    kept = copies.isfinite().all(1)
    assert (copies != z).any(1).float().mean() > 0.3
    before, after = target.terms(z[kept]), target.terms(copies[kept])
    torch.testing.assert_close(after.log_likelihood, before.log_likelihood, rtol=1e-3, atol=1e-3)
    assert after.log_prior.allclose(before.log_prior, 1e-4, 1e-4) == exact


def test_a_likelihood_that_slightly_tells_components_apart_is_not_folded():
    assert found_in(mixture(D.Normal(torch.zeros(2), 3.0), tilt=0.003)) == []


@pytest.mark.parametrize(
    ("means", "copies"), [([-3, 0, 3], 6), ([-3, 3, 3.01], 3), ([*range(-3, 3)], 720)]
)
def test_the_cells_tile_the_space_and_do_not_part_components_that_overlap(means, copies):
    target = mixture(D.Normal(torch.zeros(len(means)), 3.0))
    anchor, z = torch.tensor(means).float(), target.space.draw(40_000)
    axes = 0.1 * torch.eye(len(means))
    layer = Labels.around(*found_in(target), anchor, axes, anchor + 0.1 * z[:64] / 3)
    symmetry = Symmetry([layer], anchor)
    assert math.exp(symmetry.log_size) == pytest.approx(copies)
    assert symmetry.holds(symmetry.fold(z)).all()
    inside = symmetry.holds(z).double()
    assert_within((inside.mean(), inside.std() / len(z) ** 0.5), 1 / copies)


def narrow_copies(centres):
    """A mode of width 0.02 at each order of four numbers, under normal priors at `centres`."""
    modes = torch.tensor([*itertools.permutations([-1.5, -0.5, 0.7, 2.0])])
    prior = D.Normal(torch.tensor(centres), 2.0)
    target = tt.Posterior(
        prior, lambda x: D.Normal(modes, 0.02).log_prob(x[:, None]).sum(2).logsumexp(1)
    )
    masses = D.Normal(prior.loc, math.hypot(2, 0.02)).log_prob(modes).sum(1)
    return target, float(masses.logsumexp(0)), float(masses.softmax(0)[modes[:, 0] == 2].sum())


@pytest.mark.parametrize("centres", [[0.0] * 4, [0.5, 0.0, 0.0, -0.3]])
def test_every_labelling_has_its_share_whether_the_symmetry_is_exact_or_near(centres, monkeypatch):
    target, log_z, share = narrow_copies(centres)
    monkeypatch.setattr("torchtemper.auto.explore.exploring.MOST_STARTS", 16)
    result = tt.sample(target, max_evaluations=200_000, **EAGER)
    assert_log_z(result, log_z, most_se=0.02)
    assert_within(result.expectation(lambda x: x[:, 0] > 1.5), share)
    assert ("24 symmetric copies" if not any(centres) else "Copying known") in result.summary()


def test_a_fitted_path_restores_every_labelling_and_knows_its_target():
    problem = small_mixture(rows=9)
    path = tt.fit_path(problem.target, max_evaluations=200_000, **EAGER)
    result = tt.SMC(problem.target, path=path, compile=False)(1024, seed=0)
    assert_log_z(result, problem.log_z)
    assert_within(result.expectation(lambda p: p["mean"].argmax(1) == 0), 1 / 3)
    with pytest.raises(ValueError, match="fitted to another model"):
        tt.SMC(mixture(D.Normal(torch.arange(8.0), 3.0)), path=path, compile=False)(64, seed=0)


def test_a_run_that_is_stopped_resumes_to_the_same_bits(tmp_path):
    target = mixture(D.Normal(torch.zeros(2), 3.0))
    options = {"max_evaluations": 40_000, "checkpoint": tmp_path / "run.pt", **EAGER}

    def stop(entry):
        if entry["stage"] == "estimating":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tt.sample(target, callback=stop, **options)
    resumed = tt.sample(target, **options)
    assert "2 symmetric copies" in resumed.summary()
    assert_same_bits(resumed, tt.sample(target, **{**options, "checkpoint": None}))


def test_an_angle_on_a_plain_interval_has_its_other_halves_looked_for():
    target = tt.Posterior(D.Uniform(torch.zeros(3), math.tau), lambda x: 400 * x.cos().sum(1))
    path, corner = GeometricPath().bind(target), torch.full((3,), -4.8).double()
    context = RunContext(path, tt.HMC().bind(path), torch.Generator())
    known = Mode(corner, Scale(torch.ones(3).double()), 1185.0, 3)
    found = with_copies(context, ModeSearch(Symmetry([], corner), None, [known], 0), 20, 10**4)
    assert len(torch.stack([mode.loc.sign() for mode in found.modes]).unique(dim=0)) == 8


def test_chains_that_keep_to_one_labelling_are_warned_of():
    target = narrow_copies([0.0] * 4)[0]
    start = torch.tensor([-1.5, -0.5, 0.7, 2.0]) + 0.02 * torch.randn(32, 4)
    with quietly():
        result = tt.MCMC(target, chains=32, warmup=50, compile=False)(2048, seed=0, start=start)
    assert any("swapping the labels of 4 components" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("shares", "warned"),
    [
        ([1] * 6, False),
        ([1, 0, 0, 1, 1, 0], True),
        ([1, 0, 0, 0, 0, 1], True),
        ([3] + [1] * 5, True),
    ],
)
def test_uneven_labellings(shares, warned):
    orders = torch.tensor([*itertools.permutations(range(3))])
    places = orders[torch.tensor(shares).float().multinomial(4000, replacement=True)]
    known = {"method": "", "log_z": None, "log_z_se": None, "ess": torch.tensor(4000.0)}
    result = tt.Result(places.float(), torch.zeros(4000), **known)
    assert bool(uneven_labellings(places, result)) == warned


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make", [two_planets, lambda: two_planets(True), spectral_lines, lambda: small_mixture(2.0)]
)
def test_problems_of_like_components(make, seed):
    problem = make()
    assert_log_z(tt.sample(problem.target, seed=seed), problem.log_z, most_se=0.05)
