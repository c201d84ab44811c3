"""A scan on disk, as a stack of sinograms of line integrals."""

import operator
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._prepare.preprocess import finite_mean, normalize
from . import angles as angle_sources
from .arrays import DiskArray
from .contents import Contents
from .formats import open_contents
from .layout import find_axes, looks_like_counts

_VALUES = ("counts", "line-integrals")


@dataclass(frozen=True)
class _Stack:
    """An array on disk seen as (rows, frames, bins). `axes` has None for an axis that it lacks."""

    array: DiskArray
    axes: tuple[int | None, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else self.array.shape[axis] for axis in self.axes)

    def read(self, rows: range, frames: range | None = None) -> NDArray:
        wanted = (rows, frames or range(self.shape[1]), range(self.shape[2]))
        index = {axis: r for axis, r in zip(self.axes, wanted, strict=True) if axis is not None}
        block = self.array.read([index[axis] for axis in sorted(index)])
        return block.transpose(list(index)).reshape([len(r) for r in wanted])


@dataclass(frozen=True, eq=False)
class Scan:
    """A parallel-beam scan, as returned by :func:`load_scan`.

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
    _data: _Stack = field(repr=False)
    _counts: bool = field(repr=False)
    _fields: tuple[_Stack | None, _Stack | None] = field(repr=False)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of rows, views and bins."""
        return len(self.rows), len(self.views), self._data.shape[2]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: int | slice) -> NDArray:
        if not isinstance(rows, slice):
            if not -len(self) <= operator.index(rows) < len(self):
                raise IndexError(f"Row {rows} is not among the {len(self)} of the scan.")
            return self[rows : rows + 1 or None][0]
        chosen = _narrow(self.rows, rows, "rows")
        block = self._data.read(chosen, self.views)
        if self._counts:
            flats, darks = (
                [None] * len(chosen) if frames is None else finite_mean(frames.read(chosen), 1)
                for frames in self._fields
            )
            block = np.array([normalize(*row) for row in zip(block, flats, darks, strict=True)])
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


def _narrow(available: range, part: int | slice, name: str) -> range:
    chosen = available[part if isinstance(part, slice) else slice(part, part + 1 or None)]
    if chosen.step < 0:
        raise ValueError(f"The step of {name} must be positive.")
    if not chosen:
        raise ValueError(
            f"None of the selected {name} is in the scan, which has 0 to {len(available) - 1}."
        )
    return chosen


def load_scan(
    path: str | os.PathLike[str],
    *,
    angles: str | os.PathLike[str] | ArrayLike | None = None,
    angle_unit: Literal["degrees", "radians"] | None = None,
    view_axis: int | None = None,
    values: Literal["counts", "line-integrals"] | None = None,
    flats: str | os.PathLike[str] | None = None,
    darks: str | os.PathLike[str] | None = None,
) -> Scan:
    """Open a parallel-beam scan, leaving its measurements on disk until they are indexed.

    What is not given is taken from the file or inferred, and :attr:`Scan.notes` says how.

    Args:
        path: A Data Exchange HDF5, ``.npy``, ``.npz`` or TIFF file, or a folder of numbered TIFFs.
        angles: An array, a text or ``.npy`` file, or a range: ``"0:180"`` is divided evenly among
            the views and ``"0:180:0.5"`` has a step. Neither includes its end. By default the
            file's own angles, or else an even half turn.
        angle_unit: Unit of the angles. :attr:`Scan.angles` is in radians either way.
        view_axis: Axis of the stored array that holds the views. The last of the others holds the
            detector bins.
        values: Whether the file holds detector counts (or transmissions) or line integrals.
        flats: File or folder of open-beam frames, in place of the scan's own.
        darks: File or folder of frames with the beam off, in place of the scan's own.

    Raises:
        OSError: If a file is missing or may not be read.
        ValueError: If a file is damaged, unknown or ambiguous, or its parts do not fit together.
    """
    if angle_unit not in (None, *angle_sources.UNITS):
        raise ValueError(f"angle_unit must be 'degrees' or 'radians', not {angle_unit!r}.")
    if values not in (None, *_VALUES):
        raise ValueError(f"values must be 'counts' or 'line-integrals', not {values!r}.")
    if values == "line-integrals" and (flats is not None or darks is not None):
        raise ValueError("flats and darks apply to counts, but values is 'line-integrals'.")
    path = Path(path).absolute()
    contents = open_contents(path)
    for role, source in (("flats", flats), ("darks", darks)):
        if source is not None:
            setattr(contents, role, open_contents(Path(source).absolute()).data)
            contents.axes.pop(role, None)

    if angles is not None:
        stated = angle_sources.from_argument(angles)
    elif contents.angles is not None:
        stated = angle_sources.from_values(contents.angles, path.name, contents.angle_unit)
    else:
        stated, angle_unit = angle_sources.HALF_TURN, None
    axes, reason = find_axes(contents, stated, view_axis)
    data = _Stack(contents.data, (None, *axes)[-3:])
    rows, views, bins = data.shape
    radians, angle_note = stated.in_radians(views, angle_unit)

    fields: tuple[_Stack | None, _Stack | None] = (None, None)
    if values != "line-integrals":
        fields = (_frames(contents, "flats", data), _frames(contents, "darks", data))
    counts, value_note = _interpret_values(contents, data, fields, values)
    shape_note = (
        f"Scan: {views} views of {bins} bins in {_some(rows, 'row')}. "
        f"Axis {axes[-2]} holds the views, {reason}."
    )
    notes = (shape_note, angle_note, value_note)
    return Scan(path, radians, range(rows), range(views), notes, data, counts, fields)


def _frames(contents: Contents, role: str, data: _Stack) -> _Stack | None:
    """Find the layout in which the flats or darks are frames of the scan's detector."""
    array: DiskArray | None = getattr(contents, role)
    if array is None:
        return None
    layouts: dict[int, list[tuple[int | None, ...]]] = {
        1: [(None, None, 0)],
        2: [(0, None, 1), (None, 0, 1), (None, 1, 0)],
        3: [contents.axes.get(role, data.axes), (1, 0, 2)],
    }
    for axes in layouts.get(len(array.shape), []):
        frames = _Stack(array, axes)
        complete = sum(axis is not None for axis in axes) == len(array.shape)
        if complete and frames.shape[::2] == data.shape[::2]:
            return frames
    raise ValueError(
        f"The {role} in {array.path} have the shape {array.shape}, "
        f"but the detector has {data.shape[0]} rows of {data.shape[2]} bins."
    )


def _interpret_values(
    contents: Contents, data: _Stack, fields: tuple[_Stack | None, ...], values: str | None
) -> tuple[bool, str]:
    rows, views, _ = data.shape
    # Reading a sample now also shows up a codec that is not installed.
    middle = range(rows // 2, rows // 2 + 1)
    sample = data.read(middle, range(0, views, -(-views // 32)))
    flats, darks = fields
    if values is not None:
        counts, why = values == "counts", ""
    elif flats or darks:
        counts, why = True, ""
    elif (seen := looks_like_counts(sample)) is not None:
        counts, why = seen, f" (inferred: the ends of the detector are {'high' if seen else 'low'})"
    else:
        counts, why = contents.counts, " (assumed: give --values if that is wrong)"
    if not counts:
        return False, f"Values: line integrals{why}."
    beam = _some(flats.shape[1], "flat") if flats else "the brighter end of the detector"
    dark = _some(darks.shape[1], "dark") if darks else "no darks"
    return True, f"Values: counts{why}, normalised by {beam} and {dark}."


def _some(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
