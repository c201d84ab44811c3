"""Data Exchange: HDF5 with the projections, flats, darks and angles in the group ``exchange``."""

import re

import numpy as np

from ...._checks import warn
from ..angles import Angles, from_values
from ..contents import ScanContents
from ..geometry import Geometry
from ..storage.arrays import DiskArray, UnusableFile, at_hand
from .hdf5 import Node

_ACQUISITION = "/process/acquisition"
_FIELDS = {"flats": "data_white", "darks": "data_dark"}
_LEVELS = {"flats": "flat_fields/flat_field_value", "darks": "dark_fields/dark_field_value"}
_STEPS = (
    ("rotation/rotation_start", "rotation/rotation_step"),
    ("setup/rotation_start_angle", "setup/angular_step"),
)
_PIXEL_SIZES = {  # at the sample, each with the unit that holds if it states none
    "detector/actual_pixel_size_x": "m",
    "detector/x_actual_pixel_size": "m",
    "detection_system/objective/resolution": "",
}
_FRAMES_FIRST = (1, 0, 2)  # where the rows, views and bins are in the default order, theta:y:x


def is_exchange(group: Node) -> bool:
    """Tell whether `group` is named as the groups that hold a scan are."""
    return re.fullmatch(r"/exchange(_?\d+)?", group.name) is not None


def open_exchange(group: Node, data: Node) -> ScanContents:
    """Open the scan in `group`, whose projections are `data`."""
    contents = ScanContents(counts=True)
    with contents.reading("data"):
        _add_projections(contents, data)
    for role in _FIELDS:
        with contents.reading(role):
            _add_field(contents, group, role)
    if shape := data.shape:
        if len(shape) == 3:
            _assume_frames_first(contents, shape)
        view_axis = contents.axes["data"][-2] if "data" in contents.axes else 0
        with contents.reading("angles"):
            contents.angles = _angles(group, data, view_axis)
    _warn_of_shifts(group)
    contents.geometry = Geometry(bin_size=_pixel_size(group), unit="mm")
    return contents


def _add_projections(contents: ScanContents, data: Node) -> None:
    array = data.array()
    if array is None:
        raise UnusableFile(f"{data.path} has no dataset {data.name}, or an empty one.")
    _add_frames(contents, "data", data, array)


def _add_field(contents: ScanContents, group: Node, role: str) -> None:
    """Add the flats or the darks: their frames, or else the one level that stands for them."""
    node = group / _FIELDS[role]
    array = node.array()
    if array is not None and not _is_placeholder(array):
        _add_frames(contents, role, node, array)
    elif level := (group / _ACQUISITION / _LEVELS[role]).number():
        contents.arrays[role] = at_hand(group.path, np.array(level))


def _add_frames(contents: ScanContents, role: str, node: Node, array: DiskArray) -> None:
    contents.arrays[role] = array
    if axes := _stated_axes(node):
        contents.axes[role] = axes


def _assume_frames_first(contents: ScanContents, shape: tuple[int, ...]) -> None:
    """Give the default order to the arrays that state none, for projections of this `shape`.

    Flats and darks get it only if it fits the detector, since they may be in the data's order.
    """
    axes = contents.axes.setdefault("data", _FRAMES_FIRST)
    rows, _, bins = (shape[axis] for axis in axes)
    for role in _FIELDS:
        if role in contents.arrays and contents.arrays[role].shape[1:] == (rows, bins):
            contents.axes.setdefault(role, _FRAMES_FIRST)


def _warn_of_shifts(group: Node) -> None:
    for node in (group / "data_shift_x", group / "data_shift_y"):
        if node.shape is not None and np.any(node.target):
            warn(f"The shifts in {node} are not applied.")


def _pixel_size(group: Node) -> float | None:
    """Return the first size of a pixel that the file states, in millimetres."""
    instrument = group / "/measurement/instrument"
    for name, unit in _PIXEL_SIZES.items():
        if size := (instrument / name).millimetres(unit):
            return size
    return None


def _is_placeholder(frames: DiskArray) -> bool:
    """Tell whether `frames` is the one frame of zeros that is written when none were taken."""
    return len(frames.shape) == 3 and frames.shape[0] == 1 and not frames.read().any()


def _axis_names(node: Node) -> list[str]:
    """Name each axis by the attribute ``axes``, or else by its dimension scale or label."""
    if stated := node.text("axes"):
        return [name.strip() for name in stated.split(":")]
    scales = (axis[0].name if len(axis) else axis.label for axis in node.target.dims)
    return [name.rpartition("/")[2] for name in scales]


def _stated_axes(node: Node) -> tuple[int, ...] | None:
    if len(node.shape or ()) != 3:
        return None
    names = [name.lower() for name in _axis_names(node)]
    if len(names) == 3 and names.count("x") == names.count("y") == 1:
        rows, bins = names.index("y"), names.index("x")
        return rows, 3 - rows - bins, bins
    if node.text("axes"):
        raise UnusableFile(f"{node} has the axes '{node.text('axes')}'. A scan has theta, y and x.")
    # Scales for x and y may be left out.
    views = [k for k, name in enumerate(names) if re.search("theta|angle|^z$", name)]
    if len(views) != 1:
        return None
    rows, bins = (axis for axis in range(3) if axis != views[0])
    if "x" in names[rows] or "y" in names[bins]:
        rows, bins = bins, rows
    return rows, views[0], bins


def _angles(group: Node, data: Node, view_axis: int) -> Angles | None:
    names = _axis_names(data)
    scales = data.target.dims[view_axis]
    sources = [group / "theta"]
    if len(scales):
        sources.insert(0, Node(data.path, data.target.file, scales[0].name))
    elif len(names) == data.target.ndim == 3 and names[view_axis]:
        sources.insert(0, group / names[view_axis])
    for source in sources:
        if angles := source.angles():
            return angles
    for names_of_start_and_step in _STEPS:
        nodes = [group / _ACQUISITION / name for name in names_of_start_and_step]
        start, step = (node.number() for node in nodes)
        if start is not None and step:
            degrees = start + step * np.arange(data.target.shape[view_axis])
            return from_values(degrees, f"{nodes[0].stem} and {nodes[1]}", "degrees")
    return None
