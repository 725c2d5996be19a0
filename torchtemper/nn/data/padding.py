"""Join batches whose rows have different lengths."""

import torch
from torch import Tensor
from torch.nn.functional import pad

IGNORED = -100
"""A label that does not count, once y is prepared."""


def padded_cat(parts: list[Tensor], filler: float) -> Tensor:
    """Short rows are padded at their ends: floats with `filler`, and labels with `IGNORED`."""
    widest = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]

    def padded(part: Tensor) -> Tensor:
        gaps = [wide - size for wide, size in zip(widest, part.shape[1:], strict=True)]
        ends = [end for gap in reversed(gaps) for end in (0, gap)]
        value = filler if part.is_floating_point() else IGNORED
        return pad(part, ends, value=value) if any(gaps) else part

    return torch.cat([padded(part) for part in parts])
