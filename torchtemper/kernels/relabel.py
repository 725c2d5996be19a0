"""Flip all the spins, or permute all the labels, in one proposal."""

import torch
from torch import Generator, Tensor

from torchtemper.kernels.discrete import FEW_VALUES
from torchtemper.kernels.user import MetropolisHastings
from torchtemper.priors.factors import Site
from torchtemper.priors.relaxed import label_count
from torchtemper.priors.space import Space
from torchtemper.priors.supports import Integers, OneHot
from torchtemper.utils.trees import Points


def relabellings(space: Space) -> list[MetropolisHastings]:
    """Proposals that might leave a density as it is. They need no binding.

    Each permutes the labels of all the sites that have a given number of them: alone, or together
    with an axis of that length in the continuous parameters, as a mixture's means and weights have.
    """
    found = []
    for size in sorted({label_count(site) for site in space.sites} & {*range(2, FEW_VALUES + 1)}):
        sites = [site for site in space.sites if label_count(site) == size]
        tied = [site for site in space.sites if not site.support.discrete and size in site.shape]
        for each in [sites, sites + tied][: 1 + bool(tied)]:
            found.append(MetropolisHastings(_Permutation(size, each, space.keyed)))
    return found


class _Permutation:
    """A uniform one for each point, which is as likely as its inverse."""

    def __init__(self, size: int, sites: list[Site], keyed: bool) -> None:
        self.size, self.sites, self.keyed = size, sites, keyed

    def __call__(self, points: Points, beta: Tensor, generator: Generator) -> Points:
        values, n = dict(points) if self.keyed else {"": points}, len(beta)
        order = torch.rand(n, self.size, generator=generator, device=beta.device).argsort(1)
        for site in self.sites:
            x = values[site.name]
            if type(site.support) is Integers:
                moved = order.argsort(1).gather(1, x.reshape(n, -1).long()).view(x.shape).to(x)
            else:
                axis = -1 if isinstance(site.support, OneHot) else 1 + site.shape.index(self.size)
                index = order.view(n, self.size, *[1] * (x.ndim - 2)).movedim(1, axis)
                moved = x.gather(axis, index.expand_as(x))
            values[site.name] = moved
        return values if self.keyed else values[""]
