"""Build C++ for this machine's CPU, and load it."""

import contextlib
import ctypes
import functools
import os
import platform
import shlex
import subprocess
import tempfile
from importlib import resources
from pathlib import Path

import torch

from torchtemper.compilation.simd import cache
from torchtemper.utils.torch_internals import native_function

WIDTH = {"AVX512": 16, "AVX2": 8}.get(torch.backends.cpu.get_cpu_capability(), 4)
"""Floats in one vector."""

# Fused multiply-add is the only liberty: NaN and infinity keep their meaning.
_FLAGS = (
    "-O2 -std=c++17 -ffp-contract=fast -fno-math-errno -shared -fPIC "
    # GCC 12's loop optimiser can write an address as an offset from null, and then drop the code.
    "-fno-delete-null-pointer-checks" + " -march=native" * (platform.machine() != "arm64")
    # Apple's compiler builds for its own processors anyway, and older ones refuse this flag.
)
_HEADERS = "vectors.h", "transfers.h", "threads.h"


class ToolchainError(RuntimeError):
    """This machine's C++ compiler is missing, or cannot build the code."""


@functools.lru_cache(maxsize=128)
def build(source: str, real: torch.dtype = torch.float32) -> ctypes.CDLL:
    """The library of `source`, which may use the headers: from the cache, or built and kept."""
    command = (*shlex.split(os.environ.get("CXX", "c++")), *_FLAGS.split())
    source = _preamble(real) + source
    name = cache.name_of(source, *command, _identity(command))
    # A library is loaded from a copy, so that nothing done to the cache can touch running code.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        library = Path(folder, f"{name}.so")
        if (kept := cache.read(name)) is not None:
            with contextlib.suppress(OSError):  # as when a library that it needs has changed
                library.write_bytes(kept)
                return _load(library)
        _call([*command, "-x", "c++", "-", "-o", str(library)], source)
        try:
            loaded = _load(library)
        except OSError as error:
            raise ToolchainError(f"{command[0]}: {error}") from error
        cache.write(name, library.read_bytes())
        return loaded


def _load(library: Path) -> ctypes.CDLL:
    """It runs on the threads of PyTorch's OpenMP runtime, or on one thread if there is none."""
    loaded = ctypes.CDLL(str(library))
    if all(runtime := [native_function(name) for name in ("GOMP_parallel", "omp_get_thread_num")]):
        loaded.use_threads(*runtime)
    return loaded


@functools.cache
def _identity(command: tuple[str, ...]) -> str:
    """The macros in which a compiler states its version and what it finds in this processor."""
    return _call([*command, "-x", "c++", "-", "-E", "-dM"], "")


def _call(command: list[str], source: str) -> str:
    try:
        done = subprocess.run(command, input=source.encode(), check=True, capture_output=True)
    except subprocess.CalledProcessError as error:
        lines = error.stderr.decode(errors="replace").splitlines()
        reason = next((line for line in lines if "error" in line), f"exit {error.returncode}")
        raise ToolchainError(f"{command[0]}: {reason.strip()}") from error
    except OSError as error:
        raise ToolchainError(f"{command[0]}: {error.strerror or error}") from error
    return done.stdout.decode(errors="replace")


def read(name: str) -> str:
    """One of the C++ files beside this one."""
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def lanes(real: torch.dtype) -> int:
    """Numbers of this dtype in one vector."""
    return WIDTH * torch.float32.itemsize // real.itemsize


def _preamble(real: torch.dtype) -> str:
    count = lanes(real)
    zipped = [str(side + lane) for lane in range(count) for side in (0, count)]
    return (
        f"#define LANES {count}\n"
        f"#define DOUBLE {int(real == torch.float64)}\n"
        f"#define ZIP_LOW {', '.join(zipped[:count])}\n"
        f"#define ZIP_HIGH {', '.join(zipped[count:])}\n" + "".join(map(read, _HEADERS))
    )
