"""Where chains can start: at the module's own weights, or at fresh ones."""

import torch
from torch import Tensor, nn

from torchtemper.nn.data.store import Store, in_chunks
from torchtemper.nn.forward.networks import Network, copy_of
from torchtemper.nn.forward.probing import first_rows
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.model import Model
from torchtemper.priors.conditional import Conditional
from torchtemper.priors.space import Space
from torchtemper.utils.fallback import host_fallback
from torchtemper.utils.torch_internals import parameter_reset
from torchtemper.utils.trees import map_leaves

_LAZY_ROWS = 4096  # of a large dataset: they fix a noise scale to about 1%
_CANDIDATES = 32  # of a wide prior on a scale, one then lies within some 20% of any likely value


def fresh_weights(network: Network, n: int) -> dict[str, Tensor]:
    """`n` settings of the sampled parameters, as the layers' own constructors would draw them.

    A layer is reset after its parts, as when it was built. A parameter whose layer has no
    `reset_parameters` keeps its value. So does a matrix of zeros among others that are not, such
    as the second of a low-rank adapter: it was set so after its layer was built.
    """
    module = copy_of(network.module)
    parameters = {name: module.get_parameter(name) for name in network.shapes}
    sampled = {id(parameter) for parameter in parameters.values()}
    parts = [
        part
        for part in reversed(list(module.modules()))
        if any(id(parameter) in sampled for parameter in part.parameters())
    ]
    matrices = [parameter for parameter in parameters.values() if parameter.ndim > 1]
    zeros = [matrix for matrix in matrices if not matrix.any()]
    settings = {name: p.new_empty(n, *p.shape) for name, p in parameters.items()}
    with torch.no_grad():
        for i in range(n):
            for part in parts:
                _reset(part)
            for matrix in zeros if len(zeros) < len(matrices) else ():
                matrix.zero_()
            for name, values in settings.items():
                values[i] = module.get_parameter(name)
    return settings


def _reset(layer: nn.Module) -> None:
    reset = parameter_reset(layer)
    if callable(reset):
        reset()
    if isinstance(adapters := getattr(layer, "lora_B", None), nn.ModuleDict):  # a layer of peft's
        for name in (*adapters, *getattr(layer, "lora_embedding_B", ())):
            getattr(layer, "reset_lora_parameters", lambda *_: None)(name, True)


def trained_point(model: Model, store: Store, space: Space) -> dict[str, Tensor]:
    """The module's own weights, with the other parameters of the prior draw that suits them."""
    own = model.own_weights()
    points, log_prior = (_few_candidates if space.is_large else _candidates)(own, space)
    count = len(log_prior)

    def for_all(values: Tensor) -> Tensor:
        return values.expand(count, *values.shape[1:])

    chunks = store.spread(_LAZY_ROWS) if store.is_lazy else store.blocks()
    total, step = torch.zeros_like(log_prior), max(2, model.row_chunk_size // count)
    for rows in in_chunks(chunks, step):
        *features, y, _ = rows if len(rows[-1]) > 1 else first_rows(rows)
        output = map_leaves(for_all, model.split.head(own, *features))
        total += model.likelihood(output, y, points)[:, : len(rows[-1])].sum(1)
    scores = log_prior + total * (store.n_rows / sum(len(rows[-1]) for rows in chunks))
    if not scores.isfinite().any():
        raise ValueError(
            "The posterior density is zero or NaN at the module's weights. Check that "
            "they are finite and inside the prior's support."
        )
    best = scores.nan_to_num(-torch.inf, -torch.inf, -torch.inf).argmax()
    return {name: values[best] for name, values in points.items()}


def _candidates(own: Named, space: Space) -> tuple[Named, Tensor]:
    """The `own` weights beside each example's other parameters, and their log priors."""
    z = space.examples[: 1 if len(own) == len(space.sites) else None]
    points = space.points(z) | {k: x.expand(len(z), *x.shape[1:]) for k, x in own.items()}
    return points, space.locate(space.coordinates(points)).log_prior


def _few_candidates(own: Named, space: Space) -> tuple[Named, Tensor]:
    """The same for a large network, of whose weights no copies are made."""
    count = 1 if len(own) == len(space.sites) else _CANDIDATES
    points = {name: x.expand(count, *x.shape[1:]) for name, x in own.items()}
    log_prior = space.like.new_zeros(count)
    for factor in space.factors:
        if factor.sites[0].name not in own:
            with host_fallback(space.like.device):
                log_prior += factor.evaluate(factor.draw(count, points), points)[0]
            continue
        densities = []
        for i in range(count if isinstance(factor, Conditional) else 1):
            point = {name: x[i : i + 1] for name, x in points.items()}
            densities.append(factor.evaluate(factor.coordinates(point, space.like), point)[0])
        log_prior += torch.cat(densities)
    return {site.name: points[site.name] for site in space.sites}, log_prior
