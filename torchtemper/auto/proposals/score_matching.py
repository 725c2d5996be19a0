"""Match the gradients at the draws of short Markov chains, if weights are too uneven to refit."""

from collections.abc import Iterator

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.chains import SHORT_DRAWS, short_chain_draws
from torchtemper.auto.explore.findings import DRAWS_A_DIMENSION, Findings
from torchtemper.auto.proposals.base import FAIR_EFFICIENCY, PILOT_SHARE
from torchtemper.auto.proposals.mixtures import single
from torchtemper.auto.proposals.trials import Trials
from torchtemper.families.mixture import Mixture
from torchtemper.search.score_matching import fit_to_gradients


def propose(found: Findings, trials: Trials) -> Iterator[Mixture]:
    call, best = found.call, trials.best
    needed = best.too_uneven_to_refit and best.efficiency < FAIR_EFFICIENCY
    affordable = SHORT_DRAWS * call.trajectory < PILOT_SHARE * call.left
    enough = FEW_DIMENSIONS < call.target.dim <= SHORT_DRAWS / DRAWS_A_DIMENSION
    if needed and affordable and enough and found.single_basin:
        draws = short_chain_draws(call, found.cloud)
        assert draws.gradient is not None
        yield single(*fit_to_gradients(draws.z, draws.gradient), draws.z)
