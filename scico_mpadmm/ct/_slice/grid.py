"""The grid on which a slice is solved, with its projector, and the way from it to the image."""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from scico.linop import LinearOperator

from .._prepare.shadow import Shadow
from .._projectors.base import Projector
from .._projectors.fan import FanRadon
from .._projectors.lengths import Rays
from .._projectors.parallel import Radon
from .._shapes import Image, PerRow, PerView, Sinogram
from .memory import check_memory
from .settings import InferredSettings

_GROWTH = 1.1  # from one width of margin to the next, so that a volume's slices share a few


class Grid(NamedTuple):
    """A projector and what the problem needs to know of it. Lengths are in bins after binning."""

    projector: LinearOperator
    side: int  # the most pixels that a ray crosses
    center: float | PerRow  # the axis, or that of each row
    pixel: float  # side of a pixel
    gain: float = 1.0  # mass that a pixel has in a view
    margin: int = 0  # pixels around the image
    unit: float = 1.0  # from a pixel's mass to the image's value
    tie: float = 1.0  # weight of the differences across a slab's slices
    thinness: float = 1.0  # slices of a slab within the side of a pixel, if they are thinner
    is_cone: bool = False

    @property
    def typical(self) -> float:
        """The order of a pixel's mass, if the line integrals are of the order of 1."""
        return self.pixel / (self.gain * self.side)

    def crop(self, x: Image) -> Image:
        """Return the image without its margin."""
        inner = slice(self.margin, -self.margin)
        return x[..., inner, inner] if self.margin else x


def own_grid(sinogram: Sinogram, angles: PerView, settings: InferredSettings) -> Grid:
    """Return the grid that `settings` describe, widened to hold the object of a binned sinogram."""
    size = settings.size
    pixel = settings.pixel_size
    center = settings.after_binning(settings.center)
    rays = settings.rays.binned(settings.binning)
    margin = margin_for(Shadow(sinogram, angles, center, rays).needed, settings)
    side = size + 2 * margin
    check_memory(side, len(angles), f"An object {side} pixels wide")
    bins = sinogram.shape[1]
    A = projector_for(side, tuple(angles), pixel, center, bins, rays, settings.centered)
    return Grid(A, side, center, pixel, margin=margin, unit=unit_of(settings))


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
    return Grid(projector, max(shape), float(center), float(pixel), float(gain))


def margin_for(needed: float, settings: InferredSettings) -> int:
    """Return the pixels to add on each side for a width of `needed` bins, short of the source."""
    size = settings.size
    pixel = settings.pixel_size
    distance = settings.rays.distance / settings.binning
    if needed <= size * pixel + 2:
        return 0
    steps = math.ceil(math.log((needed + 2) / (size * pixel), _GROWTH))
    room = (distance / pixel * math.sqrt(2) - size) / 2 - 1
    return max(0, int(min(size * (_GROWTH**steps - 1) / 2 + 1, room)))


def unit_of(settings: InferredSettings) -> float:
    """Return the factor from a pixel's mass to the value of the image."""
    if settings.bin_size is None:
        return 1.0
    return 1 / (settings.pixel_size**2 * settings.binning * settings.length_at_axis)


@lru_cache(maxsize=2)
def projector_for(
    size: int,
    angles: tuple[float, ...],
    pixel_size: float,
    center: float,
    bins: int,
    rays: Rays,
    centered: bool,
) -> Projector:
    """Return the projector of a geometry, which the slices of a volume share."""
    distance, shift = rays
    shape, views, y0 = (size, size), np.array(angles), -(center + 0.5)
    if np.isinf(distance):
        return Radon(shape, views, dx=pixel_size, y0=y0, det_count=bins, centered=centered)
    return FanRadon(shape, views, distance, distance, None, pixel_size, y0, bins, axis_offset=shift)
