"""The main example and the studies of AIS, SMC and `sample`, at a tiny size; and the wheel."""

import runpy
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from scipy import special, stats
from support import ROOT, assert_log_z, assert_within, quietly


def program(path):
    return runpy.run_path(str(ROOT / path))


def write_table(file, names, values):
    np.savetxt(file, values, delimiter=",", header=",".join(names), comments="")


@pytest.mark.parametrize(("options", "method"), [([], "sample"), (["--particles", "256"], "SMC")])
def test_diabetes(tmp_path, options, method):
    example, plot = program("examples/diabetes.py"), tmp_path / "plot.png"
    with quietly():
        fits = example["main"]([*options, "--hidden", "1", "--eager", "--plot", str(plot)])
    assert fits["linear"][0].method == method
    assert_log_z(fits["linear"][0], example["exact_linear_log_z"](*example["load"]()[0]), 0.3)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_model_comparison():
    example = program("examples/model_comparison.py")
    comparison = example["main"](["--models", "single", "double"])
    assert comparison.names == ["double", "single"]

    # The single lifetime, by quadrature.
    height, lifetime = np.meshgrid(np.linspace(90, 220, 200), np.linspace(1.5, 4, 200))
    rate = 1 + height[..., None] * np.exp(-example["TIMES"].numpy() / lifetime[..., None])
    joint = stats.poisson.logpmf(example["simulate"]().numpy(), rate).sum(-1)
    joint += stats.gamma.logpdf(height, 2, scale=50)
    joint += stats.lognorm.logpdf(lifetime, 1, scale=np.exp(0.5))
    exact = special.logsumexp(joint) + np.log(130 / 199 * 2.5 / 199)
    assert_within((comparison.log_z[1], comparison.log_z_se[1]), exact, 1e-3)


def test_neal_1998(tmp_path, capsys):
    values = np.random.default_rng(0).standard_normal((8, 3))
    write_table(tmp_path / "regression.csv", ["x1", "x2", "y"], values)
    program("scripts/neal_1998.py")["main"](["--data", str(tmp_path), "--shrink", "50"])
    table = capsys.readouterr().out
    assert table.count("| one_mode |") == 4 and "| two_modes |" in table and "| Cauchy |" in table


def test_kernels(capsys):
    program("scripts/compare_kernels.py")["main"](
        ["--targets", "skewed", "--n", "256", "--seeds", "1"]
    )
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if "skewed" in line]
    assert [row[1] for row in rows] == ["AIS", "SMC"]
    assert all(float(error) < 4 for row in rows for error in row[-1].strip(" |").split(", "))


def test_known_answers(capsys):
    main = program("scripts/known_answers.py")["main"]
    main(["--problems", "two_modes"])
    row = capsys.readouterr().out.partition("| two_modes | -7.203 | sample | ")[2]
    estimate = [float(number) for number in row.partition(" |")[0].split(" ± ")]
    assert estimate[1] < 0.01
    assert_within(estimate, -7.2033, slack=0.0005)
    with pytest.raises(SystemExit):
        main(["--problems", "sonar"])
    assert "--data is needed for sonar" in capsys.readouterr().err


def test_calibration(tmp_path, capsys):
    main, files = program("scripts/calibration.py")["main"], [tmp_path / "a", tmp_path / "b"]
    options = ["--targets", "simplex", "--seeds", "1", "--methods"]
    main([*options, "sample", "SMC", "--store", str(files[0])])
    main([*options, "SMC", "--store", str(files[0])])
    main([*options, "SMC", "--store", str(files[1]), "--first-seed", "1"])
    assert len(files[0].read_text().splitlines()) == 2
    capsys.readouterr()
    main(["--report", *map(str, files * 2)])
    table = capsys.readouterr().out
    assert "| sample, simplex (easy) | 1 | 0.0" in table and "| SMC, all | 2 |" in table


def test_calibration_counts_only_unwarned_runs_as_silently_wrong():
    offs = [(1, 0.5, []), (6, 0.5, []), (1, 3, []), (9, 9, ["A warning."])]
    runs = [{"error": 1, "log_z_off": z, "means_off": [m], "warnings": w} for z, m, w in offs]
    row = program("scripts/calibration.py")["row"]("AIS", runs)
    assert row == "| AIS | 4 | 1.000 | 25.0% | 66.7% | 66.7% | 25.0% |"


def test_yacht(tmp_path, capsys):
    x = np.random.default_rng(0).standard_normal((30, 6))
    write_table(tmp_path / "yacht.csv", "abcdefy", np.column_stack([x, x[:, 0] + x[:, 1] ** 2]))
    write_table(tmp_path / "yacht_test_rows.csv", "ab", [[0, 1], [2, 3]])
    options = ["--splits", "1", "--hidden", "2", "--max-evaluations", "10000"]
    program("scripts/yacht.py")["main"](["--data", str(tmp_path), *options])
    assert "\n| 1 | " in capsys.readouterr().out


def test_the_wheel_works_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchtemper", source / "torchtemper")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)

    assert (site / "torchtemper" / "py.typed").exists()
    shipped, written = (
        {f.relative_to(r) for f in r.rglob("torchtemper/**/*.py")} for r in (site, source)
    )
    assert shipped == {file for file in written if file.parts[0] == "torchtemper"}
    code = "import torchtemper; print(torchtemper.__file__)"
    assert str(site) in subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True)
