"""The lengths of a fan or a cone, and refusing those that no scanner can have."""

from collections.abc import Collection

import numpy as np

from ..._checks import number

DISTANCES = ("source_distance", "detector_distance")


class LengthError(ValueError):
    """Impossible lengths of a scanner. `names` are the arguments that may be at fault."""

    def __init__(self, message: str, names: Collection[str] = ()) -> None:
        super().__init__(message)
        self.names = names


def check_distances(
    source_distance: float | None, detector_distance: float | None
) -> tuple[float, float]:
    """Return the two distances of a fan, if both are given and in a possible order."""
    if (source_distance is None) != (detector_distance is None):
        missing = "source_distance" if source_distance is None else "detector_distance"
        raise LengthError(
            f"A fan beam needs both source_distance and detector_distance; {missing} is missing.",
            DISTANCES,
        )
    source = checked_length("source_distance", source_distance)
    detector = checked_length("detector_distance", detector_distance)
    if detector < source:
        raise LengthError(
            f"detector_distance ({detector:g}) is less than source_distance ({source:g}). Both are "
            "measured from the source: to the detector, and to the rotation axis.",
            DISTANCES,
        )
    return source, detector


def fan_distance(
    source_distance: float | None, detector_distance: float | None, bin_size: float | None
) -> float:
    """Return the distance from the source to the detector in bins; infinity for parallel beams.

    With the image measured in bins as seen at the axis, this one length describes a fan.
    """
    width = 1.0 if bin_size is None else checked_length("bin_size", bin_size)
    if source_distance is None and detector_distance is None:
        return np.inf
    return check_distances(source_distance, detector_distance)[1] / width


def check_source(source_distance: float, reach: float) -> None:
    """Refuse a source that would pass through an image whose corners `reach` so far."""
    if source_distance <= reach:
        raise LengthError(
            f"source_distance ({source_distance:g}) puts the source inside the image, whose "
            f"corners are {reach:.4g} from the axis. Check that source_distance and "
            "detector_distance are in bins, or in the unit of bin_size where that is given.",
            (*DISTANCES, "bin_size"),
        )


def checked_length(name: str, value: float | None) -> float:
    """Return `value`, if it is a possible length."""
    try:
        return number(name, value, above=0)
    except ValueError as error:
        raise LengthError(str(error), (name,)) from None
