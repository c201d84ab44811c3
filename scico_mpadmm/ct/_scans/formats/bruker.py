"""Bruker's SkyScan ``.log``, with its TIFFs. Synchrotron and optical users write such logs too."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..contents import ScanContents
from ..geometry import Geometry, height_of_rows
from .sidecar import Sidecar

_FIELDS = {
    "bin_size": "Image Pixel Size (um)",
    "source_distance": "Object to Source (mm)",
    "detector_distance": "Camera to Source (mm)",
}
_PARALLEL_FROM = 10_000  # millimetres to the source, as Bruker's own program takes it
_DIMMEST_AIR = 0.75  # of the full scale, to which the scanner corrects the open beam
_SQUARE = 0.02  # within which the camera's pixels are taken as square


def is_bruker(file: Sidecar) -> bool:
    """Tell whether a text file is a SkyScan log."""
    return "Rotation Step (deg)" in file or _FIELDS["source_distance"] in file


def frames_of(file: Sidecar) -> tuple[Path, str]:
    """Return the folder of the frames, and how their names begin."""
    return file.path.parent, file.text("Filename Prefix") or file.path.stem


def open_bruker(file: Sidecar, dataset: str | None) -> ScanContents:
    """Open the scan that `file` describes."""
    contents = file.open_frames(*frames_of(file), dataset)
    file.check_shape(contents, "Number of Rows", "Number of Columns")
    frames, rows, _ = contents.data.shape
    angles = file.even_angles(frames, "Number of Files", "Rotation Step (deg)")
    contents.angles = angles or contents.angles
    contents.geometry = _geometry(file, rows)
    if contents.geometry.fan and (white := _white_level(file, contents)):
        file.use_white_level(contents, white)

    contents.note_angle("a rolled detector", file.number("Image Rotation"), "Image Rotation")
    if file.text("Scanning Trajectory").upper().startswith(("SPIRAL", "HELI")):
        contents.unmodelled.append("a helix (in Scanning Trajectory)")
    if (parts := file.number("Number of connected scans") or 1) > 1:
        contents.unmodelled.append(f"{parts:g} connected scans, of which this is one")
    ratio = file.number("CameraXYRatio") or file.number("Camera X/Y Ratio") or 1
    if abs(ratio - 1) > _SQUARE:
        contents.unmodelled.append(f"pixels that are not square (an X/Y ratio of {ratio:g})")
    return contents


def _geometry(file: Sidecar, rows: int) -> Geometry:
    at_axis, near, far = map(file.number, _FIELDS.values())
    at_axis = at_axis or file.number("Scaled Image Pixel Size (um)")
    across, _, down = file.text("Camera binning").lower().partition("x")
    binning = [int(text) if text.strip().isdecimal() else 1 for text in (across, down or across)]
    if near is None or near >= _PARALLEL_FROM:
        return Geometry(at_axis and at_axis / 1000, "mm", from_sidecar=True)
    if at_axis and near:
        far = far or near  # only the fan's angle matters, which the pixel at the axis then gives
        width: float | None = at_axis * far / near
    else:
        width = (camera := file.number("Camera Pixel Size (um)")) and camera * binning[0]
    geometry = Geometry(width and width / 1000, "mm", True, near, far, fields=_FIELDS)
    # The line is counted from the last row, as TIGRE does. Other readers count from the first.
    line = file.number("Optical Axis (line)")
    return replace(
        geometry,
        row_height=height_of_rows(binning[1], binning[0]),
        row_offset=(rows - 1) / 2 - line if line else 0.0,
        rows_may_be_reversed=bool(line),
        from_sidecar=True,
    )


def _white_level(file: Sidecar, contents: ScanContents) -> float | None:
    """Return the full scale of corrected frames, unless air shows the open beam, which is less."""
    data = contents.data
    if file.text("Flat Field Correction").upper() != "ON" or data.dtype.kind == "f":
        return None
    full = 2 ** (file.number("Depth (bits)") or 8 * data.dtype.itemsize) - 1
    _, rows, bins = data.shape
    ends = data.read([range(1), range(rows), range(0, bins, max(bins - 1, 1))])
    return None if np.median(ends[0], axis=0).max() > _DIMMEST_AIR * full else full
