"""Settling from the data what the settings leave open: the direction, the axis and the size.

A slice and a volume both come here, once. What a file states only proposes, and the data judge.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._checks import warn
from .._prepare.axis.center import (
    DOUBTFUL,
    agreed_center,
    estimate_centers,
    find_direction,
    fit_axis,
    warn_of_fan,
)
from .._prepare.axis.centroids import AxisEstimate
from .._prepare.axis.conjugates import LEAST_ARC
from .._prepare.gaps import with_gaps
from .._prepare.shadow import Shadow
from .._projectors.arc import covered_arc
from .._projectors.lengths import Rays
from .._scans.geometry import Geometry
from .._shapes import PerView, Sinogram
from .settings import CheckedSettings, InferredSettings, ValidSettings, check_size

_NARROW_ARC = np.deg2rad(12)  # a full turn that was converted to radians twice spans 6.3 degrees
_CLEAR_AXIS = 0.08  # standard error in bins, below which a row needs no help from the others
_FEWEST_OTHERS = 3  # rows; fewer cannot show a tilt
# Rows that disagree by more than both of these are not slices of one scan.
_AGREEING_BINS = 2
_AGREEING_ERRORS = 3
_NOTICEABLE = 0.5  # bins by which a wrong geometry misplaces the rays at the detector's ends
# The rest of an estimate is noise, and a short number is easier to give back as an option.
_CENTER_DECIMALS = 2
_TILT_DIGITS = 4

#: Sinograms that are not binned, by how many detector rows each lies beyond the middle one.
Rows = Mapping[float, Sinogram]


@dataclass(frozen=True)
class ScanSample:
    """What inference may look at. The rows are read only if they are needed.

    Attributes:
        bins: Number of the detector's bins.
        rows: A few of the rows that are reconstructed.
        other_rows: If that is just one, rows from all over the detector.
        level_rows: In a cone, rows so near the source's plane that they are fans.
        stated: What the file states of its scanner.
    """

    bins: int
    rows: Callable[[], Rows]
    other_rows: Callable[[], Rows] = dict
    level_rows: Callable[[], Rows] | None = None
    stated: Geometry = Geometry()


class Inference(NamedTuple):
    """A geometry with nothing left open."""

    settings: InferredSettings  # with the axis of the middle row
    tilt: float  # bins by which the axis moves from one detector row to the next
    names: tuple[str, ...]  # of the above, those that the data or the file settled
    notes: tuple[str, ...]  # sentences that say how


class _Axis(NamedTuple):
    center: float
    note: str
    fitted_tilt: float | None = None


def infer_geometry(
    settings: CheckedSettings,
    sample: ScanSample,
    angles: PerView,
    tilt: float | None = 0.0,
    rounded: bool = False,
) -> Inference:
    """Settle what `settings` leave open, and warn of what the data leave in doubt.

    Args:
        settings: The settings, with ``None`` for what is to be inferred.
        sample: The data.
        angles: Angle of each view in radians.
        tilt: Bins by which the axis moves from row to row, or ``None`` to find that with the axis.
        rounded: Whether an axis that is found is rounded, as one that is stored is.
    """
    arc = covered_arc(angles)
    if len(angles) > 2 and arc.span < _NARROW_ARC:
        warn(
            f"The angles span only {np.rad2deg(arc.span):.3g} degrees, too few for an image. "
            "Were they converted from degrees to radians twice?"
        )
    sample = replace(sample, rows=cache(sample.rows))
    notes = {}  # by the name of what was inferred

    if settings.is_fan and settings.direction is None:
        direction, notes["direction"] = _direction(settings, sample, angles)
        settings = replace(settings, direction=direction)
    angles = settings.turned(angles)

    fan = None
    if not settings.is_fan and arc.span > LEAST_ARC:
        fan = warn_of_fan(sample.rows().values(), angles)

    center = settings.center
    if center is None:
        if tilt is None and sample.level_rows and not arc.full:
            tilt = 0.0  # in such a cone, what changes with height can pass for a tilt
        axis = _found(fan.center) if fan else _axis(sample, angles, settings.rays, tilt)
        _warn_of_moved_axis(axis.center, settings, sample)
        if axis.fitted_tilt is not None:
            tilt, notes["tilt"] = axis.fitted_tilt, ""
        center = round(axis.center, _CENTER_DECIMALS) if rounded else axis.center
        notes["center"] = axis.note

    size = settings.size or settings.spanning_size(sample.bins)
    if settings.size is None and arc.full:  # as a half acquisition must be
        swept = _swept_size(settings, sample, angles, center)
        if swept > size:
            check_size(swept, len(angles), settings)
            size = swept
            notes["size"] = f"Half acquisition: the detector sweeps a field {size} pixels wide."
    sentences = tuple(filter(None, notes.values()))
    return Inference(settings.settled(size, center), tilt or 0.0, tuple(notes), sentences)


def _direction(settings: CheckedSettings, sample: ScanSample, angles: PerView) -> tuple[int, str]:
    """Return the direction in which a fan turns, and a sentence that says why."""

    def shown_by(rows: Rows) -> int | None:
        return find_direction(rows.values(), angles, settings.rays, settings.center)

    # In the steeper rows of a cone, what changes with height can pass for the other direction.
    found = shown_by((sample.level_rows or sample.rows)())
    stated = sample.stated.direction
    if found:
        direction = found
        reason = f"which fits the views better than {-found}"
        if stated == -found:
            reason += ", although the file has that"
    elif stated:
        direction = stated
        reason = "as the file has it"
    else:
        guess = shown_by(sample.rows()) if sample.level_rows else None
        direction = guess or 1
        reason = "which is a guess" if guess else "by default, since the views do not show it"
        warn(
            f"The views fit both directions of rotation, so {direction} is taken. If the image is "
            f"mirrored or distorted, give direction (--direction) as {-direction}."
        )
    return direction, f"Direction of rotation: {direction}, {reason}."


def _axis(sample: ScanSample, angles: PerView, rays: Rays, tilt: float | None) -> _Axis:
    """Find the axis in the middle row, and its `tilt` if that is ``None``."""
    offset = sample.stated.center_offset
    middle = (sample.bins - 1) / 2
    stated = middle + offset if offset is not None and abs(offset) <= middle else None
    rows = sample.rows()
    estimates: dict[float, AxisEstimate] = {}
    failure = None
    try:
        estimates = estimate_centers(rows, angles, rays, stated)
    except ValueError as error:
        failure = error
    best = min(estimates.values(), key=lambda estimate: estimate.error, default=None)

    center = _by_other_rows(sample, best, angles, rays)
    if center is not None:
        return _found(center, " with the help of other rows")
    if stated is not None and (best is None or (best.error > DOUBTFUL and _agrees(stated, best))):
        return _Axis(stated, f"Rotation axis: at bin {stated:.2f}, as the file has it.")
    if failure is not None:
        raise failure

    fitted = None
    if tilt is None:
        center, slope = fit_axis(estimates, max(rows) - min(rows))
        tilt = fitted = float(f"{slope:.{_TILT_DIGITS}g}")
    else:
        upright = [one._replace(center=one.center - tilt * row) for row, one in estimates.items()]
        center = agreed_center(upright)
    how = f" in the middle row, tilted by {tilt:.3g} bins a row" if tilt and len(rows) > 1 else ""
    return _found(center, how)._replace(fitted_tilt=fitted)


def _found(center: float, how: str = "") -> _Axis:
    return _Axis(center, f"Rotation axis: found at bin {center:.2f}{how}.")


def _warn_of_moved_axis(center: float, settings: ValidSettings, sample: ScanSample) -> None:
    """Warn if the axis is so far from the file's that it matters what has been shifted."""
    stated = sample.stated
    if stated.center_offset is None or settings.axis_offset != stated.axis_offset:
        return
    half = (sample.bins - 1) / 2
    moved = center - half - stated.center_offset
    if abs(moved) * (half / settings.rays.distance) ** 2 > _NOTICEABLE:
        offset = settings.axis_offset + moved * settings.length_at_axis
        warn(
            f"The views put the rotation axis {abs(moved):.1f} bins from where the file has it. "
            "The detector is taken to have been shifted. If it was the stage, give axis_offset "
            f"(--axis-offset) as {offset:.5g}."
        )


def _by_other_rows(
    sample: ScanSample, own: AxisEstimate | None, angles: PerView, rays: Rays
) -> float | None:
    """Find the axis of the one selected row of a scan from the others, if its `own` is in doubt."""
    if own is not None and own.error < _CLEAR_AXIS:
        return None
    with warnings.catch_warnings(), suppress(ValueError, UserWarning):
        warnings.simplefilter("error", UserWarning)  # the others are in doubt as well
        others = sample.other_rows()
        if len(others) >= _FEWEST_OTHERS:
            estimates = estimate_centers(others, angles, rays)
            center = fit_axis(estimates, max(others) - min(others)).center
            if own is None or _agrees(center, own):
                return center
    return None


def _agrees(center: float, own: AxisEstimate) -> bool:
    return abs(center - own.center) < max(_AGREEING_BINS, _AGREEING_ERRORS * own.error)


def _swept_size(settings: ValidSettings, sample: ScanSample, angles: PerView, center: float) -> int:
    """Return the pixels across the field that the detector sweeps if that is wider, or else 0."""
    rays = settings.rays
    swept = max(Shadow(with_gaps(z), angles, center, rays).swept for z in sample.rows().values())
    return math.ceil(swept / settings.binning / settings.pixel_size) if swept > sample.bins else 0
