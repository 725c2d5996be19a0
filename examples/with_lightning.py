"""Sample a convolutional classifier of handwritten digits under Lightning's Trainer.

The posterior is a part of the LightningModule, so Lightning's checkpoints hold its draws, and a
job resumes with nothing more. This needs the packages lightning and scikit-learn.
"""

import argparse
import math
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchtemper as tt


class Classifier(lightning.LightningModule):
    def __init__(self, n_rows: int, steps: int) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.network = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, stride=2), nn.BatchNorm2d(16), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(144, 10)),
        )
        self.optimizer = tt.optim.Langevin(
            self.network.parameters(), lr=0.01, n_rows=n_rows, steps=steps
        )
        self.posterior = tt.optim.SampledModel(self.network, self.optimizer)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def training_step(self, batch: list[Tensor]) -> Tensor:
        x, y = batch
        return F.cross_entropy(self.network(x), y)


def load() -> tuple[TensorDataset, TensorDataset]:
    """1,280 images to train on, and the other 517."""
    images, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    x, y = torch.tensor(images / 16).float().view(-1, 1, 8, 8)[order], torch.tensor(labels)[order]
    return TensorDataset(x[:1280], y[:1280]), TensorDataset(x[1280:], y[1280:])


def fit(train: TensorDataset, epochs: int, resume: str | None = None, **options: Any) -> Classifier:
    """`options` go to the Trainer."""
    lightning.seed_everything(0, verbose=False)
    # This sampler shuffles by the epoch's number, so a resumed job sees the same batches.
    loader = DataLoader(train, 64, sampler=DistributedSampler(train, num_replicas=1, rank=0))
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, logger=False, **options)
    module = Classifier(
        len(train), epochs * math.ceil(len(loader) / trainer.accumulate_grad_batches)
    )
    trainer.fit(module, loader, ckpt_path=resume)
    return module


def main(argv: Sequence[str] | None = None) -> tt.Prediction:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--folder", default="lightning-digits", help="for the checkpoints")
    parser.add_argument("--resume", help="a checkpoint to go on from")
    args = parser.parse_args(argv)

    train, test = load()
    posterior = fit(train, args.epochs, args.resume, default_root_dir=args.folder).posterior
    new = posterior.predict(test, likelihood=tt.CategoricalLikelihood())
    accuracy = (new.mean.argmax(1) == test.tensors[1]).float().mean()
    print(f"{len(posterior)} draws: accuracy {accuracy:.1%}, log score {new.log_score:.3f}")
    return new


if __name__ == "__main__":
    main()
