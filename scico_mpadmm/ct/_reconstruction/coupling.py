"""Whether the slices of a volume are solved together, and where its rows lie if so."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import flag, integer, number
from .settings import Settings
from .source import SAMPLE_ROWS, Source

_BEAMS = ("fan", "cone")
_HARMLESS_RISE = 1.0  # rows by which a ray may rise from the axis to the field's edge, in a fan
_STEEPEST_RAY = np.deg2rad(60)  # beyond any scanner's; a center_row that needs more is a mistake


@dataclass(frozen=True, kw_only=True)
class Coupling:
    """The arguments of ``reconstruct_volume`` that join its slices, as given or as settled.

    The names of the fields are those of the stored files.
    """

    beam: str | None = None
    couple_slices: bool | None = None
    center_row: float | None = None
    row_height: float | None = None
    slab_size: int | None = None

    @property
    def is_cone(self) -> bool:
        """Whether the beam is a cone."""
        return self.beam == "cone"


def settle_coupling(given: Coupling, source: Source, settings: Settings) -> Coupling | None:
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

    as_cone = _as_cone(given, source)
    if beam == "cone":
        _check_steepness(as_cone, source, settings)
    return Coupling(
        beam=beam,
        couple_slices=True,
        center_row=as_cone.center_row if beam == "cone" else None,
        row_height=as_cone.row_height,
        slab_size=None if given.slab_size is None else integer("slab_size", given.slab_size),
    )


def warn_of_cone(source: Source, settings: Settings) -> None:
    """Warn if rows that are taken as fans lie so far from the source's plane that it matters."""
    if not settings.is_fan or source.geometry.separate_rows:
        return
    farthest = _farthest_row(_as_cone(Coupling(), source), source)
    rise = float(_rise(farthest, source, settings))
    if rise > _HARMLESS_RISE:
        warnings.warn(
            f"Each row is taken as a fan of its own. If they are the rows of one detector, rays "
            f"stray by up to {rise:.1f} rows from their slice, which smears it. Give beam (--beam) "
            "as 'cone' to follow them, or as 'fan' to silence this.",
            stacklevel=3,
        )


def fan_like_rows(cone: Coupling, source: Source, settings: Settings) -> list[int]:
    """Return the indices of a few rows of a `cone` that lie so near its middle as to be fans."""
    assert cone.center_row is not None
    rises = _rise(np.abs(np.array(source.rows) - cone.center_row), source, settings)
    near = np.flatnonzero(rises <= _HARMLESS_RISE).tolist()
    return near[:: max(len(near) // SAMPLE_ROWS, 1)][:SAMPLE_ROWS]


def _rise(rows: ArrayLike, source: Source, settings: Settings) -> NDArray:
    """Return the rise, from the axis to the field's edge, of rays so many `rows` off level."""
    return np.asarray(rows) * source.shape[2] / 2 / settings.distance_in_bins


def _checked_beam(given: Coupling, source: Source, settings: Settings) -> str | None:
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


def _as_cone(given: Coupling, source: Source) -> Coupling:
    """Return where the rows would lie in a cone: as given, or as the file states, or by default."""
    geometry = source.geometry
    center_row = given.center_row
    if center_row is None:
        center_row = (source.detector_rows - 1) / 2 + geometry.row_offset
    row_height = geometry.row_height if given.row_height is None else given.row_height
    return Coupling(
        center_row=number("center_row", center_row),
        row_height=number("row_height", row_height, above=0),
    )


def _farthest_row(cone: Coupling, source: Source) -> float:
    """Return by how many rows the selected ones lie above or below the source at most."""
    assert cone.center_row is not None
    return max(abs(row - cone.center_row) for row in (source.rows[0], source.rows[-1]))


def _check_steepness(cone: Coupling, source: Source, settings: Settings) -> None:
    assert cone.row_height is not None
    angle = np.arctan(_farthest_row(cone, source) * cone.row_height / settings.distance_in_bins)
    if angle > _STEEPEST_RAY:
        raise ValueError(
            f"center_row ({cone.center_row:g}) and row_height ({cone.row_height:g}) put a row "
            f"{np.rad2deg(angle):.0f} degrees off the source's plane. center_row is the index of "
            "the row that is level with the source, and row_height is in bins."
        )
