"""A volume whose slices are solved together, a slab at a time."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._prepare.preprocess import bin_detector
from .data import with_measures
from .grid import slab_grid
from .memory import check_need
from .misfit import misfit_of
from .overview import Overview
from .partial import digest_of
from .plan import Plan
from .problem import Watch
from .settings import Settings
from .slabs import Layout, Slab
from .solve import fit, notes_on
from .source import Source
from .tasks import Fields, Task

# What a slab's file holds for each slice of its core. The rest holds for them all.
_BY_SLICE = ("center", "excluded", "misfit", "striped")


@dataclass(frozen=True, eq=False)
class BySlab:
    """The tasks of a volume whose plan has a coupling."""

    source: Source
    angles: NDArray
    plan: Plan

    @cached_property
    def _layout(self) -> Layout:
        return self.plan.layout(self.source)

    @cached_property
    def _slabs(self) -> dict[int, Slab]:
        assert self.plan.coupling is not None and self.plan.coupling.slab_size is not None
        return {slab.core.start: slab for slab in self._layout.cut(self.plan.coupling.slab_size)}

    @property
    def sizes(self) -> dict[int, int]:
        """The number of slices that each task finishes, by its place."""
        return {place: len(slab.core) for place, slab in self._slabs.items()}

    @property
    def stored_slices(self) -> int:
        """The number of slices in the files of all tasks."""
        return sum(len(slab.kept) for slab in self._slabs.values())

    def tasks(self, places: Sequence[int], watch: Watch = False) -> Iterator[Task]:
        """Read the band of rows for each of these `places`, and bin it as it is read."""
        rows, _, bins = self.source.shape
        settings = self.plan.settings
        centers = np.array(self.plan.centers(self.source))
        for place in places:
            slab = self._slabs[place]
            band = np.empty((len(slab.solved), len(self.angles), self._layout.bins), np.float32)
            digest = hashlib.sha256()
            excluded = np.zeros(rows, int)
            for row, sinogram in self.source.read(slab.solved):
                band[row - slab.solved.start] = bin_detector(sinogram, settings.binning)
                digest.update(digest_of(sinogram).encode())
                excluded[row] = np.count_nonzero(~np.isfinite(sinogram))
            measured = {
                "sinogram_digest": digest.hexdigest(),
                "center": centers[slab.core],
                "excluded": excluded[slab.core],
            }
            axes = settings.after_binning(centers[slab.solved])
            shared = self._layout, self.plan.overview, settings.binned(bins), self.angles
            yield Task(place, _solve, (band, axes, slab, *shared, watch), measured)

    def slices(self, load: Callable[[int], Fields]) -> Iterator[Fields]:
        """Yield the fields of each slice in turn, given a way to `load` those of a task."""
        layout = self._layout
        settings = self.plan.settings
        margin = (layout.side - settings.settled_size) // 2
        held: dict[Slab, Fields] = {}
        for index in range(layout.rows):
            near = [slab for slab in self._slabs.values() if index in slab.kept]
            held = {slab: held.get(slab) or load(slab.core.start) for slab in near}
            images = [held[slab]["image"][index - slab.kept.start] for slab in near]
            image = np.average(images, 0, [layout.share(slab, index) for slab in near])

            owner = next(slab for slab in near if index in slab.core)
            own = {name: held[owner][name][index - owner.core.start].item() for name in _BY_SLICE}
            notes = notes_on(margin, own["striped"], settings)
            fields = held[owner] | own | {"image": image, "notes": notes}
            if index != layout.rows // 2:
                fields |= {"sinogram": None, "residual": None}
            yield fields


def _solve(
    band: NDArray,
    centers: NDArray,
    slab: Slab,
    layout: Layout,
    overview: Overview,
    settings: Settings,
    angles: NDArray,
    watch: Watch,
) -> Fields:
    """Reconstruct `slab` from its binned `band` of rows, whose axes lie at `centers`."""
    check_need(layout.need(len(band)), "A slab", "Lower slab_size.")  # a worker may have less
    data = with_measures(np.where(np.isfinite(band), band, np.nan), overview.scale, overview.noise)
    angles = settings.turned(angles)
    grid = slab_grid(slab.solved, layout, centers, angles, settings)
    found = fit(data, angles, grid, settings, watch)

    def misfit(row: int) -> float:
        if not data.known[row].any():
            return 0.0
        near = data.smooth[max(row - 1, 0) : row + 2]
        change = np.abs(near - data.smooth[row]).mean(axis=(1, 2)).max()
        across = float(change) * max(layout.pixel / layout.spacing, 1)
        return misfit_of(found.residual[row], data.values[row], data.scale, grid.pixel, across)

    own_rows = [index - slab.solved.start for index in slab.core]
    fields: Fields = {
        "image": found.image[[index - slab.solved.start for index in slab.kept]],
        "pixel_size": settings.pixel_size,
        "misfit": np.array([misfit(row) for row in own_rows]),
        "striped": found.striped[own_rows],
        **found.figures,
    }
    middle = layout.rows // 2
    if middle in slab.core:
        row = middle - slab.solved.start
        fields |= {"sinogram": data.values[row], "residual": found.residual[row]}
    return fields
