"""The reference that `sample` fits, as a path for any sampler."""

import warnings
from typing import Any, Self

from torch import Tensor

from torchtemper.auto.budget import LEAST_BUDGET, default_budget
from torchtemper.auto.call import SampleCall
from torchtemper.auto.explore.exploring import explore
from torchtemper.auto.loop import PROPOSALS
from torchtemper.auto.proposals.base import PRIOR_SHARE, Density
from torchtemper.auto.proposals.trials import Trials
from torchtemper.engine.run_io import RunIO
from torchtemper.evaluation.evaluator import Compile
from torchtemper.paths.base import Path
from torchtemper.paths.tempered import GeometricPath
from torchtemper.priors.centring import Centrings, RecentredSpace, non_centred
from torchtemper.priors.coupling import CoupledSpace, Layer
from torchtemper.priors.opened import OpenedSpace
from torchtemper.search.symmetry import FoldedPath, Symmetry, has_symmetry
from torchtemper.targets.base import Target
from torchtemper.targets.inspection import GradientSupport
from torchtemper.targets.reparametrized import with_space
from torchtemper.utils import checks
from torchtemper.utils.checks import TemperWarning
from torchtemper.utils.randomness import seeded, stream_of
from torchtemper.utils.scopes import plain_mode

_OTHER_TARGET = "This path was fitted to another model. Call fit_path on the sampler's own target."


def fit_path(
    target: Target,
    *,
    seed: int | None = None,
    max_evaluations: int | None = None,
    compile: Compile = "auto",
    progress: bool = True,
) -> Path:
    """Fit a reference to the posterior as `sample` does, and return the path that starts from it.

    Pass the path as a sampler's `path=`: it needs far fewer levels than one from the prior. The
    reference is a Student-t mixture on the modes that annealing and optimisation find, with 3% of
    the prior mixed in. On this path a hierarchical prior has its learned centring, and the
    symmetric copies of a network's modes are folded into one. The sampler's results are still in
    the model's own parameters, with every copy restored, and log Z is the target's own.

    Args:
        target: The model, whose parameters must all be continuous.
        seed: Fixes every bit of the fit. By default one is drawn from PyTorch's global generator.
        max_evaluations: A budget as in `sample`, of which the fit takes at most about two thirds.
        compile, progress: As in `sample`.

    Returns:
        A `Path` for this target only. A `TemperWarning` says if it may have missed a mode.

    Example:
        >>> import torch
        >>> from torchtemper import SMC, Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -1.5 * x**2)
        >>> result = SMC(target, path=fit_path(target, seed=0))(4096, seed=0)
        >>> round(float(result.log_z), 1)
        -0.7
    """
    checks.instance("target", target, Target, "Posterior(prior, log_likelihood)")
    checks.one_of("compile", compile, [True, False, "auto"])
    if max_evaluations is not None:
        max_evaluations = checks.whole("max_evaluations", max_evaluations, LEAST_BUDGET)
    if discrete := target.space.discrete:
        raise ValueError(
            f"fit_path fits a continuous density, but {target.space.label(discrete[0])} "
            "is discrete. Use the sampler's default path, or sum that parameter out."
        )
    run_io, stream = RunIO("fit_path", target, progress), stream_of(seed)
    with run_io.watching(), plain_mode(target.device):
        with seeded(0, 0, target.device):
            from_prior = GeometricPath().bind(target)
        with seeded(stream, 0, target.device) as generator:
            budget = max_evaluations or default_budget(from_prior)
            path, doubt = _fit(
                SampleCall(from_prior, generator, run_io, compile, budget).prepared()
            )
    if doubt:
        warnings.warn(
            f"The fitted path may miss some of the mass: {doubt}. A sampler that starts from it "
            "may give too low a log Z. Raise max_evaluations, or compare with the default path.",
            TemperWarning,
            stacklevel=2,
        )
    return path


def _fit(call: SampleCall) -> tuple[Path, str | None]:
    found = explore(call)
    fit, space, doubt = Trials(found, PROPOSALS).best.density, found.call.target.space, None
    call.path.stats.refuse_infinity(call.target.role, space)
    if found.incomplete:
        doubt = "the search for modes is not complete"
    elif not found.can_fit:
        doubt = "no two optimisations agree on the highest mode, and annealing gave too little"
    layers = list[Layer]()
    if isinstance(space, CoupledSpace):
        layers, space = space.layers, space.inner
    centres = None
    if isinstance(space, OpenedSpace):
        centres, space = space.centres, space.inner
    centrings = space.centrings if isinstance(space, RecentredSpace) else {}
    return ReferencePath(fit, found.symmetry, centrings, layers, centres), doubt


class ReferencePath(FoldedPath):
    """A `FoldedPath` that binds to a view of the target in learned coordinates."""

    known_to_user = False

    def __init__(
        self,
        fit: Density,
        symmetry: Symmetry,
        centrings: Centrings,
        layers: list[Layer],
        centres: Tensor | None,
    ) -> None:
        super().__init__(fit, symmetry, PRIOR_SHARE)
        self.centrings, self.layers = centrings, layers
        self.centres = centres

    def bind(self, target: Target, *arguments: Any, **named: Any) -> Self:
        space = target.space.written
        shapes = [
            {name: own.loc.shape for name, own in centrings.items()}
            for centrings in (self.centrings, non_centred(space))
        ]
        if self.fit.dim != space.dim or (self.centrings and shapes[0] != shapes[1]):
            raise ValueError(_OTHER_TARGET)
        if (self.centres is None) != (space.angles is None):
            raise ValueError(_OTHER_TARGET)
        if self.centrings:
            space = RecentredSpace(space, space.adopt(self.centrings))
        if self.centres is not None:
            space = OpenedSpace(space, self.centres)
        if self.layers:
            space = CoupledSpace(space, self.layers)
        view = target if space is target.space else with_space(target, space)
        return super().bind(view, *arguments, **named)

    def to_target(self, z: Tensor) -> Tensor:
        return self.target.space.to_written(super().to_target(z))

    def from_target(self, z: Tensor) -> Tensor:
        return super().from_target(self.target.space.from_written(z))

    def _inspect(self) -> GradientSupport:
        support = super()._inspect()
        if not has_symmetry(self.target, self.symmetry):
            raise ValueError(_OTHER_TARGET)
        return support
