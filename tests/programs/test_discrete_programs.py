"""The example that scores a Boltzmann machine, and the benchmark of discrete models."""

import runpy

from support import ROOT, assert_log_z, assert_within

from torchtemper.problems import spins


def test_the_example_finds_the_log_z_of_its_machine():
    main = runpy.run_path(str(ROOT / "examples" / "rbm.py"))["main"]
    machine, result = main(["--hidden", "6", "--steps", "400", "--eager"])
    assert_log_z(result, float(spins.RBM(machine.weights, machine.visible, machine.hidden).log_z()))


def test_every_method_of_the_benchmark_is_right(capsys):
    runpy.run_path(str(ROOT / "scripts" / "discrete.py"))["main"](["--problems", "small_ising"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if "ising" in line]
    assert len(rows) == 3
    for row in rows:
        assert_within((float(row[2]), float(row[3])), 0.0)
