"""A scan on disk, which is read a few rows at a time as sinograms of line integrals."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._prepare.counts import Unlit, attenuation, line_integrals, open_beam
from .._prepare.gaps import finite_mean
from .flats import FlatsAndDarks
from .geometry import Geometry, lengths_of
from .storage.arrays import as_slices
from .storage.stack import RowReader, Stack, spread_over

_VIEWS_FOR_THE_BEAM = 16  # whose ends show the open beam of a scan that is read by views
_ROWS_AT_ONCE = 32  # of the flats and darks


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
        without_sidecar: Opens a folder as earlier releases did, without its scanner's text file.
    """

    data: Stack
    fields: FlatsAndDarks | None
    unlit: Unlit | None
    air: NDArray | None
    geometry: Geometry
    angles_inferred: bool
    as_stored: "ScanFile | None" = None
    without_sidecar: "Callable[[], Scan] | None" = None


class ScanReader:
    """Reads the chosen `rows` and `views` of `file`."""

    def __init__(self, file: ScanFile, rows: range, views: range) -> None:
        self.file = file
        self._rows = rows
        self._views = views
        self._data = RowReader(file.data, rows, views)
        fields = file.fields or FlatsAndDarks()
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

    def read_views(self, rows: slice, views: slice) -> NDArray:
        """Do what :meth:`read` does for a few of the chosen `views`, in single precision."""
        chosen = self._views[views]
        block = self.file.data.read(self._rows[rows], chosen).astype(np.float32)
        if self.file.unlit is not None:
            block = self.file.unlit.blank(block, chosen)
        if self.file.fields is not None:
            dark, beam = self._dark_and_beam[:, rows, None]
            block = attenuation(block - dark, beam)
        if self.file.air is not None:
            block -= self.file.air[chosen, None]
        return block

    @cached_property
    def _dark_and_beam(self) -> NDArray:
        """The dark level of each pixel, and the open beam above it."""
        views = self._views[as_slices([spread_over(len(self._views), _VIEWS_FOR_THE_BEAM)])[0]]
        views = views[:1] if self._flats else views
        counts = self.file.data.read(self._rows, views)
        if self.file.unlit is not None:
            counts = self.file.unlit.blank(counts, views)
        dark, beam = levels = np.zeros((2, len(counts), counts.shape[2]), np.float32)
        for start in range(0, len(counts), _ROWS_AT_ONCE):
            rows = self._rows[start : start + _ROWS_AT_ONCE]
            flats = finite_mean(self._flats.read(rows), 1) if self._flats else None
            if self._darks:
                dark[start : start + len(rows)] = finite_mean(self._darks.read(rows), 1)
            for place, index in enumerate(range(start, start + len(rows))):
                flat = None if flats is None else flats[place]
                beam[index] = open_beam(counts[index], flat, dark[index])
        return levels


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan, as returned by :func:`load_scan`.

    It is indexed like an array of (rows, views, bins): ``scan[3]`` is the sinogram of detector row
    3, and ``scan[:8]`` a stack of eight. Each is read from disk when it is asked for, as
    ``float32`` line integrals with NaN for the values that were not measured.

    Attributes:
        path: The file or folder.
        angles: Angle of each view in radians.
        rows: The detector rows of the file that are selected.
        views: The views of the file that are selected.
        notes: Sentences that say how the file was understood.
    """

    path: Path
    angles: NDArray = field(repr=False)
    rows: range
    views: range
    notes: tuple[str, ...] = field(repr=False)
    _file: ScanFile = field(repr=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of rows, views and bins."""
        return len(self.rows), len(self.views), self._file.data.shape[2]

    @property
    def bin_size(self) -> float | None:
        """The width of a bin, if the file states it: in millimetres, if it also states a unit."""
        return self._file.geometry.bin_size

    @property
    def geometry(self) -> dict[str, float]:
        """The arguments of :func:`reconstruct` for this scanner.

        They are the lengths of the fan that the file states, or else ``centered=True``, which is
        the model of a parallel beam that suits measured data.

        Raises:
            ValueError: If the file states a fan only in part.
        """
        return lengths_of(self._file.geometry, self.path, {}) or {"centered": True}

    @cached_property
    def _reader(self) -> ScanReader:
        return ScanReader(self._file, self.rows, self.views)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: int | slice) -> NDArray:
        if not isinstance(rows, slice):
            if not -len(self) <= operator.index(rows) < len(self):
                raise IndexError(f"Row {rows} is not among the {len(self)} of the scan.")
            return self[rows : rows + 1 or None][0]
        return self._reader.read(_narrow(self.rows, rows, "rows"))

    def select(self, *, rows: int | slice | None = None, views: slice | None = None) -> "Scan":
        """Return a part of the scan, without reading it.

        Args:
            rows: One detector row, or a slice of them.
            views: A slice of the views, such as ``slice(None, None, 9)`` for every ninth.
        """
        views = slice(None) if views is None else views
        return replace(
            self,
            rows=_narrow(self.rows, slice(None) if rows is None else rows, "rows"),
            views=_narrow(self.views, views, "views"),
            angles=self.angles[views],
        )


def reader_of(scan: Scan) -> ScanReader:
    """Return the reader and the file behind `scan`, which are not for its users."""
    return scan._reader  # noqa: SLF001 (the one way in, kept beside the class)


def stated_geometry(scan: Scan) -> Geometry:
    """Return all that the file of `scan` states of its scanner."""
    return reader_of(scan).file.geometry


def length_unit(scan: Scan, bin_size: float | None) -> str | None:
    """Return the unit of `bin_size`, if it is the one that the file of `scan` states."""
    if bin_size is None or bin_size != scan.bin_size:
        return None
    return stated_geometry(scan).unit


def as_earlier_releases_read(scan: Scan, levelled: bool) -> Scan:
    """Return `scan` as earlier releases read it, of which the first did not level the beam."""
    file = reader_of(scan).file
    file = file.as_stored or file
    return replace(scan, _file=file if levelled else replace(file, air=None))


def as_plain_folder(scan: Scan) -> Scan:
    """Return the same rows and views of `scan`, as if its scanner had written no text file."""
    reopen = reader_of(scan).file.without_sidecar
    if reopen is None:
        return scan
    rows, views = as_slices([scan.rows, scan.views])
    return reopen().select(rows=rows, views=views)


def _narrow(available: range, part: int | slice, name: str) -> range:
    chosen = available[part if isinstance(part, slice) else slice(part, part + 1 or None)]
    if chosen.step < 0:
        raise ValueError(f"The step of {name} must be positive.")
    if not chosen:
        raise ValueError(
            f"None of the selected {name} is in the scan, which has 0 to {len(available) - 1}."
        )
    return chosen
