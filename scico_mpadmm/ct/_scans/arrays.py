"""Arrays that stay on disk. Each read opens the file anew, so they can be pickled and shared."""

import math
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import h5py
import numpy as np
import tifffile
from numpy.typing import NDArray


class UnusableFile(ValueError):
    """A file whose fault has been named, so that `reading` need not."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises for a bad file into an error that names the file."""
    try:
        yield
    except (UnusableFile, MemoryError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        cause = "no such file" if isinstance(error, FileNotFoundError) else "permission denied"
        raise type(error)(f"Cannot read {path}: {cause}.") from error
    except Exception as error:  # the libraries' parsers raise errors of every kind
        damaged = isinstance(error, EOFError | zipfile.BadZipFile | zlib.error)
        hint = ", which is truncated or damaged" if damaged else ""
        raise UnusableFile(f"Cannot read {path}{hint}: {error}") from error


@dataclass(frozen=True)
class DiskArray(ABC):
    """An array in the file `path`."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __post_init__(self) -> None:
        if self.dtype.kind not in "iuf":
            raise UnusableFile(f"{self.path} holds {self.dtype} values, not real numbers.")
        if 0 in self.shape:
            raise UnusableFile(f"{self.path} holds an empty array of shape {self.shape}.")

    def read(self, index: Sequence[range] | None = None) -> NDArray:
        """Read the entries in one ascending range for each axis, or by default all."""
        index = [range(n) for n in self.shape] if index is None else index
        with reading(self.path):
            return self._read(list(index))

    @abstractmethod
    def _read(self, index: list[range]) -> NDArray: ...


def _slices(index: Sequence[range]) -> tuple[slice, ...]:
    return tuple(slice(r.start, r[-1] + 1, r.step) for r in index)


@dataclass(frozen=True)
class RawArray(DiskArray):
    """Values stored end to end from `offset`, in a file or in the `member` of a ZIP archive.

    Unlike a memory map, this keeps nothing resident once it has been read.
    """

    offset: int
    fortran_order: bool = False
    member: str | None = None

    def _read(self, index: list[range]) -> NDArray:
        if self.member is None:
            with open(self.path, "rb") as file:
                return self._read_from(file, index)
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as member:
            return self._read_from(member, index)

    def _read_from(self, file: IO[bytes], index: list[range]) -> NDArray:
        order = -1 if self.fortran_order else 1
        shape = (1, 1, 1, *self.shape[::order])[-3:]
        frames, lines, columns = (*[range(1)] * 3, *index[::order])[-3:]
        line_bytes = shape[2] * self.dtype.itemsize
        result = np.empty((len(frames), len(lines), len(columns)), self.dtype)
        for target, frame in zip(result, frames, strict=True):
            wanted = (lines[-1] + 1 - lines.start) * line_bytes
            file.seek(self.offset + (frame * shape[1] + lines.start) * line_bytes)
            buffer = file.read(wanted)
            if len(buffer) < wanted:
                raise EOFError("the data end early.")
            block = np.frombuffer(buffer, self.dtype).reshape(-1, shape[2])
            target[...] = block[:: lines.step, _slices([columns])[0]]
        result = result.reshape([len(r) for r in index[::order]])
        return result.T if self.fortran_order else result

    def require_bytes(self, available: int) -> None:
        """Refuse a file of `available` bytes if that is too few to hold the array."""
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if available < needed:
            raise UnusableFile(f"{self.path} is truncated: it has {available} of {needed} bytes.")


@dataclass(frozen=True)
class HDF5Array(DiskArray):
    """The dataset `name` of an HDF5 file."""

    name: str

    def _read(self, index: list[range]) -> NDArray:
        with h5py.File(self.path, "r") as file:
            return np.asarray(file[self.name][_slices(index)])


@dataclass(frozen=True)
class TiffPages(DiskArray):
    """The pages of a TIFF file, which may be compressed or tiled."""

    def _read(self, index: list[range]) -> NDArray:
        with tifffile.TiffFile(self.path) as file:
            if len(file.pages) == 1:
                return file.pages[0].asarray().reshape(self.shape)[_slices(index)]
            crop = _slices(index[1:])
            return np.array([file.pages[page].asarray()[crop].copy() for page in index[0]])


@dataclass(frozen=True)
class FrameFiles(DiskArray):
    """Images in one file each, as a stack."""

    frames: tuple[DiskArray, ...]

    def _read(self, index: list[range]) -> NDArray:
        return np.array([self.frames[frame].read(index[1:]) for frame in index[0]], self.dtype)
