"""A treed Gaussian process by reversible jump and importance tempering.

It follows section 3.2 of Gramacy, Samworth and King (2010). A binary tree cuts the inputs into
boxes, and each leaf has a Gaussian process of its own. The tree is padded to depth 3: node j has
the children 2j + 1 and 2j + 2.
"""

import argparse
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Generator, Tensor
from torch.distributions import Bernoulli, Categorical, Normal, Uniform
from torch.nn.functional import one_hot, pad

import torchtemper as tt
from torchtemper.problems.base import read_columns
from torchtemper.problems.gramacy import sizes_beside_paper

Tree = dict[str, Tensor]

DEPTH = 3
FORKS, NODES = 2**DEPTH - 1, 2 ** (DEPTH + 1) - 1  # nodes that may split, and all nodes
PARENT = ((torch.arange(NODES) - 1) // 2).clamp(min=0)
SMALLEST_LEAF = 5
# A leaf's log range and log nugget. Its variance, inverse gamma, is integrated out.
LEAF = Normal(torch.tensor([-1.5, -3.0], dtype=torch.float64), torch.tensor([1.0, 2.5]).double())
SHAPE, RATE = 1.0, 0.01


def exponential_data(rows: int) -> tuple[Tensor, Tensor]:
    """x₁ exp(-x₁² - x₂²) on [-2, 6]² with noise of sd 0.001; half the points are in [-2, 2]²."""
    source = Generator().manual_seed(0)
    widths = torch.where(torch.arange(rows) % 2 == 0, 4.0, 8.0)[:, None]
    x = widths * torch.rand(rows, 2, generator=source) - 2
    return x, x[:, 0] * (-x.square().sum(1)).exp() + 0.001 * torch.randn(rows, generator=source)


def shape_of(tree: Tree) -> tuple[Tensor, Tensor]:
    """`[n, NODES]` masks of the nodes that are split, and of the leaves."""
    split = pad(tree["split"], (0, NODES - FORKS)) == 1
    exists = torch.ones_like(split)
    for _ in range(DEPTH):
        exists[:, 1:] = (exists & split)[:, PARENT[1:]]
    return exists & split, exists & ~split


def active(tree: Tree) -> Tree:
    forks, leaves = shape_of(tree)
    rules = forks[:, :FORKS]
    exists = (forks | leaves)[:, :FORKS]
    return {"split": exists, "axis": rules, "cut": rules, "leaf": leaves[:, :, None]}


class TreedProcess:
    """The model for inputs scaled to the unit cube and standardised outputs."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x = ((x - x.amin(0)) / (x.amax(0) - x.amin(0))).double()
        self.y = ((y - y.mean()) / y.std()).double()
        self.axes = x.shape[1]
        self.squared_distances = torch.cdist(self.x, self.x).square()
        depths = (torch.arange(FORKS) + 1).double().log2().floor()
        self.prior = {
            "split": Bernoulli(0.5 / (1 + depths) ** 2),
            "axis": Categorical(torch.ones(FORKS, self.axes)),
            "cut": Uniform(torch.zeros(FORKS), 1.0),
            "leaf": LEAF.expand((NODES, 2)),
        }

    def log_likelihood(self, tree: Tree) -> Tensor:
        """One Cholesky factor serves all the leaves, since they are independent."""
        split, axis, cut = tree["split"], tree["axis"], tree["cut"]
        node = axis.new_zeros(len(axis), len(self.x))
        for _ in range(DEPTH):
            right = self.x.T.gather(0, axis.gather(1, node)) > cut.gather(1, node)
            node = torch.where(split.gather(1, node) == 1, 2 * node + 1 + right, node)
        log_range, log_nugget = (part.gather(1, node) for part in tree["leaf"].unbind(2))
        exponents = self.squared_distances * -(-2 * log_range).exp()[:, :, None]
        covariance = exponents.clamp_(min=-50).exp_().add_(1)  # the 1 is an unknown mean
        covariance.mul_(node[:, :, None] == node[:, None, :])
        covariance.diagonal(dim1=1, dim2=2).add_(log_nugget.exp() + 1e-8)
        factor = torch.linalg.cholesky_ex(covariance).L
        whitened = torch.linalg.solve_triangular(factor, self.y[:, None], upper=False)[:, :, 0]

        members = one_hot(node, NODES).double()
        counts, squares = members.sum(1), (whitened.square()[:, :, None] * members).sum(1)
        shape = SHAPE + counts / 2
        each = shape.lgamma() - math.lgamma(SHAPE) - counts / 2 * math.log(2 * math.pi)
        each = each + SHAPE * math.log(RATE) - shape * (RATE + squares / 2).log()
        total = each.sum(1) - factor.diagonal(dim1=1, dim2=2).log().sum(1)
        return total.masked_fill((shape_of(tree)[1] & (counts < SMALLEST_LEAF)).any(1), -math.inf)

    def move_tree(self, tree: Tree, beta: Tensor, generator: Generator) -> tuple[Tree, Tensor]:
        """Grow or prune (half the time), change, or swap."""
        moves = [self.grow_or_prune, self.grow_or_prune, self.change, self.swap]
        choice = torch.randint(len(moves), beta.shape, generator=generator)
        moved, log_factor = dict(tree), torch.zeros_like(beta)
        for number, move in enumerate(moves):
            rows = choice == number
            part = {name: values[rows] for name, values in tree.items()}
            log_factor[rows] = move(part, generator)
            for name, values in part.items():
                moved[name][rows] = values
        return moved, log_factor

    def grow_or_prune(self, tree: Tree, generator: Generator) -> Tensor:
        """Split a leaf, or join two. One child has the parent's process; the other's is new."""
        before = growable_or_prunable(tree)
        rows, node = torch.arange(len(before)), pick(before, generator)
        side = torch.randint(2, node.shape, generator=generator)
        heir, other = 2 * node + 1 + side, 2 * node + 2 - side
        grows, leaf = tree["split"][rows, node] == 0, tree["leaf"]
        inherited = leaf[rows, torch.where(grows, node, heir)]
        extra = torch.where(grows[:, None], LEAF.sample(node.shape), leaf[rows, other])
        leaf[rows, node], leaf[rows, heir], leaf[rows, other] = inherited, inherited, extra
        tree["split"][rows, node] = grows.double()
        tree["split"][PARENT[:FORKS].masked_fill(torch.arange(FORKS) == 0, -1) == node[:, None]] = 0
        tree["axis"][rows, node], tree["cut"][rows, node] = self.new_rules(len(rows), generator)
        log_birth = LEAF.log_prob(extra).sum(1) - math.log(self.axes)
        choices = before.sum(1) / growable_or_prunable(tree).sum(1)
        return torch.where(grows, -log_birth, log_birth) + choices.log()

    def change(self, tree: Tree, generator: Generator) -> Tensor:
        """Give one split a new rule, or nudge its cut. Both are symmetric."""
        node = pick(shape_of(tree)[0][:, :FORKS], generator)
        at = torch.arange(len(node)), node
        axis, cut = self.new_rules(len(node), generator)
        nudge = torch.rand(node.shape, generator=generator) < 0.7
        tree["axis"][at] = torch.where(nudge, tree["axis"][at], axis)
        tree["cut"][at] = torch.where(nudge, tree["cut"][at] + 0.1 * (cut - 0.5), cut)
        return torch.zeros_like(cut)

    def swap(self, tree: Tree, generator: Generator) -> Tensor:
        """Exchange the rules of a split and its parent. With no such pair, the root is picked."""
        node = pick(shape_of(tree)[0][:, :FORKS] & (torch.arange(FORKS) > 0), generator)
        rows = torch.arange(len(node))
        for rule in (tree["axis"], tree["cut"]):
            rule[rows, node], rule[rows, PARENT[node]] = rule[rows, PARENT[node]], rule[rows, node]
        return torch.zeros(len(node), dtype=torch.float64)

    def new_rules(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        axis = torch.randint(self.axes, (count,), generator=generator)
        return axis, torch.rand(count, generator=generator, dtype=torch.float64)

    def kernel(self) -> tt.Kernel:
        return tt.Cycle(tt.ReversibleJump(self.move_tree, active), tt.MetropolisHastings(move_leaf))


def growable_or_prunable(tree: Tree) -> Tensor:
    forks, leaves = shape_of(tree)
    return leaves[:, :FORKS] | (forks[:, :FORKS] & leaves[:, 1::2] & leaves[:, 2::2])


def pick(allowed: Tensor, generator: Generator) -> Tensor:
    """For each row, one of its allowed nodes at random, or else the root."""
    return (allowed * (1 + torch.rand(allowed.shape, generator=generator))).argmax(1)


def move_leaf(tree: Tree, beta: Tensor, generator: Generator) -> Tree:
    """A random-walk step for the range and nugget of one leaf, longer on hotter rungs."""
    chosen = one_hot(pick(shape_of(tree)[1], generator), NODES)[:, :, None]
    step = 0.25 * LEAF.scale * torch.randn(len(beta), 1, 2, generator=generator)
    return {"leaf": tree["leaf"] + chosen * step / beta.clamp(min=0.05).sqrt()[:, None, None]}


def study(name: str, x: Tensor, y: Tensor, args: argparse.Namespace) -> tt.Result:
    model = TreedProcess(x, y)
    sampler = tt.SimulatedTempering(
        tt.Posterior(model.prior, model.log_likelihood, chunk_size=32),
        kernel=model.kernel(),
        ladder=tt.geometric_ladder(40, 0.1),
        chains=args.chains,
        warmup=args.warmup,
        compile=False,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.TemperWarning)
        result = sampler(args.n, seed=args.seed)
    mean, error = result.expectation(lambda tree: shape_of(tree)[1].sum(1))
    print(f"\nThe {name} data, {len(y)} rows: {mean:.2f} ± {error:.2f} leaves")
    print(sizes_beside_paper(result, name))
    return result


def main(argv: Sequence[str] | None = None) -> list[tt.Result]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with motorcycle.csv")
    parser.add_argument("--rows", type=int, default=60, help="points on the exponential surface")
    parser.add_argument("--n", type=int, default=500, help="draws on each of the 40 rungs")
    parser.add_argument("--chains", type=int, default=80)
    parser.add_argument("--warmup", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    if args.data and not (args.data / "motorcycle.csv").is_file():
        parser.error(f"{args.data} has no motorcycle.csv")
    results = [study("exponential", *exponential_data(args.rows), args)]
    if args.data:
        columns = read_columns(args.data / "motorcycle.csv")
        results.append(study("motorcycle", columns["times"][:, None], columns["accel"], args))
    return results


if __name__ == "__main__":
    main()
