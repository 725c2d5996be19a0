"""Everything runs on an accelerator, and gives what it gives on the CPU.

Tests that take `off_the_cpu` use the device of `--device`. Without it, all use the stand-in.
"""

import math
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from device_calls import CALLS
from processes import needs_fork
from stand_in import VARIANTS, on_stand_in
from support import Conjugate, assert_log_z, assert_same_bits, gaussian_target
from torch import nn
from torch.distributions import Gamma

import torchtemper as tt
from torchtemper.auto.budget import USUAL, default_budget, particle_count
from torchtemper.evaluation.automatic import Automatic
from torchtemper.utils import budgets, memory
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.precision import has_float64, host_float64, to_device, to_like

pytestmark = needs_fork

# The variant "mps" refuses more. The other differs only in keeping float64 on the device.
_ON_BOTH = ["SMC", "AIMS", "SimulatedTempering", "sample by weighting", "regression", "checkpoint"]


def _over_calls(slow, mark=pytest.mark.slow):
    cases = [pytest.param(name, marks=[mark] * (name in slow)) for name in CALLS]
    return pytest.mark.parametrize("name", cases)


def _on(device, name):
    torch.manual_seed(0)
    return CALLS[name](device)


def _equals_the_cpus(device, name):
    budgets._ACCELERATOR_WIDTH = 1
    result, wanted = _on(device, name), _on(torch.device("cpu"), name)
    assert result.evaluations == wanted.evaluations
    for field in ("log_z", "log_z_se", "ess", "value"):
        if (value := getattr(wanted, field, None)) is not None:
            close = pytest.approx(float(value), 1e-3, 1e-4, nan_ok=True)
            assert float(getattr(result, field)) == close, field


@_over_calls(slow=["sample 520 dimensions", "data path"])
def test_without_float64_it_gives_the_cpus_answer(name):
    on_stand_in("mps", _equals_the_cpus, name)


@_over_calls(CALLS.keys() - _ON_BOTH, pytest.mark.slow_without_device)
def test_with_float64_it_runs(off_the_cpu, name):
    off_the_cpu(_on, name)


def _repeats_in_deterministic_mode(device, name):
    torch.use_deterministic_algorithms(True)
    try:
        first, again = _on(device, name), _on(device, name)
    finally:
        torch.use_deterministic_algorithms(False)
    if isinstance(first, tt.Result):
        assert_same_bits(first, again)
    else:
        assert first.value == again.value and first.evaluations == again.evaluations


@_over_calls(CALLS.keys() - {"minibatches"}, pytest.mark.slow_without_device)
def test_in_deterministic_mode_a_seed_fixes_every_bit(off_the_cpu, name):
    off_the_cpu(_repeats_in_deterministic_mode, name)


def _seeds_repeat(device):
    module = torch.get_device_module(device.type)
    before = module.get_rng_state(), torch.get_rng_state()
    first = CALLS["SMC"](device)
    assert all(map(torch.equal, before, (module.get_rng_state(), torch.get_rng_state())))
    torch.rand(3, device=device)
    assert_same_bits(first, CALLS["SMC"](device))


def test_a_seed_covers_the_devices_generator_and_leaves_it_alone(off_the_cpu):
    off_the_cpu(_seeds_repeat)


def _resumes(device):
    def stop(entry):
        if entry["stage"] == "run":
            raise KeyboardInterrupt

    def run(on, **options):
        return tt.SMC(Conjugate(torch.float32).target.to(on), progress=False)(64, seed=0, **options)

    with tempfile.TemporaryDirectory() as folder:
        here, there = Path(folder, "here.pt"), Path(folder, "there.pt")
        with pytest.raises(KeyboardInterrupt):
            run(device, checkpoint=here, callback=stop)
        shutil.copy(here, there)
        assert_same_bits(run(device, checkpoint=here), run(device))
        assert_log_z(run("cpu", checkpoint=there), Conjugate.log_z(), most_se=0.5)


def test_a_checkpoint_resumes_to_the_same_bits_and_on_the_cpu_too(off_the_cpu):
    off_the_cpu(_resumes)


def _refusals(device, variant):
    x = torch.ones(3, device=device)
    faults = [
        lambda: x + torch.ones(3),
        lambda: torch.stack([x[0], torch.ones(())]),
        lambda: torch.ones(3)[x.long()],
        lambda: torch.rand(3, device=device, generator=torch.Generator()),
        lambda: x.kthvalue(1),
        lambda: x.median(0),
        lambda: x.long() @ x.long(),
        x.numpy,
    ]
    if variant == "mps":
        faults += [x.double, lambda: x.to("cpu", torch.float64), Gamma(x, x).sample]
    for fault in faults:
        with pytest.raises((RuntimeError, TypeError), match="device|subclass|generator"):
            fault()
    assert has_float64(device) == (variant == "cuda")
    assert host_float64(x).tolist() == to_like(x, host_float64(0)).tolist() == [1, 1, 1]
    assert (to_device(host_float64(x), device).dtype == torch.float64) == (variant == "cuda")
    with host_fallback(device):
        assert Gamma(x, x).sample().device == x.cauchy_().device == device and (x != 1).all()


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_stand_in_refuses_what_a_device_would_and_the_helpers_get_by(variant):
    on_stand_in(variant, _refusals, variant)


def _survives_a_bad_index(device):
    x = torch.ones(3, device=device)
    with suppress(RuntimeError):
        x[3 * x.long()]


def test_an_index_out_of_range_is_fatal_on_the_stand_in_even_if_it_is_caught():
    with pytest.raises(pytest.fail.Exception, match="device-side assert"):
        on_stand_in("cuda", _survives_a_bad_index)


def _sizes(device):
    def particles(device):
        network = nn.Sequential(nn.Linear(10, 50), nn.Tanh(), nn.Linear(50, 1)).to(device)
        target = tt.ModulePosterior(network, (torch.randn(100, 10), torch.randn(100)))
        path = tt.GeometricPath().bind(target)
        return particle_count(path, default_budget(path), USUAL)

    def images_at_once(device):
        trunk, sizes = nn.Conv2d(3, 16, 3, 2).requires_grad_(False), []
        trunk.register_forward_pre_hook(lambda _, x: sizes.append(x[0].shape[0]))
        layers = [trunk, *(nn.ReLU() for _ in range(20)), nn.AdaptiveAvgPool2d(1), nn.Flatten()]
        data = torch.zeros(40, 3, 224, 224), torch.randn(40)
        tt.ModulePosterior(nn.Sequential(*layers, nn.Linear(16, 1)).to(device), data)
        return max(size for size in sizes if isinstance(size, int))

    assert particles("cpu") <= 64 and particles(device) >= 512
    assert 8 < images_at_once("cpu") < images_at_once(device) == 40


def test_particles_and_chunks_follow_the_device(off_the_cpu):
    off_the_cpu(_sizes)


def _compiling(device):
    def repays(device, work, n, long_run=False):
        return Automatic(gaussian_target().to(device), work, long_run).repays(n)

    assert repays("cpu", 10**4, 1024) and repays("cpu", 10**5, 1, long_run=True)
    assert not repays(device, 10**4, 1024) and not repays(device, 10**5, 1, long_run=True)
    assert repays(device, 10**6, 1024)


def test_off_the_cpu_it_takes_more_work_to_repay_compiling(off_the_cpu):
    off_the_cpu(_compiling)


def _memory(device):
    assert memory.available(device) == float("inf")
    module = torch.get_device_module(device.type)
    module.mem_get_info, module.memory_reserved = lambda _: (10**8, 10**9), lambda _: 3 * 10**7
    module.memory_allocated = lambda _: 10**7
    with pytest.raises(MemoryError, match="on standin:0, which has 120.0 MB"):
        memory.require(10**9, device, "")


def test_the_memory_check_asks_the_device():
    on_stand_in("cuda", _memory)


def test_a_run_that_cannot_fit_on_the_device_is_refused(device):
    with pytest.raises(MemoryError):
        tt.SMC(gaussian_target(1000).to(device))(10**9)


def _patched_and_fitted(device):
    """Patches on a curved `Density` and the look at its tails; then its fit as a proposal."""
    reference = torch.distributions.Normal(torch.zeros(2, device=device), 3.0)
    target = tt.Density(
        lambda p: -0.5 * p[:, 0] ** 2 - 2 * (p[:, 1] - p[:, 0] ** 2) ** 2, reference
    )
    fit = tt.Mixture(torch.zeros(1, 2), torch.ones(1, 2), torch.zeros(1), df=2.0)
    sampler = tt.AIMS(target, path=tt.FittedPath(fit), check_mass=False)
    assert_log_z(sampler(1024, seed=0), math.log(math.pi))
    proposal = sampler._run.state.proposal
    assert len(proposal.steps) == 4 and proposal.reference_share


@pytest.mark.slow
def test_the_further_steps_of_aims_run_without_float64():
    on_stand_in("mps", _patched_and_fitted)
