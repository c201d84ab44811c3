"""The lengths of a fan or a cone, and refusing those that no scanner can have."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import number
from .._shapes import AnyShape

DISTANCES = ("source_distance", "detector_distance")
_MOST_OFFSET = 0.5  # of the source distance: the axis is then 27 degrees off the square ray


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


class Rays(NamedTuple):
    """All that describes a beam, if the image is measured in bins as seen at the axis.

    Attributes:
        distance: From the source to the detector in bins; infinity for a parallel beam.
        shift: Bins from where a ray meets the detector squarely to where the axis falls on it.
    """

    distance: float = np.inf
    shift: float = 0.0

    def binned(self, factor: int) -> "Rays":
        """Return the same rays, in bins that are wider by this `factor`."""
        return Rays(self.distance / factor, self.shift / factor)

    def slants(self, offsets: AnyShape) -> NDArray:
        """Return the angles from the square ray of those that fall at `offsets` from the axis."""
        return np.arctan((offsets + self.shift) / self.distance)

    def lines(self, offsets: AnyShape) -> NDArray:
        """Return the signed distances from the axis at which those rays pass it."""
        return offsets * np.cos(self.slants(offsets))


def rays_of(
    source_distance: float | None,
    detector_distance: float | None,
    bin_size: float | None = None,
    axis_offset: float = 0.0,
) -> Rays:
    """Return the rays of a scanner with these lengths, if it is a possible one."""
    width = 1.0 if bin_size is None else checked_length("bin_size", bin_size)
    offset = number("axis_offset", axis_offset)
    if source_distance is None and detector_distance is None:
        if offset:
            raise LengthError(
                "axis_offset applies to a fan or a cone. Give their distances too, or place the "
                "axis of a parallel beam with center."
            )
        return Rays()
    source, detector = check_distances(source_distance, detector_distance)
    if abs(offset) > _MOST_OFFSET * source:
        raise LengthError(
            f"axis_offset ({offset:g}) must be at most half of source_distance ({source:g}), in "
            "whose unit it is.",
            ("axis_offset", "source_distance"),
        )
    return Rays(detector / width, offset * detector / source / width)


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
