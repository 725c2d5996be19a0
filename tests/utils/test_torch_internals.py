"""The package imports, and gives right answers, under a PyTorch that lacks private names."""

import subprocess
import sys

PROGRAM = """
import logging, math, warnings
import torch
from torch.distributions import Normal
from torch.utils import _python_dispatch

removed = [
    (_python_dispatch, "TorchDispatchMode"),
    (torch._C, "_disabled_torch_function_impl"),
    (torch._C, "_push_on_torch_dispatch_stack"),
    (torch._C, "_are_functorch_transforms_active"),
    (torch._C, "_get_fp32_precision_getter"),
    (torch, "_is_all_true"),
    *[(torch, f"_foreach_{name}_") for name in ("copy", "add", "sub", "mul", "addcmul")],
]
removed = [(home, name, getattr(home, name)) for home, name in removed if hasattr(home, name)]
for home, name, _ in removed:
    delattr(home, name)
lines = []
handler = logging.Handler()
handler.emit = lambda entry: lines.append(entry.getMessage())
logging.getLogger("torchtemper").addHandler(handler)
import torchtemper as tt
for home, name, value in removed:  # PyTorch itself still needs them
    setattr(home, name, value)
    assert any(name in line and line.endswith("is off.") for line in lines), name

target = tt.Posterior(Normal(0.0, 1.0), lambda x: Normal(x, 1.0).log_prob(torch.tensor(1.0)))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    result = tt.SMC(target, compile=True)(256, seed=0)
assert any("could not be compiled" in str(warning.message) for warning in caught)
assert abs(result.log_z + 0.25 + 0.5 * math.log(4 * math.pi)) < 4 * result.log_z_se

from torchtemper.utils import torch_internals
for name, operands, options in [
    ("copy_", 1, {}), ("sub_", 1, {"alpha": 0.3}), ("addcmul_", 2, {"value": 0.3}), ("mul_", 0, {})
]:
    others = [[torch.randn(3), torch.randn(2)] for _ in range(operands)] or [torch.tensor(0.3)]
    slow, fused = ([torch.ones(3), torch.ones(2)] for _ in range(2))
    getattr(torch_internals, f"foreach_{name}")(slow, *others, **options)
    getattr(torch, f"_foreach_{name}")(fused, *others, **options)
    torch.testing.assert_close(slow, fused)
"""


def test_missing_names_turn_off_their_features_with_a_log_line():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
