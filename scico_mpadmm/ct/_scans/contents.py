"""What a scan file holds, whatever its format."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from .angles import Angles
from .arrays import DiskArray

_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", r"\u00b5m", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    **dict.fromkeys(("å", "angstrom", "ångström", "angstroem"), 1e-7),
    **dict.fromkeys(("pm", "picometer", "picometre"), 1e-9),
}


@dataclass(frozen=True)
class Geometry:
    """What a file states of its scanner, unchecked, so that an option can put it right.

    Attributes:
        bin_size: Width of a detector bin.
        unit: Unit of the lengths, if it is known.
        fan: Whether the beam is a fan or a cone.
        source_distance: From the source to the rotation axis.
        detector_distance: From the source to the detector.
        direction: The sense of a fan's rotation, 1 or -1.
        axis_offset: Bins from the middle of the detector to where the axis falls on it.
        fields: What the format calls each of the three lengths, for messages.
        row_height: Height of a detector row, in bins.
        row_offset: Rows from the middle of the detector to the one that is level with the source.
        separate_rows: Whether the rows are sinograms of their own, and not those of one detector.
    """

    bin_size: float | None = None
    unit: str | None = None
    fan: bool = False
    source_distance: float | None = None
    detector_distance: float | None = None
    direction: int | None = None
    axis_offset: float | None = None
    fields: dict[str, str] = field(default_factory=dict)
    row_height: float = 1.0
    row_offset: float = 0.0
    separate_rows: bool = False


@dataclass
class Contents:
    """The arrays of a scan file, and what the file says about them.

    Attributes:
        arrays: The measurements (``"data"``), frames of the open beam (``"flats"``) and frames with
            the beam off (``"darks"``), as far as the file has them.
        axes: For each of them whose layout the file states, the positions of its (rows, views,
            bins) axes.
        angles: The angles as stored.
        counts: Whether the format holds raw counts by convention.
        values: ``"line-integrals"`` if the format holds nothing else.
        geometry: The scanner.
        upside_down: Whether the frames are stored with their rows in reverse order.
        mirrored: Whether they are with their columns in reverse order.
        notes: Sentences on the choices that were made in reading the file.
        faults: Why one of the arrays, or ``"angles"``, cannot be read. That matters only if it is
            needed and no option replaces it.
    """

    arrays: dict[str, DiskArray] = field(default_factory=dict)
    axes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    angles: Angles | None = None
    counts: bool = False
    values: str | None = None
    geometry: Geometry = field(default_factory=Geometry)
    upside_down: bool = False
    mirrored: bool = False
    notes: list[str] = field(default_factory=list)
    faults: dict[str, ValueError] = field(default_factory=dict)

    @property
    def data(self) -> DiskArray:
        """The measurements."""
        self.require("data")
        return self.arrays["data"]

    @contextmanager
    def reading(self, part: str) -> Iterator[None]:
        """Keep the fault that reading `part` raises, until `part` is required."""
        try:
            yield
        except ValueError as fault:
            self.faults[part] = fault

    def require(self, part: str) -> None:
        """Raise the fault of `part`, if it has one."""
        if part in self.faults:
            raise self.faults[part]


def height_of_rows(row_size: float | None, bin_size: float | None) -> float:
    """Return the height of a row in bins; 1 unless a file states both sizes as lengths."""
    height = row_size / bin_size if row_size and bin_size else 1.0
    return height if 0 < height < math.inf else 1.0


def millimetres_in(unit: str) -> float | None:
    """Return the length of `unit` in millimetres, if it is a known one."""
    return _MILLIMETRES.get(unit.strip().lower().removesuffix("s"))
