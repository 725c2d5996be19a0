"""Fine-tune a LoRA adapter of a pretrained language model on a text, by AdamW and by sampling.

Both get the same loop, rate and batches, and are scored on the last fifth of the text. A draw
holds the adapter alone. The model is downloaded by name. This needs the extra torchtemper[text].
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import AutoModelForCausalLM, AutoTokenizer

import torchtemper as tt

CONTEXT, BATCH = 32, 4


def adapted(name: str) -> nn.Module:
    """The pretrained model, frozen, with an adapter that does nothing yet."""
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_pretrained(name, use_cache=False)
    transposed = model.config.model_type == "gpt2"
    return get_peft_model(model, LoraConfig(r=4, fan_in_fan_out=transposed)).eval()  # no dropout


def loss(model: nn.Module, rows: Tensor) -> Tensor:
    """The mean over tokens of the negative log likelihood."""
    return F.cross_entropy(model(rows[:, :-1]).logits.flatten(0, 1), rows[:, 1:].flatten())


def train(model: nn.Module, optimizer: torch.optim.Optimizer, rows: Tensor, steps: int) -> None:
    schedule = None
    if not isinstance(optimizer, tt.optim.Langevin):  # which has its own
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    generator = torch.Generator().manual_seed(0)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model, rows[torch.randperm(len(rows), generator=generator)[:BATCH]]).backward()
        optimizer.step()
        if schedule:
            schedule.step()


@torch.no_grad()
def log_score(model: nn.Module, rows: Tensor) -> float:
    return -sum(float(loss(model, row[None])) for row in rows) / len(rows)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path, help="a file of text")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--lr", type=float, default=3e-3)
    parser.add_argument("--draws", type=int, default=8)
    args = parser.parse_args(argv)

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    tokens = torch.tensor(tokenizer(args.text.read_text("utf-8"), verbose=False).input_ids)
    rows = tokens.unfold(0, CONTEXT + 1, CONTEXT)
    rows, test = rows.tensor_split([len(rows) * 4 // 5])

    model = adapted(args.model)
    scores = {"pretrained": log_score(model, test)}
    train(model, torch.optim.AdamW(model.parameters(), args.lr), rows, args.steps)
    scores["AdamW"] = log_score(model, test)

    # The prior is centred on the pretrained model, and the rows of the likelihood are tokens.
    model = adapted(args.model)
    optimizer = tt.optim.Langevin(
        model.parameters(),
        args.lr,
        n_rows=len(rows) * CONTEXT,
        steps=args.steps,
        prior_mean="initial",
    )
    posterior = tt.optim.SampledModel(model, optimizer, draws=args.draws)
    train(model, optimizer, rows, args.steps)
    # A row at a time, since a prediction holds a probability for every word at every place.
    likelihood = tt.CategoricalLikelihood()
    each = (posterior.predict(r[:, :-1], r[:, 1:], likelihood=likelihood) for r in test.split(1))
    scores["Langevin"] = sum(float(new.log_density.sum()) for new in each) / (len(test) * CONTEXT)

    for name, score in scores.items():
        print(f"{name}: log score {score:.3f} a token")
    return scores


if __name__ == "__main__":
    main()
