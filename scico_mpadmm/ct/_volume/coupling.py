"""Whether the slices of a volume are solved together, and where its rows lie if so."""

from dataclasses import dataclass, replace

import numpy as np

from ..._checks import flag, integer, number, warn
from .._prepare.axis.conjugates import CLEARLY_LESS, mirror_misfit
from .._shapes import PerRow, PerView
from .._slice.settings import InferredSettings, ValidSettings
from .source import Source

_BEAMS = ("fan", "cone")
_HARMLESS_RISE = 1.0  # rows by which a ray may rise from the axis to the field's edge, in a fan
_STEEPEST_RAY = np.deg2rad(60)  # beyond any scanner's; a center_row that needs more is a mistake


@dataclass(frozen=True)
class GivenCoupling:
    """The arguments of ``reconstruct_volume`` that join its slices, unchecked."""

    beam: str | None = None
    couple_slices: bool | None = None
    center_row: float | None = None
    row_height: float | None = None
    slab_size: int | None = None


@dataclass(frozen=True)
class Coupling:
    """How slices are solved together. The fields are those of the stored files."""

    beam: str | None  # None if it is parallel
    couple_slices: bool
    center_row: float | None  # None unless it is a cone
    row_height: float
    slab_size: int | None  # None until the plan has chosen it


def check_coupling(
    given: GivenCoupling, source: Source, settings: ValidSettings
) -> Coupling | None:
    """Check what was `given`, and fill it in from the file; ``None`` for independent slices."""
    beam = _checked_beam(given, source, settings)
    coupled = beam == "cone" if given.couple_slices is None else given.couple_slices
    flag("couple_slices", coupled)
    if beam == "cone" and not coupled:
        raise ValueError(
            "couple_slices cannot be turned off for a cone, whose rays cross the slices. For "
            "independent fans give beam (--beam) as 'fan'."
        )
    if beam != "cone" and given.center_row is not None:
        raise ValueError("center_row applies to a cone. Give beam (--beam) as 'cone'.")
    if not coupled:
        for name in ("row_height", "slab_size"):
            if getattr(given, name) is not None:
                raise ValueError(f"{name} applies to a cone, or with couple_slices.")
        return None
    height = source.geometry.row_height if given.row_height is None else given.row_height
    height = number("row_height", height, above=0)
    center_row = None
    if beam == "cone":
        center_row = _center_row(source, given.center_row)
        _check_steepness(center_row, height, source, settings)
    slab_size = None if given.slab_size is None else integer("slab_size", given.slab_size)
    return Coupling(beam, True, center_row, height, slab_size)


def warn_of_cone(source: Source, settings: ValidSettings) -> None:
    """Warn if rows that are taken as fans lie so far from the source's plane that it matters."""
    if not settings.is_fan or source.geometry.separate_rows:
        return
    rise = _rises(_center_row(source), source, settings).max()
    if rise > _HARMLESS_RISE:
        warn(
            f"Each row is taken as a fan of its own. If they are the rows of one detector, rays "
            f"stray by up to {rise:.1f} rows from their slice, which smears it. Give beam (--beam) "
            "as 'cone' to follow them, or as 'fan' to silence this."
        )


def with_rows_judged(
    coupling: Coupling,
    asked: GivenCoupling,
    source: Source,
    settings: InferredSettings,
    angles: PerView,
) -> Coupling:
    """Count a file's row of the source from the other end, if it may be and the views say so.

    Only in the source's plane do opposite rays of a cone run along one line.
    """
    stated = coupling.center_row
    if stated is None or asked.center_row is not None or not source.geometry.rows_may_be_reversed:
        return coupling
    rows = stated, source.detector_rows - 1 - stated
    indices = [int(np.abs(source.heights - row).argmin()) for row in rows]
    if indices[0] == indices[1] or np.abs(source.heights[indices] - rows).max() > source.rows.step:
        return coupling
    own, other = (
        mirror_misfit(sinogram, settings.turned(angles), settings.rays, settings.center)
        for index in indices
        for _, sinogram in source.read([index])
    )
    return replace(coupling, center_row=rows[1]) if other < CLEARLY_LESS * own else coupling


def level_rows(center_row: float, source: Source, settings: ValidSettings) -> list[int]:
    """Return the indices of the rows of a cone that lie so near its `center_row` as to be fans."""
    return np.flatnonzero(_rises(center_row, source, settings) <= _HARMLESS_RISE).tolist()


def _rises(center_row: float, source: Source, settings: ValidSettings) -> PerRow:
    """Return by how many rows the rays of each rise or fall, from the axis to the field's edge."""
    heights = np.abs(source.heights - center_row)
    return heights * source.shape[2] / 2 / settings.rays.distance


def _checked_beam(given: GivenCoupling, source: Source, settings: ValidSettings) -> str | None:
    """Return the beam, which is ``None`` if it is parallel."""
    geometry = source.geometry
    if given.beam not in (None, *_BEAMS):
        raise ValueError(f"beam must be 'fan' or 'cone'; got {given.beam!r}.")
    if not settings.is_fan:
        if given.beam is None:
            return None
        raise ValueError(
            f"beam is {given.beam!r}, which needs source_distance (--source-distance) and "
            "detector_distance (--detector-distance)."
        )
    if given.beam == "cone" and geometry.separate_rows:
        raise ValueError("beam is 'cone', but the scan's rows are not the rows of a detector.")
    states_cone = geometry.fan and not geometry.separate_rows and len(source.rows) > 1
    return given.beam or ("cone" if states_cone else "fan")


def _center_row(source: Source, given: float | None = None) -> float:
    """Return the row that is level with the source: as `given`, or as the file has it."""
    stated = (source.detector_rows - 1) / 2 + source.geometry.row_offset
    return number("center_row", stated if given is None else given)


def _check_steepness(
    center_row: float, row_height: float, source: Source, settings: ValidSettings
) -> None:
    farthest = np.abs(source.heights - center_row).max()
    angle = np.arctan(farthest * row_height / settings.rays.distance)
    if angle > _STEEPEST_RAY:
        raise ValueError(
            f"center_row ({center_row:g}) and row_height ({row_height:g}) put a row "
            f"{np.rad2deg(angle):.0f} degrees off the source's plane. center_row is the index of "
            "the row that is level with the source, and row_height is in bins."
        )
