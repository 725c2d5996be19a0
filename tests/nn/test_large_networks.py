"""A network of many weights is held a few times, and its draws may hold batch-norm statistics."""

import pytest
import torch
from memory_support import Largest
from networks_support import seeded
from torch import distributions as D
from torch import nn

import torchtemper as tt
from torchtemper.utils.trees import tensors_in

X = torch.randn(8, 100, generator=seeded(0))
PRIORS = {
    "default": lambda names: None,
    "laplace": lambda names: D.Laplace(0.0, 0.1),
    "hierarchy": lambda names: {
        "spread": D.HalfNormal(1.0),
        **dict.fromkeys(names, lambda spread: D.Normal(0.0, spread)),
    },
}


def wide():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(100, 200), nn.Tanh(), nn.Linear(200, 1))


@pytest.mark.parametrize("prior", PRIORS)
def test_a_target_makes_and_holds_only_a_few_copies_of_its_weights(prior):
    net = wide()
    with Largest() as largest:
        target = tt.ModulePosterior(net, (X, X[:, 0]), prior=PRIORS[prior](net.state_dict()))
        own = target.trained()
    assert largest.elements <= 2 * target.dim
    parts = [target.space, target._model, target.space._gaussian or target]
    held = tensors_in([list(vars(part).values()) for part in parts[::2]] + [target._model._point])
    sizes = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in held}
    assert sum(sizes.values()) < 4 * 4 * target.dim
    assert torch.equal(own["0.weight"][0], net[0].weight)
    if prior == "hierarchy":  # the weights' own spread is 0.058
        assert 0.02 < own["spread"] < 0.15


def test_a_large_prior_has_the_density_of_its_entries_and_examples_on_demand():
    net = wide()
    prior = tt.fan_in_prior(net) | {"0.bias": D.Normal(net[0].bias, 0.1)}
    space = tt.ModulePosterior(net, (X, X[:, 0]), tt.GaussianLikelihood(1.0), prior).space
    assert space.is_large and "examples" not in vars(space)
    points, log_prior, _ = space.locate(space.examples[:3])
    wanted = sum(law.log_prob(points[name]).flatten(1).sum(1) for name, law in prior.items())
    torch.testing.assert_close(log_prior, wanted)


def test_predicting_and_checking_copy_no_more_than_a_few_draws():
    target = tt.ModulePosterior(wide(), (X, X[:, 0]))
    views = {name: values[:] for name, values in target.trained(32).items()}
    draws = tt.WeightedSamples(views, torch.zeros(32))
    with Largest() as largest:
        target.predict(draws, X, X[:, 0]), target.outputs(draws, X), target.fit_faults(draws)
    assert largest.elements <= 4 * target.dim


def normed(trunk):
    torch.manual_seed(0)
    first = nn.Linear(100, 4).requires_grad_(not trunk)
    return nn.Sequential(first, nn.Linear(4, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, 1))


@pytest.mark.parametrize("trunk", [False, True])
def test_each_draws_statistics_are_used_wherever_its_weights_are(trunk):
    target = tt.ModulePosterior(normed(trunk), (X, X[:, 0]))
    means, variances = torch.rand(2, 3, 4, generator=seeded(1))
    draws = target.trained(3) | {"2.running_mean": -means, "2.running_var": variances + 0.1}
    outputs = target.outputs(draws, X)
    for i, output in enumerate(outputs):
        net = normed(trunk).eval()
        net[2].running_mean, net[2].running_var = -means[i], variances[i] + 0.1
        one = {name: values[i] for name, values in draws.items()}
        for module in (net, target.load(one), target.load(one, into=normed(trunk).eval())):
            torch.testing.assert_close(module(X), output)
    torch.testing.assert_close(target.predict(draws, X).mean, outputs.mean(0))
    torch.testing.assert_close(target.ensemble(draws)(X), outputs.mean(0))
    del draws["2.running_var"]
    with pytest.raises(ValueError, match="not of this target"):
        target.predict(draws, X)


def test_draws_without_statistics_warn_if_batch_norm_was_never_trained():
    def warns(net):
        target = tt.ModulePosterior(net, (X, X[:, 0]))
        faults = target.fit_faults(tt.WeightedSamples(target.trained(), torch.zeros(1)))
        return any("Batch norm was never trained" in sentence for sentence in faults)

    net = normed(False)
    assert warns(net)
    net(X)
    assert not warns(net)
