"""nutpie's NUTS on PyMC models, in float64: four chains, and otherwise its defaults."""

from typing import Any

import arviz
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered

from bench import posteriors
from bench.worker import Figures, Run, timed

CHAINS = 4
FASTER_BY_JAX = {"hmm_example"}  # Numba takes four times as long to answer with its scan

Data = dict[str, np.ndarray]


def kidscore_interaction(data: Data) -> None:
    mean = pm.Normal("beta", 0, 1000, shape=4) @ posteriors.kidscore_predictors(data)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["kid_score"])


def hmm_example(data: Data) -> None:
    rows = [pm.Dirichlet(name, np.ones(2)) for name in ("theta1", "theta2")]
    mu = pm.Normal("mu", np.array([3.0, 10.0]), 1, transform=Ordered(positive=True))
    emissions = pm.logp(pm.Normal.dist(mu, 1), data["y"][:, None])

    def step(emission: Any, forward: Any, transitions: Any) -> Any:
        return emission + pt.logsumexp(forward[:, None] + transitions, 0)

    forwards = pytensor.scan(
        step, emissions[1:], emissions[0], pt.log(pt.stack(rows)), return_updates=False
    )
    pm.Potential("y", pt.logsumexp(forwards[-1]))


def radon(data: Data) -> None:
    county = data["county_idx"].astype(int) - 1
    centre, spread = pm.Normal("mu_alpha", 0, 10), pm.HalfNormal("sigma_alpha", 1)
    alpha = pm.Normal("alpha", centre, spread, shape=int(county.max()) + 1)
    mean = alpha[county] + pm.Normal("beta", 0, 10) * data["floor_measure"]
    pm.Normal("y", mean, pm.HalfNormal("sigma_y", 1), observed=data["log_radon"])


def irt_2pl(data: Data) -> None:
    items, people = data["y"].shape
    sigma = {name: pm.HalfCauchy(f"sigma_{name}", 2) for name in ("theta", "a", "b")}
    theta = pm.Normal("theta", 0, sigma["theta"], shape=people)
    a = pm.LogNormal("a", 0, sigma["a"], shape=(items, 1))
    b = pm.Normal("b", pm.Normal("mu_b", 0, 5), sigma["b"], shape=(items, 1))
    pm.Bernoulli("y", logit_p=a * (theta - b), observed=data["y"])


MODELS = {model.__name__: model for model in (kidscore_interaction, hmm_example, radon, irt_2pl)}


def posterior(device: str, problem: str, data: str) -> Run:
    """Numba's code runs on the CPU, whatever the device."""
    known = posteriors.read(problem, data)
    options = {"backend": "jax", "gradient_backend": "jax"} if problem in FASTER_BY_JAX else {}

    def call(seed: int) -> Any:
        with pm.Model() as model:
            MODELS[problem](known["data"])
        compiled = nutpie.compile_pymc_model(model, **options)
        return nutpie.sample(compiled, chains=CHAINS, seed=seed, progress_bar=False)

    def run(seed: int) -> Figures:
        trace, seconds = timed(call, seed)
        draws = {name: np.concatenate(x.values) for name, x in trace["posterior"].items()}
        diverging = trace["sample_stats"]["diverging"].values
        ess = min(float(x.min()) for x in arviz.ess(trace, method="mean").values())
        errors = posteriors.errors(draws, np.ones(diverging.size), known["reference"])
        return errors | {"call": seconds, "ess": ess, "warned": bool(diverging.any())}

    return run
