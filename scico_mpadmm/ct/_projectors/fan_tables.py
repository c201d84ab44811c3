r"""The geometry of a fan, as tables for its kernels.

For each view the image is taken line by line, along the axis that is most nearly parallel to the
detector. The ray to a bin's edge crosses the parallel line through the rotation axis at :math:`p`,
and so line :math:`i` at :math:`m_i p + o_i`. With :math:`S_i` the running sum of that line, a bin
measures the difference between its two edges of

.. math::
    \sum_i S_i(m_i p + o_i) / m_i \;,

times a factor of its own. The sum is taken in two stages. Within a band of a few lines the
:math:`m_i` are so alike that the lines are only shifted against each other, by a whole number of
pixels and a fraction that changes slowly along them. They are added up at the pixels' edges on the
band's middle line, and only that line is read ray by ray. The tables grow with side x views.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .tables import for_kernels, middles

_TALLEST_BAND = 8
_MOST_DRIFT = 0.85  # of a fraction in pixels, which only the corners nearest the source reach
_SPILL = 3  # pixels beyond the end of a line over which interpolation may spread it


class Group(NamedTuple):
    """The views that take the image along the same axis.

    Positions along a line are in pixels, from the centre of the pixel ``length // 2``.
    """

    views: Any  # (views,): their places in the sinogram
    crossing: Any  # (views, bins + 1): p
    factor: Any  # (views, bins): each bin's factor
    to_bin: Any  # (views, 3): the ray through p meets the detector at p / (a + b p) + c
    stretch: Any  # (views, bands): m of each band's middle line
    offset: Any  # (views, bands): its o
    shift: Any  # (views, bands, height): from the middle line to each line, in whole pixels
    fraction: Any  # the same shape: the rest of that way, at position 0
    drift: Any  # the same shape: how much the fraction grows with the position
    weight: Any  # the same shape: 1 / m_i
    knots: Any  # (length + 1 + 2 rim,): the positions at which a band is added up
    rim: Any  # (rim,): 0, 1, ... up to how far the knots go beyond the image


class Tables(NamedTuple):
    """A geometry, as the kernels need it."""

    by_rows: Group
    by_columns: Group
    order: Any  # (views,): where each view lies in the two groups, joined


def tabulate(
    corners: np.ndarray,
    shape: tuple[int, int],
    angles: np.ndarray,
    distance: float,
    edges: np.ndarray,
    dtype: Any,
) -> Tables:
    """Work out the tables of a geometry, in whose lengths the detector passes through the axis.

    Args:
        corners: The lowest and the highest coordinate along each axis of the image, (2, 2).
        shape: Shape of the image.
        angles: View angles.
        distance: From the source to the axis. The source must never enter the image.
        edges: Positions of the bins' edges, a unit apart.
        dtype: Type of the image.
    """
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    sideways, onward = (cos, sin), (-sin, cos)
    nearest = np.floor(-edges[0])
    pixel = np.diff(corners)[:, 0] / shape

    def group(views: np.ndarray, across: int) -> Group:
        along, reach = 1 - across, corners.astype(float)
        reach[along] += _SPILL * pixel[along] * np.array([-1, 1])
        # A ray that misses the image might run along its lines, and never cross them.
        seen = np.clip(edges, *_shadow(reach, cos[views], sin[views], distance))
        # p is counted from the ray to the middle of a bin, which makes c whole.
        seen = np.pad(seen, ((0, 0), (1, 0)), constant_values=edges[0] + nearest + 0.5)
        slope = seen / distance
        squarely, forward = sideways[along][views], onward[across][views]
        climb = forward + slope * sideways[across][views]
        crossing = seen * forward / squarely / climb
        bend = onward[along][views] / distance
        spread = 1 + bend * crossing
        path = np.hypot(1, middles(slope[:, 1:])) / np.abs(middles(climb[:, 1:]))

        def place(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            line = corners[across, 0] + pixel[across] * (index + 0.5)
            stretch = 1 + line / (distance * forward)
            offset = line * onward[along][views] / forward + stretch * crossing[:, :1]
            return stretch, (offset - corners[along, 0]) / pixel[along] - middle

        middle = shape[along] // 2 + 0.5
        scale = spread[:, :1] / squarely
        to_bin = scale * spread[:, :1] / pixel[along], scale * bend, np.full_like(bend, nearest)
        return Group(
            views=views,
            crossing=(crossing[:, 1:] - crossing[:, :1]) / pixel[along],
            factor=path * squarely / (spread[:, 1:-1] * spread[:, 2:]),
            to_bin=np.hstack(to_bin),
            **_bands(place, shape[across], shape[along]),
        )

    # Lines are crossed most squarely from the side on which the source is farthest from the image.
    clearance = distance * np.abs(np.hstack(onward)) - np.abs(corners).max(axis=1)
    across = np.argmax(clearance, axis=1)
    by_rows, by_columns = (group(np.flatnonzero(across == axis), axis) for axis in (0, 1))
    tables = Tables(by_rows, by_columns, np.argsort(np.r_[by_rows.views, by_columns.views]))
    return for_kernels(tables, dtype)


def _shadow(
    corners: np.ndarray, cos: np.ndarray, sin: np.ndarray, distance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a rectangle's shadow, which lie far out if it reaches past the source."""
    x, y = (z.ravel() for z in np.meshgrid(*corners))
    falls = (x * cos + y * sin) / np.maximum(1 + (y * cos - x * sin) / distance, 1e-12)
    return falls.min(axis=1, keepdims=True), falls.max(axis=1, keepdims=True)


def _bands(place: Callable[[np.ndarray], Any], lines: int, length: int) -> dict[str, np.ndarray]:
    """Return the tables of the tallest bands that drift little; `place` gives a line's m and o."""
    for height in range(_TALLEST_BAND, 0, -1):
        index = np.arange(-(-lines // height) * height).reshape(-1, height)
        stretch, offset = place(index.mean(axis=1))
        own, own_offset = (z.reshape(len(z), *index.shape) for z in place(index.ravel()))
        drift = own / stretch[..., None] - 1
        if np.all(np.abs(drift) * max(length, 2 * height) / 2 <= _MOST_DRIFT):
            break
    way = own_offset - offset[..., None] * (1 + drift)
    shift = np.rint(way).astype(int)
    rim = (np.abs(shift).max(initial=0) + 7) // 4 * 4  # rounded, so that geometries share shapes
    return {
        "stretch": stretch,
        "offset": offset,
        "shift": shift,
        "fraction": way - shift,
        "drift": drift,
        "weight": 1 / own,
        "knots": np.arange(-rim, length + 1 + rim) - (length // 2 + 0.5),
        "rim": np.arange(rim),
    }
