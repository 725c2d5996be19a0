"""A way to fit that `sample` lacks: independent Student-t densities with the particles' medians."""

from torch.distributions import Independent, StudentT


def propose(found, trials):
    centre = found.cloud.median(0).values
    yield Independent(StudentT(1.0, centre, (found.cloud - centre).abs().median(0).values), 1)
