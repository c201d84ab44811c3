"""A scan on disk, as a stack of sinograms of line integrals."""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from numpy.typing import NDArray

from .contents import Geometry
from .lengths import lengths_of
from .reader import ScanFile, ScanReader
from .stack import spread_over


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


def across_detector(scan: Scan, count: int) -> Scan:
    """Return up to `count` rows spread over the whole detector, whichever are selected."""
    all_rows = reader_of(scan).file.data.shape[0]
    return replace(scan, rows=spread_over(all_rows, count))


def stated_geometry(scan: Scan) -> Geometry:
    """Return all that the file of `scan` states of its scanner."""
    return reader_of(scan).file.geometry


def length_unit(scan: Scan, bin_size: float | None) -> str | None:
    """Return the unit of `bin_size`, if it is the one that the file of `scan` states."""
    if bin_size is None or bin_size != scan.bin_size:
        return None
    return stated_geometry(scan).unit


def as_read_before(scan: Scan, levelled: bool) -> Scan:
    """Return `scan` as earlier releases read it, of which the first did not level the beam."""
    file = reader_of(scan).file
    file = file.as_stored or file
    return replace(scan, _file=file if levelled else replace(file, air=None))


def _narrow(available: range, part: int | slice, name: str) -> range:
    chosen = available[part if isinstance(part, slice) else slice(part, part + 1 or None)]
    if chosen.step < 0:
        raise ValueError(f"The step of {name} must be positive.")
    if not chosen:
        raise ValueError(
            f"None of the selected {name} is in the scan, which has 0 to {len(available) - 1}."
        )
    return chosen
