"""Look for a second basin without gradients, by the hill-valley test.

If the posterior has one basin, its density rises along the way from any point to its centre. A
fall on the way shows a valley, behind which another mode may lie. A few particles are then too few.
"""

import torch
from torch import Tensor

from torchtemper.auto.call import SampleCall
from torchtemper.auto.exploring import Exploration
from torchtemper.utils.portable import median
from torchtemper.utils.precision import to_float64

PROBES = 1024
"""Prior draws to test. A basin with 0.5% of the prior is then entered about five times."""

_WAYPOINTS = (0.0, 0.2, 0.5)  # shares of the way: a narrow basin ends early, a broad one halfway
_LEAST_FALL = 1.0  # nats, as the centre is not quite the mode


def has_one_basin(call: SampleCall, found: Exploration) -> bool:
    """Whether no valley parts any of some prior draws, or the user's starts, from the particles."""
    if not found.pilot.finished:
        return False
    path, centre = call.path, median(found.cloud, 0)
    top = path.evaluate(centre[None], 1.0).log_density

    def heights() -> Tensor:
        z = call.target.space.draw(PROBES)
        z = z if call.start is None else torch.cat([z, call.start])
        on_the_way = [path.evaluate(z.lerp(centre, share), 1.0) for share in _WAYPOINTS]
        return torch.stack([*(each.log_density for each in on_the_way), top.expand(len(z))])

    seen = to_float64(call.staged(call.context(path), "exploring").once("valleys", heights))
    return not bool((seen[1:] < seen[:-1] - _LEAST_FALL).any())
