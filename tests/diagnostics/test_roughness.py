"""Every sampler says when rounding has made the density rough, however short its run."""

import math

import torch
from all_samplers import ALL, over
from support import quietly
from torch.distributions import NegativeBinomial, Normal

import torchtemper as tt

COUNTS = torch.tensor([3.0, 5, 4, 6, 2, 4, 5, 3, 4, 7, 4, 3])
WALK = {"kernel": tt.RandomWalk(0.3, adapt=False)}
BRIEF = {
    tt.AIS: WALK | {"schedule": [0.5, 1]},
    tt.LIS: WALK | {"schedule": [0.5, 1], "moves": 2},
    tt.TemperedTransitions: WALK | {"ladders": [[0, 0.5, 1]]},
    tt.SimulatedTempering: WALK | {"ladder": [0, 0.5, 1], "warmup": 0},
    tt.ParallelTempering: WALK | {"ladder": [0, 0.5, 1], "warmup": 0},
    tt.MCMC: WALK | {"warmup": 0},
}


def is_reported(sampler, centre):
    def log_likelihood(v):  # the law's terms cancel, and are e^v in size
        law = NegativeBinomial(v.exp()[:, None], logits=math.log(4) - v[:, None])
        return law.log_prob(COUNTS).sum(1)

    target = tt.Posterior(Normal(centre, 0.3), log_likelihood)
    with quietly():
        result = sampler(target, check_mass=False, **BRIEF.get(sampler, {}))(128, seed=0)
    return any("the log density jumps" in warning for warning in result.warnings)


@over([sampler for sampler in ALL if sampler is not tt.LangevinEnsemble])
def test_large_terms_that_cancel_are_reported(sampler):
    assert is_reported(sampler, 13.0)


def test_the_same_model_is_smooth_where_they_are_small():
    assert not is_reported(tt.AIMS, 3.0)
