"""What a scan file holds, whatever its format."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from .arrays import DiskArray


@dataclass
class Contents:
    """The arrays of a scan file, and what the file says about them.

    Attributes:
        data: The measurements.
        flats: Frames of the open beam.
        darks: Frames with the beam off.
        angles: The angles as stored.
        angle_unit: Their unit, if the file states it.
        axes: For each of ``"data"``, ``"flats"`` and ``"darks"`` whose layout the file states, the
            positions of its (rows, views, bins) axes.
        counts: Whether the format holds raw counts by convention.
    """

    data: DiskArray
    flats: DiskArray | None = None
    darks: DiskArray | None = None
    angles: NDArray | None = None
    angle_unit: str | None = None
    axes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    counts: bool = False
