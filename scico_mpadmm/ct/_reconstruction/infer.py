"""Settling from the data what the settings of a reconstruction leave open."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._prepare.center import common_center, find_direction
from .._prepare.despeckle import with_gaps
from .._prepare.extent import Shadow
from .._projectors.arc import covered_arc
from .._projectors.base import as_angles
from .settings import check_settings, distance_in_bins

_NARROW_ARC = np.deg2rad(12)


def infer_settings(
    sinograms: Sequence[ArrayLike], angles: ArrayLike, **given: Any
) -> tuple[dict[str, Any], list[str]]:
    """Check the settings of ``reconstruct``, and settle those that all slices of a scan share.

    A volume calls this once. In the result `center` and `size` are numbers, and the `direction`
    of a fan is 1 or -1, so ``reconstruct`` infers none of them again. Rings and the margin are
    left to each slice. A range of only a few degrees gets a warning.

    Args:
        sinograms: A few rows of the scan, each of (views, bins) and not binned.
        angles: Angle of each view in radians.
        **given: Arguments of ``check_settings`` as the user gave them, without defaults filled in.

    Returns:
        The settings as ``check_settings`` returns them, and sentences on what was inferred.
    """
    settings = check_settings(np.shape(sinograms[0]), angles, **given)
    rows = [with_gaps(sinogram) for sinogram in sinograms]
    notes: list[str] = []
    if given.get("projector") is not None:
        return settings, notes
    theta, distance, center = as_angles(angles), distance_in_bins(settings), settings["center"]
    if len(theta) > 2 and (span := covered_arc(theta).span) < _NARROW_ARC:
        warnings.warn(
            f"The angles span only {np.rad2deg(span):.3g} degrees, too few for an image. "
            "Were they converted from degrees to radians twice?",
            stacklevel=3,
        )
    if np.isfinite(distance) and settings["direction"] == "auto":
        found = find_direction(rows, theta, distance, None if center == "auto" else center)
        settings["direction"] = found or 1
        notes.append(
            f"Direction of rotation: {found}, which fits the views better than {-found}."
            if found
            else "Direction of rotation: taken as 1, since the views fit -1 about as well."
        )
    theta = turned_angles(theta, settings)
    if center == "auto":
        settings["center"] = center = common_center(rows, theta, distance)
        notes.append(f"Rotation axis: at bin {center:.2f}.")
    if given.get("size") is None:
        swept = max(Shadow(row, theta, center, distance).swept for row in rows)
        if swept > rows[0].shape[1]:
            size = math.ceil(swept / settings["binning"] / settings["pixel_size"])
            settings = check_settings(rows[0].shape, angles, **settings | {"size": size})
            notes.append(f"Half acquisition: the detector sweeps a field {size} pixels wide.")
    return settings, notes


def turned_angles(angles: ArrayLike, settings: dict[str, Any]) -> NDArray:
    """Return the angles as the projectors count them, whichever way the scanner turns."""
    return as_angles(angles) * (-1 if settings["direction"] == -1 else 1)
