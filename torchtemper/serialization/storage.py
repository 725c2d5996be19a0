"""Versioned files of tensors and plain data, which are replaced whole or not at all."""

import glob
import io
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import torch
from torch.serialization import get_crc32_options, set_crc32_options

from torchtemper.utils.global_state_lock import restoring

FilePath: TypeAlias = str | os.PathLike[str]

_MARK = "torchtemper"
_OUT_OF_MEMORY = "DefaultCPUAllocator"  # in the RuntimeError that PyTorch raises for it


class _Reader(io.BufferedReader):
    """Remembers a failure of the disk, which `zipfile` and PyTorch would report as a bad file."""

    fault: OSError | None = None

    def read(self, size: int | None = -1) -> bytes:
        with self._watched():
            return super().read(size)

    def readinto(self, buffer: Any) -> int:
        with self._watched():
            return super().readinto(buffer)

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.fault = error
            raise


def write(path: FilePath, kind: str, version: int, content: Any) -> None:
    """Save `content` as a file of this `kind` and `version`, or else leave `path` as it was."""
    path = Path(path).resolve()
    with _draft(path, kind) as draft:
        with draft.open("xb") as file:
            _save({_MARK: kind, "version": version, "content": content}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    _sync_folder(path.parent)


def read(path: FilePath, kind: str, newest: int, mmap: bool = False) -> tuple[int, Any]:
    """The version and content, on the CPU, of a file of this `kind` and a version to `newest`.

    With `mmap`, its tensors are read from the disk as they are used.
    """
    with _Reader(io.FileIO(path)) as file:
        try:
            saved = _load(file, path if mmap else None)
        except MemoryError:
            raise
        except Exception as error:
            if (fault := file.fault) is not None:
                reason = f"Cannot read the {kind} {path}: {fault.strerror or fault}."
                raise OSError(fault.errno, f"{reason} It was left untouched.") from fault
            if _OUT_OF_MEMORY in str(error):
                raise MemoryError(f"There is too little memory to read {path}.") from error
            raise ValueError(
                f"{path} is truncated, corrupt or not a torchtemper {kind}. It was left untouched."
            ) from error
    if not (isinstance(saved, dict) and {_MARK, "version", "content"} <= saved.keys()):
        raise ValueError(f"{path} is not a torchtemper {kind}. It was left untouched.")
    if saved[_MARK] != kind:
        raise ValueError(f"{path} is a {saved[_MARK]}, not a {kind}. It was left untouched.")
    if saved["version"] > newest:
        raise ValueError(
            f"{path} has format version {saved['version']}, from a newer torchtemper; this one "
            f"reads up to version {newest}. It was left untouched."
        )
    return saved["version"], saved["content"]


def claim(path: FilePath, kind: str) -> None:
    """Refuse a path that cannot be written, and clear what killed writers left beside it."""
    path = Path(path).resolve()
    with _draft(path, kind) as draft:
        draft.write_bytes(b"0")
    for stale in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.partial"):
        stale.unlink(missing_ok=True)


@contextmanager
def _draft(path: Path, kind: str) -> Iterator[Path]:
    """A name beside `path` that is free again afterwards."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        if path.exists() and not path.is_file():
            raise OSError("It is not a regular file")
        yield draft
    except OSError as error:
        reason = f"Cannot write the {kind} {path}: {error.strerror or error}. Nothing was replaced."
        raise (OSError(error.errno, reason) if error.errno else OSError(reason)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _save(content: Any, file: BinaryIO) -> None:
    """`torch.save` with checksums. It hides an error of the file behind one of its own."""
    try:
        with restoring(get_crc32_options, set_crc32_options):
            set_crc32_options(True)
            torch.save(content, file)
    except RuntimeError as error:
        if isinstance(error.__context__, OSError | KeyboardInterrupt):
            raise error.__context__ from None
        raise


def _load(file: BinaryIO, mapped: FilePath | None) -> Any:
    """`torch.load`, after the checksums, which it does not look at."""
    with zipfile.ZipFile(file) as archive:
        if (damaged := archive.testzip()) is not None:
            raise ValueError(f"The checksum of {damaged} is wrong.")
    file.seek(0)
    return torch.load(mapped or file, map_location="cpu", weights_only=True, mmap=bool(mapped))


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
