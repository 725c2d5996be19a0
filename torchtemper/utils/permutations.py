"""Shuffle the rows of data with no table of their numbers."""

import math

from torch import Tensor

_GOLDEN_SECTION = (5**0.5 - 1) / 2


def scattered(places: Tensor, total: int) -> Tensor:
    """A permutation of `range(total)` that spreads any run of `places` evenly over that range.

    So a batch is a stratified sample even of sorted data, and shuffling takes no memory. Beyond
    three billion rows the product wraps, which still gives valid numbers, though a few twice.
    """
    stride = round(_GOLDEN_SECTION * total)
    while math.gcd(stride, total) != 1:
        stride += 1
    return places % total * stride % total
