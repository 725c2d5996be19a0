"""pocoMC at its defaults, with a vectorised NumPy likelihood, always on the CPU."""

import numpy as np
import pocomc
from scipy.stats import norm

from bench import models
from bench.worker import Figures, Run


def evidence(device: str, problem: str, data: str | None, shrink: int) -> Run:
    model = models.model(problem, np, data)
    prior = pocomc.Prior([norm(0, scale) for scale in model.scales])

    def run(seed: int) -> Figures:
        sampler = pocomc.Sampler(
            prior,
            model.log_likelihood,
            vectorize=True,
            n_effective=512 // shrink,
            n_active=256 // shrink,
            random_state=seed,
        )
        sampler.run(n_total=4096 // shrink, n_evidence=4096 // shrink, progress=False)
        (log_z, log_z_se), (w, weights, *_) = sampler.evidence(), sampler.posterior()
        figures = {"log_z": float(log_z), "log_z_se": float(log_z_se)}
        return figures | {"evaluations": int(sampler.calls)} | models.modes(problem, w, weights)

    return run
