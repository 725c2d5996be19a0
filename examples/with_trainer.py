"""Sample a small ResNet on handwritten digits under the Trainer of transformers.

The Trainer saves the model and the optimizer, and a callback adds the draws to its checkpoints.
This needs the packages transformers, accelerate and scikit-learn.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import transformers
from sklearn.datasets import load_digits
from torch.utils.data import Dataset, StackDataset, random_split
from transformers import TrainerState, TrainingArguments

import torchtemper as tt


class KeepDraws(transformers.TrainerCallback):
    """Writes the posterior into each checkpoint, and reads it when a job resumes."""

    def __init__(self, posterior: tt.optim.SampledModel, resume: str | None) -> None:
        self.posterior = posterior
        if resume:
            posterior.load_state_dict(torch.load(Path(resume, "draws.pt")))

    def on_save(self, args: TrainingArguments, state: TrainerState, *_: Any, **__: Any) -> None:
        if args.should_save:
            checkpoint = Path(args.output_dir, f"checkpoint-{state.global_step}")
            torch.save(self.posterior.state_dict(), checkpoint / "draws.pt")


def load() -> list[Dataset]:
    """1,280 images to train on, and the other 517."""
    images, labels = load_digits(return_X_y=True)
    pixels = torch.tensor(images / 16).float().view(-1, 1, 8, 8)
    rows = StackDataset(pixel_values=pixels, labels=torch.tensor(labels))
    return random_split(rows, [1280, 517], torch.Generator().manual_seed(0))


def fit(
    train: Dataset, steps: int, resume: str | None = None, **options: Any
) -> tt.optim.SampledModel:
    """`options` are `TrainingArguments`. Their rate and weight decay are not used."""
    transformers.set_seed(0)
    sizes = {"embedding_size": 24, "hidden_sizes": [24], "depths": [1], "layer_type": "basic"}
    config = transformers.ResNetConfig(num_channels=1, num_labels=10, **sizes)
    model = transformers.ResNetForImageClassification(config)

    optimizer = tt.optim.Langevin(model.parameters(), lr=0.01, n_rows=len(train), steps=steps)
    posterior = tt.optim.SampledModel(model, optimizer)
    # The Trainer's own defaults let the rate fall to zero and clip the gradient. Both work, but
    # the first brings the draws together, and the second changes what is sampled.
    usual = {"lr_scheduler_type": "constant", "max_grad_norm": 0, "per_device_train_batch_size": 64}
    transformers.Trainer(
        model,
        TrainingArguments(max_steps=steps, **usual | options),
        train_dataset=train,
        optimizers=(optimizer, None),
        callbacks=[KeepDraws(posterior, resume)],
    ).train(resume_from_checkpoint=resume)
    return posterior


def main(argv: Sequence[str] | None = None) -> tt.Prediction:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--folder", default="trainer-digits", help="for the checkpoints")
    parser.add_argument("--resume", help="a checkpoint to go on from")
    args = parser.parse_args(argv)

    train, test = load()
    posterior = fit(train, args.steps, args.resume, output_dir=args.folder)
    new = posterior.predict(test, likelihood=tt.CategoricalLikelihood())
    labels = torch.stack([row["labels"] for row in test])
    accuracy = (new.mean.argmax(1).cpu() == labels).float().mean()
    print(f"{len(posterior)} draws: accuracy {accuracy:.1%}, log score {new.log_score:.3f}")
    return new


if __name__ == "__main__":
    main()
