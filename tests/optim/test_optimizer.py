"""`Langevin` in the loops that people write."""

import copy
import io
import math

import pytest
import torch
from loops_support import batch, flat, log_score, loss, network, sampler, train
from torch import nn
from torch.nn import functional as F
from torch.optim import lr_scheduler
from torch.utils._python_dispatch import TorchDispatchMode

import torchtemper as tt
from torchtemper.optim import update

GOOD = -0.25  # a log score. Chance is -0.69


def trained(model=None, **options):
    model = network() if model is None else model
    train(model, sampler(model, **{"steps": 40, **options}))
    return flat(model)


def test_a_seed_fixes_the_noise_and_leaves_the_global_generator_alone(device):
    model = network().to(device)
    before = torch.get_rng_state()
    first = trained(model)
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(first, trained(network().to(device)))
    assert not torch.equal(first, trained(network().to(device), seed=1))


def test_a_closure_and_accumulated_halves_give_the_same_steps():
    closed, halved = network(), network()
    first, second = sampler(closed, 40), sampler(halved, 40)
    for step in range(40):

        def closure(step=step):
            first.zero_grad()
            (value := loss(closed, step)).backward()
            return value

        assert first.step(closure).ndim == 0
        second.zero_grad()
        for x, y in zip(*(column.chunk(2) for column in batch(step)), strict=True):
            (F.cross_entropy(halved(x), y) / 2).backward()
        second.step()
    assert torch.equal(flat(closed), trained())
    torch.testing.assert_close(flat(halved), trained())


@pytest.mark.parametrize(
    "make",
    [
        lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 300),
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.05, 301),
        lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda i: min(i / 20, 1 - i / 300)),
    ],
)
def test_it_predicts_well_under_a_scheduler_with_clipping(make):
    model = network()
    optimizer = sampler(model, 300, lr=0.03)
    scheduler, posterior = make(optimizer), tt.optim.SampledModel(model, optimizer)
    for step in range(300):
        optimizer.zero_grad()
        loss(model, step).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        scheduler.step()
    assert log_score(posterior) > GOOD


def test_a_new_chain_begins_at_the_initial_weights_unless_the_rate_has_run_down():
    model = network()
    optimizer, initial = sampler(model, 60, chains=3), flat(model)
    train(model, optimizer, 21)
    assert torch.equal(flat(model), initial)
    train(model, optimizer, 19)
    before, optimizer.param_groups[0]["lr"] = flat(model), 1e-4
    train(model, optimizer, 1)
    assert (flat(model) - before).norm() < (flat(model) - initial).norm() / 4


def test_the_defaults_leave_a_pretrained_network_near_its_weights():
    weight = torch.full((100, 1000), 0.05, requires_grad=True)
    optimizer = tt.optim.Langevin([weight], 2e-5, n_rows=100, steps=100, seed=0)
    for _ in range(100):
        weight.grad = 1e-6 * torch.randn_like(weight)
        weight.grad[0] = 0  # as for an embedding of padding
        optimizer.step()
    assert abs(weight.mean() - 0.05) < 1e-5 < weight.std() < 10 * 2e-5 * 2
    assert (weight[0] == 0.05).all()


def test_autocast_with_a_scaler_that_skips_steps(device):
    model = network(nn.BatchNorm1d(16)).to(device)
    optimizer, scaler = sampler(model, 300), torch.amp.GradScaler(device.type, 2.0**22)
    posterior = tt.optim.SampledModel(model, optimizer, 8)
    for step in range(300):
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.float16):
            value = loss(model, step)
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
    assert 280 < optimizer.step_count < 300 and log_score(posterior) > GOOD


def test_steps_too_small_for_bfloat16_add_up(device):
    weights = [torch.ones(8, dtype=d, device=device) for d in (torch.float32, torch.bfloat16)]
    optimizer = tt.optim.Langevin(weights, 5e-4, n_rows=10**6, steps=400, temperature=0)
    for weight in weights:
        weight.grad = torch.ones_like(weight)
    for _ in range(400):
        optimizer.step()
    assert weights[0].max() < 0.95
    torch.testing.assert_close(weights[1].float(), weights[0], atol=2**-8, rtol=0)


def test_a_compiled_model_and_step_are_traced_once_and_keep_the_same_draws():
    graphs, kept = [], []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    for compiled in (False, True):
        model = network(nn.BatchNorm1d(16))
        optimizer = sampler(model, 30)
        called = torch.compile(model, backend=backend, fullgraph=True) if compiled else model
        posterior = tt.optim.SampledModel(called, optimizer, 2)
        step = torch.compile(optimizer.step, backend=backend) if compiled else optimizer.step
        for i in range(30):
            optimizer.zero_grad()
            loss(called, i).backward()
            step()
        kept.append(list(posterior))
    assert len(graphs) == 1 and len(kept[0]) == 2 and not posterior.warnings
    torch.testing.assert_close(*kept, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("killed", [13, 27, 30, 58])
def test_a_killed_job_resumes_to_the_same_bits(device, dtype, killed):
    def job(seed):
        model = network(nn.BatchNorm1d(16), seed=seed).to(device, dtype)
        optimizer = sampler(model, 60, chains=2, prior_mean="initial", seed=seed)
        return model, optimizer, tt.optim.SampledModel(model, optimizer, 4)

    whole, resumed, file = job(0), job(1), io.BytesIO()
    train(*whole[:2], killed)
    torch.save([part.state_dict() for part in whole], file)
    file.seek(0)
    for part, state in zip(resumed, torch.load(file, "cpu", weights_only=True), strict=True):
        part.load_state_dict(state)
    train(*whole[:2]), train(*resumed[:2])
    assert torch.equal(flat(whole[0]), flat(resumed[0])) and len(whole[2]) == 4
    torch.testing.assert_close(list(whole[2]), list(resumed[2]), atol=0, rtol=0)


def test_a_copy_goes_on_alike_and_a_foreign_state_is_refused():
    model = network()
    train(model, optimizer := sampler(model, 40), 10)
    twin = copy.deepcopy((model, optimizer))
    train(*twin)
    assert torch.equal(flat(twin[0]), trained())
    with pytest.warns(tt.TemperWarning, match="keeps its own plan, {'steps': 40"):
        sampler(model, 80).load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="another optimizer"):
        optimizer.load_state_dict(torch.optim.AdamW(model.parameters()).state_dict())


def test_cutting_weights_into_blocks_changes_nothing(monkeypatch, device):
    def run():
        torch.manual_seed(0)
        weights = [torch.randn(shape).to(device) for shape in [(9, 4, 3, 3), (), (0,), (1, 70)]]
        weights[0] = weights[0].contiguous(memory_format=torch.channels_last)
        weights += [torch.randn(11, 7).to(device).T, torch.randn(20, 9).to(device)[::2]]
        optimizer = tt.optim.Langevin(weights, 0.1, n_rows=10, steps=9, temperature=0)
        for _ in range(9):
            for weight in weights:
                weight.grad = weight.sin()
            optimizer.step()
        return weights

    whole = run()
    monkeypatch.setattr(update, "_CPU_BLOCK", 32)
    monkeypatch.setattr(update, "_DEVICE_BLOCK", 32)
    torch.testing.assert_close(run(), whole)


def test_late_frozen_and_sparse_parameters():
    table, late, frozen = nn.Embedding(5, 2, sparse=True), nn.Linear(2, 1), nn.Linear(1, 1)
    optimizer = tt.optim.Langevin([table.weight, frozen.weight], 0.01, n_rows=99, steps=400)
    fixed, start = flat(frozen.requires_grad_(False)), flat(late)
    for step in range(302):
        if step == 300:
            optimizer.add_param_group({"params": late.parameters()})
        optimizer.zero_grad()
        frozen(late(table(torch.arange(3)))).square().mean().backward()
        optimizer.step()
    assert torch.equal(flat(frozen), fixed) and 0 < (flat(late) - start).abs().max() < 0.01


class _Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.names.append(op.overloadpacket.__name__)
        return op(*args, **(kwargs or {}))


def _steps_without_waiting(device):
    model = network().to(device)
    optimizer = sampler(model, 60, chains=2)
    train(model, optimizer, 1)
    with _Operations() as seen:
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode("error")
        try:
            for _ in range(59):
                optimizer.step()
        finally:
            if device.type == "cuda":
                torch.cuda.set_sync_debug_mode("default")
    assert "normal_" in seen.names
    assert not {"_local_scalar_dense", "item", "nonzero", "equal"} & set(seen.names)


def test_a_step_never_waits_for_the_device(off_the_cpu):
    off_the_cpu(_steps_without_waiting)


def _bad_step(model, optimizer, value):
    loss(model, 0).backward()
    model[0].weight.grad[0, 0] = value
    optimizer.step()


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e30, 1e6])
def test_a_diverged_gradient_is_rejected_and_a_second_undoes_the_last_step(device, value):
    model = network().to(device)
    optimizer = sampler(model)
    posterior = tt.optim.SampledModel(model, optimizer, 4)
    train(model, optimizer, optimizer.draw_steps(4)[1] - 2)
    earlier = flat(model)
    train(model, optimizer, 1)
    last = flat(model)
    _bad_step(model, optimizer, value)
    assert torch.equal(flat(model), last) and len(posterior) == 1
    _bad_step(model, optimizer, value)
    torch.testing.assert_close(flat(model), earlier)
    train(model, optimizer)
    assert optimizer.rejections().total == 2 and len(posterior) == 4
    assert log_score(posterior) > GOOD


@pytest.mark.filterwarnings("ignore:The optimizer diverged. it")  # the mode lies at the edge
def test_it_backs_out_of_a_region_where_the_gradient_is_nan():
    scale = torch.ones((), requires_grad=True)
    optimizer = tt.optim.Langevin([scale], 0.05, n_rows=1, steps=1500, temperature=1, seed=0)
    seen = []
    for _ in range(1500):
        optimizer.zero_grad()
        (scale.sqrt() ** 2).backward()
        optimizer.step()
        seen.append(scale.item())
    assert optimizer.rejections().total > 4 and min(seen) < 0 < max(seen[-10:])


def test_a_lasting_rise_of_the_gradient_is_accepted_and_lasting_nan_is_reported():
    model = network()
    optimizer = sampler(model)
    posterior = tt.optim.SampledModel(model, optimizer, 4)
    train(model, optimizer, optimizer.draw_steps(4)[1])
    kept = copy.deepcopy(list(posterior))
    with pytest.warns(tt.TemperWarning, match="diverged and has not recovered") as caught:
        for _ in range(60):
            _bad_step(model, optimizer, math.nan)
    assert len(caught) == 1 and flat(model).isfinite().all()
    torch.testing.assert_close(list(posterior), kept, atol=0, rtol=0)
    with pytest.warns(tt.TemperWarning, match="diverged"):
        posterior(torch.ones(3, 2))
    for _ in range(5):
        _bad_step(model, optimizer, 1e6)
    assert optimizer.rejections().in_a_row == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_rows": 0}, "n_rows"),
        ({"steps": 2.5}, "steps"),
        ({"lr": -1.0}, "lr"),
        ({"temperature": math.nan}, "temperature"),
        ({"prior_scale": 0}, "prior_scale"),
        ({"prior_mean": "pretrained"}, "prior_mean"),
        ({"chains": 300}, "cannot share"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        sampler(network(), **options)


def test_a_group_with_weight_decay_is_refused():
    groups = [{"params": network().parameters(), "weight_decay": 0.01}]
    with pytest.raises(ValueError, match="prior_scale"):
        tt.optim.Langevin(groups, n_rows=1, steps=1)
