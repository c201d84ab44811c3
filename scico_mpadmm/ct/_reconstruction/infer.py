"""Settling from the data what the settings of a reconstruction leave open."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scico.linop import LinearOperator

from .._prepare.center import common_center, find_direction
from .._prepare.despeckle import with_gaps
from .._prepare.extent import Shadow
from .._projectors.arc import covered_arc
from .._projectors.base import as_angles
from .checks import check_settings
from .settings import Settings, is_auto

_NARROW_ARC = np.deg2rad(12)  # a full turn that was converted to radians twice spans 6.3 degrees


def infer_settings(
    sinograms: Sequence[ArrayLike],
    angles: ArrayLike,
    given: Settings,
    projector: LinearOperator | None = None,
) -> tuple[Settings, list[str]]:
    """Check the settings of ``reconstruct``, and settle those that all slices of a scan share.

    A volume calls this once. In the result `center` and `size` are numbers, and the `direction`
    of a fan is 1 or -1. Rings and the margin are left to each slice. A range of only a few degrees
    gets a warning.

    Args:
        sinograms: A few rows of the scan, each of (views, bins) and not binned.
        angles: Angle of each view in radians.
        given: The settings as the user gave them, without defaults filled in.
        projector: The user's own projector, which leaves no geometry to settle.

    Returns:
        The settings as ``check_settings`` returns them, and sentences on what was inferred.
    """
    shape = np.shape(sinograms[0])
    settings = check_settings(shape, angles, given, projector)
    if projector is not None:
        return settings, []
    rows = [with_gaps(sinogram) for sinogram in sinograms]
    angles = as_angles(angles)
    _warn_of_narrow_arc(angles)

    notes = []
    if settings.is_fan and is_auto(settings.direction):
        direction, note = _direction(rows, angles, settings)
        settings = replace(settings, direction=direction)
        notes.append(note)
    if is_auto(settings.center):
        center = common_center(rows, settings.turned(angles), settings.distance_in_bins)
        settings = replace(settings, center=center)
        notes.append(f"Rotation axis: at bin {center:.2f}.")
    if given.size is None and (size := _swept_size(rows, angles, settings)):
        settings = check_settings(shape, angles, replace(settings, size=size))
        notes.append(f"Half acquisition: the detector sweeps a field {size} pixels wide.")
    return settings, notes


def _warn_of_narrow_arc(angles: NDArray) -> None:
    if len(angles) <= 2:
        return
    span = covered_arc(angles).span
    if span < _NARROW_ARC:
        warnings.warn(
            f"The angles span only {np.rad2deg(span):.3g} degrees, too few for an image. "
            "Were they converted from degrees to radians twice?",
            stacklevel=4,  # the caller of reconstruct
        )


def _direction(rows: list[NDArray], angles: NDArray, settings: Settings) -> tuple[int, str]:
    """Return the direction in which a fan turns, and a sentence that says why."""
    found = find_direction(rows, angles, settings.distance_in_bins, settings.known_center)
    if found is None:
        return 1, "Direction of rotation: taken as 1, since the views fit -1 about as well."
    return found, f"Direction of rotation: {found}, which fits the views better than {-found}."


def _swept_size(rows: list[NDArray], angles: NDArray, settings: Settings) -> int | None:
    """Return the pixels across the field that the detector sweeps, if it is wider than that."""
    turned = settings.turned(angles)
    swept = max(
        Shadow(row, turned, settings.settled_center, settings.distance_in_bins).swept
        for row in rows
    )
    bins = rows[0].shape[1]
    if swept > bins:
        return math.ceil(swept / settings.binning / settings.pixel_size)
    return None
