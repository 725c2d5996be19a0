"""The script for GPUs, at a tiny size on the CPU."""

import dataclasses
import functools
import sys

import gpu
import pytest
import torch
from bench import pages, with_torchtemper
from bench.resnet import resnet
from support import ROOT, assert_within

TINY = ["--device", "cpu", "--tiny", "--eager"]


def test_without_jax_it_measures_the_rest_and_its_tables_reach_the_page(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setitem(sys.modules, "jax", None)
    saved, page = tmp_path / "tables.json", tmp_path / "gpu.md"
    gpu.main([*TINY, "--save", str(saved)])
    assert "The rows of JAX are skipped" in capsys.readouterr().out

    page.write_text((ROOT / "docs" / "benchmarks" / "gpu.md").read_text("utf-8"), "utf-8")
    monkeypatch.setattr(pages, "publish", functools.partial(pages.publish, pages=tmp_path))
    gpu.main(["--load", str(saved), "--write"])
    text = page.read_text("utf-8")
    assert text.count("Device: cpu.") == len(gpu.PARTS) and "| JAX |" not in text


def test_a_wrong_answer_or_a_failed_part_fails_the_script_and_hides_no_other(monkeypatch, capsys):
    right = gpu.regression
    monkeypatch.setattr(gpu, "regression", lambda *a: dataclasses.replace(right(*a), log_z=0.0))
    monkeypatch.setitem(gpu.PARTS, "langevin", None)
    with pytest.raises(SystemExit, match=r"(?s)langevin failed.*standard errors off"):
        gpu.main([*TINY, "--parts", "langevin", "answers"])
    assert "| regression |" in capsys.readouterr().out


def test_the_network_has_the_weights_of_resnet_50():
    with torch.device("meta"):
        network = resnet(gpu.Size().blocks, gpu.Size().width, 1000)
    assert sum(weights.numel() for weights in network.parameters()) == 25_557_032


def test_the_annealing_in_jax_gets_the_known_answer():
    pytest.importorskip("jax")
    from bench import with_plain_jax

    betas = [(level / 400) ** 3 for level in range(401)]
    run = with_plain_jax.hmc_annealing("cpu", "one_mode", 256, betas, 0.1, 2)
    known = with_torchtemper.known("one_mode", None).log_z
    ratios = torch.tensor([run(seed)["log_z"] - known for seed in range(16)]).exp()
    assert ratios.std() < 0.2
    assert_within((ratios.mean(), ratios.std() / 4), 1.0)
