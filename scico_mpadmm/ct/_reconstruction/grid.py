"""The grid on which a slice or a slab is solved, and the way from it to the image."""

import math
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scico.linop import DiagonalReplicated, LinearOperator, Pad

from .._prepare.extent import Shadow
from .._projectors.cone import ConeRadon
from .._projectors.geometry import about_axes, projector_for
from .memory import check_memory
from .settings import Settings
from .slabs import Layout

_GROWTH = 1.1  # from one width of margin to the next, so that a volume's slices share a few


class Grid(NamedTuple):
    """A projector and what the problem needs to know of it. Lengths are in bins after binning."""

    projector: LinearOperator
    side: int  # the most pixels that a ray crosses
    center: float | NDArray  # the axis, or that of each row
    pixel: float  # side of a pixel
    gain: float = 1.0  # mass that a pixel has in a view
    margin: int = 0  # pixels around the image
    unit: float = 1.0  # from a pixel's mass to the image's value
    tie: float = 1.0  # weight of the differences across a slab's slices

    def crop(self, x: NDArray) -> NDArray:
        """Return the image without its margin."""
        inner = slice(self.margin, -self.margin)
        return x[..., inner, inner] if self.margin else x


def own_grid(sinogram: NDArray, angles: NDArray, settings: Settings) -> Grid:
    """Return the grid that `settings` describe, widened to hold the object of a binned sinogram."""
    size = settings.settled_size
    pixel = settings.pixel_size
    center = settings.after_binning(settings.settled_center)
    distance = settings.distance_in_bins / settings.binning
    margin = margin_for(Shadow(sinogram, angles, center, distance).needed, settings)
    side = size + 2 * margin
    check_memory(side, len(angles), f"An object {side} pixels wide")
    bins = sinogram.shape[1]
    A = projector_for(side, tuple(angles), pixel, center, bins, distance, settings.centered)
    return Grid(A, side, center, pixel, margin=margin, unit=_unit(settings))


def slab_grid(
    rows: range, layout: Layout, centers: NDArray, angles: NDArray, settings: Settings
) -> Grid:
    """Return the grid with a slice for each of the binned `rows`, whose axes are at `centers`."""
    side = layout.side
    pixel = layout.pixel
    distance = settings.distance_in_bins

    def stack(center: float, bins: int) -> LinearOperator:
        A = projector_for(side, tuple(angles), pixel, center, bins, distance, settings.centered)
        return DiagonalReplicated(A, len(rows), map_type="vmap")

    def cone(center: float, bins: int) -> LinearOperator:
        rise = layout.rise
        lowest = (rows.start - rise - 0.5 - layout.center_row) * layout.spacing
        A = ConeRadon(
            (len(rows) + 2 * rise, side, side),
            angles,
            source_distance=distance,
            detector_distance=distance,
            det_shape=(len(rows), bins),
            center_row=layout.center_row - rows.start,
            x0=(lowest, -side * pixel / 2, -side * pixel / 2),
            dx=(layout.spacing, pixel, pixel),
            y0=-(center + 0.5),
            row_height=layout.spacing,
        )
        # The end slices are taken to go on as far as the rays do. Slices of their own there would
        # be seen in few views or none, which slows the solver and rounds a long object off.
        beyond = (rise, rise), (0, 0), (0, 0)
        return A @ Pad((len(rows), side, side), pad_width=beyond, mode="edge")

    A = about_axes(stack if math.isinf(layout.distance) else cone, centers, layout.bins)
    margin = (side - settings.settled_size) // 2
    return Grid(A, side, centers, pixel, margin=margin, unit=_unit(settings), tie=layout.tie)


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


def margin_for(needed: float, settings: Settings) -> int:
    """Return the pixels to add on each side for a width of `needed` bins, short of the source."""
    size = settings.settled_size
    pixel = settings.pixel_size
    distance = settings.distance_in_bins / settings.binning
    if needed <= size * pixel + 2:
        return 0
    steps = math.ceil(math.log((needed + 2) / (size * pixel), _GROWTH))
    room = (distance / pixel * math.sqrt(2) - size) / 2 - 1
    return max(0, int(min(size * (_GROWTH**steps - 1) / 2 + 1, room)))


def _unit(settings: Settings) -> float:
    if settings.bin_size is None:
        return 1.0
    return 1 / (settings.pixel_size**2 * settings.binning * settings.length_at_axis)
