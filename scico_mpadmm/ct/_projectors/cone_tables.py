r"""The geometry of a cone, as tables for its kernels.

For each view the volume is taken as upright planes of voxels, along the axis that is most nearly
parallel to the detector. A point lies at :math:`a` along such a plane and :math:`c` across it.
Its depth :math:`m`, from the source in units of the distance to the axis, and its sideways
position :math:`s` are both linear in those, and it falls on the detector at :math:`(s, z) / m`.

A voxel is shared among the bins and the rows that its shadow overlaps, which is the distance-driven
method of De Man and Basu (2004). The sharing among bins is the same for a whole column of voxels,
and so is cheap. That among rows is not, and so is done once for a band of two planes, if a ray
rises little between them. The tables grow only with the sides of the volume and the detector.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._types import Array
from .tables import for_kernels, middles

# Slices by which the steepest ray may rise from a plane to the next, for the two to form a band.
# Taller bands would be faster in a narrow cone, but they shift small details by as much.
_MOST_RISE = 2 / 3


class Group(NamedTuple):
    """The views that take the volume along the same axis. Some arrays serve only by their size."""

    views: Array  # (views,): their places in the sinogram
    slopes: Array  # (views, 4): of s along and across the planes, and then of m
    planes: Array  # (bands, planes in a band): c of each
    sides: Array  # (voxels + 1,): a of the voxels' sides
    voxel_taps: Array  # 0, 1, ... for the most voxels of a plane's line that meet a bin
    bin_taps: Array  # 0, 1, ... for the most bins that a voxel meets


class Tables(NamedTuple):
    """A geometry, as the kernels need it."""

    groups: tuple[Group, Group]  # whose planes lie across the x and the y axis
    order: Array  # (views,): where each view lies in the two groups, joined
    bin_edges: Array  # (bins + 1,), a unit apart
    row_edges: Array  # (rows + 1,): their heights
    slice_edges: Array  # (slices + 1,): their heights
    obliquity: Array  # (rows, 1, bins): a ray's length over its depth


def tabulate(
    edges: tuple[NDArray, ...],
    angles: NDArray,
    distance: float,
    row_edges: NDArray,
    bin_edges: NDArray,
    dtype: DTypeLike,
) -> Tables:
    """Work out the tables of a geometry, in whose lengths the detector passes through the axis.

    Args:
        edges: Positions of the voxels' faces along z, x and y.
        angles: View angles.
        distance: From the source to the axis. The source must never enter the volume.
        row_edges: Heights of the rows' edges.
        bin_edges: Positions of the bins' edges.
        dtype: Type of the volume.
    """
    slice_edges, *sides = edges
    sideways = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    onward = np.stack([-np.sin(angles), np.cos(angles)], axis=1) / distance
    # Planes are crossed most squarely from the side on which the source is farthest from them.
    clearance = distance**2 * np.abs(onward) - [np.abs(side).max() for side in sides]
    chosen = np.argmax(clearance, axis=1)

    def group(across: int) -> Group:
        views = np.flatnonzero(chosen == across)
        axes = [1 - across, across]
        slopes = np.hstack([sideways[views][:, axes], onward[views][:, axes]])
        planes = middles(sides[across])
        return _group(views, slopes, planes, sides[1 - across], slice_edges, row_edges, bin_edges)

    groups = group(0), group(1)
    order = np.argsort(np.concatenate([group.views for group in groups]))
    aslant = np.hypot(middles(row_edges)[:, None, None], middles(bin_edges))
    obliquity = np.hypot(1, aslant / distance)
    tables = Tables(groups, order, bin_edges, row_edges, slice_edges, obliquity)
    return for_kernels(tables, dtype)


def _group(
    views: NDArray,
    slopes: NDArray,
    planes: NDArray,
    sides: NDArray,
    slice_edges: NDArray,
    row_edges: NDArray,
    bin_edges: NDArray,
) -> Group:
    """Size the taps and the bands by the ends of the planes, where all their extremes lie."""
    s_along, s_across, m_along, m_across = slopes.T[:, :, None, None]
    c = planes[:, None]
    depth = 1 + sides[[0, -1]] * m_along + c * m_across
    # The source's distance from a plane, in units of that from the axis.
    apart = np.abs(s_along + c * (s_along * m_across - s_across * m_along))

    shadow = (sides[1] - sides[0]) * apart / depth**2  # of a voxel, in bins
    voxel_taps = min(math.ceil(1 / shadow.min(initial=1)) + 1, len(sides) - 1)
    bin_taps = min(math.ceil(shadow.max(initial=1)) + 1, len(bin_edges) - 1)

    highest = np.minimum(np.abs(slice_edges).max(), np.abs(row_edges).max() * depth)
    spacing = np.diff(planes).max(initial=0) * np.hypot(m_along, m_across)
    rise = (highest * spacing / apart).max(initial=0) / (slice_edges[1] - slice_edges[0])
    in_band = 2 if rise <= _MOST_RISE else 1
    bands = np.pad(planes, (0, -len(planes) % in_band), "edge").reshape(-1, in_band)
    return Group(views, slopes, bands, sides, np.arange(voxel_taps), np.arange(bin_taps))
