"""A scan on disk, as a stack of sinograms of line integrals."""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._prepare.preprocess import line_integrals
from .angles import HALF_TURN
from .contents import Geometry
from .fields import Fields
from .lengths import lengths_of
from .stack import RowReader, Stack, spread_over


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
    _data: Stack = field(repr=False)
    _fields: Fields | None = field(repr=False)  # None for line integrals
    _air: NDArray | None = field(repr=False)  # the level to take from each view of the file
    _geometry: Geometry = field(repr=False)
    _angles_inferred: bool = field(repr=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of rows, views and bins."""
        return len(self.rows), len(self.views), self._data.shape[2]

    @property
    def bin_size(self) -> float | None:
        """The width of a bin, if the file states it: in millimetres, if it also states a unit."""
        return self._geometry.bin_size

    @property
    def geometry(self) -> dict[str, float]:
        """The arguments of :func:`reconstruct` for the fan that the file states, if any.

        Raises:
            ValueError: If the file states a fan only in part.
        """
        return lengths_of(self._geometry, self.path, {})

    @cached_property
    def _readers(self) -> tuple[RowReader, list[RowReader | None]]:
        fields = (self._fields or Fields())[:2]
        frames = [RowReader(stack, self.rows) if stack else None for stack in fields]
        return RowReader(self._data, self.rows, self.views), frames

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: int | slice) -> NDArray:
        if not isinstance(rows, slice):
            if not -len(self) <= operator.index(rows) < len(self):
                raise IndexError(f"Row {rows} is not among the {len(self)} of the scan.")
            return self[rows : rows + 1 or None][0]
        chosen = _narrow(self.rows, rows, "rows")
        data, fields = self._readers
        block = data.read(chosen)
        if self._fields is not None:
            block = line_integrals(block, *(r.read(chosen) if r else None for r in fields))
        if self._air is not None:
            block = block - self._air[self.views, None]
        return np.where(np.isfinite(block), block, np.nan).astype(np.float32)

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


def expect_reading(scan: Scan, at_a_time: int, folder: Path) -> None:
    """Prepare `scan` for being read whole, `at_a_time` rows, with temporary files in `folder`."""
    data, fields = scan._readers
    for reader in filter(None, (data, *fields)):
        reader.expect(at_a_time, folder)


def across_detector(scan: Scan, count: int) -> Scan:
    """Return up to `count` rows spread over the whole detector, whichever are selected."""
    return replace(scan, rows=spread_over(scan._data.shape[0], count))


def stated_geometry(scan: Scan) -> Geometry:
    """Return all that the file of `scan` states of its scanner."""
    return scan._geometry


def length_unit(scan: Scan, bin_size: float | None) -> str | None:
    """Return the unit of `bin_size`, if it is the one that the file of `scan` states."""
    return scan._geometry.unit if bin_size is not None and bin_size == scan.bin_size else None


def as_first_released(scan: Scan) -> Scan:
    """Return `scan` as the first release read it: not levelled, and by default a half turn."""
    angles = scan.angles
    if scan._angles_inferred:
        angles = HALF_TURN.in_radians(scan._data.shape[1], None)[0][scan.views]
    return replace(scan, angles=angles, _air=None)


def _narrow(available: range, part: int | slice, name: str) -> range:
    chosen = available[part if isinstance(part, slice) else slice(part, part + 1 or None)]
    if chosen.step < 0:
        raise ValueError(f"The step of {name} must be positive.")
    if not chosen:
        raise ValueError(
            f"None of the selected {name} is in the scan, which has 0 to {len(available) - 1}."
        )
    return chosen
