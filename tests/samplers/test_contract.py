"""What every exported sampler promises."""

import io

import numpy as np
import pytest
import torch
from all_samplers import ALL, over
from support import Conjugate, assert_log_z, assert_same_bits, gaussian_target, quietly, tensors_of

import torchtemper as tt

pytestmark = over(ALL)

SMALL = 128


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_defaults_give_the_right_answer_in_the_right_shapes(sampler, dtype):
    problem = Conjugate(torch.float32)
    result = sampler(problem.target).to(dtype)(2048, seed=0)

    assert isinstance(result, tt.Result) and result.beta == 1 and result.warnings == []
    assert list(result.samples) == ["rate", "p", "mean"]
    for values in result.samples.values():
        assert values.shape == result.weights.shape == (len(result),) and values.dtype == dtype
    assert len(result) >= 2048
    assert result.weights.sum().item() == pytest.approx(1)
    assert result.ess.shape == () and 1 <= result.ess <= len(result) * (1 + 1e-9)
    assert not any(tensor.requires_grad for tensor in tensors_of(result))
    assert {"beta", "evaluations"} <= set(result.history)
    assert len({len(column) for column in result.history.values()}) == 1
    assert result.evaluations >= 2048
    assert sampler.__name__ in result.summary()
    problem.assert_means(result)
    if result.log_z is not None:
        assert result.log_z.shape == result.log_z_se.shape == ()
        assert result.log_z.dtype == torch.float64
        assert_log_z(result, problem.log_z())


def test_a_seed_fixes_every_bit_and_leaves_the_global_generators_alone(sampler):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    reused = sampler(gaussian_target(2))
    with quietly():
        first, other, again = (reused(SMALL, seed=seed) for seed in (1, 2, 1))

    assert_same_bits(first, again)
    assert not torch.equal(first.samples, other.samples)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()


def test_a_saved_run_resumes_to_the_same_bits(sampler):
    with quietly():
        whole = sampler(Conjugate().target).begin(SMALL, seed=3)
        whole.step()
        file = io.BytesIO()
        torch.save(whole.state_dict(), file)
        file.seek(0)
        resumed = sampler(Conjugate().target)
        resumed.load_state_dict(torch.load(file, weights_only=True))

        assert_same_bits(whole.resume(), resumed.to("cpu").resume())


def test_a_result_taken_before_the_end_says_so(sampler):
    run = sampler(Conjugate().target).begin(SMALL, seed=0)
    with quietly():
        result = run.result()
    assert not run.finished and result.log_z is None
    assert "unfinished" in result.warnings[0]


def test_no_tensor_strays_to_the_default_device_and_the_callers_modes_do_not_matter(sampler):
    target = Conjugate(torch.float32).target
    with quietly():
        plain = sampler(target)(SMALL, seed=0)
        with torch.device("meta"), torch.inference_mode(), torch.autocast("cpu"):
            result = sampler(target)(SMALL, seed=0)
            result.summary()
    assert_same_bits(plain, result)


def test_it_starts_from_given_points(sampler):
    target = gaussian_target(2)
    start = torch.randn(SMALL, 2)
    with quietly():
        first, second = (sampler(target)(SMALL, seed=0, start=s) for s in (start, -start))
    assert not torch.equal(first.samples, second.samples)
    with pytest.raises(ValueError, match=r"shape \['n', 2\]"):
        sampler(target)(SMALL, start=torch.zeros(SMALL, 3))


@pytest.mark.parametrize("n", [0, -5, 2.5, "many", None])
def test_a_bad_n_is_named(sampler, n):
    with pytest.raises(ValueError, match="n must be an integer"):
        sampler(gaussian_target())(n)
