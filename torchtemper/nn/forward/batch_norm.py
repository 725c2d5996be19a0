"""The batch-norm layers whose statistics belong to a draw, and not to the module."""

from torch import Size

from torchtemper.nn.forward.networks import STATISTICS, Network
from torchtemper.utils.torch_internals import BatchNorm


def sampled_norms(network: Network) -> dict[str, BatchNorm]:
    """Those with running statistics that are not frozen, by the prefix of their buffers' names.

    A layer with no parameters of its own counts as frozen if any of the module's are.
    """
    nothing_frozen = len(network.shapes) == len(list(network.module.parameters()))
    layers = {f"{name}.".lstrip("."): part for name, part in network.module.named_modules()}
    return {
        prefix: layer
        for prefix, layer in layers.items()
        if isinstance(layer, BatchNorm) and layer.track_running_stats
        if nothing_frozen or f"{prefix}weight" in network.slots or f"{prefix}bias" in network.slots
    }


def statistic_shapes(network: Network) -> dict[str, Size]:
    """The names under which a draw may hold statistics, with their shapes."""
    return {
        prefix + name: layer.get_buffer(name).shape
        for prefix, layer in sampled_norms(network).items()
        for name in STATISTICS
    }


def lacks_statistics(network: Network) -> bool:
    """A sampled layer's statistics are still the zeros and ones that it was made with."""
    pairs = ([*map(layer.get_buffer, STATISTICS)] for layer in sampled_norms(network).values())
    return any((mean == 0).all() and (variance == 1).all() for mean, variance in pairs)
