"""What a file states of its scanner, and joining its lengths with those that the user gives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..._checks import as_float, warn

NAMES = ("bin_size", "source_distance", "detector_distance")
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
        center_offset: Bins from the middle of the detector to where the axis falls on it.
        fields: What the format calls each of the three lengths, for messages.
        row_height: Height of a detector row, in bins.
        row_offset: Rows from the middle of the detector to the one that is level with the source.
        separate_rows: Whether the rows are sinograms of their own, and not those of one detector.
        axis_offset: From the ray that meets the detector squarely to the axis, along the bins.
        rows_may_be_reversed: Whether readers of the format disagree on the sign of `row_offset`.
        from_sidecar: Whether a scanner's text file states this, beside a folder of frames.
    """

    bin_size: float | None = None
    unit: str | None = None
    fan: bool = False
    source_distance: float | None = None
    detector_distance: float | None = None
    direction: int | None = None
    center_offset: float | None = None
    fields: dict[str, str] = field(default_factory=dict)
    row_height: float = 1.0
    row_offset: float = 0.0
    separate_rows: bool = False
    axis_offset: float = 0.0
    rows_may_be_reversed: bool = False
    from_sidecar: bool = False


def height_of_rows(row_size: float | None, bin_size: float | None) -> float:
    """Return the height of a row in bins; 1 unless a file states both sizes as lengths."""
    height = row_size / bin_size if row_size and bin_size else 1.0
    return height if 0 < height < math.inf else 1.0


def millimetres_in(unit: str) -> float | None:
    """Return the length of `unit` in millimetres, if it is a known one."""
    return _MILLIMETRES.get(unit.strip().lower().removesuffix("s"))


def lengths_of(geometry: Geometry, path: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the lengths for ``reconstruct``: the `given` ones, and the file's for the rest.

    A parallel beam takes the file's bin size only if that is given as ``"file"``. A
    `source_distance` of infinity makes the beam parallel, whatever the file says.
    """
    lengths = {name: given[name] for name in NAMES if given.get(name) is not None}
    if isinstance(lengths.get("bin_size"), str) and lengths["bin_size"] == "file":
        if geometry.bin_size is None:
            raise ValueError(
                f"bin_size (--bin-size) is 'file', but {path} states no pixel size. Give a number."
            )
        lengths["bin_size"] = geometry.bin_size
    if lengths.get("source_distance") == math.inf:
        return {name: value for name, value in lengths.items() if name == "bin_size"}
    if not geometry.fan:
        return lengths
    if _are_in_bins(lengths, geometry):
        return lengths | _offset_for(lengths, geometry)
    taken = {name: getattr(geometry, name) for name in NAMES if name not in lengths}
    if missing := [name for name, value in taken.items() if value is None]:
        fields = " and ".join(geometry.fields.get(name, name) for name in missing)
        options = " and ".join(f"{name} (--{name.replace('_', '-')})" for name in missing)
        raise ValueError(f"{path} is a fan-beam scan, but has no usable {fields}. Give {options}.")
    own = geometry.bin_size
    if taken and own and "bin_size" in lengths and lengths["bin_size"] != own:
        warn(
            f"bin_size replaces the {own:g} of {path.name}, so it must be in the unit of that "
            f"file's {' and '.join(taken)}{f', {geometry.unit}' if geometry.unit else ''}."
        )
    return lengths | taken | _offset_for(lengths | taken, geometry)


def _are_in_bins(lengths: Mapping[str, Any], geometry: Geometry) -> bool:
    """Tell whether a folder's two distances are given, and fit its file only as bins."""
    stated, width = geometry.detector_distance, geometry.bin_size
    if not (geometry.from_sidecar and stated and width and set(lengths) == set(NAMES[1:])):
        return False
    ratio = as_float(lengths["detector_distance"]) / stated
    return ratio > 0 and width > 0 and abs(math.log(ratio * width)) < abs(math.log(ratio))


def _offset_for(lengths: Mapping[str, Any], geometry: Geometry) -> dict[str, float]:
    """Return the offset of the axis, if there is one, in the unit of the other `lengths`."""
    if not (geometry.axis_offset and geometry.source_distance):
        return {}
    scale = as_float(lengths["source_distance"]) / geometry.source_distance
    return {"axis_offset": geometry.axis_offset * scale} if math.isfinite(scale) else {}


def describe(geometry: Geometry, rows: int) -> list[str]:
    """Say what the file states of its scanner, which has so many `rows`."""
    unit = f" {geometry.unit}" if geometry.unit else ""
    size, near, far = (
        "not stated" if (value := getattr(geometry, name)) is None else f"{value:.6g}{unit}"
        for name in NAMES
    )
    if geometry.fan:
        beam = "fan" if rows == 1 or geometry.separate_rows else "cone"
        offset = f", axis offset {geometry.axis_offset:.6g}{unit}" if geometry.axis_offset else ""
        return [
            f"Geometry in the file: a {beam}, source to axis {near}, source to detector {far}, "
            f"bin size {size}{offset}."
        ]
    if geometry.bin_size:
        return [f"Bin size in the file: {size}. For physical units give --bin-size file."]
    return []
