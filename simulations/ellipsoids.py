"""Ellipsoids, with their exact line integrals in a cone beam, which no projector takes part in."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Ellipsoid(NamedTuple):
    """An ellipsoid along the axes (z, x, y). Lengths are in halves of the detector's width."""

    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    density: float


BALLS = (
    Ellipsoid((0.55, 0.35, 0.2), (0.2, 0.2, 0.2), 1.0),
    Ellipsoid((-0.5, -0.3, 0.4), (0.22, 0.22, 0.22), 0.8),
    Ellipsoid((0.0, -0.1, -0.3), (0.3, 0.3, 0.3), 0.6),
    Ellipsoid((-0.55, 0.3, -0.35), (0.15, 0.15, 0.15), 1.2),
)
#: A rod that is longer than any detector, with the balls in it.
ROD = (Ellipsoid((0.0, 0.0, 0.0), (50.0, 0.85, 0.8), 0.4), *BALLS)


def _spread(points: int) -> np.ndarray:
    """Return the offsets of `points` samples from the middle of a cell."""
    return (np.arange(points) + 0.5) / points - 0.5


def sampled(
    ellipsoids: Sequence[Ellipsoid], side: int, points: int = 3, slices: int | None = None
) -> np.ndarray:
    """Return a cube as wide as the detector, or its middle `slices`.

    Each voxel is the mean of `points`³ samples.
    """
    volume = np.zeros((slices or side, side, side), np.float32)
    middles = [np.arange(count) - (count - 1) / 2 for count in volume.shape]
    for offsets in itertools.product(_spread(points), repeat=3):
        grid = np.ix_(*((at + by) * 2 / side for at, by in zip(middles, offsets, strict=True)))
        for centre, radii, density in ellipsoids:
            squares = (((at - c) / r) ** 2 for at, c, r in zip(grid, centre, radii, strict=True))
            volume += density * (sum(squares) < 1)
    return volume / points**3


def line_integrals(
    ellipsoids: Sequence[Ellipsoid],
    angles: np.ndarray,
    distance: float,
    shape: tuple[int, int],
    middle: tuple[float, float] | None = None,
    row_height: float = 1.0,
    points: int = 2,
    shift: float = 0.0,
) -> np.ndarray:
    """Return (rows, views, bins), as the mean of `points`² rays to each of the detector's pixels.

    Args:
        ellipsoids: The object.
        angles: View angles.
        distance: From the source to the detector, in bins.
        shape: The numbers of rows and bins.
        middle: The row and the bin that the ray through the middle of the axis meets.
        row_height: Height of a row, in bins.
        points: Rays along each side of a pixel.
        shift: Bins from the ray that meets the detector squarely to the one through the axis.
    """
    rows, bins = shape
    center_row, center = middle or ((rows - 1) / 2, (bins - 1) / 2)
    cos = np.cos(angles)[:, None]
    sin = np.sin(angles)[:, None]
    source = 0.0, distance * sin - shift * cos, -distance * cos - shift * sin
    views = np.zeros((rows, len(angles), bins))
    for up, sideways in itertools.product(_spread(points), repeat=2):
        v = (np.arange(rows) + up - center_row)[:, None, None] * row_height
        u = np.arange(bins) + sideways - center
        ray = v, u * cos - source[1], u * sin - source[2]
        length = np.sqrt(sum(part**2 for part in ray))
        for centre, radii, density in ellipsoids:
            # Where the ellipsoid is the unit ball, the ray is start + t step.
            start = [(s * 2 / bins - c) / r for s, c, r in zip(source, centre, radii, strict=True)]
            step = [part * 2 / bins / r for part, r in zip(ray, radii, strict=True)]
            a = sum(part**2 for part in step)
            b = sum(p * q for p, q in zip(start, step, strict=True))
            c = sum(part**2 for part in start) - 1
            views += density * length * 2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a
    return (views / points**2).astype(np.float32)


def tall_scan(rows: int, bins: int, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return 15 views with 1% of noise, and their angles, of a rod that is full of ellipsoids."""
    rng = np.random.default_rng(0)
    reach = [1.2 * rows / bins, 0.5, 0.5]  # some lie beyond the first and the last row
    inside = [
        Ellipsoid(rng.uniform(-1, 1, 3) * reach, rng.uniform(0.08, 0.3, 3), rng.uniform(0.3, 1.5))
        for _ in range(rows // 2)
    ]
    angles = np.arange(15) * 2 * np.pi / 15
    views = line_integrals([ROD[0], *inside], angles, distance, (rows, bins))
    return views + 0.01 * views.max() * rng.standard_normal(views.shape), angles
