"""The benchmark of training loops, at a tiny size and without the peers' packages."""

import functools
import json
import math
from dataclasses import replace

import pytest
import torch
import training
from loops import cost, members, tasks
from loops.search import Ladder, climb
from support import quietly
from torch import nn


def two_classes():
    """Labels whose log odds are 4 x₀."""
    x = torch.randn(600, 2, generator=torch.Generator().manual_seed(0))
    y = torch.bernoulli((4 * x[:, 0]).sigmoid(), generator=torch.Generator().manual_seed(1)).long()
    network = functools.partial(nn.Linear, 2, 2)
    return tasks.Task(network, x[:300], y[:300], {"test": x[300:]}, y[300:], 50, 0.05, 150)


def test_the_scores_are_those_of_the_mixture():
    logits = torch.tensor([[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.4, 0.6]]]).log() + 5
    wanted = {"log_score": (math.log(0.6) + math.log(0.3)) / 2, "accuracy": 0.5}
    assert tasks.scores(logits, torch.tensor([0, 0])) == pytest.approx(wanted, rel=1e-5)


def test_the_search_goes_both_ways_and_past_a_failed_start():
    def score(settings):
        return -math.inf if settings["a"] > 2 else -abs(settings["a"] - 1) - abs(settings["b"] - 4)

    ladders = [Ladder("a", 4, range(6)), Ladder("b", 2, range(6))]
    assert climb(score, ladders, {"c": 7}) == {"a": 1, "b": 4, "c": 7}


def test_a_draw_has_statistics_of_its_own():
    task, network = two_classes(), nn.BatchNorm1d(2)
    draw = members.draw_of(network, replace(task, x=task.x + 10))
    assert draw.running_mean.min() > 9 and network.running_mean.max() == 0


def test_text_is_scored_on_characters_that_the_network_cannot_see(tmp_path):
    (tmp_path / "text").write_text("Rényi and Itô. " * 130, encoding="utf-8")
    task = tasks.text(tmp_path / "text")
    assert task.n_rows == 40 * 32 and torch.equal(task.x[:, 1:], task.y[:, :-1])
    network, changed = task.network(), task.x.clone()
    changed[:, 10:] = 0
    torch.testing.assert_close(network(changed)[:, :10], network(task.x)[:, :10])


def test_runs_are_kept_and_repeated_only_on_request(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(training.TASKS, "mnist1d", two_classes)
    file = tmp_path / "results.json"

    def main(*options):
        with quietly():
            training.main([f"--results={file}", "--tasks=mnist1d", "--seeds", "0", "1", *options])
        return capsys.readouterr()

    first = main("--only", "ensemble", "langevin")
    task, runs = two_classes(), [json.loads(line) for line in file.read_text().splitlines()]
    truth = tasks.scores(task.tests["test"][None, :, :1] * torch.tensor([0, 4]), task.y_test)
    ours = [run["test"]["log_score"] for run in runs if run["order"]["method"] == "langevin"]
    assert ours == pytest.approx([truth["log_score"]] * 2, abs=0.03)
    assert "| ensemble | " in first.out and f"| langevin | 2 | {sum(ours) / 2:.3f} ± " in first.out

    assert main("--only", "ensemble", "langevin") == main("--only") == (first.out, "")
    again = main("--only", "langevin", "--again")
    assert again.err.count('"langevin"') == 2 and "ensemble" not in again.err
    assert len(file.read_text().splitlines()) == len(runs)


def test_the_cost_of_a_step(monkeypatch, capsys):
    monkeypatch.setitem(training.NETWORKS, "perceptron", functools.partial(cost.perceptron, 8))
    monkeypatch.setattr(cost, "_in_fresh_process", lambda function: function())
    with quietly():
        training.main(["--cost", "perceptron", "--cost-steps=3"])
    table = capsys.readouterr().out
    assert all(f"\n| {name} | " in table for name in cost.OPTIMIZERS)
