"""A frozen trunk runs once for each row, and only where that changes nothing."""

import copy
import io

import pytest
import torch
from networks_support import Custom, assert_equals_a_plain_loop, classifier
from support import assert_log_z
from torch import nn
from torch.distributions import MultivariateNormal

import torchtemper as tt
from torchtemper.nn.forward import trunk as trunk_module

X = torch.randn(21, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


class Trunk(nn.Module):
    """Frozen, impossible to trace, and noting the rows of each call, its copies' too."""

    rows = []

    def __init__(self, width=4):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, width), nn.BatchNorm1d(width), nn.Dropout())
        self.requires_grad_(False)

    def forward(self, x):
        Trunk.rows.append(len(x))
        return self.layers(x).tanh().squeeze()


def with_head(fn, **parts):
    return Custom(fn, **{"trunk": Trunk(), "head": nn.Linear(4, 3), **parts})


def uses_the_row_count(self, x):
    rows, _ = x.shape
    return self.head(self.trunk(x).view(rows, 1, 4)).view(x.size(0), -1).reshape(rows, 3)


def scaled(self, x):
    scale = self.log_scale.exp()
    features = self.trunk(x - self.centre)
    return scale * (self.head(features) + self.other(features.relu())) + self.centre[:3]


def writes_to_the_features(self, x):
    features = self.trunk(x)
    output = self.head(features.clone())
    features.mul_(2)
    return output + features[:, :3]


def masks_under_another_name(self, x):
    features = same = self.trunk(x)
    same *= same.abs() < 50
    return self.head(features)


def clips_the_features_later(self, x):
    features = self.trunk(x)
    return self.head(features.clone()) + features.clamp_(-50, 50)[:, :3]


def adds_in_place(self, x):
    output = self.head(features := self.trunk(x))
    output += features[:, :3]
    return output


def reaches_round_the_back():
    module = with_head(lambda s, x: s.head(s.trunk(x)))
    module.trunk.hidden = [module.head]
    module.trunk.register_forward_hook(lambda m, _, out: out * m.hidden[0].weight[0])
    return module


def tied_to_the_head():
    module = with_head(lambda s, x: s.head(s.trunk(x))[:, :3], head=nn.Linear(4, 4))
    module.trunk.layers[0].weight = module.head.weight
    return module


ONCE = {
    "sequential": lambda: nn.Sequential(Trunk(), nn.ReLU(inplace=True), nn.Linear(4, 3)),
    "custom forward": lambda: with_head(lambda s, x: s.head(s.trunk(x))),
    "two layers": lambda: with_head(
        lambda s, x: s.head(s.trunk(x)),
        head=nn.Sequential(nn.Linear(4, 2), nn.Tanh(), nn.Linear(2, 3).requires_grad_(False)),
    ),
    "a layer used twice": lambda: with_head(
        lambda s, x: s.head(s.head(s.trunk(x)).repeat(1, 2)[:, :4])
    ),
    "joined with x": lambda: with_head(lambda s, x: s.head(torch.cat([s.trunk(x), x], 1)[:, 2:6])),
    "a way round the trunk": lambda: with_head(lambda s, x: s.head(s.trunk(x)) + s.head(x)),
    "a layer made on the spot": lambda: with_head(lambda s, x: nn.Tanh()(s.head(s.trunk(x)))),
    "row count": lambda: with_head(uses_the_row_count),
    "a residual added in place": lambda: with_head(adds_in_place),
    "rows second": lambda: with_head(lambda s, x: (s.head.weight @ s.trunk(x).T).T),
    "tuple": lambda: with_head(lambda s, x: (s.head(s.trunk(x)), None)),
    "two heads and constants": lambda: with_head(
        scaled,
        other=nn.Linear(4, 3),
        log_scale=nn.Parameter(torch.zeros(())),
        centre=nn.Buffer(torch.randn(4)),
    ),
}
EVERY_TIME = {
    "a branch on x": lambda: with_head(lambda s, x: s.head(s.trunk(x) if x.ndim == 2 else x)),
    "a branch that misleads the trace": lambda: with_head(
        lambda s, x: s.head(s.trunk(x) * (2 if isinstance(x, torch.Tensor) else 1))
    ),
    "writes to the features": lambda: with_head(writes_to_the_features),
    # None of these three changes any row of X.
    "clips the features later": lambda: with_head(clips_the_features_later),
    "masks under another name": lambda: with_head(masks_under_another_name),
    "a clip that the trace misses": lambda: with_head(
        lambda s, x: s.head(s.trunk(x.clamp(-50, 50) if torch.is_tensor(x) else x))
    ),
    "reaches round the back": reaches_round_the_back,
    "tied to the head": tied_to_the_head,
}


@pytest.mark.parametrize("name", [*ONCE, *EVERY_TIME])
def test_the_trunk_is_cut_off_where_that_is_safe_and_the_density_is_the_same(name):
    module = (ONCE | EVERY_TIME)[name]().double()
    target = classifier(module, X, row_chunk_size=10)
    assert_equals_a_plain_loop(target, module, lambda out: out[0] if name == "tuple" else out)
    Trunk.rows.clear()
    target.terms(target.space.examples[:2])
    assert (Trunk.rows == []) == (name in ONCE)


def test_the_last_layer_has_the_closed_form_and_each_row_meets_the_trunk_once():
    module = with_head(lambda s, x: s.head(s.trunk(x)), head=nn.Linear(4, 1, bias=False)).double()
    features, y = module.eval().trunk(X), X[:, 0]
    Trunk.rows.clear()
    target = tt.ModulePosterior(module, (X, y), tt.GaussianLikelihood(0.5), row_chunk_size=11)
    assert [rows for rows in Trunk.rows if rows > 8] == [11, 10]  # the rest are probes

    Trunk.rows.clear()
    result = tt.sample(target, seed=0, compile=False)
    assert Trunk.rows == []
    marginal = MultivariateNormal(0 * y, features @ features.T + 0.25 * torch.eye(21))
    assert_log_z(result, marginal.log_prob(y), most_se=0.05)

    mean = target.predict(result, X, y).mean
    assert Trunk.rows == [11, 10]
    torch.testing.assert_close(mean, features @ result.expectation()[0]["head.weight"].T)
    torch.testing.assert_close(target.predict(result, X[:1]).mean, mean[:1])


def test_the_features_follow_the_dtype_a_loaded_state_and_a_copy():
    module, other = (ONCE["two heads and constants"]() for _ in range(2))
    target = classifier(module, X).double()
    assert_equals_a_plain_loop(target, module.double())
    target.load_state_dict(classifier(other.double(), X).state_dict())
    assert_equals_a_plain_loop(copy.deepcopy(target), other)
    file = io.BytesIO()
    torch.save(target, file)
    assert_equals_a_plain_loop(torch.load(io.BytesIO(file.getvalue()), weights_only=False), other)


def failing_under_a_trace(error):
    def forward(self, x):
        if not torch.is_tensor(x):
            raise error
        return self.head(self.trunk(x))

    return with_head(forward).double()


def test_a_failed_trace_is_logged_and_a_lack_of_memory_is_raised(caplog):
    module = failing_under_a_trace(Exception("x must be a tensor"))
    with caplog.at_level("INFO", "torchtemper"):
        assert_equals_a_plain_loop(classifier(module, X), module)
    assert "x must be a tensor" in caplog.text
    with pytest.raises(MemoryError):
        classifier(failing_under_a_trace(MemoryError()), X)


def test_features_too_large_to_store_are_not_stored(monkeypatch):
    module = nn.Sequential(Trunk(50), nn.Linear(50, 3)).double()
    monkeypatch.setattr(trunk_module, "_MOST_FEATURES", 21 * 49)
    target = classifier(module, X)
    assert target.features.shape == X.shape
    assert_equals_a_plain_loop(target, module)
