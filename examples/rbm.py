"""Score a trained restricted Boltzmann machine on test images, which takes its log Z.

The machine gives an image the probability exp(-free energy) / Z, and Z is a sum over all images.
`sample` estimates it from the free energy alone, with no Gibbs update and no schedule to write. The
data are the optical digits of Alpaydin and Kaynak (1998), from the UCI repository, as bundled with
scikit-learn.
"""

import argparse
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli
from torch.nn.functional import softplus

import torchtemper as tt

HELD_OUT = 400
BATCH = 64


class RBM(nn.Module):
    def __init__(self, log_odds: Tensor, hidden: int) -> None:
        super().__init__()
        self.visible = nn.Parameter(log_odds.clone())
        self.weights = nn.Parameter(0.01 * torch.randn(len(log_odds), hidden))
        self.hidden = nn.Parameter(torch.zeros(hidden))

    def forward(self, images: Tensor) -> Tensor:
        """Unnormalised log probabilities, with the hidden units summed out."""
        return images @ self.visible + softplus(images @ self.weights + self.hidden).sum(1)

    @torch.no_grad()
    def gibbs(self, images: Tensor) -> Tensor:
        hidden = (images @ self.weights + self.hidden).sigmoid().bernoulli()
        return (hidden @ self.weights.T + self.visible).sigmoid().bernoulli()


def independent_pixels(images: Tensor) -> Bernoulli:
    return Bernoulli((images.sum(0) + 5) / (len(images) + 10))


def train(images: Tensor, hidden: int, steps: int) -> RBM:
    """By persistent contrastive divergence."""
    machine, chains = RBM(independent_pixels(images).logits, hidden), images[:BATCH]
    optimizer = torch.optim.SGD(machine.parameters(), 0.05)
    for _ in range(steps):
        batch, chains = images[torch.randint(len(images), (BATCH,))], machine.gibbs(chains)
        optimizer.zero_grad()
        (machine(chains).mean() - machine(batch).mean()).backward()
        optimizer.step()
    return machine.requires_grad_(False)


def main(argv: Sequence[str] | None = None) -> tuple[RBM, tt.Result]:
    from sklearn.datasets import load_digits

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hidden", type=int, default=32, help="units")
    parser.add_argument("--steps", type=int, default=4000, help="of training")
    parser.add_argument("--eager", action="store_true", help="compile nothing")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    images = torch.tensor(load_digits().data > 7).float()
    test, seen = images[torch.randperm(len(images))].tensor_split([HELD_OUT])
    machine, pixels = train(seen, args.hidden, args.steps), independent_pixels(seen)

    target = tt.Density(machine, reference=pixels)
    result = tt.sample(target, seed=0, compile=False if args.eager else "auto")

    print(f"log Z = {result.log_z:.2f} ± {result.log_z_se:.2f}")
    print("Mean log probability of a test image:")
    print(f"  the machine         {machine(test).mean() - result.log_z:.2f}")
    print(f"  independent pixels  {pixels.log_prob(test).sum(1).mean():.2f}")
    return machine, result


if __name__ == "__main__":
    main()
