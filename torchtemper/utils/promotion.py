"""Run code that was written for float32 on inputs in float64."""

from typing import Any

import torch
from torch import Tensor

from torchtemper.utils.torch_internals import DispatchMode, aten_operation, pytree, schema_of

_CAST = aten_operation("to_copy")


class Promotion(DispatchMode):
    """An operation that gets a float64 tensor gets all its float32 ones in float64 too.

    What rests on the data alone thus stays as it is, comparisons with constants included. A write
    takes the dtype of its destination, but a cast to float32 is ignored. Random draws, which would
    differ by dtype, and half precision raise `NotImplementedError`.
    """

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        given = args, kwargs or {}
        dtypes = {x.dtype for x in pytree.tree_leaves(given) if isinstance(x, Tensor)}
        is_random = torch.Tag.nondeterministic_seeded in func.tags and "attention" not in str(func)
        if is_random or dtypes & {torch.float16, torch.bfloat16}:
            raise NotImplementedError(f"{func} has no equal in float64")
        if func is _CAST and dtypes == {torch.float64} and given[1].get("dtype") == torch.float32:
            given = args, {**given[1], "dtype": torch.float64}  # `vmap` casts a scalar down so
        if {torch.float32, torch.float64} <= dtypes:
            old, new = torch.float32, torch.float64
            if schema_of(func).is_mutable and given[1].get("out", args[0]).dtype == old:
                old, new = new, old
            given = pytree.tree_map_only(
                Tensor, lambda x: x.to(new) if x.dtype == old else x, given
            )
        return func(*given[0], **given[1])
