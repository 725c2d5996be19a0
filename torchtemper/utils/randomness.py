"""Random streams that repeat from a seed and leave the global generators alone."""

import numbers
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Generator, Tensor

from torchtemper.utils.global_state_lock import global_state_lock, restoring


def stream_of(seed: int | None) -> int:
    """The first stream of a run. Without a seed, one is drawn from PyTorch's global generator.

    Seeds are hashed so that runs with neighbouring seeds do not share their later streams.
    """
    if seed is None:
        with global_state_lock():
            seed = int(torch.randint(2**62, (), device="cpu"))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer or None, not {seed!r}.")
    return int(np.random.SeedSequence(int(seed)).generate_state(1, np.uint64)[0] >> np.uint64(2))


@contextmanager
def seeded(stream: int, level: int, device: torch.device) -> Iterator[Generator]:
    """The generator of one level of a run, with the global generators forked and seeded too.

    `Distribution.sample` and users' functions draw from the global state, hence the fork.
    Since `(stream, level)` fixes every draw, those two numbers are a run's whole random state.
    Other threads wait for their turn meanwhile.
    """
    own, forked = stream + 2 * level, stream + 2 * level + 1
    with restoring(lambda: _global_states(device), lambda states: _set_globals(device, states)):
        torch.default_generator.manual_seed(forked)
        if device.type != "cpu":
            state = Generator(device).manual_seed(forked).get_state()
            torch.get_device_module(device.type).set_rng_state(state, device)
        yield Generator(device).manual_seed(own)


def generator_states(generator: Generator) -> dict[str, Tensor]:
    """The states of all that `seeded` set up, as it stands now."""
    return {"own": generator.get_state(), **_global_states(generator.device)}


def restore_generators(generator: Generator, states: dict[str, Tensor]) -> None:
    """Go on from `generator_states`. Those of another kind of device give fresh seeds."""
    device, states = generator.device, {name: state.cpu() for name, state in states.items()}
    if states.keys() != {"own", "cpu", device.type}:
        with seeded(stream_of(zlib.crc32(states["own"].numpy().tobytes())), 0, device) as fresh:
            states = generator_states(fresh)
    generator.set_state(states["own"])
    _set_globals(device, states)


def _global_states(device: torch.device) -> dict[str, Tensor]:
    states = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device.type).get_rng_state(device)
    return states


def _set_globals(device: torch.device, states: dict[str, Tensor]) -> None:
    torch.set_rng_state(states["cpu"])
    if device.type != "cpu":
        torch.get_device_module(device.type).set_rng_state(states[device.type], device)


def uniform(like: Tensor, generator: Generator | None) -> Tensor:
    """Uniform draws on [0, 1) with the shape, dtype and device of `like`."""
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def normal(like: Tensor, generator: Generator | None) -> Tensor:
    """Standard normal draws with the shape, dtype and device of `like`."""
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
