"""The labels of a causal language model, each of whose positions predicts the next token."""

from torch import Tensor
from torch.nn.functional import pad

from torchtemper.nn.data.batches import Batch, Key

_SURE = 3  # labels that break a rule, which one repeated token cannot explain


def token_key(batch: Batch) -> Key | None:
    """The input that may hold the same tokens as y, which is `[rows, positions]`."""
    if not isinstance(y := batch.y, Tensor) or y.ndim != 2 or y.is_floating_point():
        return None
    keys = [k for k, x in batch.inputs.items() if x.shape == y.shape and not x.is_floating_point()]
    return "input_ids" if "input_ids" in keys else next(iter(keys), None)


def lead_of(batch: Batch, ignored: int | None, least: int = 1) -> int | None:
    """0 if most labels are the input tokens, 1 if most are the next ones, and else None.

    Args:
        least: The labels that must fit the one and not the other.
    """
    if (key := token_key(batch)) is None or not isinstance(batch.y, Tensor):
        return None
    tokens, labels = batch.inputs[key].cpu().long(), batch.y.cpu().long()
    pairs = (labels, tokens), (labels[:, :-1], tokens[:, 1:])
    hits = [(y == x)[y != ignored] if ignored is not None else (y == x) for y, x in pairs]
    misses = [int((~hit).sum()) for hit in hits]
    lead = int(misses[1] < misses[0])
    is_sure = misses[1 - lead] - misses[lead] >= least and 2 * misses[lead] < hits[lead].numel()
    return lead if is_sure else None


class NextTokens:
    """Shifts labels as the module's own loss does, unless the training data come shifted.

    Args:
        first: Some of the training rows.
        ignored: The label that does not count.
    """

    def __init__(self, first: Batch, ignored: int) -> None:
        self._lead, self._ignored = lead_of(first, ignored), ignored
        # Labels that tell nothing mean what they do to the module, if the data are in its form.
        by_keyword = all(isinstance(key, str) for key in first.inputs)
        self._shifts = by_keyword if self._lead is None else self._lead == 0

    def __call__(self, batch: Batch, y: Tensor) -> Tensor:
        """`y`, the batch's encoded labels, as what each position is to predict."""
        if self._lead is not None and lead_of(batch, self._ignored, _SURE) == 1 - self._lead:
            forms = "the input tokens", "the tokens that follow the inputs"
            raise ValueError(
                f"The labels of the training data are {forms[self._lead]}, but these are "
                f"{forms[1 - self._lead]}. Give all data in one form."
            )
        return pad(y[:, 1:], (0, 1), value=self._ignored) if self._shifts else y
