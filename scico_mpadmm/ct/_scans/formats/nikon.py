"""Nikon's (X-Tek's) ``.xtekct``, with its TIFFs and its files of angles.

The signs are those of CIL's reader. With the frames as they are stored, the offsets along x count
towards the higher bins, and that along y upwards, to the first row.
"""

import math
import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from ...._checks import warn
from ..angle_text import decoded
from ..angles import Angles
from ..contents import ScanContents
from ..geometry import Geometry, height_of_rows, millimetres_in
from .sidecar import Sidecar

_FIELDS = {
    "bin_size": "DetectorPixelSizeX",
    "source_distance": "SrcToObject",
    "detector_distance": "SrcToDetector",
    "axis_offset": "ObjectOffsetX",
}
_ANGLE_FILES = "_ctdata.txt", ".ang"
_ANGLE_LINE = re.compile(r"\s*(\d+)(?:\s*[:;,]\s*|\s+)([-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)\b")


def is_nikon(file: Sidecar) -> bool:
    """Tell whether a text file is an ``.xtekct``."""
    return "SrcToObject" in file or "SrcToDetector" in file


def frames_of(file: Sidecar) -> tuple[Path, str]:
    """Return the folder of the frames, and how their names begin."""
    below = file.path.parent / PureWindowsPath(file.text("InputFolderName")).name
    return below if below.is_dir() else file.path.parent, file.text("Name")


def open_nikon(file: Sidecar, dataset: str | None) -> ScanContents:
    """Open the scan that `file` describes."""
    contents = file.open_frames(*frames_of(file), dataset)
    file.check_shape(contents, "DetectorPixelsY", "DetectorPixelsX")
    if (white := file.number("WhiteLevel")) and contents.data.dtype.kind != "f":
        file.use_white_level(contents, white)
    frames, first = contents.data.shape[0], file.number("InitialAngle") or 0.0
    listed = _listed_angles(file, frames)
    angles = listed or file.even_angles(frames, "Projections", "AngularStep", first)
    contents.angles = angles or contents.angles
    # A list may count the other way than the step, for which alone the direction is known.
    step = file.number("AngularStep") or 1.0
    is_reversed = listed and np.median(np.diff(listed.values)) * step < 0
    contents.geometry = replace(_geometry(file, contents), direction=1 if is_reversed else -1)

    contents.note_angle("a tilted rotation axis", file.number("ObjectTilt"), "ObjectTilt")
    contents.note_angle("a rolled detector", file.number("ObjectRoll"), "ObjectRoll")
    for key, value in file.values.items():
        if re.search("heli[xc]", key) and value.lower().strip("0.,") not in ("", "false", "no"):
            contents.unmodelled.append(f"a helix (in {key})")
            break
    return contents


def _geometry(file: Sidecar, contents: ScanContents) -> Geometry:
    scale = millimetres_in(file.text("Units") or "mm")

    def length(key: str) -> float | None:
        value = file.number(key)
        return None if value is None else value * (scale or 1)

    width, near, far, sideways = map(length, _FIELDS.values())
    height = length("DetectorPixelSizeY") or width
    unit = "mm" if scale else file.text("Units")
    geometry = Geometry(width, unit, True, near, far, fields=_FIELDS, from_sidecar=True)
    if not (width and height and near and far):
        return geometry
    if sideways is None:  # older files give the axis on the detector, at its top and its bottom
        top, bottom = (length(f"CentreOfRotation{end}") or 0.0 for end in ("Top", "Bottom"))
        sideways = (top + bottom) / 2 * near / far
        roll = math.degrees(math.atan2(top - bottom, height * contents.data.shape[1]))
        contents.note_angle("a rolled detector", roll, "CentreOfRotationTop and Bottom")
    return replace(
        geometry,
        center_offset=(sideways * far / near - (length("DetectorOffsetX") or 0.0)) / width,
        axis_offset=sideways,
        row_height=height_of_rows(height, width),
        row_offset=(length("DetectorOffsetY") or 0.0) / height,
    )


def _listed_angles(file: Sidecar, frames: int) -> Angles | None:
    """Read the angles that the stage has measured, from a file of this scan's name or of none."""
    names = file.text("Name").lower(), file.path.stem.lower(), ""
    paths = {path.name.lower(): path for path in file.path.parent.iterdir()}
    for name in (name + ending for ending in _ANGLE_FILES for name in names):
        if name in paths:
            values = _numbered_values(paths[name])
            if 0 <= len(values) - frames <= 1 and np.ptp(values) > 0:
                return Angles(np.array(values[:frames]), paths[name].name, "degrees")
            warn(
                f"{paths[name].name} has {len(values)} angles for {frames} frames, and is ignored."
            )
            break
    return None


def _numbered_values(path: Path) -> list[float]:
    """Return the second column of the last run of lines whose first counts up."""
    values: list[float] = []
    last = None
    lines = decoded(path.read_bytes()).replace('"', "").splitlines()
    for match in filter(None, map(_ANGLE_LINE.match, lines)):
        if int(match[1]) - 1 != last:  # a line of the heading has numbers too
            values = []
        last = int(match[1])
        values.append(float(match[2].replace(",", ".")))
    return values
