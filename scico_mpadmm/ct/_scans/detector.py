"""Which of a detector's pixels are read, and in what order."""

from dataclasses import replace
from itertools import compress
from typing import SupportsIndex

from .contents import Contents, Geometry
from .stack import Stack

_FORWARDS = slice(None)
_BACKWARDS = slice(None, None, -1)


def part_of_detector(
    contents: Contents, data: Stack, bins: slice | None, notes: list[str]
) -> tuple[Geometry, slice, slice]:
    """Undo the flips that the file states, and keep only the `bins` that the user wants.

    Returns:
        The geometry of what is left, and its rows and bins as they lie in `data`.
    """
    backwards = [contents.upside_down, contents.mirrored]
    if ways := " and ".join(compress(("upside down", "left to right"), backwards)):
        notes.append(
            f"Detector: flipped {ways}, as the file states. The frames are flipped back, and rows "
            "and bins count in those."
        )
    geometry = contents.geometry
    *_, column_axis = sorted(axis for axis in data.axes[::2] if axis is not None)
    if column_axis != data.axes[2]:  # the rotation axis is horizontal
        backwards.reverse()
        geometry = _turned(geometry)
    row_order, bin_order = (_BACKWARDS if yes else _FORWARDS for yes in backwards)

    width = data.shape[2]
    kept = range(width)[bin_order][_checked(bins, width)]
    if geometry.axis_offset is not None:
        from_first = (geometry.axis_offset + (width - 1) / 2 - kept.start) * kept.step
        geometry = replace(geometry, axis_offset=from_first - (len(kept) - 1) / 2)
    return geometry, row_order, slice(kept.start, None if kept.stop < 0 else kept.stop, kept.step)


def _turned(geometry: Geometry) -> Geometry:
    """Return the geometry of a detector whose columns are taken as its rows."""
    height = geometry.row_height
    bin_size = geometry.bin_size and geometry.bin_size * height
    return replace(geometry, bin_size=bin_size, row_height=1 / height, row_offset=0.0)


def _checked(bins: slice | None, width: int) -> slice:
    if bins is None:
        return _FORWARDS
    is_range = isinstance(bins, slice) and bins.step in (None, 1)
    if not (is_range and _is_index(bins.start) and _is_index(bins.stop)):
        raise ValueError(f"bins (--bins) must be a slice START:STOP with no step, not {bins!r}.")
    if len(range(width)[bins]) < 2:
        raise ValueError(f"bins (--bins) leaves fewer than two of the detector's {width} bins.")
    return bins


def _is_index(end: object) -> bool:
    return end is None or isinstance(end, SupportsIndex)
