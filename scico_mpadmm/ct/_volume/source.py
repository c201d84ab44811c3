"""The sinograms of a volume: a scan on disk, or anything that is sliced like an array."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._scans.geometry import Geometry
from .._scans.scan import Scan, reader_of, stated_geometry
from .._scans.storage.arrays import at_hand
from .._scans.storage.stack import RowReader, Stack, spread_over
from .._shapes import PerRow, Sinogram, Sinograms
from .._slice.inference import Rows

_SAMPLE_ROWS = 7  # enough for a line through their axes, even if some show no object


class Source:
    """Reads `sinograms` of (rows, views, bins), `chunk_size` rows at a time.

    Attributes:
        shape: The numbers of rows, views and bins.
        scan: The sinograms, if they are a :class:`Scan`.
        rows: The detector row of each sinogram.
        geometry: What their file states of its scanner.
    """

    def __init__(self, sinograms: Any, chunk_size: int) -> None:
        self.scan = sinograms if isinstance(sinograms, Scan) else None
        self._stack = sinograms if self.scan else _as_stack(sinograms)
        self._chunk_size = chunk_size
        self.shape: tuple[int, ...] = tuple(self._stack.shape)
        self.rows = self.scan.rows if self.scan else range(self.shape[0])
        self.geometry = stated_geometry(self.scan) if self.scan else Geometry()
        self._whole: Sinograms | None = None
        self._reader = None
        if isinstance(self._stack, h5py.Dataset):
            array = at_hand(Path(self._stack.file.filename), self._stack)
            self._reader = RowReader(Stack(array, (0, 1, 2)), self.rows)

    @property
    def detector_rows(self) -> int:
        """The number of the detector's rows, whichever of them are selected."""
        return reader_of(self.scan).file.data.shape[0] if self.scan else self.shape[0]

    def prepare(self, folder: Path) -> None:
        """Copy a file that is slow to read by rows, for as long as it is read, to `folder`."""
        at_a_time = min(self._chunk_size, len(self.rows))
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
        return dict(zip(np.subtract(others.rows, self.rows[0]), others[:], strict=True))

    def _read(self, start: int, stop: int) -> Sinograms:
        if self._whole is not None:
            return self._whole[start:stop]
        block = self._reader.read(range(start, stop)) if self._reader else self._stack[start:stop]
        return np.ma.asarray(block, np.float32).filled(np.nan)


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
