"""An ensemble predicts as the target does, exported, and where torchtemper cannot be imported."""

import subprocess
import sys

import pytest
import torch
from networks_support import Custom, draws_of, seeded
from torch import distributions as D
from torch import nn
from torch.nn.functional import softplus

import torchtemper as tt

X = 40 + 9 * torch.randn(11, 3, generator=seeded(0))
Y, LABELS = 1e3 * X[:, 0], torch.arange(11) % 3
TOKENS = torch.randint(5, (11, 4), generator=seeded(1))


def stack(outputs, frozen=False):
    first = nn.Linear(3, 4).requires_grad_(not frozen)
    return nn.Sequential(first, nn.Tanh(), nn.Dropout(), nn.Linear(4, outputs))


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(5, 2, padding_idx=0), nn.Linear(2, 3)

    def forward(self, tokens, mask):
        return {"logits": self.head((self.table(tokens) * mask[..., None]).sum(1)), "mask": mask}


def two_heads():
    return Custom(lambda s, x: (s.mean(x), s.raw), mean=stack(1), raw=nn.Parameter(torch.zeros(1)))


CASES = {
    "Gaussian": lambda: (stack(2), X, X[:, :2] * 50, tt.GaussianLikelihood(per_output=True)),
    "classes after a trunk": lambda: (stack(3, True), X, LABELS, tt.CategoricalLikelihood()),
    "noise by row": lambda: (stack(2), X, Y, lambda o: D.Normal(o[..., 0], softplus(o[..., 1]))),
    "counts": lambda: (stack(1), X, LABELS, lambda out: D.Poisson(softplus(out))),
    "Student-t": lambda: (two_heads(), X, Y, lambda out: D.StudentT(4.0, out[0], out[1].exp())),
    "text": lambda: (
        Text(),
        {"mask": TOKENS > 1, "tokens": TOKENS},
        LABELS,
        tt.CategoricalLikelihood(),
    ),
}


def served(name):
    """An ensemble, its arguments, and what it should return for them."""
    module, x, y, likelihood = CASES[name]()
    target = tt.ModulePosterior(module, (x, y), likelihood, standardize=True)
    draws = draws_of(target, 3)
    new = target.predict(draws, x)
    inputs = tuple(x.values()) if isinstance(x, dict) else (x,)
    return target.ensemble(draws, std=True), inputs, (new.mean, new.std)


def exported(ensemble, inputs):
    rows = [{0: torch.export.Dim.DYNAMIC}] * len(inputs)
    return torch.export.export(ensemble, tuple(x[:5] for x in inputs), dynamic_shapes=rows)


def test_it_runs_where_torchtemper_cannot_be_imported(tmp_path):
    # PyTorch 2.8 cannot save the infinities in the variance of a Student-t.
    names = [name for name in CASES if name != "Student-t" or torch.__version__ >= "2.9"]
    for name in names:
        ensemble, inputs, wanted = served(name)
        torch.testing.assert_close(ensemble(*inputs), wanted)
        torch.testing.assert_close(ensemble(*(x[:1] for x in inputs))[1], wanted[1][:1])
        torch.export.save(exported(ensemble, inputs), tmp_path / f"{name}.pt2")
        plain = name not in ("text", "Student-t")  # their classes are this file's
        torch.save((ensemble if plain else None, inputs, wanted), tmp_path / f"{name}.pt")
    code = """
import pathlib, sys, torch
sys.modules["torchtemper"] = None
for file in pathlib.Path().glob("*.pt"):
    pickled, inputs, wanted = torch.load(file, weights_only=False)
    for module in (torch.export.load(file.with_suffix(".pt2")).module(), pickled):
        if module is not None:
            torch.testing.assert_close(module(*inputs), wanted)
            print("ran")
import torchtemper
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.count("ran") == len(names) + 4, run.stderr
    assert "ModuleNotFoundError: import of torchtemper halted" in run.stderr


def test_it_resamples_a_result_runs_the_trunk_once_and_leaves_the_target_alone():
    module, calls = stack(1, frozen=True), []
    module[0].register_forward_hook(lambda *_: calls.append(1))
    target = tt.ModulePosterior(module, (X / 40, Y), standardize="y")
    result = tt.WeightedSamples(draws_of(target, 2), torch.tensor([1.0, 3.0]).log())
    ensemble, wanted = target.ensemble(result, 4), target.predict(result, X / 40).mean
    calls.clear()
    torch.testing.assert_close(ensemble(X / 40), wanted)
    assert len(calls) == 1 and not ensemble.training
    ensemble.double()
    assert torch.equal(target.predict(result, X / 40).mean, wanted)


def test_it_takes_keywords_and_other_lengths():
    ensemble, (mask, tokens), wanted = served("text")
    longer = {"tokens": nn.functional.pad(tokens, (0, 3)), "mask": nn.functional.pad(mask, (0, 3))}
    torch.testing.assert_close(ensemble(**longer), wanted)


def test_a_distribution_with_no_mean_is_refused():
    def likelihood(out):
        return D.TransformedDistribution(D.Normal(out, 1.0), D.ExpTransform())

    target = tt.ModulePosterior(stack(1), (X, Y), likelihood)
    with pytest.raises(ValueError, match="no formula for its mean"):
        target.ensemble(draws_of(target))
