"""Parallel tempering (MC³), reported by importance tempering.

Every rung of a ladder of β has a chain. After each move, neighbours offer to swap rungs, across the
even and the odd gaps in turn. The draws of every rung are weighted to β = 1 and combined.

Syed, Bouchard-Côté, Deligiannidis and Doucet (2019), Non-reversible parallel tempering,
https://arxiv.org/abs/1905.02939
Gramacy, Samworth and King (2010), Importance tempering, https://arxiv.org/abs/0707.4242
"""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Kernel
from torchtemper.paths.base import Path
from torchtemper.paths.schedules import respace
from torchtemper.samplers.tempering.base import LadderSampler
from torchtemper.samplers.tempering.scan import Counts, Ladder, LadderChains
from torchtemper.stats.combination import Weighting
from torchtemper.stats.weights import sum_by_group
from torchtemper.targets.base import Target
from torchtemper.utils.randomness import uniform

_LEAST_REJECTION = 0.01  # so that noise cannot reshape a ladder whose swaps all succeed


class ParallelTempering(LadderSampler):
    """Parallel tempering: a Markov chain on every rung of a ladder of β, where neighbours swap.

    Swaps across the even and the odd gaps take turns. By importance tempering, the draws of the
    hotter rungs are weighted to the posterior and kept too. There is a log Z if the hottest rung is
    β = 0.

    In the call, `n` is the number of draws on each rung. The result's `details` are those of
    `SimulatedTempering`.

    Syed, Bouchard-Côté, Deligiannidis and Doucet (2019), *Non-reversible parallel tempering*,
    https://arxiv.org/abs/1905.02939

    Gramacy, Samworth and King (2010), *Importance tempering*, https://arxiv.org/abs/0707.4242

    Args:
        target, kernel, path: As in `Sampler`.
        ladder: A number of rungs from 0 to 1, by default a pilot's choice. They move during the
            warm-up until all swaps are rejected equally often. A sequence of β that rises to 1 is
            kept as it is.
        replicas: The number of independent copies of the whole ladder. By default one for each
            start point, or else from 32 to 256.
        warmup, thin, weighting: As in `SimulatedTempering`.
        check_mass, compile, progress: As in `Sampler`.

    Example:
        >>> import torchtemper as tt
        >>> target = tt.Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -1.5 * x**2)
        >>> result = ParallelTempering(target)(512, seed=0)
        >>> bool(abs(result.log_z.exp() - 0.5) < 0.05 and result.details["round_trips"] > 100)
        True
    """

    _replicated = True

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        path: Path | None = None,
        ladder: int | Sequence[float] | Tensor | None = None,
        replicas: int | None = None,
        warmup: int | None = None,
        thin: int = 1,
        weighting: Weighting = "optimal",
        check_mass: bool = True,
        compile: Compile = "auto",
        progress: bool = True,
    ) -> None:
        super().__init__(
            target,
            kernel,
            path,
            ladder,
            replicas,
            warmup,
            thin,
            weighting,
            check_mass,
            compile,
            progress,
        )

    def _exchange(
        self, ladder: Ladder, chains: LadderChains, ratio: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """p_β′(z) p_β(z′) / p_β(z) p_β′(z′), decided once for each pair that face each other.

        Two that swap keep their directions and two that do not both turn round, so the pairs of
        the next scan are those across the other gaps.
        """
        count, replicas = len(ratio), len(ratio) // len(ladder)
        replica = torch.arange(count, device=chains.rungs.device) % replicas
        pairs = (chains.rungs + (chains.directions > 0)) * replicas + replica
        noise = uniform(chains.particles.z.new_empty(count + replicas), generator)[pairs]
        pairs = pairs.to(ratio.device)
        return sum_by_group(ratio, pairs, count + replicas)[pairs], noise

    def _after_round(self, ladder: Ladder, counts: Counts, last: bool) -> Ladder:
        """Rungs evenly spaced in the running sum of the rejection rates.

        No spacing helps a draw of zero likelihood to leave β = 0, so its offers are not counted.
        """
        if isinstance(self.ladder, list):
            return ladder
        rejection = (1 - counts.accepted / counts.offers).nan_to_num(0.5) + _LEAST_REJECTION
        betas = respace(ladder.betas, rejection.tolist(), len(ladder) - 1)
        return ladder.at(betas) if len(betas) == len(ladder) else ladder
