"""Where the chains start if the user does not say: at the module's own weights."""

import torch
from torch import Tensor

from torchtemper.nn.module import ModulePosterior


def own_start(target: ModulePosterior) -> Tensor:
    """`[1, dim]` coordinates. A weight that the prior rules out is drawn from it instead."""
    space = target.space
    try:
        return space.coordinates(target.trained())
    except ValueError:
        drawn = space.few_examples(1)
    own = {name: target.network.module.get_parameter(name)[None] for name in target.network.shapes}
    z = space.coordinates(space.points(drawn) | own)
    return torch.where(z.isfinite(), z, drawn)
