"""The grid on which a slice is solved, and the way from it to the image that was asked for."""

import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scico.linop import LinearOperator

from .._prepare.extent import Shadow
from .._projectors.geometry import projector_for
from .memory import check_memory
from .settings import Settings

_GROWTH = 1.1  # from one width of margin to the next, so that a volume's slices share a few


class Grid(NamedTuple):
    """A projector and what the problem needs to know of it. Lengths are in bins after binning."""

    projector: LinearOperator
    center: float
    pixel: float  # side of a pixel
    gain: float = 1.0  # mass that a pixel has in a view
    margin: int = 0  # pixels around the image
    unit: float = 1.0  # from a pixel's mass to the image's value

    def crop(self, x: NDArray) -> NDArray:
        """Return the image without its margin."""
        return x[self.margin : -self.margin, self.margin : -self.margin] if self.margin else x


def own_grid(sinogram: NDArray, angles: NDArray, settings: Settings) -> Grid:
    """Return the grid that `settings` describe, widened to hold the object of a binned sinogram."""
    size = settings.settled_size
    pixel = settings.pixel_size
    binning = settings.binning
    center = (settings.settled_center + 0.5) / binning - 0.5
    distance = settings.distance_in_bins / binning
    margin = _margin(Shadow(sinogram, angles, center, distance).needed, size, pixel, distance)
    side = size + 2 * margin
    check_memory(side, len(angles), f"An object {side} pixels wide")
    bins = sinogram.shape[1]
    A = projector_for(side, tuple(angles), pixel, center, bins, distance, settings.centered)
    unit = 1.0
    if settings.bin_size is not None:
        unit = 1 / (pixel**2 * binning * settings.length_at_axis)
    return Grid(A, center, pixel, margin=margin, unit=unit)


def given_grid(projector: LinearOperator) -> Grid:
    """Return the grid of a user's projector, measured by the shadow that it gives a disc."""
    shape = projector.input_shape
    radius = max(min(shape) / 4, 1)
    squares = np.meshgrid(*((np.arange(n) - (n - 1) / 2) ** 2 for n in shape), indexing="ij")
    disc = np.sum(squares, axis=0) <= radius**2
    shadow = np.abs(np.asarray(projector(jax.device_put(disc.astype(projector.input_dtype)))))
    if not (np.isfinite(shadow).all() and shadow.any()):
        raise ValueError("projector gives zeros or NaN for an object in the middle of the image.")
    mass = shadow.sum(axis=1).mean()
    gain = mass / disc.sum()
    width = mass / shadow.max(axis=1).mean()  # of a box with the shadow's mass and height, in bins
    pixel = width / (np.pi * radius / 2)
    center = np.average(np.arange(shadow.shape[1]), weights=shadow.sum(axis=0))
    return Grid(projector, float(center), float(pixel), float(gain))


def _margin(needed: float, size: int, pixel: float, distance: float) -> int:
    """Return the pixels to add on each side for a width of `needed` bins, short of the source."""
    if needed <= size * pixel + 2:
        return 0
    steps = math.ceil(math.log((needed + 2) / (size * pixel), _GROWTH))
    room = (distance / pixel * math.sqrt(2) - size) / 2 - 1
    return max(0, int(min(size * (_GROWTH**steps - 1) / 2 + 1, room)))
