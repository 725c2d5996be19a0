"""torchtemper's side of the benchmark at a tiny size, its arithmetic, and the peers' models."""

import importlib
import math
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import ROOT

import torchtemper as tt

SCRIPTS = ROOT / "scripts"
TINY = ["--libraries", "torchtemper", "--eager", "--shrink", "64", "--runs", "1"]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module


def test_a_measurement_runs_in_a_process_of_its_own(load, capsys):
    load("benchmark").main([*TINY, "--sections", "gradients", "--problems", "1-2-1"])
    assert "\n| 1-2-1 | 16 × 2 | torchtemper | " in capsys.readouterr().out


def test_the_script_loads_no_sampler_before_it_needs_one():
    code = "import sys, benchmark; print({'jax', 'torch'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=SCRIPTS, text=True) == "set()\n"
    )


@pytest.fixture
def in_this_process(load, monkeypatch):
    perform, dtype = load("bench.worker").perform, torch.get_default_dtype()

    def spawn(order, *_):
        try:
            return perform(order)
        finally:
            torch.set_default_dtype(dtype)

    monkeypatch.setattr("bench.measuring.spawn", spawn)


def write_tables(folder):
    """Made-up files in the formats of the real ones."""
    random = np.random.default_rng(0)
    table = np.column_stack([random.standard_normal((9, 4)), random.integers(2, size=9)])
    for name in ("pima", "sonar", "airfoil"):
        np.savetxt(folder / f"{name}.csv", table, "%f", ",", header="DP,NP,PGC,BMI,y", comments="")
    header = ",".join(f"c{i}" for i in range(30))
    counts = random.poisson(0.2, (30, 30))
    np.savetxt(folder / "pines_30x30.csv", counts, "%d", ",", header=header, comments="")


def test_every_section(load, in_this_process, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("bench.scaling.BASE", {"particles": 2, "levels": 2, "rows": 2})
    sample = tt.sample
    monkeypatch.setattr(tt, "sample", lambda *a, **k: sample(*a, **k, max_evaluations=10_000))
    monkeypatch.setattr("bench.with_torch.SAMPLERS", [tt.SMC])
    write_tables(tmp_path)
    problems = ["two_modes", "6-50-1", "one_mode", "mlp", "cnn", "airfoil"]
    load("benchmark").main([*TINY, "--data", str(tmp_path), "--problems", *problems])
    printed = capsys.readouterr().out
    assert printed.count("\n## ") == 11 and "\n| two_modes | `sample` | 1 | " in printed
    assert "| Host synchronisations in a kernel's step | at most 0 | 0 |  | yes |" in printed


def test_hierarchies_match_their_exact_log_z(load, in_this_process, monkeypatch, capsys):
    monkeypatch.setattr("bench.applied.GROUPS", [5 * 64])
    load("benchmark").main([*TINY, "--sections", "groups"])
    assert re.search(r"\n\| 5 \|.* \| 1 of 1 \| 0 of 1 \|\n", capsys.readouterr().out)


@pytest.fixture
def orders(load, monkeypatch):
    """Those sent to workers, with made-up answers: JAX is 0.4 off in 0.1 s, others 0.01 in 2."""
    sent = []

    def spawn(order, *_):
        sent.append(order)
        error, wall = (0.4, 0.1) if "jax" in order["task"] else (0.01, 2.0)
        run = {"wall": wall, "cpu": wall**2, "evaluations": 1}
        runs = [{**run, "log_z": -7.20327 + sign * error} for sign in (1, -1)]
        times = {"importing": run, "building": run, "first": run}
        return {**times, "runs": runs, "peak": 1, "idle": 0, "cores": 1}

    monkeypatch.setattr("bench.measuring.spawn", spawn)
    monkeypatch.setattr(load("benchmark"), "setting", lambda options: "")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name)
    return sent


def test_the_ratio_of_costs(load, orders, capsys):
    load("benchmark").main(["--sections", "evidence", "--problems", "two_modes"])
    printed = capsys.readouterr().out
    assert "| two_modes | tempered SMC | 2 | 0.4 | 0.1 | 0.016 | 0.032 | few runs |" in printed
    assert "two_modes | at least 3000 | 80 | 4 | no |" in printed


def test_kept_results_are_not_measured_again(load, orders, capsys, tmp_path):
    main = load("benchmark").main
    options = ["--sections", "evidence", "--problems", "two_modes", "--results", str(tmp_path)]
    main([*options, "--libraries", "blackjax"])
    assert len(orders) == 3 and capsys.readouterr()
    main(options)
    printed = capsys.readouterr().out
    assert [order["task"] for order in orders[3:]] == ["with_torchtemper.evidence"]
    main(options)
    assert len(orders) == 4 and capsys.readouterr().out == printed
    main([*options, "--runs", "2"])
    assert len(orders) == 8


def test_each_seed_is_repeated_with_the_cache_that_it_filled(
    load, orders, monkeypatch, capsys, tmp_path
):
    caches = Counter()

    def spawn(order, cache, _):
        caches[cache] += 1
        wall = (2.0 if "torch" in order["task"] else 12.0) / caches[cache] + 1
        run = {"call": {"wall": wall, "cpu": 1.0}, "ess": 9, "warned": False, "sd_factor": 1}
        run["mean_error"] = 0.3 * order["seed"] * ("nutpie" in order["task"])
        times = {"importing": {}, "building": {}, "first": None}
        return {**times, "runs": [run], "peak": 1, "idle": 0, "cores": 1}

    monkeypatch.setattr("bench.measuring.spawn", spawn)
    (tmp_path / "radon.json").touch()
    options = ["--sections", "applied", "--problems", "radon", "--posteriors", str(tmp_path)]
    load("benchmark").main(options)
    empty, filled = capsys.readouterr().out.split("## applied-times-filled")
    assert list(caches.values()) == [2] * 8
    assert "| 4.33 (1.00) | 4.33 (1.00) |" in empty and "| 3.50 (1.00) | 3.50 (1.00) |" in filled
    assert "| radon | nutpie | 1 of 2 | 0 of 2 | 0.30 |" in filled


def test_every_table_has_one_place_in_the_manual():
    code = "".join(file.read_text("utf-8") for file in (SCRIPTS / "bench").glob("*.py"))
    manual = "".join(file.read_text("utf-8") for file in (ROOT / "docs/benchmarks").glob("*.md"))
    names = re.findall(r'publish\(\s*bench, "([\w-]+)"', code)
    assert names and all(manual.count(f"<!-- table: {name} -->") == 1 for name in names)


@pytest.mark.parametrize("covariance", ["draws", "hessian"])
@pytest.mark.parametrize("warp", [False, True])
def test_bridge_sampling_of_a_skewed_density(load, covariance, warp):
    """The logs of three Gamma(4) variables, whose normalising constant is Γ(4)³."""
    random, log_z = np.random.default_rng(0), load("bench.bridge").log_z
    density = (lambda w: (4 * w - np.exp(w)).sum(1)), (lambda w: -np.diag(np.exp(w)))
    chains = np.log(random.gamma(4, size=(40, 2, 300, 3)))
    found = [log_z(*density, one, random, covariance, warp, 4)[0] for one in chains]
    assert abs(np.mean(found) - 3 * math.lgamma(4)) < 4 * stats.sem(found) < 0.02


def test_a_wrong_answer_is_not_called_right(load):
    errors, is_right = load("bench.posteriors").errors, load("bench.applied").is_right
    draws, weights = {"x": np.array([[0, -1.0], [0, 1.0], [0, np.nan]])}, np.array([1, 1, 0])
    for mean, sd, right in [(0.1, 1.1, True), (0.3, 1, False), (0, 0.7, False), (0, 1.3, False)]:
        assert is_right(errors(draws, weights, {"x[2]": [mean, sd]})) == right
    assert is_right({"log_z": 1.03, "log_z_se": 0.01, "exact": 1.0})
    assert not is_right({"log_z": 1.05, "log_z_se": 0.01, "exact": 1.0})


def test_the_hidden_markov_model_sums_over_its_states(load):
    y, mu = np.array([2.5, 9.0, 8.0]), np.array([3.0, 9.0])
    moves = np.array([[0.7, 0.3], [0.1, 0.9]])
    target = load("bench.with_torchtemper_applied").hmm_example({"y": torch.tensor(y).float()})
    point = {"theta1": moves[0], "theta2": moves[1], "mu": mu}
    z = target.space.coordinates({k: torch.tensor(x).float()[None] for k, x in point.items()})
    paths = np.indices((2, 2, 2)).reshape(3, -1).T
    each = stats.norm.logpdf(y, mu[paths]).sum(1) + np.log(moves[paths[:, :2], paths[:, 1:]]).sum(1)
    assert float(target.terms(z).log_likelihood) == pytest.approx(special.logsumexp(each), 1e-5)


@pytest.mark.parametrize(
    "options, message",
    [
        (["--problems", "sonar"], "--data is needed for sonar"),
        (["--data", "nowhere", "--problems", "pima"], "nowhere has no CSV file for pima"),
        (["--runs", "0"], "must be at least 1"),
        (["--problems", "radon"], "--posteriors is needed for radon"),
        (["--posteriors", "nowhere", "--problems", "radon"], "nowhere has no radon.json"),
        (["--write", "--problems", "ffnn"], "--write replaces whole tables"),
    ],
)
def test_bad_options(load, capsys, options, message):
    with pytest.raises(SystemExit):
        load("benchmark").main(options)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "problem", ["two_modes", "ffnn", "6-50-1", "pima", "sonar", "pines", "airfoil"]
)
def test_the_peers_get_the_same_problem(load, tmp_path, problem):
    random = np.random.default_rng(0)
    write_tables(tmp_path)
    model = load("bench.models").model(problem, np, str(tmp_path))
    target = load("bench.with_torchtemper").target_of("cpu", problem, str(tmp_path))

    w = (model.scales * random.standard_normal((4, target.dim))).astype(np.float32)
    z, log_jacobian = torch.from_numpy(w), 0.0
    if problem in ("ffnn", "6-50-1"):  # the noise comes first
        z = z.roll(1, 1)
    if problem == "pines":
        grid = torch.cartesian_prod(torch.arange(30.0), torch.arange(30.0)).double()
        root = torch.linalg.cholesky(1.91 * (-1.1 * torch.cdist(grid, grid)).exp())
        z = target.space.coordinates(math.log(126) - 0.955 + z @ root.T.float())
        log_jacobian = float((root.diag().log()).sum())
    terms = target.terms(z)
    np.testing.assert_allclose(model.log_likelihood(w), terms.log_likelihood, rtol=1e-3)
    log_prior = terms.log_prior + (log_jacobian - terms.log_jacobian if log_jacobian else 0)
    np.testing.assert_allclose(model.log_prior(w), log_prior, rtol=1e-3)


@pytest.mark.parametrize(
    "waits",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x[0] > 0),
        lambda x: x.tolist(),
        lambda x: x[x > 0],
        lambda x: x.nonzero(),
        lambda x: x.new_tensor([1.0]),
        lambda x: torch.linalg.cholesky(x.diag()),
    ],
)
def test_the_counter_sees_a_synchronisation(load, waits):
    x, seen = torch.ones(3), Counter()
    with load("bench.syncs").counting(seen):
        torch.where(x > 0, x[torch.arange(3)], 0.0).sum()
        assert not seen
        waits(x)
    assert seen.total() == 1


def test_launches_include_the_backward_pass_but_no_view_or_allocation(load):
    x, seen = torch.ones(2, 3, requires_grad=True), Counter()
    with load("bench.syncs").counting_launches(seen):
        torch.empty(3).unsqueeze_(0)
        torch.autograd.grad(x.T[0].exp().sum(), x)
    assert seen == Counter(exp=1, sum=1, ones_like=1, mul=1, select_backward=1)


@pytest.mark.parametrize("method", [tt.AIS, tt.SMC])
@pytest.mark.parametrize("kernel", [tt.HMC, tt.MALA, tt.RandomWalk])
def test_a_step_never_waits_for_the_device_and_a_level_seldom(load, method, kernel):
    target = tt.Posterior(torch.distributions.Gamma(torch.ones(2), 1.0), lambda x: -x.sum(1))
    levels, steps = load("bench.syncs").count_in_run(method, target, kernel(), 32, 2)
    assert set(steps) == {0} and 0 < max(levels) <= 24


def test_a_kernel_that_waits_is_caught(load):
    class Waiting(tt.RandomWalk):
        def step(self, path, particles, tuning, generator):
            float(particles.beta[0])
            return super().step(path, particles, tuning, generator)

    target = tt.Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -(x**2))
    assert set(load("bench.syncs").count_in_run(tt.AIS, target, Waiting(), 32, 2)[1]) == {1}
