"""Arrays that stay on disk. Each read opens the file anew, so they can be pickled and shared."""

import math
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from ..._shapes import Series

_WORTH_A_SEEK = 2**15  # bytes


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

    @property
    def block(self) -> tuple[int, ...]:
        """The shape of the pieces that are read whole, however little of one is wanted."""
        return (1,) * len(self.shape)

    def read(self, index: Sequence[range] | None = None) -> NDArray:
        """Read the entries in one ascending range for each axis, or by default all."""
        index = [range(n) for n in self.shape] if index is None else index
        with reading(self.path):
            return self._read(list(index))

    @abstractmethod
    def _read(self, index: list[range]) -> NDArray: ...


def as_slices(index: Sequence[range]) -> tuple[slice, ...]:
    """Turn an ascending range for each axis into an index."""
    return tuple(slice(r.start, r[-1] + 1, r.step) for r in index)


@dataclass(frozen=True)
class RawArray(DiskArray):
    """Values stored end to end from `offset`, in a file or in the `member` of a ZIP archive.

    Unlike a memory map, this keeps nothing resident once it has been read.
    """

    offset: int
    fortran_order: bool = False
    member: str | None = None
    compressed: bool = False

    @property
    def block(self) -> tuple[int, ...]:
        order = -1 if self.fortran_order else 1
        whole = 2 if self.compressed else 1
        return (*[1] * (len(self.shape) - whole), *self.shape[::order][-whole:])[::order]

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
        # Lines that lie far apart are read one by one, and others in one piece.
        together = 1 if lines.step * line_bytes > _WORTH_A_SEEK else len(lines)
        for target, frame in zip(result, frames, strict=True):
            for first in range(0, len(lines), together):
                run = lines[first : first + together]
                wanted = (run[-1] + 1 - run.start) * line_bytes
                file.seek(self.offset + (frame * shape[1] + run.start) * line_bytes)
                buffer = file.read(wanted)
                if len(buffer) < wanted:
                    raise EOFError("the data end early.")
                block = np.frombuffer(buffer, self.dtype).reshape(-1, shape[2])
                target[first : first + together] = block[:: run.step, as_slices([columns])[0]]
        result = result.reshape([len(r) for r in index[::order]])
        return result.T if self.fortran_order else result

    def require_bytes(self, available: int) -> None:
        """Refuse a file of `available` bytes if that is too few to hold the array."""
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if available < needed:
            raise UnusableFile(f"{self.path} is truncated: it has {available} of {needed} bytes.")


@dataclass(frozen=True)
class ArrayAtHand(DiskArray):
    """Values that are at hand, since their format cannot be read in parts or states only one."""

    values: Any

    @property
    def block(self) -> tuple[int, ...]:
        return getattr(self.values, "chunks", None) or super().block

    def _read(self, index: list[range]) -> NDArray:
        return np.array(self.values[as_slices(index)])


def at_hand(path: Path, values: Any) -> ArrayAtHand:
    """Present `values`, an array or an open HDF5 dataset, as an array of the file `path`."""
    return ArrayAtHand(path, values.shape, values.dtype, values)


@dataclass(frozen=True)
class TiffPages(DiskArray):
    """The pages of a TIFF file, which may be compressed or tiled."""

    pages: tuple[int, ...]

    @property
    def block(self) -> tuple[int, ...]:
        return (1, *self.shape[-2:])[-len(self.shape) :]

    def _read(self, index: list[range]) -> NDArray:
        with tifffile.TiffFile(self.path) as file:
            if len(self.pages) == 1:
                return file.pages[self.pages[0]].asarray().reshape(self.shape)[as_slices(index)]
            crop = as_slices(index[1:])
            pages = (file.pages[self.pages[frame]] for frame in index[0])
            return np.array([page.asarray()[crop].copy() for page in pages])


@dataclass(frozen=True)
class FrameFiles(DiskArray):
    """Images in one file each, as a stack."""

    frames: tuple[DiskArray, ...]

    @property
    def block(self) -> tuple[int, ...]:
        return (1, *self.frames[0].block)

    def _read(self, index: list[range]) -> NDArray:
        return np.array([self.frames[frame].read(index[1:]) for frame in index[0]], self.dtype)


@dataclass(frozen=True)
class _ChosenFrames(DiskArray):
    source: DiskArray
    axis: int
    frames: tuple[int, ...]

    @property
    def block(self) -> tuple[int, ...]:
        return self.source.block

    def _read(self, index: list[range]) -> NDArray:
        before, after = index[: self.axis], index[self.axis + 1 :]
        runs = _as_ranges([self.frames[frame] for frame in index[self.axis]])
        return np.concatenate([self.source.read([*before, run, *after]) for run in runs], self.axis)


def choose_frames(array: DiskArray, axis: int, keep: Series) -> DiskArray | None:
    """Return the entries along `axis` for which `keep` is true, or ``None`` if there are none."""
    frames = tuple(np.flatnonzero(keep).tolist())
    if not frames:
        return None
    shape = (*array.shape[:axis], len(frames), *array.shape[axis + 1 :])
    return _ChosenFrames(array.path, shape, array.dtype, array, axis, frames)


@dataclass(frozen=True)
class _Window(DiskArray):
    source: DiskArray
    ranges: tuple[range, ...]

    @property
    def block(self) -> tuple[int, ...]:
        return self.source.block

    def _read(self, index: list[range]) -> NDArray:
        wanted = [whole[part] for whole, part in zip(self.ranges, as_slices(index), strict=True)]
        orders = [slice(None, None, 1 if r.step > 0 else -1) for r in wanted]
        ascending = [r[order] for r, order in zip(wanted, orders, strict=True)]
        return self.source.read(ascending)[tuple(orders)]


def window(array: DiskArray, ranges: Sequence[range]) -> DiskArray:
    """Return the entries in a range for each axis, which may descend."""
    if list(ranges) == [range(n) for n in array.shape]:
        return array
    return _Window(array.path, tuple(map(len, ranges)), array.dtype, array, tuple(ranges))


def _as_ranges(numbers: list[int]) -> list[range]:
    """Split ascending `numbers` into runs of even steps."""
    runs: list[range] = []
    for number in numbers:
        if runs and (len(runs[-1]) == 1 or number == runs[-1][-1] + runs[-1].step):
            runs[-1] = range(runs[-1].start, number + 1, number - runs[-1][-1])
        else:
            runs.append(range(number, number + 1))
    return runs
