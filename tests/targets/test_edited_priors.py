"""A prior that is edited in place between two runs is read again, whole."""

import pytest
import torch
from torch.distributions import Bernoulli, Beta, Normal, Uniform

import torchtemper as tt


def used(prior):
    prior.log_prob(prior.sample())  # which fills its caches
    return prior


PRIORS = {
    "normal": lambda t: Normal(t, 1.0),
    "uniform": lambda t: Uniform(t, 3.0),
    "discrete": lambda t: {"x": Normal(0.0, 1.0), "on": Bernoulli(t)},
    "truncated": lambda t: used(tt.Truncated(Normal(0.0, 1.0), low=t)),
    "closure": lambda t: {"a": Beta(2.0, 2.0), "b": lambda a: Normal(a + t, 1.0)},
    "fixed": lambda t: {"shift": t, "b": lambda shift: Normal(shift, 1.0)},
}


def log_likelihood(points):
    return -(sum(points.values()) if isinstance(points, dict) else points).square()


def run(target):
    options = {"kernel": tt.RandomWalk(), "schedule": [0.3, 1], "check_mass": False}
    return tt.AIS(target, **options)(256, seed=0)


@pytest.mark.filterwarnings("ignore::torchtemper.TemperWarning")
@pytest.mark.parametrize("name", PRIORS)
def test_the_second_run_is_that_of_a_new_target(name):
    target = tt.Posterior(PRIORS[name](setting := torch.tensor(0.2)), log_likelihood)
    old = run(target).log_z
    setting.data.fill_(0.9)
    new = run(tt.Posterior(PRIORS[name](torch.tensor(0.9)), log_likelihood)).log_z
    assert run(target).log_z == new != old


def test_one_that_now_contradicts_itself_is_refused():
    target = tt.Posterior(used(Bernoulli(share := torch.tensor(0.1))), log_likelihood)
    share.fill_(0.9)  # it draws by this, and scores by the logits that it has cached
    with pytest.raises(ValueError, match="does not draw from its own log_prob"):
        tt.sample(target, seed=0)


def test_one_that_is_left_alone_is_read_once():
    target = tt.Posterior(PRIORS["closure"](torch.tensor(0.2)), log_likelihood)
    space = target.space
    target.reread_prior()
    assert target.space is space
