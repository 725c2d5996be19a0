"""The draws that a training run keeps, and what they predict."""

import copy
import math
import pickle

import pytest
import torch
from loops_support import flat, log_score, network, quadrants, sampler, train
from torch import nn
from torch.distributions import Normal
from torch.special import entr
from torch.utils.data import DataLoader, TensorDataset

import torchtemper as tt
from torchtemper.optim import SampledModel, prediction

CLASSES = tt.CategoricalLikelihood()


def sampled(model=None, draws=8, folder=None, **options):
    model = network() if model is None else model
    optimizer = sampler(model, **options)
    posterior = SampledModel(model, optimizer, draws, folder)
    train(model, optimizer)
    return posterior


@pytest.fixture(scope="module")
def posterior():
    return sampled(network(nn.BatchNorm1d(16), nn.Dropout(0.1)))


def test_outputs_are_those_of_each_draw_and_the_model_is_left_as_it_was(posterior):
    model, (x, _) = posterior.model, quadrants(9, 1)
    model[0].eval()
    before, twin = copy.deepcopy(model.state_dict()), copy.deepcopy(model).eval()
    outputs = posterior(x)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert [layer.training for layer in model] == [False, True, True, True, True]
    assert outputs.shape == (8, 9, 2) and posterior.steps[-1] == 200
    for draw, output in zip(posterior, outputs, strict=True):
        twin.load_state_dict(draw, strict=False)
        assert torch.equal(twin(x), output)


def test_a_prediction_of_classes_is_the_mixture_in_every_form_of_the_data(posterior):
    x, y = quadrants(300, 1)
    p = posterior(x).softmax(-1)
    within, data = entr(p).sum(-1).mean(0), TensorDataset(x, y)
    wanted = [p.mean(0), p.mean(0)[range(300), y].log(), within, entr(p.mean(0)).sum(-1) - within]
    forms = [(x, y), (x.double().numpy(), y.tolist()), (data,), (DataLoader(data, 299),)]
    for given in [*forms, ({"input": x, "labels": y},)]:
        new = posterior.predict(*given, likelihood=CLASSES)
        torch.testing.assert_close(
            [new.mean, new.log_density, new.aleatoric, new.epistemic], wanted
        )
    assert new.log_score > -0.25 and posterior.predict(x, likelihood=CLASSES).log_score is None


class _Regressor(nn.Module):
    def __init__(self):
        super().__init__()
        self.line, self.log_noise = nn.Linear(2, 1), nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return {"mean": self.line(x)[:, 0], "log_noise": self.log_noise}


def test_a_regression_whose_model_returns_its_noise():
    def likelihood(output):
        return Normal(output["mean"], output["log_noise"].exp())

    model, x = _Regressor(), torch.randn(200, 2)
    y = x[:, 0] + 0.3 * torch.randn(200)
    optimizer = sampler(model, 600, n_rows=200, temperature=1)
    posterior = SampledModel(model, optimizer)
    for _ in range(600):
        optimizer.zero_grad()
        (-likelihood(model(x)).log_prob(y).mean()).backward()
        optimizer.step()
    outputs, new = posterior(x), posterior.predict(x, y, likelihood=likelihood)
    laws = Normal(outputs["mean"], outputs["log_noise"].exp()[:, None])
    torch.testing.assert_close(new.log_density, laws.log_prob(y).logsumexp(0) - math.log(32))
    torch.testing.assert_close(new.epistemic, outputs["mean"].var(0, correction=0))
    torch.testing.assert_close(laws.cdf(new.upper).mean(0), torch.full((200,), 0.95))
    assert outputs["log_noise"].std() > 0 and abs(new.aleatoric[0].sqrt() - 0.3) < 4 * 0.3 / 20
    with pytest.raises(ValueError, match="hold no noise_scale"):
        posterior.predict(x, y, likelihood=tt.GaussianLikelihood())
    fixed = posterior.predict(x, y, likelihood=tt.GaussianLikelihood(0.5))
    torch.testing.assert_close(fixed.aleatoric, torch.full((200,), 0.25))


def test_each_draw_has_the_statistics_of_its_own_weights_and_training_is_undisturbed(device):
    def model():
        return network(nn.BatchNorm1d(16, momentum=0.01), nn.Dropout(0.1)).to(device)

    posterior, x = sampled(model(), steps=100, lr=0.05), quadrants()[0]
    for draw in posterior:
        units = x @ draw["0.weight"].T + draw["0.bias"]
        errors = [
            draw["1.running_mean"] - units.mean(0),
            draw["1.running_var"].sqrt() - units.std(0),
        ]
        assert (torch.stack(errors) / units.std(0)).abs().max() < 0.1
    running = posterior.model[1].running_mean.cpu()
    assert ((running - units.mean(0)) / units.std(0)).abs().max() > 0.3
    alone = model()
    train(alone, sampler(alone, 100, 0.05))
    torch.testing.assert_close(alone.state_dict(), posterior.model.state_dict(), atol=0, rtol=0)


def test_frozen_layers_are_neither_copied_nor_renormalised():
    model = network(nn.BatchNorm1d(16))
    model[:2].requires_grad_(False).eval()
    draw = sampled(model, steps=20)[0]
    assert "0.weight" not in draw and not draw["1.running_mean"].any()


def test_statistics_that_could_not_be_computed_are_reported():
    inner = network(nn.BatchNorm1d(16))
    optimizer = sampler(inner, 20)
    posterior = SampledModel(nn.Sequential(inner), optimizer, 4)
    train(inner, optimizer)
    assert "lag behind" in posterior.warnings[0]


def _on_a_device(device):
    posterior = sampled(network(nn.BatchNorm1d(16)).to(device), steps=30)
    assert {values.device.type for values in posterior[0].values()} == {"cpu"}
    new = posterior.predict(*quadrants(9), likelihood=CLASSES)
    assert new.mean.device == new.log_density.device == device


def test_draws_stay_on_the_host_and_predict_on_the_device(off_the_cpu):
    off_the_cpu(_on_a_device)


def test_a_folder_a_file_and_a_state_hold_the_same_draws(tmp_path):
    folder, x = tmp_path / "new" / "draws", torch.randn(5, 2)
    held, written = sampled(), sampled(folder=folder)
    sampled(folder=folder, seed=1)  # a second run in the same folder replaces nothing
    assert len(list(folder.iterdir())) == 16
    resumed = SampledModel(network(seed=3), None, folder=folder.rename(tmp_path / "moved"))
    resumed.load_state_dict(written.state_dict())
    resumed.save(tmp_path / "draws.pt")
    assert torch.equal(resumed(x), held(x))
    for file in (tmp_path / "moved").iterdir():
        file.unlink()
    assert torch.equal(SampledModel.load(tmp_path / "draws.pt", network(seed=4))(x), held(x))
    with pytest.raises(ValueError, match=r"another model: they hold 0.weight with shape \[16, 2\]"):
        SampledModel.load(tmp_path / "draws.pt", network(width=3))
    with pytest.raises(OSError):
        sampled(folder=tmp_path / "draws.pt")


def test_steps_past_the_end_keep_no_draws_and_many_are_reported():
    model = network()
    posterior = SampledModel(model, optimizer := sampler(model), 8)
    train(model, optimizer)
    score, last = log_score(posterior), flat(model)
    train(model, optimizer, 30)
    assert log_score(posterior) == score and not torch.equal(flat(model), last)
    train(model, optimizer, 100)
    with pytest.warns(tt.TemperWarning, match="took 330 steps, but was told of 200"):
        assert log_score(posterior) == score


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lr": 0}, "no spread"),
        ({"draws": 1}, "no spread"),
        ({"lr": 3e-4}, "still improving"),
        ({"steps": 20}, "still improving"),
    ],
    ids=str,
)
def test_draws_that_cannot_be_trusted_say_so_after_saving_too(options, words, tmp_path):
    sampled(**options).save(tmp_path / "draws.pt")
    with pytest.warns(tt.TemperWarning, match=words):
        log_score(SampledModel.load(tmp_path / "draws.pt", network()))


def test_a_collapsed_network_says_so():
    model = network()
    nn.init.constant_(model[0].bias, -100)  # every unit is dead
    with pytest.warns(tt.TemperWarning, match="no better than a constant"):
        log_score(sampled(model, draws=4))


def test_large_outputs_are_made_a_few_rows_at_a_time(posterior, monkeypatch):
    data, sizes = quadrants(11, 1), []
    whole = posterior.predict(*data, likelihood=CLASSES)
    monkeypatch.setattr(prediction, "_MOST_OUTPUTS", 8 * 5 * 2)
    with posterior.model.register_forward_pre_hook(lambda _, x: sizes.append(len(x[0]))):
        torch.testing.assert_close(vars(posterior.predict(*data, likelihood=CLASSES)), vars(whole))
    assert sizes == [11] + [5] * 16 + [2] * 8


class _Awkward(nn.Module):
    """It scales its input in place, squeezes, returns a state too, and holds its own draws."""

    def __init__(self):
        super().__init__()
        self.body = network()
        self.optimizer = sampler(self)
        self.posterior = SampledModel(self, self.optimizer, 4)

    def forward(self, x):
        logits = self.body(x.mul_(2))
        return (logits.squeeze(), logits[None]) if not self.training else logits


def test_a_lone_last_row_and_an_awkward_model():
    model, (x, y) = _Awkward().to(torch.float32), quadrants(7, 1)
    train(model, model.optimizer)
    new = model.posterior.predict(DataLoader(TensorDataset(x, y), 6), likelihood=CLASSES)
    assert torch.equal(x, quadrants(7, 1)[0])
    logits = model.posterior(x)[0]
    torch.testing.assert_close(logits[-1], model(x.clone()).detach())
    torch.testing.assert_close(new.mean, logits.softmax(-1).mean(0))


@pytest.mark.parametrize("thawed", [True, False])
def test_a_layer_that_is_frozen_or_thawed_late_leaves_each_draw_whole(thawed):
    model, x, seen = network(), quadrants(9)[0], {}
    model[0].requires_grad_(not thawed)
    posterior = SampledModel(model, optimizer := sampler(model), 4)
    for step in optimizer.draw_steps(4):
        train(model, optimizer, step - optimizer.step_count)
        seen[step] = model(x).detach()
        model[0].requires_grad_(thawed)
    assert len(posterior) == 4 - thawed
    torch.testing.assert_close(posterior(x), torch.stack([seen[s] for s in posterior.steps]))


def test_a_copy_goes_on_keeping_draws_and_too_few_are_reported():
    model = network(nn.BatchNorm1d(16))
    posterior = SampledModel(model, optimizer := sampler(model), 8)
    train(model, optimizer, 150)
    assert "Only 3 of 8 draws" in posterior.warnings[0]
    twin = pickle.loads(pickle.dumps((model, optimizer, posterior)))
    train(model, optimizer), train(*twin[:2])
    torch.testing.assert_close(list(twin[2]), list(posterior), atol=0, rtol=0)
    assert not twin[2].warnings and not model._forward_pre_hooks


def test_a_batch_with_nan_spoils_no_statistics():
    model = network(nn.BatchNorm1d(16))
    posterior = SampledModel(model, optimizer := sampler(model), 4)
    train(model, optimizer, 135)
    model(torch.full((4, 2), math.nan)).sum().backward()
    optimizer.step()
    train(model, optimizer)
    assert len(posterior) == 4 and log_score(posterior) > -0.25


def test_misuse_is_named(posterior):
    model, (x, y) = network(), quadrants(6)
    with pytest.raises(TypeError, match="must be a Langevin"):
        SampledModel(model, torch.optim.AdamW(model.parameters()))
    with pytest.raises(ValueError, match="lacks 2 of the optimizer's parameters"):
        SampledModel(model[0], sampler(model))
    with pytest.raises(RuntimeError, match="no draws yet"):
        SampledModel(model, sampler(model))(x)
    with pytest.raises(ValueError, match="6 rows but y has 5"):
        posterior.predict(x, y[:5], likelihood=CLASSES)
    with pytest.raises(ValueError, match="scored on itself"):
        posterior.predict({"input_ids": x.long(), "labels": x.long()}, likelihood=CLASSES)
    with pytest.raises(ValueError, match="y holds 2"):
        posterior.predict(x, y + 1, likelihood=CLASSES)
