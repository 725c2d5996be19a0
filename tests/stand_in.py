"""A stand-in accelerator: a device of its own to PyTorch, whose values are computed on the CPU.

It refuses what a real one would: host tensors or generators mixed with its own, and NumPy. The
variant `"mps"` has no float64, no copy that casts to float64, and not the kernels that MPS lacks in
PyTorch 2.8. Both variants have these habits of CUDA:

- They refuse what it does in deterministic mode, and products of integer matrices.
- After an index out of range, every operation fails.
- A Cholesky factorisation of NaN reports success.

Nothing can be traced or compiled on it.
A device cannot be unregistered, so `on_stand_in` does its work in a child process.
"""

import functools
import re
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from types import SimpleNamespace

import processes
import pytest
import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves

from torchtemper import TemperWarning

NAME = "standin"
VARIANTS = ["cuda", "mps"]

_NOT_DETERMINISTIC = "kthvalue histc put put_ nll_loss2d_forward median.dim nanmedian.dim"
_REFUSED = {
    "cuda": "",
    "mps": """
        _standard_gamma _sample_dirichlet binomial poisson cauchy_ geometric_ log_normal_
        _linalg_eigh linalg_eig linalg_qr geqrf linalg_lstsq linalg_lu_solve linalg_matrix_exp
        _cholesky_solve_helper cholesky_solve cholesky_inverse _logcumsumexp logcumsumexp
        special_ndtri special_log_ndtr special_erfcx igamma igammac
        kthvalue mode unique_dim take put_ index_reduce index_reduce_ frexp heaviside logspace
    """,
}
_REFUSED = {
    variant: set(f"{names} {_NOT_DETERMINISTIC}".split()) for variant, names in _REFUSED.items()
}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
_COPIES = {"copy_", "_to_copy"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_ASSERTED = re.compile(r"out of (range|bounds)|between 0 and 1|Expected idx")  # in the CPU's words
_DEAD = "device-side assert triggered"
_aten = torch.ops.aten
_CPU, _HostGenerator = torch.device("cpu"), torch.Generator
_on_device = {}  # by address, as a generator loses its Python class on the way to a kernel
_state = SimpleNamespace(variant=None, device=None, generator=None, libraries=None, fatal=None)


def on_stand_in(variant, work, *arguments):
    """Call `work(device, *arguments)` in a child process, and fail as it fails."""
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this PyTorch cannot register a device from Python")
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "failure")
        code = processes.exit_code(processes.start(_child, report, variant, work, arguments))
        if code or report.exists():
            pytest.fail(report.read_text() if report.exists() else f"exit code {code}", False)


def _child(report, variant, work, arguments):
    warnings.simplefilter("ignore", TemperWarning)  # the runs are too small to be trusted
    try:
        work(install(variant), *arguments)
        assert _state.fatal is None, f"{_DEAD}: {_state.fatal}"
    except BaseException:
        report.write_text(traceback.format_exc())


def install(variant):
    """Register the device for the rest of this process, and return it."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    _state.variant, _state.device = variant, torch.device(NAME, 0)
    # What MPS cannot draw is drawn on the host. With one generator, a run still equals the CPU's.
    _state.generator = torch.default_generator if variant == "mps" else _HostGenerator()
    _state.libraries = rest, aten = [torch.library.Library(name, "IMPL") for name in ("_", "aten")]
    rest.fallback(_call, "PrivateUse1")
    # `torch.tensor` calls these in a way that reaches neither the subclass nor the fallback.
    for op in (_aten.empty.memory_format, _aten.empty_strided.default):
        aten.impl(op, functools.partial(_call, op), "PrivateUse1")
    aten.impl("_copy_from", _copy_from, "PrivateUse1")
    torch.autograd.set_multithreading_enabled(False)
    for name, module in list(sys.modules.items()):
        if (name == "torch" or name.startswith("torchtemper")) and "Generator" in vars(module):
            module.Generator = _Generator
    return _state.device


def _copy_from(source, into, non_blocking=False):
    return _call(_aten.copy_.default, into, source)


def _call(op, *args, **kwargs):
    return _dispatch(op, args, kwargs)


class _Module(backend_registration.__dict__.get("_DummyBackendModule", object)):
    """What `torch.cuda` is to CUDA."""

    def get_rng_state(self, device=None):
        return _state.generator.get_state()

    def set_rng_state(self, state, device=None):
        _state.generator.set_state(state)

    def manual_seed_all(self, seed):
        _state.generator.manual_seed(seed)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


class _Generator(_HostGenerator):
    """Takes the place of `torch.Generator`, which cannot be given a new device from Python."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        _on_device[generator._cdata] = torch.device(device).type == NAME
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return _state.device if _on_device[self._cdata] else _CPU


class DeviceTensor(Tensor):
    """A tensor on the stand-in, around the `host` tensor that holds its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and _state.variant == "mps":
            _refuse(TypeError("This device has no float64."))
        tensor = Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            host.stride(),
            host.storage_offset(),
            dtype=host.dtype,
            device=_state.device,
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})

    def __repr__(self):
        return f"{self.host!r} on {NAME}"

    def __format__(self, spec):
        return format(self.host, spec)

    def tolist(self):
        return self.host.tolist()


def _dispatch(op, args, kwargs):
    name, held, strays = op.overloadpacket.__name__, {}, []
    if _state.fatal is not None:
        _refuse(RuntimeError(f"{_DEAD}: {_state.fatal}"))

    def unwrap(item):
        if isinstance(item, DeviceTensor):
            held[id(item.host)] = item
            return item.host
        if isinstance(item, Tensor):
            strays.append(item)
        return [unwrap(part) for part in item] if isinstance(item, list | tuple) else item

    def wrap(item):
        if isinstance(item, Tensor):
            same = op._schema.is_mutable and id(item) in held
            return held[id(item)] if same else DeviceTensor(item)
        return type(item)(map(wrap, item)) if isinstance(item, list | tuple) else item

    host_args, options = unwrap(args), {key: unwrap(value) for key, value in kwargs.items()}
    stays = (options.get("device") or _state.device).type == NAME
    if options.get("device"):
        options["device"] = _CPU
    if name in _COPIES:
        stays = isinstance(args[0], DeviceTensor) if name == "copy_" else stays
        dtype = args[0].dtype if name == "copy_" else options.get("dtype")
        if _state.variant == "mps" and dtype == torch.float64:
            _refuse(TypeError("This device cannot copy and cast to float64 in one call."))
    elif stays:
        _check(op, name, args, strays)
        op = _with_generator(op, options)
    made = _run(op, name, host_args, options)
    if torch.Tag.inplace_view in op.tags:
        return return_and_correct_aliasing(op, args, kwargs, wrap(made))
    return wrap(made) if stays else made


def _run(op, name, args, options):
    try:
        made = op(*args, **options)
    except (IndexError, RuntimeError) as error:
        # Only a kernel sees the values of a tensor. A bad axis or a bad integer is met on the host.
        tensors = sum(isinstance(item, Tensor) for item in tree_leaves(args))
        if tensors < 2 or not _ASSERTED.search(str(error)) or "Dimension" in str(error):
            raise
        _state.fatal = f"{op}: {error}\n{''.join(traceback.format_stack())}"
        raise RuntimeError(_DEAD) from error
    if name == "linalg_cholesky_ex":
        made[1].masked_fill_(args[0].isnan().flatten(-2).any(-1), 0)
    return made


def _refuse(error):
    raise error


def _check(op, name, args, strays):
    if {name, op.__name__} & _REFUSED[_state.variant]:
        _refuse(NotImplementedError(f"This device cannot run {op}."))
    if name in _PRODUCTS and not args[-1].is_floating_point():
        _refuse(NotImplementedError(f"This device cannot run {op} on integers."))
    if name in _INDEXING and isinstance(args[0], DeviceTensor):
        strays = [t for t in strays if t.ndim and not any(t is index for index in args[1])]
    elif torch.Tag.pointwise in op.tags or name.rstrip("_") in ("fill", "masked_fill"):
        written = args[0] if op._schema.is_mutable else None
        strays = [tensor for tensor in strays if tensor.ndim or tensor is written]
    if strays:
        _refuse(RuntimeError(f"{op} got tensors on two devices, {NAME}:0 and cpu."))


def _with_generator(op, options):
    """The form of a random operation that takes a generator, which is the device's by default."""
    if torch.Tag.nondeterministic_seeded not in op.tags:
        return op
    if options.get("generator") is not None:
        if not _on_device.get(options["generator"]._cdata):
            _refuse(RuntimeError(f"{op} got a host generator for a tensor on {NAME}:0."))
        return op
    overloads = [op, getattr(op.overloadpacket, "generator", op)]
    for form in overloads:
        if any(argument.name == "generator" for argument in form._schema.arguments):
            options["generator"] = _state.generator
            return form
    return op
