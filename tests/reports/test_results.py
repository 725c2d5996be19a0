"""A result prints, is saved whole, and reaches ArviZ with no false claim to precision."""

import re
import sys
import xml.etree.ElementTree as xml
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from all_samplers import ALL
from results_support import full_result, one_level_of, weighted, wide
from support import P_FLOOR, STATES, Conjugate, assert_within, gaussian_target, quietly

import torchtemper as tt
from torchtemper.result import FORMAT_VERSION
from torchtemper.serialization import storage
from torchtemper.utils.trees import leaves

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")


def assert_same(first, second, rtol=0.0):
    assert type(first) is type(second)
    if isinstance(first, tt.Result):
        assert set(vars(first)) == {part.name for part in fields(first)}
        assert_same(vars(first), vars(second), rtol)
    elif isinstance(first, dict):
        assert list(first) == list(second)
        for key in first:
            assert_same(first[key], second[key], rtol)
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=rtol, atol=0, equal_nan=True)
    else:
        assert first == second


NORMAL, BETAS = torch.distributions.Normal(0.0, 1.0), np.array([0.25, 0.5, 1.0])
MAKERS = {
    **{kind.__name__: lambda k=kind: one_level_of(k).result() for kind in [*ALL, tt.Dragging]},
    "levels": lambda: tt.AIS(gaussian_target(), schedule=BETAS, keep=True)(32, seed=0),
    "sample": lambda: tt.sample(gaussian_target(), seed=0, max_evaluations=10_000),
    "bridged": lambda: tt.bridged(tt.AIS(gaussian_target(), schedule=BETAS), torch.randn(32, 1)),
    "rare_event": lambda: tt.rare_event(NORMAL, lambda x: x, 0.5, 32, moves=1, seed=0),
    "integrate": lambda: tt.integrate(lambda x: (-x * x).exp(), NORMAL, 256, seed=0).result,
}


@pytest.mark.parametrize("maker", MAKERS)
def test_every_result_comes_back_bit_for_bit(maker, tmp_path):
    with quietly():
        result = MAKERS[maker]()
    result.save(tmp_path / "result.pt")
    assert_same(tt.Result.load(tmp_path / "result.pt"), result)
    assert xml.fromstring(result._repr_html_()).find("table") is not None


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_format_version_still_opens(version):
    assert_same(tt.Result.load(STATES / f"Result-{version}.pt"), full_result(), 1e-14)


def test_a_file_is_plain_data_and_loads_onto_any_device(tmp_path):
    file = str(tmp_path / "result.pt")
    result = full_result()
    result.samples["k"] = torch.arange(10**6)[:3]
    result.save(file)
    assert Path(file).stat().st_size < 20_000  # the view alone, not all that it looks into
    assert torch.load(file, weights_only=True)["content"]["notes"] == result.notes

    def devices(result):
        own = leaves({**vars(result), "levels": {}})
        found = {leaf.device.type for leaf in own if isinstance(leaf, torch.Tensor)}
        return found.union(*map(devices, result.levels.values()))

    assert devices(tt.Result.load(file, device="meta")) == {"meta"}
    with torch.device("meta"):
        assert devices(tt.Result.load(file)) == {"cpu"}


@pytest.mark.parametrize(
    "spoil, reason",
    [
        (lambda file: file.write_bytes(file.read_bytes()[:-40]), "truncated"),
        (lambda file: file.write_text("x,y\n"), "not a torchtemper result"),
        (lambda file: torch.save({"samples": torch.ones(3)}, file), "not a torchtemper result"),
        (lambda file: torch.save(full_result(), file), "not a torchtemper result"),
        (lambda file: storage.write(file, "checkpoint", 1, {}), "is a checkpoint"),
        (lambda file: storage.write(file, "result", FORMAT_VERSION + 1, {}), "newer"),
        (lambda file: storage.write(file, "result", 1, {"method": "AIS"}), "no whole result"),
    ],
)
def test_a_bad_file_is_named_and_untouched(spoil, reason, tmp_path):
    file = tmp_path / "mine.pt"
    full_result().save(file)
    spoil(file)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=f"mine.pt .*{reason}"):
        tt.Result.load(file)
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


def test_a_failed_save_keeps_the_old_file(tmp_path):
    file = tmp_path / "result.pt"
    full_result().save(file)
    with pytest.raises(TypeError, match="plain data"):
        replace(full_result(), details={"fit": NORMAL}).save(file)
    with pytest.raises(OSError, match="nowhere"):
        full_result().save(tmp_path / "nowhere" / "result.pt")
    assert_same(tt.Result.load(file), full_result())


def test_the_summary_is_weighted_and_shows_a_narrow_spread():
    result = weighted({"a": wide(1e4, 1e4 + 0.04), "b": torch.eye(2)}, wide(1.0, 3.0).log())
    title, _, headings, a, b, footer = result.summary(2).splitlines()
    assert title.startswith("test: log Z = -1.500 ± 0.020, 2 samples")
    assert len(headings) == len(a) == len(b)
    a, b = (re.sub(r" ± \S+", "", row) for row in (a, b))  # two draws leave all unsure
    assert a.split() == ["a", "10000.03", "0.011", "0.0173", "10000", "10000.04", "10000.04"]
    assert b.split()[:2] == ["b[0]", "0.25"] and footer == "... and 1 more"
    with pytest.raises(ValueError, match="max_rows"):
        result.summary(0)


def test_a_comparison_does_not_round_doubt_away():
    best = weighted(torch.randn(5))
    rows = str(tt.compare({"far": replace(best, log_z=wide(-13.0)), "best": best})).splitlines()
    assert " ".join(rows[1].split()) == "best -1.500 ± 0.020 0 0.99998987 ± 2.9e-07"
    assert " ".join(rows[2].split()) == "far -13.000 ± 0.020 -11.500 ± 0.028 1.01e-05 ± 2.9e-07"


def test_html_shows_every_text_as_text():
    odd = [f"<b>{i} & </td>" for i in range(5)]
    result = replace(
        weighted({odd[0]: torch.randn(5)}), method=odd[1], notes=[odd[2]], warnings=[odd[3]]
    )
    for shown, texts in [(result, odd[:4]), (tt.compare({odd[4]: result, "b": result}), odd[3:])]:
        page = xml.fromstring(shown._repr_html_())
        assert page.find(".//b") is None
        assert all(text in "".join(page.itertext()) for text in texts)


def test_arviz_gets_the_posterior_and_not_the_proposal():
    problem = Conjugate()
    points = problem.draws(4000, beta=0.1)
    result = weighted(points, 0.9 * problem.log_likelihood(points))
    result.warnings += ["One.", "Two."]
    posterior = result.to_arviz(seed=0).posterior

    assert dict(posterior.sizes) == {"chain": 1, "draw": round(float(result.ess))}
    assert problem.least_p_value(points) < P_FLOOR
    for name, law in problem.laws().items():  # resampling at most doubles the variance
        assert_within(
            (float(posterior[name].mean()), law.std() * (2 / result.ess) ** 0.5), law.mean()
        )
    assert (posterior.attrs["log_z"], posterior.attrs["log_z_se"]) == (-1.5, 0.02)
    assert posterior.attrs["warnings"] == "One.\nTwo."
    assert posterior["p"].equals(result.to_arviz(seed=0).posterior["p"])


def families(count, copies):
    """Equal weights, whose ESS says nothing of the copying."""
    groups = torch.arange(count).repeat(copies)
    return weighted(torch.randn(count)[groups], groups=groups)


@pytest.mark.parametrize(
    "make",
    [lambda: weighted(torch.randn(2000), 1.2 * torch.randn(2000)), lambda: families(100, 20)],
    ids=["uneven weights", "families"],
)
def test_arviz_reports_the_true_error_of_the_mean(make):
    import arviz

    posteriors = [make().to_arviz().posterior["x"].values for _ in range(150)]
    errors = np.array([values.mean() / arviz.mcse(values) for values in posteriors])
    assert_within((errors.std(), (2 * len(errors)) ** -0.5), 1.0)


def test_arviz_gets_few_draws_from_a_run_that_is_worth_few():
    for result, size in [
        (families(1, 500), 1),
        (families(4, 500), 4),
        (weighted(torch.randn(500), 500.0 * torch.arange(500)), 1),
        (replace(weighted(torch.randn(500)), ess=wide(30.0)), 30),
    ]:
        assert result.to_arviz().posterior.sizes["draw"] == size


def test_arviz_sees_the_chains_and_that_they_disagree():
    import arviz

    target = tt.Density(lambda x: -50 * (x.abs() - 5) ** 2, NORMAL)
    sampler = tt.MCMC(target, kernel=tt.RandomWalk(0.1, adapt=False), warmup=0)
    with quietly():
        result = sampler(122, seed=0, start=torch.tensor([-5.0, 5.0, 5.0]))
    data = result.to_arviz()
    values = data.posterior["x"].values
    assert values.shape == (3, 40) and (np.sign(values) == [[-1], [1], [1]]).all()
    assert values[1].tolist() == result.samples[1:120:3].tolist()
    assert arviz.rhat(data)["x"] > 1.3 and "log_z" not in data.posterior.attrs


def test_arviz_gets_the_chains_of_aims():
    with quietly():
        result = tt.AIMS(gaussian_target(), scale=1.0, chains=4)(64, seed=0)
    assert result.to_arviz().posterior["x"].shape == (4, 16, 1)


def test_arviz_keeps_shapes_and_dtypes_and_refuses_what_it_would_misread(monkeypatch):
    posterior = weighted({"0.w": torch.randn(9, 2, 3), "k": torch.arange(9)}).to_arviz().posterior
    assert posterior["0.w"].shape == (1, 9, 2, 3) and posterior["k"].dtype == np.int64
    with pytest.raises(ValueError, match="not the posterior"):
        full_result().levels[0.25].to_arviz()
    with pytest.raises(ValueError, match="'draw' for an axis"):
        weighted({"draw": torch.randn(9)}).to_arviz()
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ModuleNotFoundError, match=r"torchtemper\[arviz\]"):
        full_result().to_arviz()


if __name__ == "__main__":  # after raising FORMAT_VERSION, to add the new version's file
    if not (newest := STATES / f"Result-{FORMAT_VERSION}.pt").exists():
        full_result().save(newest)
