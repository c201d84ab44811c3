"""The settings of a reconstruction, and the lengths that follow from them."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from numpy.typing import ArrayLike, NDArray

from ...rules._names import Penalty
from .._projectors.base import as_angles
from .._projectors.fan import fan_distance

MAXITER = 2000

Positions = TypeVar("Positions", float, NDArray)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of ``reconstruct`` that can be stored with its result, with its defaults.

    A record starts as the user gave it. ``check_settings`` returns one that is valid and has its
    defaults filled in, and ``infer_settings`` one in which the data have settled the geometry.

    The names of the fields and their order are those of the stored files.
    """

    size: int | None = None
    pixel_size: float = 1.0
    center: float | str | None = None
    tv_weight: float | None = None
    penalty: Penalty = "auto"
    maxiter: int = MAXITER
    tol: float | None = None
    nonnegative: bool = False
    data_term: str = "l1"
    binning: int = 1
    rings: bool | str = "auto"
    bin_size: float | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    direction: int | str = "auto"
    centered: bool = False

    def as_keywords(self) -> dict[str, Any]:
        """Return the settings as ``reconstruct`` takes them, and as they are stored."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def settled_size(self) -> int:
        """The side of the image, once the settings are checked and if no projector was given."""
        assert self.size is not None
        return self.size

    @property
    def settled_tol(self) -> float:
        """The tolerance, once the settings are checked."""
        assert self.tol is not None
        return self.tol

    @property
    def settled_center(self) -> float:
        """The rotation axis, once it is given or found."""
        assert self.known_center is not None
        return self.known_center

    @property
    def known_center(self) -> float | None:
        """The rotation axis; ``None`` if it is yet to be found, or a projector has its own."""
        return None if isinstance(self.center, str) else self.center

    @property
    def distance_in_bins(self) -> float:
        """The distance from the source to the detector before binning; infinity if parallel."""
        return fan_distance(self.source_distance, self.detector_distance, self.bin_size)

    @property
    def is_fan(self) -> bool:
        """Whether the beam is a fan."""
        return math.isfinite(self.distance_in_bins)

    @property
    def length_at_axis(self) -> float:
        """The width of a bin as seen at the axis, before binning, in the unit of `bin_size`."""
        width = self.bin_size or 1.0
        if self.source_distance is None or self.detector_distance is None:
            return width
        return width * (self.source_distance / self.detector_distance)

    def after_binning(self, positions: Positions) -> Positions:
        """Return `positions` on the detector, such as the axis, as indices of its binned bins."""
        return positions if self.binning == 1 else (positions + 0.5) / self.binning - 0.5

    def binned(self, bins: int) -> "Settings":
        """Restate the same scanner, which has so many `bins`, for data that are binned already."""
        factor = self.binning
        center = min(self.after_binning(self.settled_center), bins // factor - 0.5)
        settings = replace(self, binning=1, center=center)
        if self.bin_size is not None:
            return replace(settings, bin_size=self.bin_size * factor)
        if self.source_distance is None or self.detector_distance is None:
            return settings
        return replace(
            settings,
            source_distance=self.source_distance / factor,
            detector_distance=self.detector_distance / factor,
        )

    def turned(self, angles: ArrayLike) -> NDArray:
        """Return the angles as the projectors count them, whichever way the scanner turns."""
        if self.direction == -1:
            return -as_angles(angles)
        return as_angles(angles)


def is_auto(value: object) -> bool:
    """Tell whether a setting, which may be anything until it is checked, is left to the data."""
    return isinstance(value, str) and value == "auto"


def default_weight(views: int, pixel_size: float) -> float:
    """Return the TV weight for the l1 data term.

    Each view pulls on a pixel with a force of up to 1 and, where it is noise, a random sign: in
    all, with the root of the number of views. Dividing by the pixel size gives an edge the same
    cost on any grid. The constant makes the weight 6 for the paper's geometry.
    """
    return math.sqrt(0.9 * views) / pixel_size
