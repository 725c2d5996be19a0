"""Let an annealing run from a fit stand in for the one from the prior."""

from dataclasses import replace

from torchtemper.annealing.pilot import PilotRun
from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.explore.findings import AGREEING_STARTS, Findings
from torchtemper.auto.explore.pilots import run_pilot, standing_in
from torchtemper.auto.proposals import laplace
from torchtemper.auto.proposals.base import PILOT_SHARE
from torchtemper.auto.proposals.trials import Trials

_STAGE = "laplace start"


def with_laplace_start(found: Findings) -> Findings:
    """Anneal from the only mode, if the way from the prior was too long, as for a last layer.

    The better fits and the bridge all need posterior draws, which the mode alone does not give.
    """
    call, modes = found.call, found.modes
    alone = len(modes) == 1 and not (found.unsorted or found.hidden or found.symmetry.layers)
    if found.pilot.finished or not alone or call.target.dim <= FEW_DIMENSIONS:
        return found
    context = call.context()
    if modes[0].hits < AGREEING_STARTS or context.skipped(_STAGE):
        return found

    def anneal() -> PilotRun:
        fit = Trials(found, [laplace]).best
        along = fit.context(fit.path)
        return run_pilot(call, along, "settling", fit.pilot_size, PILOT_SHARE, brief=True).run

    if (run := context.once(_STAGE, anneal)).betas[-1] < 1:
        return found
    cloud = run.population.particles.z
    pilot = standing_in(call, run, cloud)
    return replace(found, pilot=pilot, cloud=cloud, origin="a normal fit to the mode")
