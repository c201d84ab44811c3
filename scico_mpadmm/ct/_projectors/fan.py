"""The fan-beam projector."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._checks import number
from .base import Projector
from .fan_kernels import back_project, project
from .fan_tables import tabulate
from .filters import ray_weights
from .linear_pair import linear_pair

DISTANCES = ("source_distance", "detector_distance")

_transform = linear_pair("fan_radon", project, back_project)


class LengthError(ValueError):
    """Impossible lengths of a scanner. `names` are the arguments that may be at fault."""

    def __init__(self, message: str, names: Collection[str] = ()) -> None:
        super().__init__(message)
        self.names = names


class FanRadon(Projector):
    r"""Fan-beam X-ray transform of an image, for a flat detector.

    With :math:`x` along the image's axis 0 and :math:`y` along axis 1, the source of the view at
    :math:`\theta` stands at :math:`D (\sin\theta, -\cos\theta)`, and the point :math:`(x, y)` falls
    on the detector at

    .. math::
        \frac{L \, (x \cos\theta + y \sin\theta)}{D - x \sin\theta + y \cos\theta} \;.

    A bin holds the mean integral, along the rays that meet it, of the image divided by a pixel's
    area. The adjoint is exact, and no matrix is stored. The interpolation is quadratic, so a
    shadow may dip slightly below zero beside a sharp edge.

    The image is measured in bins **as seen at the axis**, which are :math:`D / L` bins wide. So
    ``dx=1`` matches the detector's resolution, and with a distant source the same arguments give
    :class:`Radon` with ``centered=True``, at any magnification.

    Args:
        input_shape: Shape of the image.
        angles: View angles in radians. Negate them for a scanner that turns the other way.
        source_distance: :math:`D`, from the source to the rotation axis, in bins.
        detector_distance: :math:`L`, from the source to the detector, in bins.
        x0: Position of the corner of pixel ``[0, 0]``, in bins as seen at the axis. By default the
            image is centred on the axis.
        dx: Side of a pixel, or its two sides, in bins as seen at the axis. By default
            :math:`\sqrt{1/2}`.
        y0: Position of the first bin's edge. By default the detector is centred on the axis.
        det_count: Number of bins. By default the length of the image's diagonal in pixels.
        input_dtype: Type of the image and the sinogram. 64-bit types need JAX's
            ``jax_enable_x64``.
    """

    def __init__(
        self,
        input_shape: tuple[int, int],
        angles: ArrayLike,
        source_distance: float,
        detector_distance: float,
        x0: ArrayLike | None = None,
        dx: ArrayLike | None = None,
        y0: float | None = None,
        det_count: int | None = None,
        *,
        input_dtype: DTypeLike = np.float32,
    ) -> None:
        super().__init__(input_shape, angles, x0, dx, y0, det_count, input_dtype)
        source, detector = check_distances(source_distance, detector_distance)
        self.source_distance, self.detector_distance = source, detector
        corners = np.stack([self.x0, self.x0 + np.multiply(self.input_shape, self.dx)], axis=1)
        check_source(source, np.hypot(*np.abs(corners).max(axis=1)) * source / detector)
        edges = self.y0 + np.arange(self.det_count + 1)
        # In bins as seen at the axis, the source is as far from the axis as from the real detector.
        tables = tabulate(corners, self.input_shape, self.angles, detector, edges, input_dtype)
        self._tables = tables

    def _eval(self, image: Any) -> jax.Array:
        return _transform(image, self._tables, adjoint=False)

    def _adj(self, sinogram: Any) -> jax.Array:
        return _transform(sinogram, self._tables, adjoint=True)

    def fbp(self, sinogram: ArrayLike) -> jax.Array:
        """Return the filtered back projection of a full turn, a short scan or a shorter arc.

        Args:
            sinogram: Array of shape (views, bins).
        """
        distance, bins = self.detector_distance, self.y0 + 0.5 + np.arange(self.det_count)
        tilt = np.arctan(bins / distance)
        filtered = self._ramp_filtered(sinogram, np.cos(tilt) * ray_weights(self.angles, tilt))
        grid = zip(self.x0, self.dx, self.input_shape, strict=True)
        x, y = np.ix_(*(start + step * (np.arange(count) + 0.5) for start, step, count in grid))
        image = np.zeros(self.input_shape)
        for cos, sin, view in zip(np.cos(self.angles), np.sin(self.angles), filtered, strict=True):
            magnification = distance / (distance - x * sin + y * cos)
            falls = (x * cos + y * sin) * magnification
            image += np.interp(falls, bins, view, left=0, right=0) * magnification**2
        return jax.device_put(image.astype(self.input_dtype))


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
