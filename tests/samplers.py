"""Finds the samplers that the contract and the hard cases run over."""

import runpy
from pathlib import Path

import pytest

import torchtemper as tt

ALL = sorted(
    (
        item
        for item in (getattr(tt, name) for name in tt.__all__)
        if isinstance(item, type) and issubclass(item, tt.Sampler) and item is not tt.Sampler
    ),
    key=lambda sampler: sampler.__name__,
)

# Sampler name -> {test name: why the method cannot take that test}.
EXEMPT = {}
for file in Path(__file__).parent.glob("exempt_*.py"):
    EXEMPT.update(runpy.run_path(str(file))["EXEMPT"])

every_sampler = pytest.mark.parametrize("sampler", ALL, ids=lambda sampler: sampler.__name__)


class Sample:
    """`tt.sample` in the form of a sampler."""

    def __init__(self, target):
        self.target = target

    def __call__(self, n, seed):
        return tt.sample(self.target, seed=seed, max_evaluations=4000 * n)


every_method = pytest.mark.parametrize("sampler", [*ALL, Sample], ids=lambda item: item.__name__)
