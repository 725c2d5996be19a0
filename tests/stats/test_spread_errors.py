"""The errors of standard deviations and quantiles, and what the summary makes of them."""

import math

import pytest
import torch
from torch.distributions import Bernoulli, Cauchy, Exponential, Gamma, LogNormal, Normal, StudentT

import torchtemper as tt


def result_of(samples):
    n = len(next(iter(samples.values())))
    parts = {"method": "exact", "log_z": None, "log_z_se": None, "ess": torch.tensor(n)}
    return tt.Result(samples, torch.zeros(n), **parts)


def coverage(estimate, truth):
    return float(((estimate[0] - truth).abs() < 2 * estimate[1]).float().mean())


@pytest.mark.parametrize("copies", [1, 8])
def test_errors_cover_on_a_skewed_law_with_weights_and_copies(copies):
    """Each of 400 columns is a study of its own. The copies are as a stuck chain's."""
    torch.manual_seed(0)
    x = Exponential(1.0).sample((1500, 400)).repeat(copies, 1)
    log_weights, groups = 0.5 * torch.randn(1500).repeat(copies), torch.arange(1500).repeat(copies)
    draws = tt.WeightedSamples(x, log_weights, groups if copies > 1 else None)
    assert 0.9 < coverage(draws.std(), 1.0) < 0.995
    assert 0.9 < coverage(draws.quantile(0.95, with_error=True), math.log(20)) < 0.995
    if copies > 1:
        assert coverage(tt.WeightedSamples(x, log_weights).std(), 1.0) < 0.7


def test_a_quantile_beyond_the_draws_has_no_error_bar_but_an_atom_is_sure():
    torch.manual_seed(0)
    result = result_of({"x": torch.randn(500), "on": torch.rand(500) < 0.3})
    levels = [0, 0.0001, 0.5, 0.998, 1]
    points, errors = result.quantile(levels, with_error=True)
    assert torch.equal(points["x"], result.quantile(levels)["x"])
    assert errors["x"].isinf().tolist() == [True, True, False, True, True]
    assert errors["on"][2] == 0 and errors["on"].isfinite().all()


def test_the_summary_names_an_sd_that_a_few_draws_decide():
    torch.manual_seed(0)
    laws = {"plain": Normal(0.0, 1.0), "wild": Cauchy(0.0, 1.0), "rare": Bernoulli(0.002)}
    result = result_of({name: law.sample((8000,)) for name, law in laws.items()})
    rows = {line.split()[0]: line for line in result.summary().splitlines() if line}
    assert "decide the sd of wild. " in rows["Warning:"] and not result.warnings
    assert "±" not in rows["plain"] and "± inf" in rows["wild"] and "± 0.0" in rows["rare"]


@pytest.mark.parametrize("n", [128, 1024, 8192])
def test_ordinary_tails_raise_no_alarm(n):
    torch.manual_seed(0)
    laws = [Normal(0.0, 1.0), Gamma(0.5, 1.0), LogNormal(0.0, 0.5), StudentT(7.0)]
    errors = result_of({str(law): law.sample((n, 50)) for law in laws}).std()[1]
    assert torch.cat(list(errors.values())).isinf().sum() <= 1
