"""The posterior of a small network, shared among processes and kept in a checkpoint.

    torchrun --standalone --nproc-per-node 2 examples/torchrun.py

Stop it at any moment, and the same command goes on from the checkpoint.
"""

import argparse
import os
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

import torchtemper as tt


def make_target(hidden: int, rows: int) -> tt.ModulePosterior:
    """The same data on every rank: it is the particles that are split."""
    generator = torch.Generator().manual_seed(0)
    x = torch.linspace(-2, 2, rows)[:, None]
    y = (2 * x).tanh() + 0.3 * torch.randn(x.shape, generator=generator)
    net = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 1))
    return tt.ModulePosterior(net, (x, y), likelihood=tt.GaussianLikelihood(0.3))


def log(entry: dict[str, Any]) -> None:
    if entry["stage"] == "run":
        print(f"beta {entry['beta']:.4f}  log Z {entry['log_z']:.2f}", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=4096)
    parser.add_argument("--hidden", type=int, default=4)
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--checkpoint", default="torchrun-checkpoint.pt")
    options = parser.parse_args(argv)
    if "RANK" not in os.environ:
        parser.error("start it with torchrun")

    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    first = dist.get_rank() == 0
    try:
        result = tt.SMC(make_target(options.hidden, options.rows).to(device), progress=False)(
            options.particles,
            seed=0,
            checkpoint=options.checkpoint,
            callback=log if first else None,
            group=dist.group.WORLD,
        )
    finally:
        dist.destroy_process_group()
    if first:
        print(result)


if __name__ == "__main__":
    main()
