"""laplace-torch at its default, the last layer with Kronecker factors, around each member."""

import torch
from laplace import Laplace
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from loops.members import Mixture, Outputs
from loops.tasks import Task


def fit(task: Task, ensemble: Mixture, prior_precision: float) -> Outputs:
    # The exact curvature takes a backward pass for each class, and text has 128 of them.
    options = {"prior_precision": prior_precision, "backend_kwargs": {"stochastic": True}}
    posteriors = [Laplace(member.eval(), "classification", **options) for member in ensemble]
    for posterior in posteriors:
        posterior.fit(DataLoader(TensorDataset(task.x, task.y), 256))

    @torch.no_grad()
    def outputs(x: Tensor) -> Tensor:
        options = {"pred_type": "nn", "link_approx": "mc", "n_samples": task.draws}
        return torch.stack([posterior(x, **options).log() for posterior in posteriors])

    return outputs
