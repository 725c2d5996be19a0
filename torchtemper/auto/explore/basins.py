"""Look for a second basin without gradients, by the hill-valley test.

If the posterior has one basin, its density rises along the way from any point to its centre. A
fall on the way shows a valley, behind which another mode may lie. A few particles are then too few.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.auto.explore.findings import Findings
from torchtemper.utils.portable import median
from torchtemper.utils.precision import to_float64

_PROBES = 1024  # prior draws; a basin with 0.5% of the prior is then entered about five times
_WAYPOINTS = (0.0, 0.2, 0.5)  # shares of the way: a narrow basin ends early, a broad one halfway
_LEAST_FALL = 1.0  # nats, as the centre is not quite the mode


def with_valley_test(found: Findings) -> Findings:
    """Whether a valley parts any of some prior draws, or the user's starts, from the particles."""
    if not (call := found.call).preset.assumes_one_mode:
        return found
    if not found.pilot.finished:
        return replace(found, valley=True)
    path, centre = call.path, median(found.cloud, 0)
    top = path.evaluate(centre[None], 1.0).log_density

    def heights() -> Tensor:
        z = call.target.space.draw(_PROBES)
        z = z if call.start is None else torch.cat([z, call.target.space.from_written(call.start)])
        on_the_way = [path.evaluate(z.lerp(centre, share), 1.0) for share in _WAYPOINTS]
        return torch.stack([*(each.log_density for each in on_the_way), top.expand(len(z))])

    seen = to_float64(call.context(stage="exploring").once("valleys", heights))
    return replace(found, valley=bool((seen[1:] < seen[:-1] - _LEAST_FALL).any()))
