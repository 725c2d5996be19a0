"""A `Density` sees rounded points, so mass below the smallest float must be reported."""

import pytest
from torch.distributions import Gamma

import torchtemper as tt
from torchtemper.targets.inspection import lost_columns

VAGUE = Gamma(0.001, 1.0)


@pytest.mark.parametrize(
    ("target", "lost"),
    [
        (tt.Density(VAGUE.log_prob, VAGUE), ["x"]),
        (tt.Density(Gamma(2.0, 1.0).log_prob, VAGUE), []),
        (tt.Posterior(VAGUE, lambda x: -x), []),
    ],
    ids=["mass there", "no mass there", "a prior is scored in flat coordinates"],
)
def test_mass_below_the_smallest_float(target, lost):
    assert lost_columns(target) == lost
