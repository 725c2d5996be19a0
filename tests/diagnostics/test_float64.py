"""A float32 likelihood that has lost its digits is found by running it in float64."""

import pytest
import torch
from support import assert_log_z
from torch.distributions import Bernoulli, Normal

import torchtemper as tt

X = torch.cat([torch.linspace(-2, 2, 200), torch.tensor([25.0])])
Y = torch.cat([(2 * X[:-1]).sigmoid() > (0.618 * torch.arange(200)) % 1, torch.tensor([False])])


def with_probabilities(w):
    return Bernoulli(probs=(w[:, None] * X).sigmoid()).log_prob(Y.float()).sum(1)


def with_logits(w):
    return Bernoulli(logits=w[:, None] * X).log_prob(Y.float()).sum(1)


def one_at_a_time(w):
    return torch.vmap(
        lambda w: Bernoulli((w * X).sigmoid(), None, False).log_prob(Y.float()).sum()
    )(w)


def cancelling_tail(w):
    return -50 * w**2 + (1 - Normal(w, 1.0).cdf(torch.tensor(5.5))).log()


def overflow(w):
    """A softplus, which is infinite from w = 1.1 on."""
    return Normal((1 + (80 * w).exp()).log(), 20.0).log_prob(torch.tensor(90.0))


@pytest.mark.parametrize("fn", [with_probabilities, one_at_a_time, cancelling_tail, overflow])
def test_lost_digits_are_reported(fn):
    with pytest.warns(tt.TemperWarning) as caught:
        tt.SMC(tt.Posterior(Normal(1.0, 1.0), fn), check_mass=False)(1024, seed=0)
    assert any("in float64, the log density is" in str(warning.message) for warning in caught)


def test_the_remedy_is_right_and_quiet():
    result = tt.sample(tt.Posterior(Normal(1.0, 1.0), with_logits), seed=0, max_evaluations=30_000)
    w = torch.linspace(-2, 4, 2001)
    joint = (Normal(1.0, 1.0).log_prob(w) + with_logits(w)).double()
    assert_log_z(result, torch.trapezoid(joint.exp(), w.double()).log())


def at_a_detection_limit(w):
    y = torch.tensor([0.3, 0.3, 0.9])  # in float64 the first two would lie above the limit
    each = Normal(w[:, None], 1.0)
    return torch.where(y <= 0.3, torch.special.log_ndtr(0.3 - each.loc), each.log_prob(y)).sum(1)


def with_fixed_noise(w):
    noise = torch.randn(20, generator=torch.Generator().manual_seed(0), dtype=w.dtype)
    return -(w[:, None] + noise).square().sum(1)


def filling_a_table(w):
    table = torch.zeros(len(w), 2)
    table[:, 0], table[torch.arange(len(w)), 1] = w, 2 * w
    return -(table @ torch.ones(2)).square()


@pytest.mark.parametrize("fn", [at_a_detection_limit, with_fixed_noise, filling_a_table])
def test_code_that_only_reads_differently_in_float64_is_not_reported(fn):
    assert not tt.SMC(tt.Posterior(Normal(0.0, 1.0), fn), check_mass=False)(512, seed=0).warnings
