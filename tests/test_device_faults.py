"""What is a mere error on the CPU must not end a process, or pass unseen, on another device."""

import math

import pytest
import torch
from processes import needs_fork
from support import assert_log_z
from torch import distributions as D
from torch import nn
from torch.nn import functional as F

import torchtemper as tt
from torchtemper.search.laplace import whitening_factor
from torchtemper.utils.assertions import OutOfRange, checked_ranges
from torchtemper.utils.portable import cholesky, median

pytestmark = needs_fork

# Each takes a table of shape [3, 4] and two indices. The range is that of the indices.
_LOOKUPS = {
    "rows": (lambda x, i: x[i], -3, 2),
    "columns": (lambda x, i: x[:, i], -4, 3),
    "after a mask": (lambda x, i: x[None][x[None, :, 0] > -1, i[:, None]], -4, 3),
    "writing": (lambda x, i: x.index_put((i,), x[0]), -3, 2),
    "gather": (lambda x, i: x.gather(-1, i[None]), 0, 3),
    "scatter": (lambda x, i: x.scatter(0, i[None], 1.0), 0, 2),
    "index_select": (lambda x, i: x.index_select(1, i), 0, 3),
    "index_add": (lambda x, i: x.index_add(0, i, x[:2]), 0, 2),
    "index_fill": (lambda x, i: x.index_fill(0, i, 1.0), -3, 2),
    "take": (lambda x, i: x.take(i), -12, 11),
    "embedding": (lambda x, i: F.embedding(i, x), 0, 2),
    "bag": (lambda x, i: F.embedding_bag(i[None], x), 0, 2),
    "labels": (lambda x, i: F.cross_entropy(x[:2], i), 0, 3),
    "probabilities": (lambda x, i: F.binary_cross_entropy(i.float(), x[0, :2]), 0, 1),
    "under vmap": (lambda x, i: torch.vmap(lambda one: x[0].gather(0, one[None]))(i), 0, 3),
}


def _ranges(device):
    x = torch.rand(3, 4)
    for name, (look_up, low, high) in _LOOKUPS.items():
        ends = torch.tensor([low, high])
        with checked_ranges(device):
            found = look_up(x.to(device), ends.to(device))
            for outside in ([low - 1, high], [low, high + 1]):
                with pytest.raises(OutOfRange):
                    look_up(x.to(device), torch.tensor(outside, device=device))
        assert torch.allclose(found.cpu(), look_up(x, ends)), name
    with checked_ranges(device):
        F.cross_entropy(x.to(device), torch.tensor([0, -100, 3], device=device))


def test_each_lookup_takes_its_whole_range_and_raises_beyond(off_the_cpu):
    off_the_cpu(_ranges)


class _Table:
    """A prior that declares no support, which is then found by trying values beyond it."""

    def __init__(self, probs):
        self.probs = probs

    def sample(self, shape):
        return D.Categorical(self.probs).sample(shape)

    def log_prob(self, k):
        return self.probs.log().gather(0, k)


def _undeclared_support(device):
    target = tt.Posterior(_Table(torch.tensor([0.2, 0.3, 0.5], device=device)), lambda k: -1.0 * k)
    assert (target.space.low.item(), target.space.high.item()) == (0, 2)


def test_a_priors_support_is_found_by_indices_beyond_it(off_the_cpu):
    off_the_cpu(_undeclared_support)


def _invalid_classes(device):
    law = D.Categorical(torch.tensor([0.2, 0.3, 0.5], device=device))
    target = tt.Posterior(D.Poisson(torch.full((), 2.0, device=device)), law.log_prob)
    result = tt.SMC(target, schedule=[0.0, 1.0], progress=False)(512, seed=0)
    assert_log_z(result, math.log(0.2 + 0.3 * 2 + 0.5 * 2) - 2)


def test_a_class_that_validation_rejects_has_zero_density(off_the_cpu):
    off_the_cpu(_invalid_classes)


def _bad_lookups(device):
    prior, groups = D.Normal(torch.zeros(3, device=device), 1.0), torch.arange(4, device=device)
    for batched in (True, False):
        with pytest.raises(ValueError, match="out of range"):
            tt.SMC(tt.Posterior(prior, lambda x: x[..., groups].sum(-1), batched=batched))(32)


def test_a_likelihood_with_a_bad_index_is_refused(off_the_cpu):
    off_the_cpu(_bad_lookups)


def _bad_tokens(device):
    network = nn.Sequential(nn.Embedding(5, 2), nn.Flatten(), nn.Linear(4, 1)).to(device)
    x, y = torch.randint(5, (20, 2)), torch.randn(20)
    for row in (0, 19):
        with pytest.raises(ValueError, match="out of range"):
            tt.ModulePosterior(network, (x.index_fill(0, torch.tensor(row), 5), y))
    target = tt.ModulePosterior(network, (x, y))
    draws = tt.WeightedSamples(target.space.points(target.space.examples[:4]), y.new_zeros(4))
    with pytest.raises(ValueError, match="out of range"):
        target.predict(draws, x + 1)


def test_a_token_beyond_a_modules_table_is_refused(off_the_cpu):
    off_the_cpu(_bad_tokens)


def _medians(device):
    for count in (1, 4, 5):
        x = torch.randn(count, 6).exp()
        x[0, :3] = torch.tensor([math.nan, math.inf, -math.inf])
        for dim in (0, 1):
            found, wanted = median(x.to(device), dim).cpu(), x.median(dim).values
            torch.testing.assert_close(found, wanted, rtol=0, atol=0, equal_nan=True)


def test_the_median_is_the_cpus(off_the_cpu):
    off_the_cpu(_medians)


def _factors(device):
    matrices = torch.eye(3).repeat(4, 1, 1)
    matrices[1, 2, 0] = matrices[1, 0, 2] = matrices[2] = math.nan
    matrices[3, 1, 1] = -1
    matrices, wanted = matrices.to(device), [False, True, True, True]
    assert cholesky(matrices)[1].tolist() == wanted
    assert [whitening_factor(matrices[0], matrix) is None for matrix in matrices] == wanted


def test_a_matrix_with_nan_does_not_factor(off_the_cpu):
    off_the_cpu(_factors)


def _pyro_models(device):
    import pyro
    import pyro.distributions as dist

    made_earlier = dist.Normal(torch.zeros(2), 1.0).to_event(1)

    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        shifts = pyro.sample("shifts", made_earlier)
        with pyro.plate("rows", 2):
            effects = pyro.sample("effects", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mean + shifts + effects, 1.0), obs=y)

    def closed():
        pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0), obs=there[0])

    y = torch.tensor([1.0, -0.5])
    there, marginal = y.to(device), D.MultivariateNormal(0 * y, 1 + 3 * torch.eye(2))
    for target, log_z in [
        (tt.from_pyro(model, there), marginal.log_prob(y)),
        (tt.from_pyro(model, y).to(device), marginal.log_prob(y)),
        (tt.from_pyro(closed), D.Normal(0.0, 2**0.5).log_prob(y[0])),
    ]:
        sampler = tt.AIS(target, kernel=tt.MALA(), schedule=[0.0, 0.5, 1.0], progress=False)
        assert_log_z(sampler(256, seed=0), log_z)
        assert target.device == device and target.compilable


def test_a_pyro_model_with_scalar_priors_follows_its_data(off_the_cpu):
    pytest.importorskip("pyro")
    off_the_cpu(_pyro_models)


def _bad_labels(device):
    def likelihood(output, y):
        return -F.cross_entropy(output, y, reduction="sum")

    with pytest.raises(ValueError, match="out of range"):
        tt.ModulePosterior(
            nn.Linear(2, 3).to(device), (torch.randn(4, 2), torch.arange(4)), likelihood
        )


def test_a_label_beyond_a_loss_is_refused(off_the_cpu):
    off_the_cpu(_bad_labels)
