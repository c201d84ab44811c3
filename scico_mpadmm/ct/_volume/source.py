"""The sinograms of a volume: a scan on disk, or anything that is sliced like an array."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ..._checks import integer
from .._prepare.gaps import finite_mean
from .._scans.geometry import Geometry
from .._scans.scan import Scan, reader_of, stated_geometry
from .._scans.storage.arrays import as_slices, at_hand
from .._scans.storage.stack import RowReader, Stack, spread_over
from .._shapes import PerRow, Sinogram, Sinograms
from .._slice.inference import Rows

_SAMPLE_ROWS = 7  # enough for a line through their axes, even if some show no object


class Source:
    """Reads `sinograms` of (rows, views, bins), `chunk_size` rows at a time.

    Each run of `row_binning` rows is averaged into one, and any that are left over are dropped.

    Attributes:
        shape: The numbers of rows, views and bins.
        scan: The sinograms, if they are a :class:`Scan`.
        rows: The detector row of each sinogram, or the first of those that it is the mean of.
        heights: The detector row that is level with the middle of each.
        geometry: What their file states of its scanner.
    """

    def __init__(self, sinograms: Any, chunk_size: int, row_binning: int = 1) -> None:
        self.scan = sinograms if isinstance(sinograms, Scan) else None
        self._stack = sinograms if self.scan else _as_stack(sinograms)
        self._chunk_size = chunk_size
        selected = self.scan.rows if self.scan else range(self._stack.shape[0])
        self.row_binning = integer("row_binning", row_binning)
        if row_binning > len(selected):
            raise ValueError(
                f"row_binning must be at most the number of selected rows, {len(selected)}; "
                f"got {row_binning}."
            )
        self.rows = selected[: len(selected) // row_binning * row_binning : row_binning]
        self.heights = heights_of(self.rows, row_binning)
        self.shape: tuple[int, ...] = len(self.rows), *self._stack.shape[1:]
        self.geometry = stated_geometry(self.scan) if self.scan else Geometry()
        self._whole: Sinograms | None = None
        self._reader = None
        if isinstance(self._stack, h5py.Dataset):
            array = at_hand(Path(self._stack.file.filename), self._stack)
            self._reader = RowReader(Stack(array, (0, 1, 2)), selected)

    @property
    def detector_rows(self) -> int:
        """The number of the detector's rows, whichever of them are selected."""
        return (reader_of(self.scan).file.data if self.scan else self._stack).shape[0]

    def prepare(self, folder: Path) -> None:
        """Copy a file that is slow to read by rows, for as long as it is read, to `folder`."""
        at_a_time = min(self._chunk_size, len(self.rows)) * self.row_binning
        if self.scan:
            reader_of(self.scan).expect(at_a_time, folder)
        elif self._reader:
            self._reader.expect(at_a_time, folder)

    def read(self, indices: Sequence[int]) -> Iterator[tuple[int, Sinogram]]:
        """Yield the sinograms with these `indices`, with NaN for what was not measured."""
        for _, group in groupby(indices, lambda index: index // self._chunk_size):
            chunk = list(group)
            block = self._read(min(chunk), max(chunk) + 1)
            yield from ((index, block[index - min(chunk)]) for index in chunk)

    def read_views(self, indices: range, views: range) -> Sinograms:
        """Read some `views` of the neighbouring sinograms with these `indices`."""
        rows = slice(indices.start * self.row_binning, indices.stop * self.row_binning)
        (part,) = as_slices([views])
        if self.scan:
            return self._averaged(reader_of(self.scan).read_views(rows, part))
        return self._averaged(self._stack[rows, part])

    def sample(self, among: Sequence[int] | None = None) -> Rows:
        """Read a few sinograms that are spread over the stack, or over some indices `among` it."""
        count = _SAMPLE_ROWS
        if among is None:
            spread = sorted({(2 * k + 1) * len(self.rows) // (2 * count) for k in range(count)})
        else:
            spread = list(among[:: max(len(among) // count, 1)][:count])
        if len(self.rows) <= 2 * self._chunk_size:  # so few are read only once
            self._whole = self._read(0, len(self.rows))
        offsets = from_middle(self.rows)
        return {offsets[index]: self._read(index, index + 1)[0] for index in spread}

    def other_rows(self) -> Rows:
        """Read rows from all over the detector, if just one of a scan is selected."""
        if self.scan is None or len(self.rows) > 1:
            return {}
        others = replace(self.scan, rows=spread_over(self.detector_rows, _SAMPLE_ROWS))
        return dict(zip(np.subtract(others.rows, self.heights[0]), others[:], strict=True))

    def _read(self, start: int, stop: int) -> Sinograms:
        if self._whole is not None:
            return self._whole[start:stop]
        start, stop = start * self.row_binning, stop * self.row_binning
        block = self._reader.read(range(start, stop)) if self._reader else self._stack[start:stop]
        return self._averaged(block)

    def _averaged(self, block: ArrayLike) -> Sinograms:
        values = np.ma.asarray(block, np.float32).filled(np.nan)
        if self.row_binning == 1:
            return values
        runs = values.reshape(-1, self.row_binning, *values.shape[1:])
        return finite_mean(runs, 1).astype(np.float32)


def heights_of(rows: range, row_binning: int) -> PerRow:
    """Return the middle of each run of so many detector rows, given the first of each."""
    return np.array(rows) + (row_binning - 1) / 2 * rows.step / row_binning


def from_middle(rows: range) -> PerRow:
    """Return how many detector rows each of `rows` lies beyond the middle of them all."""
    return np.array(rows) - (rows[0] + rows[-1]) / 2


def _as_stack(sinograms: Any) -> Any:
    stack = sinograms if hasattr(sinograms, "shape") else np.asarray(sinograms)
    if len(stack.shape) == 2:
        stack = np.asanyarray(stack)[None]
    if len(stack.shape) != 3 or 0 in stack.shape or np.dtype(stack.dtype).kind not in "iuf":
        raise ValueError(
            "sinograms must be a real array of (rows, views, bins), "
            f"not {stack.dtype} of shape {stack.shape}."
        )
    return stack
