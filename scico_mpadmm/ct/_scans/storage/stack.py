"""An array on disk seen as (rows, frames, bins), and reading it row by row."""

import math
import os
import shutil
import tempfile
import threading
import weakref
from dataclasses import dataclass
from itertools import groupby
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...._checks import warn
from .arrays import DiskArray, window

_PIECE_BYTES = 2**25  # read at a time while a copy is made


@dataclass(frozen=True)
class Stack:
    """An array on disk seen as (rows, frames, bins). `axes` has None for an axis that it lacks."""

    array: DiskArray
    axes: tuple[int | None, ...]

    def within(self, rows: slice, bins: slice) -> "Stack":
        """Return these rows and bins of the stack, which may run backwards."""
        parts = dict(zip(self.axes, (rows, slice(None), bins), strict=True))
        lengths = enumerate(self.array.shape)
        return Stack(window(self.array, [range(n)[parts[axis]] for axis, n in lengths]), self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows, frames and bins."""
        return tuple(1 if axis is None else self.array.shape[axis] for axis in self.axes)

    @property
    def block(self) -> tuple[int, ...]:
        """The rows, frames and bins of the pieces that are read whole."""
        return tuple(1 if axis is None else self.array.block[axis] for axis in self.axes)

    def turned(self) -> "Stack":
        """Return the stack with its rows and bins exchanged."""
        return Stack(self.array, self.axes[::-1])

    def read(self, rows: range, frames: range | None = None) -> NDArray:
        """Read `rows` of `frames`, by default of all."""
        wanted = (rows, frames or range(self.shape[1]), range(self.shape[2]))
        index = {axis: r for axis, r in zip(self.axes, wanted, strict=True) if axis is not None}
        block = self.array.read([index[axis] for axis in sorted(index)])
        return block.transpose(list(index)).reshape([len(r) for r in wanted])


class RowReader:
    """Reads the chosen `rows` and `frames` of a stack a few rows at a time, in few passes.

    A file that is compressed frame by frame would be decompressed whole for every few rows. It is
    instead copied once to a temporary file that is in the order of the rows. That happens when a
    read goes on where the last one stopped, or when :meth:`expect` is called.
    """

    def __init__(self, stack: Stack, rows: range, frames: range | None = None) -> None:
        self._stack, self._rows = stack, rows
        self._frames = frames or range(stack.shape[1])
        self._line_bytes = stack.shape[2] * stack.array.dtype.itemsize
        self._copy: IO[bytes] | None = None
        self._no_room = False
        self._next_row: int | None = None
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[Stack, range, range]]:
        return RowReader, (self._stack, self._rows, self._frames)

    def expect(self, at_a_time: int, folder: str | os.PathLike[str] | None = None) -> None:
        """Prepare for reading all rows, `at_a_time`, by making a copy in `folder` if that pays."""
        spanned = min(self._stack.block[0] / self._rows.step, len(self._rows))
        with self._lock:
            if self._copy is not None or self._no_room or spanned <= 1.5 * at_a_time:
                return
            needed = len(self._rows) * len(self._frames) * self._line_bytes
            folder = folder or tempfile.gettempdir()
            self._no_room = needed > shutil.disk_usage(folder).free / 2
            if self._no_room:
                warn(
                    f"{self._stack.array.path} is slow to read by rows, and {folder} has too "
                    f"little room for a temporary copy of {needed / 1e9:.3g} GB."
                )
                return
            copy = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (it lives as long as self)
            weakref.finalize(self, copy.close)
            self._fill(copy)
            self._copy = copy

    def read(self, rows: range) -> NDArray:
        """Read `rows`, which are among the chosen ones."""
        with self._lock:
            if rows.start == self._next_row:
                self.expect(len(rows))
            self._next_row = rows[-1] + self._rows.step
            if self._copy is not None:
                shape = len(rows), len(self._frames), self._stack.shape[2]
                block = np.empty(shape, self._stack.array.dtype)
                for row, target in zip(rows, block, strict=True):
                    self._copy.seek(self._offset(row, self._frames.start))
                    target.flat = np.frombuffer(self._copy.read(target.nbytes), block.dtype)
                return block
        return self._stack.read(rows, self._frames)

    def _offset(self, row: int, frame: int) -> int:
        line = self._rows.index(row) * len(self._frames) + self._frames.index(frame)
        return line * self._line_bytes

    def _fill(self, copy: IO[bytes]) -> None:
        """Copy the stack in pieces that are made of whole blocks, so that each is read once."""
        height, depth, _ = self._stack.block
        depth *= max(1, _PIECE_BYTES // (height * depth * self._line_bytes))
        for rows in _split(self._rows, height):
            for frames in _split(self._frames, depth):
                for row, piece in zip(rows, self._stack.read(rows, frames), strict=True):
                    copy.seek(self._offset(row, frames.start))
                    copy.write(piece.astype(self._stack.array.dtype, copy=False).tobytes())


def spread_over(count: int, wanted: int) -> range:
    """Return at most `wanted` of `count` indices, evenly spread around the middle one."""
    step = math.ceil(count / wanted)
    return range(count // 2 % step, count, step)


def _split(indices: range, length: int) -> list[range]:
    """Split `indices` at the multiples of `length`."""
    groups = (list(group) for _, group in groupby(indices, lambda index: index // length))
    return [range(group[0], group[-1] + 1, indices.step) for group in groups]
