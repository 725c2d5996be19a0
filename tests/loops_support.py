"""Small training loops, for the tests of `tt.optim`."""

import torch
from torch import nn
from torch.nn import functional as F

import torchtemper as tt

ROWS, BATCH = 256, 32


def quadrants(rows=ROWS, seed=0, device="cpu"):
    """Two classes that no line separates, under inputs of mean 1."""
    x = torch.randn(rows, 2, generator=torch.Generator().manual_seed(seed))
    return (x + 1).to(device), (x.prod(1) > 0).long().to(device)


def network(*middle, width=16, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(2, width), *middle, nn.ReLU(), nn.Linear(width, 2))


def sampler(model, steps=200, lr=0.05, **options):
    options = {"n_rows": ROWS, "seed": 0, **options}
    return tt.optim.Langevin(model.parameters(), lr, steps=steps, **options)


def batch(step, device="cpu"):
    start = step * BATCH % ROWS
    return [column[start : start + BATCH] for column in quadrants(device=device)]


def loss(model, step):
    like = next(model.parameters())
    x, y = batch(step, like.device)
    return F.cross_entropy(model(x.to(like.dtype)).float(), y)


def train(model, optimizer, steps=None):
    """Go on for so many steps, or to the end. A step's batch follows from its number."""
    for _ in range(optimizer.schedule.steps - optimizer.step_count if steps is None else steps):
        optimizer.zero_grad()
        loss(model, optimizer.step_count).backward()
        optimizer.step()


def flat(model):
    return torch.cat([p.detach().reshape(-1) for p in model.parameters()])


def log_score(posterior):
    x, y = quadrants(500, seed=1)
    x = x.to(next(posterior.model.parameters()).dtype)
    return float(posterior.predict(x, y, likelihood=tt.CategoricalLikelihood()).log_score)
