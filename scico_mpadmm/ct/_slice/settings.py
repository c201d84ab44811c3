"""The settings of a reconstruction: as given, once checked, and once the data have settled them."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scico.linop import LinearOperator

from ..._checks import flag, integer, number
from ...rules._names import Penalty, as_rule
from .._projectors.base import as_angles
from .._projectors.lengths import DISTANCES, LengthError, Rays, check_source, rays_of
from .._shapes import PerView
from .memory import check_memory

MAXITER = 2000
_LEAST_SIZE = 2  # a single pixel has no gradient

Positions = TypeVar("Positions", float, NDArray)


@dataclass(frozen=True, kw_only=True)
class GivenSettings:
    """The arguments of ``reconstruct`` that can be stored, unchecked and with its defaults.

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
    axis_offset: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ValidSettings:
    """What checked and inferred settings share. All are of types that JSON can store."""

    pixel_size: float
    tv_weight: float | None  # None if it depends on the noise, or on a projector's gain
    penalty: Penalty
    maxiter: int
    tol: float | None  # None for the default stop
    nonnegative: bool
    data_term: str
    binning: int
    rings: bool | str  # "auto" is left to each slice
    bin_size: float | None
    source_distance: float | None
    detector_distance: float | None
    direction: int | None  # None if it was left open. It stays so for a parallel beam
    centered: bool
    axis_offset: float

    @property
    def rays(self) -> Rays:
        """The beam, in bins before binning."""
        distances = self.source_distance, self.detector_distance
        return rays_of(*distances, self.bin_size, self.axis_offset)

    @property
    def is_fan(self) -> bool:
        """Whether the beam is a fan."""
        return math.isfinite(self.rays.distance)

    @property
    def length_at_axis(self) -> float:
        """The width of a bin as seen at the axis, before binning, in the unit of `bin_size`."""
        width = self.bin_size or 1.0
        if self.source_distance is None or self.detector_distance is None:
            return width
        return width * (self.source_distance / self.detector_distance)

    @property
    def pixel_length(self) -> float:
        """The side of a pixel, in the unit of `bin_size`."""
        return self.length_at_axis * self.binning * self.pixel_size

    def spanning_size(self, bins: int) -> int:
        """Return the side of the image that spans a detector of so many `bins`."""
        return max(_LEAST_SIZE, round(bins // self.binning / self.pixel_size))

    def after_binning(self, positions: Positions) -> Positions:
        """Return `positions` on the detector, such as the axis, as indices of its binned bins."""
        return positions if self.binning == 1 else (positions + 0.5) / self.binning - 0.5

    def turned(self, angles: PerView) -> PerView:
        """Return the angles as the projectors count them, whichever way the scanner turns."""
        return -angles if self.direction == -1 else angles


@dataclass(frozen=True, kw_only=True)
class CheckedSettings(ValidSettings):
    """Settings that are valid, with ``None`` for what the data are yet to settle."""

    size: int | None
    center: float | None

    def settled(self, size: int, center: float) -> "InferredSettings":
        """Return the settings with this `size` and `center`."""
        shared = {field.name: getattr(self, field.name) for field in fields(ValidSettings)}
        return InferredSettings(size=size, center=center, **shared)


@dataclass(frozen=True, kw_only=True)
class InferredSettings(ValidSettings):
    """Settings that leave nothing of the geometry open."""

    size: int
    center: float

    def as_keywords(self) -> dict[str, Any]:
        """Return the settings as ``reconstruct`` takes them, and as they are stored."""
        keywords = {field.name: getattr(self, field.name) for field in fields(GivenSettings)}
        return keywords | {"direction": self.direction or "auto"}

    def binned(self, bins: int) -> "InferredSettings":
        """Restate the same scanner, which has so many `bins`, for data that are binned already."""
        factor = self.binning
        center = min(self.after_binning(self.center), bins // factor - 0.5)
        settings = replace(self, binning=1, center=center)
        if self.bin_size is not None:
            return replace(settings, bin_size=self.bin_size * factor)
        if self.source_distance is None or self.detector_distance is None:
            return settings
        return replace(
            settings,
            source_distance=self.source_distance / factor,
            detector_distance=self.detector_distance / factor,
            axis_offset=self.axis_offset / factor,
        )


def check_settings(
    given: GivenSettings, shape: tuple[int, ...], projector: LinearOperator | None = None
) -> CheckedSettings:
    """Check the `given` settings for a sinogram of this `shape`, and fill in their defaults."""
    views, bins = shape
    if given.data_term not in ("l1", "l2"):
        raise ValueError(f"data_term must be 'l1' or 'l2'; got {given.data_term!r}.")
    binning = integer("binning", given.binning)
    if binning > bins:
        raise ValueError(f"binning must be at most the number of bins, {bins}; got {binning}.")
    as_rule(given.penalty)  # only for its errors: a name must stay a name to be stored
    rays_of(given.source_distance, given.detector_distance, given.bin_size, given.axis_offset)
    if projector is not None:
        _check_projector(projector, (views, bins // binning), given)
    settings = CheckedSettings(
        size=None if given.size is None else integer("size", given.size, least=_LEAST_SIZE),
        pixel_size=number("pixel_size", given.pixel_size, above=0),
        center=_checked_center(given.center, bins),
        tv_weight=_positive_or_none("tv_weight", given.tv_weight),
        penalty=given.penalty,
        maxiter=integer("maxiter", given.maxiter),
        tol=None if given.tol is None else number("tol", given.tol, least=0),
        nonnegative=flag("nonnegative", given.nonnegative or False),
        data_term=given.data_term,
        binning=binning,
        rings=_checked_rings(given.rings),
        bin_size=_positive_or_none("bin_size", given.bin_size),
        source_distance=_positive_or_none("source_distance", given.source_distance),
        detector_distance=_positive_or_none("detector_distance", given.detector_distance),
        direction=_checked_direction(given.direction),
        centered=flag("centered", given.centered),
        axis_offset=float(given.axis_offset),
    )
    if projector is not None:
        return settings
    check_size(settings.size or settings.spanning_size(bins), views, settings)
    if settings.tv_weight is None and settings.data_term == "l1":
        return replace(settings, tv_weight=default_weight(views, settings.pixel_size))
    return settings


def checked_angles(angles: ArrayLike, shape: tuple[int, ...]) -> PerView:
    """Return the `angles` as floats, if there is one for each view of a sinogram of `shape`."""
    views, bins = shape
    values = as_angles(angles)
    if len(values) != views:
        hint = " It may need transposing." if len(values) == bins else ""
        raise ValueError(f"angles has {len(values)} values, but sinogram has {views} views.{hint}")
    return values


def check_size(size: int, views: int, settings: ValidSettings) -> None:
    """Refuse an image that cannot fit in memory, or has a fan's source or detector inside it.

    A detector exactly at the axis is allowed, since data are often rescaled to such a one.
    """
    check_memory(size, views, f"size {size}")
    source = settings.source_distance
    detector = settings.detector_distance
    if source is None or detector is None:
        return
    width = size * settings.pixel_length
    check_source(source, width / math.sqrt(2))
    if 0 < detector - source < width / 2:
        raise LengthError(
            f"detector_distance ({detector:g}) puts the detector inside the image: it is "
            f"{detector - source:.4g} beyond source_distance, and the image reaches "
            f"{width / 2:.4g} from the axis. Both are measured from the source. If they are right, "
            "lower size.",
            DISTANCES,
        )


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


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else number(name, value, above=0)


def _checked_rings(rings: bool | str) -> bool | str:
    if is_auto(rings):
        return rings
    if isinstance(rings, bool | np.bool_):
        return bool(rings)
    raise ValueError(f"rings must be 'auto', True or False; got {rings!r}.")


def _checked_direction(direction: int | str) -> int | None:
    if is_auto(direction):
        return None
    if isinstance(direction, Real) and abs(direction) == 1:
        return int(direction)
    raise ValueError(f"direction must be 'auto', 1 or -1; got {direction!r}.")


def _checked_center(center: float | str | None, bins: int) -> float | None:
    if center is None:
        return (bins - 1) / 2
    if is_auto(center):
        return None
    index = number("center", center)
    if not -0.5 <= index <= bins - 0.5:
        raise ValueError(f"center must be a bin index from 0 to {bins - 1}; got {index:g}.")
    return index


def _check_projector(projector: object, shape: tuple[int, int], given: GivenSettings) -> None:
    """Refuse a user's projector that does not give this `shape`, or that settings contradict."""
    if not isinstance(projector, LinearOperator):
        raise TypeError(
            f"projector must be a SCICO LinearOperator; got {type(projector).__name__}."
        )
    if tuple(projector.output_shape) != shape:
        raise ValueError(
            f"projector gives shape {projector.output_shape}, but sinogram has {shape}."
        )
    size = given.size
    if size is not None and tuple(projector.input_shape) != (size, size):
        raise ValueError(f"size is {size}, but projector takes shape {projector.input_shape}.")
    for name in ("center", "direction", "bin_size", "axis_offset", *DISTANCES):
        if getattr(given, name) != getattr(GivenSettings, name):
            raise ValueError(f"{name} cannot be given with projector, which has its own geometry.")
