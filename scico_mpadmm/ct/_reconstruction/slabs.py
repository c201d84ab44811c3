"""Cutting a volume into slabs that overlap, so that each fits in memory.

All slabs are solved on grids of one shape, so that they share their compiled programs. An
unfinished run stores only their size, so where they are cut is a part of its format.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .memory import memory_limit, slice_memory

_OVERLAP = 8  # slices of cubic voxels, over which the total variation forgets where a slab ends
_FADE = 0.25  # share of the overlap, on either side of a cut, over which slabs are blended
_THINNEST_CORE = 4  # slices; fewer save little memory beside their overlap
_SHARE_OF_MEMORY = 0.5  # that a slab takes at most, if its size is not given
_SMALL = 1e9  # bytes; a slab that needs less is not worth cutting
_MOST_EXTRA_WORK = 0.25  # that overlaps may add where memory does not call for them
_SIZES_TRIED = 40  # from the least to the whole volume


class Slab(NamedTuple):
    """A part of a volume, whose n-th slice is level with its n-th row."""

    core: range  # the slices that it finishes
    kept: range  # those, and the ones in which it is blended with its neighbours
    solved: range  # the slices that are solved for, and the rows that they are solved from


@dataclass(frozen=True)
class Layout:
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
    """

    rows: int
    views: int
    bins: int
    side: int
    pixel: float
    spacing: float
    center_row: float
    distance: float

    @property
    def tie(self) -> float:
        """The weight of a difference across slices, where that of one within a slice is 1.

        Slices that lie far apart are tied loosely. Thin ones are tied no more than cubic voxels,
        since the default weight would then smooth small details away.
        """
        return min(self.pixel / self.spacing, 1.0)

    @property
    def rise(self) -> int:
        """The most slices by which a ray leaves its row's level within the grid."""
        highest = max(abs(self.center_row + 0.5), abs(self.rows - 0.5 - self.center_row))
        return math.ceil(highest * self._corner / self.distance)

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

    def best_size(self) -> int:
        """Choose a size that fits in memory, and is thinner still where that adds little work.

        Thin slabs keep more workers busy, and less is lost if a run is stopped.
        """
        least = self.least_size()
        room = _SHARE_OF_MEMORY * memory_limit() / self.need(1)  # infinite if that is unknown
        fitting = max(least, int(min(room, self.rows)))
        sizes = np.geomspace(least, self.rows, _SIZES_TRIED).round().astype(int).tolist()
        most_work = (1 + _MOST_EXTRA_WORK) * self.rows
        cheap = (n for n in sizes if self.need(n) > _SMALL and n * len(self.cut(n)) <= most_work)
        return min(next(cheap, self.rows), fitting)

    def need(self, size: int) -> float:
        """Return the bytes that a slab of this `size` needs."""
        return min(size, self.rows) * slice_memory(self.side**2, self.views * self.bins)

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
