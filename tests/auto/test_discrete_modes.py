"""Narrow modes of bits, which annealing passes by, are climbed to and weighed."""

import math
from functools import partial

import pytest
import torch
from support import assert_log_z
from torch.distributions import Bernoulli

import torchtemper as tt
from torchtemper.problems import spins

SITES = 40
PATTERN = (torch.arange(SITES) % 3 == 0).float()


def planted(energy):
    """A target whose log likelihood is a function of the matches with a pattern, and its log Z."""
    k = torch.arange(SITES + 1.0).double()
    ways = math.lgamma(SITES + 1) - (k + 1).lgamma() - (SITES - k + 1).lgamma()
    prior = Bernoulli(torch.full((SITES,), 0.5))
    target = tt.Posterior(prior, lambda x: energy((x == PATTERN).sum(1).float()))
    return target, float((ways + energy(k)).logsumexp(0)) - SITES * math.log(2)


def first_order(matches):
    """The pattern holds two thirds of the mass, and the prior's bulk the rest."""
    return 28.4 * (matches / SITES) ** 12


def test_sample_adds_a_mode_that_climbing_finds():
    target, log_z = planted(first_order)
    result = tt.sample(target, seed=0, compile=False)
    assert_log_z(result, log_z)
    assert not result.warnings and "1 more mode" in " ".join(result.notes)


def test_a_sampler_is_warned_of_it():
    with pytest.warns(tt.TemperWarning, match="The run has missed mass"):
        tt.SMC(planted(first_order)[0])(2048, seed=0)


def test_a_start_leads_to_a_needle():
    target, log_z = planted(lambda matches: 28.0 * (matches == SITES) - 0.01 * matches)
    assert tt.sample(target, seed=0, compile=False).log_z < log_z - 0.5
    result = tt.sample(target, seed=0, compile=False, start=PATTERN[None])
    assert_log_z(result, log_z)
    share = math.exp(27.6 - SITES * math.log(2) - log_z)
    assert float(result.expectation(lambda x: (x == PATTERN).all(1))[0]) == pytest.approx(
        share, 0.02
    )


def test_a_needle_whose_mirror_image_was_not_given_is_a_lower_bound():
    target, _ = planted(lambda matches: 28.0 * (matches % SITES == 0))
    with pytest.warns(tt.TemperWarning, match="Climbing found discrete modes"):
        tt.sample(target, seed=0, compile=False, start=PATTERN[None])


@pytest.mark.slow
@pytest.mark.parametrize("make", [spins.ising, spins.potts, partial(spins.potts, one_hot=False)])
def test_lattices_near_their_transitions(make):
    problem = make()
    result = tt.sample(problem.target, seed=0)
    assert_log_z(result, problem.log_z)
    assert not result.warnings


def test_a_run_that_stops_while_it_spaces_its_levels_resumes_to_the_same_bits(tmp_path):
    def stop(row):
        if row["stage"] == "spacing levels" and row["progress"] > 0.5:
            raise KeyboardInterrupt

    lattice = spins.ising(6, 0.5)
    run = partial(tt.sample, lattice.target, seed=0, compile=False, tolerance=0.2)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run", callback=stop)
    resumed = run(checkpoint=tmp_path / "run")
    assert torch.equal(resumed.log_weights, run().log_weights)
    assert_log_z(resumed, lattice.log_z)
