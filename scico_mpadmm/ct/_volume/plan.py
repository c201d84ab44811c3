"""The plan of a volume: all that its slices share, which is settled before any is solved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..._checks import warn
from .._prepare.gaps import bin_detector
from .._prepare.shadow import Shadow
from .._projectors.lengths import LengthError
from .._scans.geometry import NAMES, lengths_of
from .._shapes import PerRow, PerView
from .._slice.data import measure
from .._slice.grid import margin_for
from .._slice.inference import ScanSample, infer_geometry
from .._slice.memory import BYTES_TO_COMPILE, SHARE_OF_MEMORY, Room
from .._slice.settings import CheckedSettings, GivenSettings, InferredSettings, check_settings
from .coupling import Coupling, level_rows
from .slabs import Slab, VolumeGrid
from .source import Source, from_middle, heights_of

_NEIGHBOURS = 3  # rows that must agree, so that one that is faulty decides nothing
_AIR = 0.05  # share of the scale below which a row shows no object, and so no width
_FEWEST_SEEN = 0.25  # share of the slices that must be seen whole, or the rows are too few


class Overview(NamedTuple):
    """Measures of the binned rows on which all slabs must agree, or their seams would show.

    The names of the fields are those of the stored files.
    """

    scale: float = 1.0  # a typical line integral of the object
    noise: float = 0.0
    width: float = 0.0  # side of the least square about the axis that holds the object, in bins


@dataclass(frozen=True, eq=False)
class VolumePlan:
    """How the slices of a volume are reconstructed. It is small, and travels with each task.

    Attributes:
        rows: The detector row of each slice, or the first of those that are averaged for it.
        bins: Number of the detector's bins.
        angles: Angle of each view in radians.
        settings: The settings, with the axis of the middle of the rows.
        tilt: Bins by which the axis moves from one detector row to the next.
        inferred: The names of those of the above that the data or the file settled.
        notes: Sentences on what was inferred.
        coupling: How the slices are joined, if they are.
        overview: What their slabs then share.
        row_binning: Number of rows that are averaged for each slice.
        method: ``"tv"`` or ``"fbp"``.
    """

    rows: range
    bins: int
    angles: PerView
    settings: InferredSettings
    tilt: float
    inferred: tuple[str, ...]
    notes: tuple[str, ...]
    coupling: Coupling | None = None
    overview: Overview = Overview()
    row_binning: int = 1
    method: str = "tv"

    @property
    def centers(self) -> PerRow:
        """The axis of each slice."""
        centers = self.settings.center + self.tilt * from_middle(self.rows)
        return np.clip(centers, -0.5, self.bins - 0.5)

    @property
    def margin(self) -> int:
        """The pixels that coupled slices have on each side, so that they hold the object."""
        return margin_for(self.overview.width, self.settings)

    def grid(self, coupling: Coupling) -> VolumeGrid:
        """Return the grid on which slices with this `coupling` are solved."""
        settings = self.settings
        distance = settings.rays.distance / settings.binning
        lowest = heights_of(self.rows, self.row_binning)[0]
        return VolumeGrid(
            rows=len(self.rows),
            views=len(self.angles),
            bins=self.bins // settings.binning,
            side=settings.size + 2 * self.margin,
            pixel=settings.pixel_size,
            spacing=coupling.row_height * self.rows.step / settings.binning,
            center_row=float((coupling.center_row or 0.0) - lowest) / self.rows.step,
            distance=distance if coupling.beam == "cone" else math.inf,
            nonnegative=settings.nonnegative,
        )

    def slabs(self) -> list[Slab]:
        """Cut the volume into the parts that are solved at a time."""
        if self.coupling is None:
            return [Slab(*[range(index, index + 1)] * 3) for index in range(len(self.rows))]
        grid = self.grid(self.coupling)
        return grid.cut(self.coupling.slab_size or grid.rows)


def check_volume_settings(keywords: Mapping[str, Any], source: Source) -> CheckedSettings:
    """Join the caller's `keywords` with the lengths that the file states, and check them."""
    for name in ("projector", "callback"):
        if name in keywords:
            raise ValueError(f"{name} cannot be stored with a volume. Use reconstruct instead.")
    if not isinstance(keywords.get("penalty", "auto"), str):
        raise ValueError("penalty must be the name of a rule, which can be stored with a volume.")
    path = Path("sinograms") if source.scan is None else source.scan.path
    lengths = lengths_of(source.geometry, path, keywords)
    others = {name: value for name, value in keywords.items() if name not in NAMES}
    if (offset := others.pop("axis_offset", None)) is not None:
        lengths["axis_offset"] = offset
    try:
        return check_settings(GivenSettings(**others, **lengths), source.shape[1:])
    except LengthError as error:
        from_file = [name for name in lengths if keywords.get(name) is None]
        blamed = [
            source.geometry.fields.get(name, name) for name in from_file if name in error.names
        ]
        if not blamed:
            raise
        raise ValueError(f"{error} {path.name} states this in {' and '.join(blamed)}.") from None


def make_plan(
    source: Source,
    angles: PerView,
    settings: CheckedSettings,
    tilt: float | None,
    coupling: Coupling | None,
) -> VolumePlan:
    """Return the plan of independent slices, with what is ``None`` settled from the data."""
    sample = ScanSample(source.shape[2], source.sample, source.other_rows, stated=source.geometry)
    if coupling is not None and coupling.center_row is not None:
        level = level_rows(coupling.center_row, source, settings)
        sample = replace(sample, level_rows=lambda: source.sample(level))
    inference = infer_geometry(settings, sample, angles, tilt, rounded=True)
    return VolumePlan(source.rows, sample.bins, angles, *inference, row_binning=source.row_binning)


def coupled(plan: VolumePlan, coupling: Coupling, source: Source, room: Room) -> VolumePlan:
    """Measure the rows and cut the volume, or raise a ``MemoryError`` if no slab can fit."""
    _fitting_size(plan.grid(coupling), coupling.slab_size, room)  # before all rows are read
    plan = replace(plan, overview=_look_over(source, plan))
    grid = plan.grid(coupling)
    size = _fitting_size(grid, coupling.slab_size, room)
    peak = grid.need(size) + BYTES_TO_COMPILE
    if peak > SHARE_OF_MEMORY * room.limit:
        subject, advice = _described(grid, size)
        warn(f"{room.compared(peak, subject)} That is over half, so it may run out. {advice}")
    count = len(grid.cut(size))
    how = "as one problem" if count == 1 else f"in {count} overlapping slabs of {size}"
    need = f"{peak / 1e9:.2g} GB"
    note = f"Slices: solved together, {how}, with about {need} for the solver."
    plan = with_coupling(plan, replace(coupling, slab_size=size), source)
    return replace(plan, notes=(*plan.notes, note))


def with_coupling(plan: VolumePlan, coupling: Coupling, source: Source) -> VolumePlan:
    """Return the plan with its slices joined, and with what there is to say of a cone."""
    if coupling.beam != "cone":
        return replace(plan, coupling=coupling)
    _warn_of_few_rows(plan.grid(coupling).seen_whole(), source.shape[0])
    note = f"Cone: row {coupling.center_row:g} is taken as level with the source."
    return replace(plan, coupling=coupling, notes=(*plan.notes, note))


def _look_over(source: Source, plan: VolumePlan) -> Overview:
    settings = plan.settings
    turned = settings.turned(plan.angles)
    rays = settings.rays.binned(settings.binning)
    centers = settings.after_binning(plan.centers)
    measures = []
    for index, sinogram in source.read(range(len(plan.rows))):
        values = bin_detector(sinogram, settings.binning).astype(float)
        if np.any(np.nan_to_num(values)):
            data = measure(values)
            shadow = Shadow(values, turned, centers[index], rays)
            measures.append((data.scale if data.smooth.any() else 0, data.noise, shadow.needed))
    if not measures:
        return Overview()
    scales, noises, widths = median_filter(np.array(measures), (_NEIGHBOURS, 1), mode="mirror").T
    solid = scales >= _AIR * scales.max()
    scale = float(scales.max()) or 1.0
    return Overview(scale, float(np.median(noises[solid])), float(widths[solid].max()))


def _fitting_size(grid: VolumeGrid, given: int | None, room: Room) -> int:
    size = given or grid.best_size(room.limit)
    least = grid.least_size()
    if size < least:
        raise ValueError(
            f"slab_size must be at least {least} for this scan, to hold the slices by which slabs "
            f"overlap; got {size}."
        )
    room.check(grid.need(size), *_described(grid, size))
    return size


def _described(grid: VolumeGrid, size: int) -> tuple[str, str]:
    """Return a slab of this `size` in words, and how to make it need less memory."""
    subject = f"A slab of {min(size, grid.rows)} x {grid.side} x {grid.side} voxels"
    if size > grid.least_size():
        return subject, f"Lower slab_size, which may be as little as {grid.least_size()}."
    return subject, "Lower size, raise pixel_size, use binning, or take fewer rows or views."


def _warn_of_few_rows(seen: int, slices: int) -> None:
    if seen < _FEWEST_SEEN * slices:
        warn(
            f"Only {seen} of the {slices} slices are seen whole in every view. Away from the "
            "source's plane a slice needs the rows around its own, so select more (--rows)."
        )
