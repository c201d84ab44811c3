"""What a scan file holds, whatever its format."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from .angles import Angles
from .geometry import Geometry
from .storage.arrays import DiskArray

_LEAST_ANGLE = 0.01  # degrees, which move the edge of the largest detector by a third of a pixel


@dataclass
class ScanContents:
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
        unmodelled: What the file states and no projector here allows for, each in a few words.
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
    unmodelled: list[str] = field(default_factory=list)
    faults: dict[str, ValueError] = field(default_factory=dict)

    @property
    def data(self) -> DiskArray:
        """The measurements."""
        self.require("data")
        return self.arrays["data"]

    def note_angle(self, what: str, degrees: float | None, name: str) -> None:
        """Keep `what` as not modelled, if the field of this `name` states an angle for it."""
        if degrees and abs(degrees) > _LEAST_ANGLE:
            self.unmodelled.append(f"{what} ({abs(degrees):.3g} degrees, in {name})")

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
