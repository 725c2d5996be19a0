"""The illustrated pages run, make the pictures that they show, and bear out their own prose."""

import math
import re
import runpy

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import ROOT, assert_log_z, assert_within

SCRIPT = runpy.run_path(str(ROOT / "scripts" / "tutorials.py"))


@pytest.fixture
def follow(tmp_path):
    def variables(name):
        page = SCRIPT["PAGES"][name]
        made = SCRIPT["redraw"](page, tmp_path)
        old, new = (file.read_text(encoding="utf-8") for file in (page, tmp_path / page.name))
        shown = re.findall(r"!\[.*\]\((.*)\)", old)
        assert sorted(file.name for file in tmp_path.glob("*.png")) == sorted(shown)
        output = re.compile(r"(?<=```text\n).*?(?=```)", re.DOTALL)
        assert output.sub("", new) == output.sub("", old)
        return made

    return variables


def test_every_page_has_a_test():
    tested = {"network", "training", "hierarchy", "model-comparison", "vae", "tempering"}
    assert set(SCRIPT["PAGES"]) == tested


def test_network(follow):
    made = follow("network")
    low, high = made["result"].quantile([0.05, 0.95])["noise_scale"]
    assert low < 20 < high
    with_data, in_the_gap, beyond = made["new"].epistemic[:, 0]
    assert with_data < in_the_gap < beyond
    # Eighty rows fix the noise to 8%, which moves the coverage by 2.7%.
    assert abs(made["inside"] - 0.9) < 3 * 0.027


def test_training(follow):
    made = follow("training")
    assert made["new"].log_score > made["plain_score"]
    radius, grid = torch.cartesian_prod(made["axis"], made["axis"]).norm(dim=1), made["grid"]
    assert radius[grid.aleatoric.argmax()] < 0.5 and radius[grid.epistemic.argmax()] > 2


def test_hierarchy(follow):
    made = follow("hierarchy")
    buyers, visitors = made["buyers"].numpy(), made["visitors"].numpy()
    assert (buyers / visitors).argmax() == 0 and made["chance"].argmax() != 0
    assert made["chance"].max() < 0.5

    # Each shop's log odds by Gauss-Hermite quadrature, on a grid of the other two.
    centre, spread = np.meshgrid(np.arange(-3, 0, 0.05), np.arange(0.01, 2, 0.02))
    nodes, weights = special.roots_hermitenorm(120)
    rates = special.expit(centre[..., None] + spread[..., None] * nodes)[..., None]
    joint = (weights / weights.sum() @ stats.binom.pmf(buyers, visitors, rates)).prod(-1)
    joint *= stats.norm.pdf(centre, -1, 1.5) * stats.halfnorm.pdf(spread)
    assert_log_z(made["result"], np.log(joint.sum() * 0.05 * 0.02), most_se=0.05)


def test_model_comparison(follow):
    made = follow("model-comparison")
    usual, vague = made["comparison"], made["vague"]
    assert usual.names == ["two peaks", "three peaks", "one peak"]
    assert usual.log_bayes_factor[1] > -2 and usual.log_bayes_factor[2] < -5
    assert_within((made["share"], made["se"]), 0.5)

    # Heights over 60 have no likelihood, so each peak loses the ratio of the priors' widths.
    loss, errors = usual.log_z[[0, 2]] - vague.log_z, usual.log_z_se[[0, 2]].hypot(vague.log_z_se)
    assert_within((loss, errors), torch.tensor([2.0, 1.0]) * math.log(595 / 55))


def test_tempering(follow):
    assert_log_z(follow("tempering")["result"], -5 * math.log(101), most_se=0.2)


def test_vae(follow):
    made = follow("vae")
    assert made["bound"].mean() < made["before"].log_z.mean()
    assert made["gains"].mean() > 3 * made["gains"].std() / len(made["gains"]) ** 0.5

    codes = torch.cartesian_prod(*[torch.arange(-5, 5, 0.04)] * 2)
    with torch.no_grad():
        joint = made["log_likelihood"](codes, made["test"][:8, None])
    truth = (joint + made["prior"].log_prob(codes).sum(1)).logsumexp(1) + 2 * math.log(0.04)
    assert_within((made["after"].log_z[:8], made["after"].log_z_se[:8]), truth)
