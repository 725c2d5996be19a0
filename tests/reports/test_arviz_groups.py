"""Leave-one-out through ArviZ, divergences, and names that ArviZ would lose."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from results_support import weighted
from torch import distributions as D

import torchtemper as tt
from torchtemper.reports import observations

arviz = pytest.importorskip("arviz")

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(30, 2, generator=GENERATOR)
Y = X @ torch.tensor([1.0, -1.0]) + 0.5 * torch.randn(30, generator=GENERATOR)


def line(x, batched=True):
    def pointwise(w):
        return D.Normal(w @ x.T, 0.5).log_prob(Y)

    prior = D.Normal(torch.zeros(x.shape[1]), 1.0)
    return tt.Posterior(
        prior, lambda w: pointwise(w).sum(-1), batched, pointwise=pointwise, observed=Y.numpy()
    )


def exact_loo(x):
    """Each observation's normal density given the others, from their joint precision."""
    precision = (x @ x.T + 0.25 * torch.eye(30)).double().inverse()
    variance = 1 / precision.diagonal()
    return D.Normal(variance * (precision @ Y.double()), variance.sqrt()).log_prob(torch.zeros(()))


def assert_loo_is_exact(data, x):
    """The error of each term is that of a mean of importance ratios."""
    ratios = np.exp(-data.log_likelihood["y"].values[0])
    errors = ratios.std(0) / ratios.mean(0) * (2 / len(ratios)) ** 0.5  # resampling doubles it
    loo = arviz.loo(data, pointwise=True)
    each = (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values
    assert errors.max() < 0.1 and (abs(each - exact_loo(x).numpy()) < 4 * errors).all()


def test_loo_is_exact_leave_one_out_and_compare_ranks_the_models():
    fits = {}
    for name, target in {"one": line(X[:, :1]), "both": line(X, batched=False)}.items():
        fits[name] = tt.sample(target, seed=0).to_arviz(target=target, seed=0)
    assert_loo_is_exact(fits["both"], X)
    assert fits["both"].observed_data["y"].values.tolist() == Y.tolist()
    assert list(arviz.compare(fits).index) == ["both", "one"]


def test_a_large_table_is_thinned_with_the_posterior(monkeypatch):
    monkeypatch.setattr(observations, "_MOST_ELEMENTS", 30)
    result = replace(weighted(torch.randn(4000, 2)), details={"chains": torch.tensor(4)})
    data = result.to_arviz(target=line(X))
    assert data.log_likelihood["y"].shape == (4, 250, 30)
    exact = D.Normal(torch.tensor(data.posterior["x"].values) @ X.T, 0.5).log_prob(Y)
    torch.testing.assert_close(torch.tensor(data.log_likelihood["y"].values).float(), exact)


def test_what_cannot_give_pointwise_values_is_named():
    result, prior = weighted(torch.randn(9, 2)), D.Normal(torch.zeros(2), 1.0)
    for target, message in [
        (tt.Posterior(prior, torch.neg), "pointwise=fn"),
        (tt.Posterior(prior, torch.neg, pointwise=lambda w: w.sum(1)), "no sum over the data"),
        (line(X[:, :1]), "not of this target"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.to_arviz(target=target)


def test_divergences_stay_with_their_draws():
    x = torch.randn(40)
    details = {"chains": torch.tensor(4), "diverging": x > 1}
    data = replace(weighted(x), details=details).to_arviz()
    assert (data.sample_stats["diverging"] == (data.posterior["x"] > 1)).all()
    assert data.posterior.attrs["divergences"] == (x > 1).sum() > 0


def test_awkward_names_survive_a_file(tmp_path):
    names = ["a/b", "a_b", "w_dim_0", "ß [m]", 3]
    samples = {name: torch.full((9,), float(i)) for i, name in enumerate(names)}
    weighted({**samples, "w": torch.zeros(9, 2)}).to_arviz().to_netcdf(tmp_path / "fit.nc")
    posterior = arviz.from_netcdf(tmp_path / "fit.nc").posterior
    means = {name: float(x.mean()) for name, x in posterior.data_vars.items()}
    assert means == {"a_b_": 0, "a_b": 1, "w_dim_0": 2, "ß [m]": 3, "3": 4, "w": 0}


def exported(target, samples):
    n = len(next(iter(samples.values())))
    figures = {"log_z": None, "log_z_se": None, "ess": torch.tensor(float(n))}
    result = tt.Result(samples, torch.zeros(n), method="given", **figures)
    return result.to_arviz(target=target, seed=0)


def test_masked_rows_are_left_out_and_rows_in_a_factor_are_reported():
    pyro = pytest.importorskip("pyro")

    def model(y):
        each = pyro.distributions.Normal(
            pyro.sample("mean", pyro.distributions.Normal(0.0, 1.0)), 1.0
        )
        with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=y < 2):
            pyro.sample("y", each, obs=y)
        pyro.factor("censored", torch.special.log_ndtr(each.loc - 2) * (y >= 2).sum())

    target = tt.from_pyro(model, torch.tensor([0.5, 2.0, 1.0]))
    with pytest.warns(tt.TemperWarning, match=r"do not add up.*leave out \['censored'\]"):
        data = exported(target, {"mean": torch.linspace(0, 1, 50)})
    assert "do not add up" in data.posterior.attrs["warnings"]
    assert data.log_likelihood["y"]["y_dim_0"].values.tolist() == [0, 2]
    assert data.observed_data["y"].values.tolist() == [0.5, 1.0]


def test_pointwise_terms_may_differ_from_the_likelihood_by_a_constant_only():
    y, samples = torch.tensor([0.5, 2.0, 1.0]), {"mean": torch.linspace(0, 1, 50)}

    def target(rows):
        return tt.Posterior(
            {"mean": torch.distributions.Normal(0.0, 1.0)},
            lambda p: -(p["mean"][:, None] - y).square().sum(1) / 2,
            pointwise=lambda p: torch.distributions.Normal(p["mean"][:, None], 1.0).log_prob(
                y[rows]
            ),
        )

    assert exported(target(slice(3)), samples).log_likelihood["y"].shape[2] == 3
    with pytest.warns(tt.TemperWarning, match="covers every observation"):
        exported(target(slice(2)), samples)
