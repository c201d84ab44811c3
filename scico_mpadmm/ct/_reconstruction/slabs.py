"""Cutting a volume into slabs that overlap, so that each fits in memory."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .memory import memory_limit, slab_memory

_OVERLAP = 8  # pixels, over which the total variation forgets where a slab ends
_FADE = 0.25  # share of the overlap, on either side of a cut, over which slabs are blended
_SHARE_OF_MEMORY = 0.5  # that a slab takes at most, if its size is not given
_SMALL = 1e9  # bytes; a slab that needs less is not worth cutting
_MOST_EXTRA_WORK = 0.25  # that overlaps may add where memory does not call for them
_THINNEST = 4  # slices; fewer save little memory beside their overlap


class Slab(NamedTuple):
    """A part of a volume. All count in its slices, of which the n-th is level with the n-th row."""

    core: range  # the slices that it finishes
    kept: range  # those, and the ones in which it is blended with its neighbours
    rows: range  # that it is solved from
    slices: range  # that their rays cross, which may reach beyond the volume


@dataclass(frozen=True)
class Layout:
    """The grid of a whole volume. Lengths are in bins after binning, as seen at the axis.

    Attributes:
        shape: The numbers of rows, views and bins.
        side: Pixels along a side of the grid, with its margin.
        pixel: Side of a pixel.
        spacing: From one row, and one slice, to the next.
        center_row: Index of the row that is level with the source.
        distance: From a cone's source to the axis; infinity if each ray stays in its slice.
    """

    shape: tuple[int, ...]
    side: int
    pixel: float
    spacing: float
    center_row: float
    distance: float

    @property
    def overlap(self) -> int:
        """The number of slices by which a slab is solved beyond its core."""
        return math.ceil(_OVERLAP * self.pixel / self.spacing)

    @property
    def fade(self) -> int:
        """The number of slices by which a slab is kept beyond its core."""
        return math.ceil(_FADE * self.overlap)

    def cut(self, size: int) -> list[Slab]:
        """Return the fewest slabs, as alike as can be, whose cores have at most `size` slices."""
        rows = self.shape[0]
        count = math.ceil(rows / size)
        return [self._slab(range(k * rows // count, (k + 1) * rows // count)) for k in range(count)]

    def need(self, size: int) -> float:
        """Return the bytes that the largest slab of this `size` needs."""
        return max(map(self.need_of, self.cut(size)))

    def need_of(self, slab: Slab) -> float:
        """Return the bytes that `slab` needs."""
        _, views, bins = self.shape
        return slab_memory(len(slab.slices) * self.side**2, len(slab.rows) * views * bins)

    def best_size(self) -> int:
        """Choose a size that fits in memory, and is thinner still where that adds little work.

        Thin slabs keep more workers busy, and less is lost if a run is stopped.
        """
        rows = self.shape[0]
        budget = _SHARE_OF_MEMORY * memory_limit()
        most_work = (1 + _MOST_EXTRA_WORK) * self.need(rows)
        size = rows
        for thinner in sorted({math.ceil(rows / count) for count in range(2, rows)}, reverse=True):
            need = self.need(size)
            is_cheap = sum(map(self.need_of, self.cut(thinner))) <= most_work
            if thinner < _THINNEST or not (need > budget or (need > _SMALL and is_cheap)):
                break
            size = thinner
        return size

    def share(self, slab: Slab, index: int) -> float:
        """Return the weight of `slab` in the slice `index`, before the weights are normalised."""
        inside = min(index - slab.core.start, slab.core.stop - 1 - index) + 0.5
        return min(inside + self.fade, 2 * self.fade)

    def seen_whole(self) -> int:
        """Count the slices of which every view sees all that lies within the detector's width."""
        rows = self.shape[0]
        reach = self._field / self.distance
        heights = np.arange(rows) - self.center_row
        falls = np.outer(heights, [1 / (1 - reach), 1 / (1 + reach)]) + self.center_row
        return int(np.all(np.abs(falls - (rows - 1) / 2) <= rows / 2, axis=1).sum())

    @property
    def _corner(self) -> float:
        return self.side * self.pixel / math.sqrt(2)

    @property
    def _field(self) -> float:
        """The radius within which a slab must be right: where the views leave no gap."""
        return min(self._corner, self.shape[2] / 2)

    def _slab(self, core: range) -> Slab:
        near = self._field / self.distance
        wanted = self._widened(core, self.overlap)
        rows = self._widened(self._scaled(wanted, 1 / np.array([1 - near, 1 + near])), 0)
        far = self._corner / self.distance
        slices = self._scaled(rows, np.array([1 - far, 1 + far]))
        return Slab(core, self._widened(core, self.fade), rows, slices)

    def _widened(self, part: range, by: int) -> range:
        """Return `part` with more on either side, but within the volume."""
        return range(max(part.start - by, 0), min(part.stop + by, self.shape[0]))

    def _scaled(self, part: range, factors: NDArray) -> range:
        """Return all that `part` covers when its heights are multiplied by either factor."""
        edges = np.array([part.start, part.stop])
        moved = edges + np.outer(factors - 1, edges - 0.5 - self.center_row)
        return range(math.floor(moved.min()), math.ceil(moved.max()))
