"""Fit a module, its data and its likelihood together, with each fault named on the way."""

from typing import Any

import torch
from torch import Tensor, nn

from torchtemper.nn.data.batches import Batch, Key, Schema
from torchtemper.nn.data.encoding import Encoder, Survey
from torchtemper.nn.data.padding import IGNORED
from torchtemper.nn.data.scaling import Moments
from torchtemper.nn.data.sources import Source, open_source
from torchtemper.nn.data.store import Store
from torchtemper.nn.data.tokens import NextTokens, lead_of
from torchtemper.nn.forward.networks import Network, floating_like
from torchtemper.nn.forward.outputs import Layout, tensors_by_place
from torchtemper.nn.forward.own_loss import label_offset
from torchtemper.nn.forward.probing import (
    adapt,
    check_rows,
    first_rows,
    holds_a_graph,
    isolated,
    positional_counts,
)
from torchtemper.nn.forward.training_mode import check_training_mode
from torchtemper.nn.forward.unfused import UnfusedNetwork
from torchtemper.nn.forward.wrappers import check_samplable, unwrapped
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.likelihoods.builtin import CategoricalLikelihood
from torchtemper.nn.model import Model
from torchtemper.nn.priors import check_names
from torchtemper.priors.space import Space
from torchtemper.utils import checks, memory
from torchtemper.utils.trees import leaves

_COPIES = 6  # of the weights while a target is made: its own, two prior draws, and work on those


def build_model(
    module: nn.Module,
    data: Any,
    likelihood: Any,
    standardize: Any,
    label: Any,
    most_draws: int | None,
    most_rows: int | None,
) -> tuple[Model, Source, Survey]:
    """All that the prior depends on. `build_store` does the rest, given the prior."""
    checks.instance("module", module, nn.Module, "torch.nn.Linear(3, 1)")
    check_samplable(module)
    with torch.inference_mode(False):
        like = floating_like(module)
        _require_memory(module, like)
        network = UnfusedNetwork(unwrapped(module))
    with isolated(like.device):
        schema = Schema(label, positional_counts(network.module)[0])
        source = open_source(data, schema)
        encoder = Encoder(schema, source.first, like)
        output, layout = _adapt(network.module, encoder, source)
        offset = _own_offset(network, encoder, source.first, output, likelihood)
        model = Model(network, likelihood, encoder, output, layout, most_draws, most_rows)
        if offset is not None:
            _follow_own_loss(model, source.first, offset)
        output = model.own_output(encoder.inputs(source.first))
        ndim = max(tensor.ndim for tensor in leaves(output))
        survey = _survey(source, module, ndim, *_scaled(standardize, encoder))
        encoder.x_scales = survey.x_scales()
        model.likelihood.adapt(output, survey.y_scale(), _feature_axis(module, -1, ndim))
    return model, source, survey


def build_store(model: Model, source: Source, survey: Survey, space: Space, points: Named) -> Store:
    """Encode y as the likelihood wants it, then read the rows and run the trunk."""
    encoder, likelihood = model.encoder, model.likelihood
    check_names(space, [*model.network.shapes, *likelihood.priors(), *likelihood.keywords])
    probe = first_rows(encoder.inputs(source.first))
    model.bind(points, probe)
    check_rows(model.network.module, lambda x: model.row_outputs(points, x), probe)
    check_training_mode(model.network, points, probe)
    output = model.own_output(probe)
    if (count := likelihood.classes(output)) is not None and survey.names:
        encoder.name_classes(survey.names, count)
    if (scale := survey.y_scale()) is not None:
        encoder.y_scale = likelihood.y_scale(output, scale)
    store = Store(source, model)
    store.refresh(points)
    return store


def _adapt(module: nn.Module, encoder: Encoder, source: Source) -> tuple[Any, Layout]:
    """`adapt`, with the causes of failure that the module's own error would not name."""
    if _lacks_decoder_inputs(module, source.first):
        raise ValueError(
            "An encoder-decoder model makes its decoder's inputs from the labels, which it is not "
            "given here. Add decoder_input_ids to the data, as DataCollatorForSeq2Seq(tokenizer, "
            "model) and model.prepare_decoder_input_ids_from_labels(labels) do."
        )
    try:
        return adapt(module, encoder, source.first, source.n_rows)
    except ValueError as error:
        if not holds_a_graph(module, source.first, source.n_rows):
            raise
        raise ValueError(
            f"{error}\nIf it needs all {source.n_rows:,} rows at once, as a graph network does: "
            "rows must be independent, since it is run on a few at a time. Keep the nodes' "
            "features and edges in the module, pass node numbers as x, and return their outputs, "
            "as in self.layers(self.features, self.edges)[x]."
        ) from error


def _lacks_decoder_inputs(module: Any, first: Batch) -> bool:
    """Without them, some models of `transformers` feed the decoder the encoder's own tokens."""
    if not getattr(getattr(module, "config", None), "is_encoder_decoder", False):
        return False
    given = any(key == 1 or str(key).startswith("decoder_input") for key in first.inputs)
    y, generates = first.y, getattr(module, "can_generate", bool)()
    of_tokens = isinstance(y, Tensor) and y.ndim == 2 and not y.is_floating_point()
    return generates and of_tokens and not given and lead_of(first, IGNORED) != 0


def _own_offset(
    network: Network, encoder: Encoder, first: Batch, output: Any, likelihood: Any
) -> int | None:
    """`label_offset`, where a `CategoricalLikelihood` has a label for each position of a row."""
    y = first.y
    if not isinstance(likelihood, CategoricalLikelihood) or not isinstance(y, Tensor):
        return None
    found = [t for t in tensors_by_place(output).values() if t.shape[1:-1] == y.shape[1:]]
    if y.ndim != 2 or y.is_floating_point() or not found:
        return None
    x = first_rows(encoder.inputs(first))
    return label_offset(network, x, found[0], encoder.schema.label)


def _follow_own_loss(model: Model, first: Batch, offset: int) -> None:
    """Ignore the labels that the module's loss ignores, and shift them if it does."""
    likelihood = model.likelihood
    assert isinstance(likelihood, CategoricalLikelihood)
    if likelihood.ignore_index is None:
        likelihood.ignore_index = IGNORED
    if offset:
        model.encoder.next_tokens = NextTokens(first, likelihood.ignore_index)


def _require_memory(module: nn.Module, like: Tensor) -> None:
    count = sum(p.numel() for p in module.parameters() if p.requires_grad)
    memory.require(
        _COPIES * count * like.element_size(),
        like.device,
        f"{_COPIES} copies of {count:,} sampled weights. Freeze all but the last layers or an "
        "adapter, by requires_grad_(False).",
    )


def _scaled(standardize: Any, encoder: Encoder) -> tuple[list[Key], bool]:
    """The inputs to standardise, and whether y is."""
    floats = [key for key in encoder.schema.keys if key in encoder.floats]
    if not isinstance(standardize, list | tuple | set):
        checks.one_of("standardize", standardize, (False, True, "x", "y"))
        return floats * (standardize in (True, "x")), standardize in (True, "y")
    if strange := [key for key in standardize if key not in [*floats, "y"]]:
        raise ValueError(f"standardize names {strange}, but may only name {[*floats, 'y']}.")
    return [key for key in floats if key in standardize], "y" in standardize


def _survey(source: Source, module: nn.Module, ndim: int, keys: list[Key], scale_y: bool) -> Survey:
    """Each feature has a scale of its own. `ndim` is that of the module's output."""
    x, y = source.first.inputs, source.first.y
    assert y is not None
    of_x = {k: Moments(x[k].shape[1:], _feature_axis(module, 0, x[k].ndim) or None) for k in keys}
    # If y lacks an axis of the output, that is the axis of features, and y has only one.
    axis = _feature_axis(module, -1, y.ndim) if y.ndim >= max(2, ndim) else None
    return Survey(source, of_x, Moments(y.shape[1:], axis) if scale_y else None)


def _feature_axis(module: nn.Module, layer: int, ndim: int) -> int:
    """The last axis, or that of channels if the first or last `layer` is a convolution."""
    layers = [part for part in module.modules() if next(part.parameters(False), None) is not None]
    convolution = nn.Conv1d | nn.Conv2d | nn.Conv3d
    transposed = nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d
    return min(1, ndim - 1) if isinstance(layers[layer], convolution | transposed) else ndim - 1
