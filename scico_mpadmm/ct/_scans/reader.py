"""A scan's file as it was understood, and reading a part of it as line integrals."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._prepare.preprocess import line_integrals
from .._prepare.values import Unlit
from .contents import Geometry
from .fields import Fields
from .stack import RowReader, Stack


@dataclass(frozen=True, eq=False)
class ScanFile:
    """What all selections of a scan share.

    Attributes:
        data: The measurements.
        fields: The frames that normalise counts; ``None`` for line integrals.
        unlit: The counts that had no beam; ``None`` for line integrals.
        air: The level to take from each view, if the beam is levelled.
        geometry: What the file states of its scanner.
        angles_inferred: Whether the angles came from the views or from the names of files.
        as_stored: The file with its flips and its unlit counts left in, if it has any. Runs that
            earlier releases began read it so.
    """

    data: Stack
    fields: Fields | None
    unlit: Unlit | None
    air: NDArray | None
    geometry: Geometry
    angles_inferred: bool
    as_stored: "ScanFile | None" = None


class ScanReader:
    """Reads the chosen `rows` and `views` of `file`."""

    def __init__(self, file: ScanFile, rows: range, views: range) -> None:
        self.file = file
        self._views = views
        self._data = RowReader(file.data, rows, views)
        fields = file.fields or Fields()
        self._flats = None if fields.flats is None else RowReader(fields.flats, rows)
        self._darks = None if fields.darks is None else RowReader(fields.darks, rows)

    def expect(self, at_a_time: int, folder: Path) -> None:
        """Prepare for reading all rows, `at_a_time`, with temporary files in `folder`."""
        for reader in (self._data, self._flats, self._darks):
            if reader is not None:
                reader.expect(at_a_time, folder)

    def read(self, rows: range) -> NDArray:
        """Read `rows` as ``float32`` line integrals, with NaN for what was not measured."""
        block = self._data.read(rows)
        if self.file.unlit is not None:
            block = self.file.unlit.blank(block, self._views)
        if self.file.fields is not None:
            flats = None if self._flats is None else self._flats.read(rows)
            darks = None if self._darks is None else self._darks.read(rows)
            block = line_integrals(block, flats, darks)
        if self.file.air is not None:
            block = block - self.file.air[self._views, None]
        return np.where(np.isfinite(block), block, np.nan).astype(np.float32)
