"""Every private name of PyTorch that the package uses.

Any release of PyTorch may drop one. It is then logged, and a fallback takes its place: a slower or
more cautious equivalent, or else a stand-in that raises `NotImplementedError` when it is called,
which turns off the feature that needs it. What a subclass inherits, such as a distribution's
`_validate_args` or a module's `_apply`, it uses through `self` as PyTorch's own subclasses do.
"""

import copy
import ctypes
import logging
import pkgutil
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Size, Tensor, nn
from torch.distributions import Distribution

_log = logging.getLogger("torchtemper")


class _Missing:
    """Stands for a missing function or module."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, part: str) -> "_Missing":
        if part.startswith("_"):
            raise AttributeError(part)
        return _Missing(f"{self._name}.{part}")

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"PyTorch {torch.__version__} has no {self._name}")


def _find(name: str, feature: str, fallback: Any = None) -> Any:
    """The object called `name`, as `module:attribute`, or else `fallback` or a `_Missing`."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        name = name.replace(":", ".")
        _log.warning("PyTorch %s has no %s, so %s is off.", torch.__version__, name, feature)
        return _Missing(name) if fallback is None else fallback


pytree = _find("torch.utils._pytree", "all work on nested tensors, and with it sampling,")


# Dispatch modes


class _NoDispatchMode:
    def __enter__(self) -> NoReturn:
        raise NotImplementedError(f"PyTorch {torch.__version__} has no TorchDispatchMode")

    def __exit__(self, *error: object) -> None: ...


_Mode: Any = _find(
    "torch.utils._python_dispatch:TorchDispatchMode", "tracing of operations", _NoDispatchMode
)
HAS_DISPATCH_MODES = _Mode is not _NoDispatchMode


class DispatchMode(_Mode):
    """A `TorchDispatchMode` whose first use does not import Dynamo, which takes about a second."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


# Tracing and compiling

_SIMD = "the SIMD back end"
no_torch_function = _find("torch._C:_disabled_torch_function_impl", _SIMD)
no_dispatch = _find("torch._C:_DisableTorchDispatch", _SIMD)
push_dispatch_mode = _find("torch._C:_push_on_torch_dispatch_stack", _SIMD)
pop_dispatch_mode = _find("torch._C:_pop_torch_dispatch_stack", _SIMD)
as_subclass = _find("torch:Tensor._make_subclass", _SIMD)
_has_kernel = _find("torch._C:_dispatch_has_kernel_for_dispatch_key", _SIMD)
_COMPOSITE = _find("torch._C:DispatchKey.CompositeImplicitAutograd", _SIMD)


def aten_operation(name: str) -> Any:
    """The default overload of `aten._name`. A missing one matches no node of any graph."""
    return _find(f"torch:ops.aten._{name}.default", f"the compiler's rule for {name}")


def schema_of(operation: Any) -> Any:
    """The arguments and aliases of an ATen operation, or None for any other function."""
    return getattr(operation, "_schema", None)


def is_composite(operation: Any) -> bool:
    """Whether PyTorch defines this ATen operation by way of others."""
    return bool(_has_kernel(operation.name(), _COMPOSITE))


def call_composite(operation: Any, *args: Any, **kwargs: Any) -> Any:
    return operation._op_dk(_COMPOSITE, *args, **kwargs)


def storage_id(tensor: Tensor) -> int:
    """Equal for tensors that share memory, even if it is empty."""
    return tensor.untyped_storage()._cdata


def decompositions(further: Any) -> dict[Any, Callable[..., Any]]:
    """PyTorch's rules into core operations, and those for the operations `further`."""
    feature = "the SIMD back end's use of PyTorch's decompositions"
    core = _find("torch._decomp:_core_aten_decompositions_post_autograd", feature, dict)
    return {**core(), **_find("torch._decomp:get_decompositions", feature, lambda _: {})(further)}


def fake_trace(fn: Callable[..., Any], rules: Any = None) -> Callable[..., torch.fx.GraphModule]:
    """`make_fx` on fake tensors, for a function that also captures real ones."""
    make_fx = _find("torch.fx.experimental.proxy_tensor:make_fx", "tracing on fake tensors")
    traced: Callable[..., Any] = make_fx(fn, rules, "fake", _allow_non_fake_inputs=True)
    return traced


def native_function(name: str) -> Any:
    """A C function of PyTorch's libraries, or of one that they are linked to, or else None."""
    path = _find("torch._C:__file__", "the SIMD back end's use of threads", "")
    return getattr(ctypes.CDLL(path), name, None) if path else None


def inductor() -> Any:
    """The module, which takes seconds to import."""
    return _find("torch._inductor", "the Inductor back end")


# Tensors

in_functorch_transform = _find(
    "torch._C:_are_functorch_transforms_active", "progress within a level", lambda: True
)
is_batched = _find(
    "torch._C:_functorch.is_batchedtensor", "the check of y against a support", lambda _: True
)
is_view = _find("torch:Tensor._is_view", "the exact count of a model's work", lambda _: False)
is_all_true = _find(
    "torch:_is_all_true", "finding invalid points without bisection", lambda x: x.all()
)


def version_of(tensor: Tensor) -> int | None:
    """How often `tensor` has been written in place, or None where that is not counted."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def private_function(name: str) -> Any:
    """`torch._name`, to be recognised in a `TorchFunctionMode`."""
    return _find(f"torch:_{name}", f"the batched form of {name}")


def _foreach(name: str) -> Callable[..., None]:
    def one_by_one(*operands: Any, **options: Any) -> None:
        for i in range(len(operands[0])):
            own = [x[i] if isinstance(x, list) else x for x in operands]
            getattr(Tensor, name)(*own, **options)

    fused: Callable[..., None] = _find(f"torch:_foreach_{name}", f"the fused {name}", one_by_one)
    return fused


foreach_copy_, foreach_add_, foreach_sub_, foreach_mul_, foreach_addcmul_ = map(
    _foreach, ("copy_", "add_", "sub_", "mul_", "addcmul_")
)


# Global settings

HAS_FP32_PRECISION = torch.__version__ >= "2.9"
if HAS_FP32_PRECISION:
    _TF32 = "the guard against `fp32_precision`"
    get_fp32_precision: Callable[..., str] = _find(
        "torch._C:_get_fp32_precision_getter", _TF32, lambda *_: "ieee"
    )
    set_fp32_precision: Callable[..., object] = _find(
        "torch._C:_set_fp32_precision_setter", _TF32, lambda *_: None
    )


# Distributions


def validates_by_default() -> bool:
    return bool(getattr(Distribution, "_validate_args", __debug__))


def set_validation(distribution: Distribution, enabled: bool) -> None:
    distribution._validate_args = enabled


def set_batch_shape(distribution: Distribution, shape: Size) -> None:
    distribution._batch_shape = shape


# Modules


def map_module(module: nn.Module, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
    """Replace each parameter and buffer by `fn` of it, as `Module.to` does."""
    return module._apply(fn, recurse)


def is_persistent(module: nn.Module, buffer: str) -> bool:
    return buffer not in getattr(module, "_non_persistent_buffers_set", ())


def is_flat_parameter(parameter: Tensor) -> bool:
    """The older `FullyShardedDataParallel` marks its plain tensors, but not with their group."""
    return hasattr(parameter, "_fsdp_flattened") or hasattr(parameter, "_is_flat_param")


_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_NORMS = (*_BATCH_NORMS, nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d)
_OWN_NORMS = "recognising normalisation layers that are not PyTorch's own"
BatchNorm = _find("torch.nn.modules.batchnorm:_BatchNorm", _OWN_NORMS, _BATCH_NORMS)
NormWithStatistics = _find("torch.nn.modules.batchnorm:_NormBase", _OWN_NORMS, _NORMS)
LossModule = _find("torch.nn.modules.loss:_Loss", "the refusal of a loss as a likelihood", ())


def forward_hooks(module: nn.Module) -> list[dict[int, Any]]:
    """The hooks that run before and after its `forward`."""
    return [module._forward_pre_hooks, module._forward_hooks]


def remove_forward_hook(module: nn.Module, key: int) -> None:
    for hooks in (*forward_hooks(module), module._forward_pre_hooks_with_kwargs):
        hooks.pop(key, None)


def children_of(module: nn.Module) -> dict[str, nn.Module | None]:
    """Unlike `named_children`, with repeats and empty slots."""
    return module._modules


def with_children(module: nn.Module, children: dict[str, nn.Module | None]) -> nn.Module:
    """A shallow copy with these in place of its own."""
    module = copy.copy(module)
    module._modules = children
    return module


def uncompiled_module(module: nn.Module) -> nn.Module | None:
    """The module inside a wrapper from `torch.compile`, or None if it is no such wrapper."""
    return dict(module.named_children()).get("_orig_mod")


def parameter_reset(module: nn.Module) -> Callable[[], None] | None:
    """Attention and transformer layers keep this method private."""
    return getattr(module, "reset_parameters", None) or getattr(module, "_reset_parameters", None)
