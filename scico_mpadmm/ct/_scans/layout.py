"""How a scan lies in its array: which axes hold the views and the rows, and which way they run."""

from dataclasses import replace
from itertools import compress
from typing import Annotated, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from .._prepare.gaps import bin_detector, finite_mean, noise_level
from .._shapes import Series
from .angles import Angles
from .contents import ScanContents
from .geometry import Geometry
from .storage.stack import Stack, spread_over

_OPTION = "view_axis (--view-axis)"
_SAMPLED = 12  # frames and rows, of a stack whose layout is in doubt
_FEWEST_VIEWS = 4
_LEVEL_SUM = 0.03  # of the variance of a change, up to which its mean over the bins counts as none
_ROUNDING = 1e-8  # of the variance of the values, below which a change is none

_FORWARDS = slice(None)
_BACKWARDS = slice(None, None, -1)


def find_axes(
    contents: ScanContents, angles: Angles, view_axis: int | None
) -> tuple[tuple[int, ...], str]:
    """Find the positions of the axes (rows, views, bins), or of (views, bins) for one sinogram.

    Returns:
        The positions, and the reason for them.
    """
    path, shape = contents.data.path, contents.data.shape
    if len(shape) not in (2, 3):
        raise ValueError(f"{path} has the shape {shape}. A scan has two or three axes.")
    if view_axis is not None:
        if view_axis not in range(-len(shape), len(shape)):
            raise ValueError(f"{_OPTION} is {view_axis}, but {path} has the shape {shape}.")
        axes, reason = _with_views_on(view_axis % len(shape), shape), "as given"
    elif "data" in contents.axes:
        axes, reason = contents.axes["data"], "as the file's layout says"
    else:
        axis, reason = _infer_view_axis(contents, angles)
        axes = _with_views_on(axis, shape)
    if angles.count not in (None, shape[axes[-2]]):
        raise ValueError(
            f"There are {angles.count} angles in {angles.origin}, "
            f"but {shape[axes[-2]]} views in {path}."
        )
    if shape[axes[-1]] < 2:
        raise ValueError(f"{path} has the shape {shape}, which leaves one detector bin.")
    return axes, reason


def _with_views_on(axis: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    *rows, bins = (other for other in range(len(shape)) if other != axis)
    return (*rows, axis, bins)


def _infer_view_axis(contents: ScanContents, angles: Angles) -> tuple[int, str]:
    path, shape = contents.data.path, contents.data.shape
    fitting = [axis for axis, n in enumerate(shape) if n > 1 and angles.count in (None, n)]
    if not fitting:
        raise ValueError(
            f"There are {angles.count} angles in {angles.origin}, but no axis of {path}, "
            f"of shape {shape}, has that many views."
            if angles.count
            else f"{path} holds a single value."
        )
    if len(fitting) == 1 and angles.count:
        return fitting[0], "the only one as long as the angles"
    if len(shape) == 2:
        return _view_axis_of_sinogram(contents.data.read())
    # In a stack the bins come last, unless the angles fit no other axis.
    fitting = [axis for axis in fitting if axis != 2]
    if len(fitting) == 1:
        return fitting[0], "the only one that can"
    for frames in filter(None, map(contents.arrays.get, ("flats", "darks"))):
        frame = frames.shape[-2:]
        if shape[0] != shape[1] and frame == shape[1:]:
            return 0, "since the others have the size of the flats or darks"
    lengths = [spread_over(shape[0], _SAMPLED), spread_over(shape[1], _SAMPLED), range(shape[2])]
    sample = contents.data.read(lengths)
    turning = [axis for axis in fitting if _keeps_its_sum(np.moveaxis(sample, axis, 0))]
    if len(turning) == 1:
        return turning[0], "the only one along which the values move and keep their sum"
    raise ValueError(
        f"{path} has the shape {shape}, and it is not certain which axis holds the views. Give "
        f"{_OPTION}: 0 for a stack of projections, 1 for a stack of sinograms."
    )


def _keeps_its_sum(lines: Annotated[NDArray, "views rows bins"]) -> bool:
    """Tell whether lines of bins change along the first axis as views do: much, but not in sum."""
    values = np.where(np.isfinite(lines), lines, finite_mean(lines.ravel(), 0))
    if len(values) < _FEWEST_VIEWS:
        return False
    # It is not yet known whether the values are counts, so their logarithm is tried too.
    for version in [values, np.log(values)] if values.min() > 0 else [values]:
        change = version - version.mean(axis=0)
        beyond_noise = np.mean(change[..., 1:] * change[..., :-1])  # as neighbours share no noise
        moves = beyond_noise > max(np.mean(change**2) / 2, _ROUNDING * np.var(version))
        if moves and np.mean(change.mean(axis=2) ** 2) < _LEVEL_SUM * beyond_noise:
            return True
    return False


def _view_axis_of_sinogram(values: Annotated[NDArray, "m n"]) -> tuple[int, str]:
    # Every view holds the same mass, whereas the bins range from air to the thick of the object.
    means = (finite_mean(values, 1), finite_mean(values, 0))
    spreads = [_spread(mean[np.isfinite(mean)]) for mean in means]
    for axis in (0, 1):
        if spreads[axis] < 0.25 * spreads[1 - axis]:
            return axis, "along which the sum of the values stays level"
    return 0, f"by default: the data do not show it, so give {_OPTION} if that is wrong"


def _spread(values: Series) -> float:
    return float(np.ptp(np.percentile(values, [5, 95]))) if values.size else 0.0


def turns_about_rows(stack: Stack) -> bool:
    """Tell whether the rotation axis runs along the rows of the frames, and not across them.

    A line of pixels across the axis sees the same slice in every view, so its sum stays level.
    """
    rows, views, bins = stack.shape
    if min(rows, bins) < 8 or views < 3:
        return False
    frames = stack.read(range(rows), spread_over(views, 6)).transpose(1, 0, 2)
    coarse = np.array([_coarsened(frame) for frame in frames])
    coarse = np.where(np.isfinite(coarse), coarse, finite_mean(coarse.ravel(), 0))
    # It is not yet known whether the values are counts, so their logarithm is tried too.
    versions = [coarse, np.log(coarse)] if coarse.min() > 0 else [coarse]
    return any(map(_only_columns_keep_their_sums, versions))


def _coarsened(frame: Annotated[NDArray, "rows bins"]) -> NDArray:
    """Average a frame down to under 100 pixels a side."""
    for _ in range(2):
        frame = bin_detector(frame, max(1, frame.shape[1] // 48)).T
    return frame


def _only_columns_keep_their_sums(frames: Annotated[NDArray, "views rows bins"]) -> bool:
    change = frames - frames.mean(axis=0)
    change -= change.mean(axis=(1, 2), keepdims=True)  # the beam flickers
    pixel_noise = noise_level(change, axis=1) ** 2
    row_noise, column_noise = pixel_noise / frames.shape[2], pixel_noise / frames.shape[1]
    of_rows, of_columns = np.var(change.mean(axis=2)), np.var(change.mean(axis=1))
    # The bands of a synchrotron's beam also drift up and down, but are faint and span the frame.
    if np.sqrt(of_rows) < max(0.25 * np.std(frames), 0.05 * np.abs(frames).mean()):
        local = change - np.median(change, axis=2, keepdims=True)
        of_rows = min(of_rows, np.var(local.mean(axis=2)))
    beyond_noise = max(of_columns - column_noise, 0.1 * column_noise, 1e-12 * np.var(frames))
    return bool(of_rows > 3 * row_noise and of_rows - row_noise > 20 * beyond_noise)


def part_of_detector(
    contents: ScanContents, data: Stack, bins: slice | None, notes: list[str]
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
    row_sense, bin_sense = (-1 if yes else 1 for yes in backwards)
    geometry = replace(
        geometry,
        row_offset=row_sense * geometry.row_offset,
        axis_offset=bin_sense * geometry.axis_offset,
    )
    kept = range(width)[bin_order][_checked(bins, width)]
    if geometry.center_offset is not None:
        from_first = (geometry.center_offset + (width - 1) / 2 - kept.start) * kept.step
        geometry = replace(geometry, center_offset=from_first - (len(kept) - 1) / 2)
    return geometry, row_order, slice(kept.start, None if kept.stop < 0 else kept.stop, kept.step)


def _turned(geometry: Geometry) -> Geometry:
    """Return the geometry of a detector whose columns are taken as its rows."""
    height = geometry.row_height
    bin_size = geometry.bin_size and geometry.bin_size * height
    return replace(geometry, bin_size=bin_size, row_height=1 / height, row_offset=0, axis_offset=0)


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
