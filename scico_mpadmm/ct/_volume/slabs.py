"""The grid of a volume, cut into slabs that overlap so that each fits in memory.

All slabs are solved on grids of one shape, so that they share their compiled programs. An
unfinished run stores only their size, so where they are cut is a part of its format.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scico import linop
from scico.linop import LinearOperator

from .._projectors.cone import EndlessConeRadon
from .._shapes import PerRow, PerView
from .._slice.grid import Grid, projector_for, unit_of
from .._slice.memory import BYTES_TO_COMPILE, SHARE_OF_MEMORY, slice_memory
from .._slice.settings import InferredSettings

_OVERLAP = 8  # slices of cubic voxels, over which the total variation forgets where a slab ends
_FADE = 0.25  # share of the overlap, on either side of a cut, over which slabs are blended
_THINNEST_CORE = 4  # slices; fewer save little memory beside their overlap
_SMALL = 1e9  # bytes; a slab that needs less is not worth cutting
_MOST_EXTRA_WORK = 0.25  # that overlaps may add where memory does not call for them
_SIZES_TRIED = 40  # from the least to the whole volume
_LOBES = 3  # of the Lanczos kernel by which a row is shifted, which then hardly blurs


class Slab(NamedTuple):
    """A part of a volume, whose n-th slice is level with its n-th row."""

    core: range  # the slices that it finishes
    kept: range  # those, and the ones in which it is blended with its neighbours
    solved: range  # the slices that are solved for, and the rows that they are solved from


@dataclass(frozen=True)
class VolumeGrid:
    """The grid of a whole volume. Lengths are in bins after binning, as seen at the axis.

    Attributes:
        rows: Number of rows, and of slices.
        views: Number of views.
        bins: Number of bins.
        side: Pixels along a side of the grid, with its margin.
        pixel: Side of a pixel.
        spacing: From one row, and one slice, to the next.
        center_row: Index of the row that is level with the source.
        distance: From a cone's source to the axis; infinity if each ray stays in its slice.
        nonnegative: Whether the voxels are bounded, which takes more memory.
    """

    rows: int
    views: int
    bins: int
    side: int
    pixel: float
    spacing: float
    center_row: float
    distance: float
    nonnegative: bool = False

    @property
    def tie(self) -> float:
        """The weight of a difference across slices, where that of one within a slice is 1.

        Slices that lie far apart are tied loosely. Thin ones are tied no more than cubic voxels,
        since the default weight would then smooth small details away.
        """
        return min(self.pixel / self.spacing, 1.0)

    def cut(self, size: int) -> list[Slab]:
        """Return the fewest slabs of `size` slices, which is at least :meth:`least_size`."""
        size = min(size, self.rows)
        slabs = []
        start = 0
        while start < self.rows:
            core = self._longest_core(start, size)
            first = min(self._needed(core).start, self.rows - size)
            slabs.append(Slab(core, self._widened(core, self._fade), range(first, first + size)))
            start = core.stop
        return slabs

    def least_size(self) -> int:
        """Return the size below which a slab would be all overlap."""
        cores = (range(start, start + _THINNEST_CORE) for start in range(self.rows))
        return max(len(self._needed(core)) for core in cores)

    def best_size(self, memory: float) -> int:
        """Choose a size that fits in `memory`, and is thinner still where that adds little work.

        Thin slabs keep more workers busy, and less is lost if a run is stopped.
        """
        least = self.least_size()
        room = (SHARE_OF_MEMORY * memory - BYTES_TO_COMPILE) / self.need(1)
        fitting = max(least, int(min(room, self.rows)))
        sizes = np.geomspace(least, self.rows, _SIZES_TRIED).round().astype(int).tolist()
        most_work = (1 + _MOST_EXTRA_WORK) * self.rows
        cheap = (n for n in sizes if self.need(n) > _SMALL and n * len(self.cut(n)) <= most_work)
        return min(next(cheap, self.rows), fitting)

    def need(self, size: int) -> float:
        """Return the bytes that the arrays of a slab of this `size` need."""
        each = slice_memory(self.side**2, self.views * self.bins, self.nonnegative, self.tie != 1)
        return min(size, self.rows) * each

    def share(self, slab: Slab, index: int) -> float:
        """Return the weight of `slab` in the slice `index`, before the weights are normalised."""
        inside = min(index - slab.core.start, slab.core.stop - 1 - index) + 0.5
        return min(inside + self._fade, 2 * self._fade)

    def seen_whole(self) -> int:
        """Count the slices of which every view sees all that lies within the detector's width."""
        heights = np.arange(self.rows) - self.center_row
        falls = self.center_row + heights[:, None] / [1 - self._reach, 1 + self._reach]
        return int(np.all((falls >= -0.5) & (falls <= self.rows - 0.5), axis=1).sum())

    @property
    def _overlap(self) -> int:
        return math.ceil(_OVERLAP * self.tie)

    @property
    def _fade(self) -> int:
        return math.ceil(_FADE * self._overlap)

    @property
    def _corner(self) -> float:
        return self.side * self.pixel / math.sqrt(2)

    @property
    def _reach(self) -> float:
        """The radius of the part of the grid that the views see, in distances to the source."""
        edge = self.bins / 2
        return min(self._corner / self.distance, edge / math.hypot(edge, self.distance))

    def _longest_core(self, start: int, size: int) -> range:
        stops = range(start + 1, self.rows + 1)
        fitting = bisect_right(stops, size, key=lambda stop: len(self._needed(range(start, stop))))
        return range(start, start + fitting)

    def _needed(self, core: range) -> range:
        """Return the slices that the rays through `core` cross, and the overlap around them."""
        spread = (1 + self._reach) / (1 - self._reach)  # of a ray's height, from side to side
        ends = [
            edge + (factor - 1) * (edge - 0.5 - self.center_row)
            for edge in (core.start, core.stop)
            for factor in (spread, 1 / spread)
        ]
        return self._widened(range(math.floor(min(ends)), math.ceil(max(ends))), self._overlap)

    def _widened(self, part: range, by: int) -> range:
        """Return `part` with more on either side, but within the volume."""
        return range(max(part.start - by, 0), min(part.stop + by, self.rows))


def slab_grid(
    rows: range, volume: VolumeGrid, centers: PerRow, angles: PerView, settings: InferredSettings
) -> Grid:
    """Return the grid with a slice for each of the binned `rows`, whose axes are at `centers`."""
    side = volume.side
    pixel = volume.pixel
    rays = settings.rays

    def stack(center: float, bins: int) -> LinearOperator:
        A = projector_for(side, tuple(angles), pixel, center, bins, rays, settings.centered)
        return linop.DiagonalReplicated(A, len(rows), map_type="vmap")

    def cone(center: float, bins: int) -> LinearOperator:
        lowest = (rows.start - 0.5 - volume.center_row) * volume.spacing
        return EndlessConeRadon(
            (len(rows), side, side),
            angles,
            source_distance=rays.distance,
            detector_distance=rays.distance,
            det_shape=(len(rows), bins),
            center_row=volume.center_row - rows.start,
            x0=(lowest, -side * pixel / 2, -side * pixel / 2),
            dx=(volume.spacing, pixel, pixel),
            y0=-(center + 0.5),
            row_height=volume.spacing,
            axis_offset=rays.shift,
        )

    is_cone = math.isfinite(volume.distance)
    A = about_axes(cone if is_cone else stack, centers, volume.bins)
    margin = (side - settings.size) // 2
    thinness = max(pixel / volume.spacing, 1)
    unit = unit_of(settings)
    return Grid(A, side, centers, pixel, 1.0, margin, unit, volume.tie, thinness, is_cone)


def about_axes(
    build: Callable[[float, int], LinearOperator], centers: PerRow, bins: int
) -> LinearOperator:
    """Return a projector of a stack whose rows each have their own axis, at `centers`.

    It is what `build` gives for one axis and a wider detector, with each row shifted. Shifting the
    data in its place would spread their outliers and gaps.
    """
    middle = float(centers[0] + centers[-1]) / 2
    shifts = centers - middle
    if not shifts.any():
        return build(middle, bins)
    rim = math.ceil(np.abs(shifts).max()) + _LOBES
    wide = build(middle + rim, bins + 2 * rim)
    lag = np.arange(-rim, rim + 1) - shifts[:, None, None]
    kernel = np.sinc(lag) * np.sinc(lag / _LOBES) * (np.abs(lag) < _LOBES)
    kernel = jax.device_put((kernel / kernel.sum(-1, keepdims=True)).astype(wide.output_dtype))
    shift = linop.CircularConvolve(kernel, wide.output_shape, ndims=1)
    return linop.Slice(np.s_[..., 2 * rim :], wide.output_shape) @ shift @ wide
