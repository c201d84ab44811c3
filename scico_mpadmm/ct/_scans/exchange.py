"""Data Exchange: HDF5 with the projections, flats, darks and angles in the group ``exchange``."""

import re
import warnings

import numpy as np

from .angles import Angles, from_values
from .arrays import DiskArray, UnusableFile, held
from .contents import Contents, Geometry
from .hdf5 import Node

_NAMES = {"data": "data", "flats": "data_white", "darks": "data_dark"}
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
_FRAMES_FIRST = (1, 0, 2)


def is_exchange(group: Node) -> bool:
    """Tell whether `group` is named as the groups that hold a scan are."""
    return re.fullmatch(r"/exchange(_?\d+)?", group.name) is not None


def open_exchange(group: Node, data: Node) -> Contents:
    """Open the scan in `group`, whose projections are `data`."""
    contents = Contents(counts=True)
    acquisition = group / "/process/acquisition"
    for role, name in _NAMES.items():
        node = data if role == "data" else group / name
        with contents.reading(role):
            if (array := node.array()) and not (role in _LEVELS and _is_placeholder(array)):
                contents.arrays[role] = array
                if axes := _stated_axes(node):
                    contents.axes[role] = axes
            elif role == "data":
                raise UnusableFile(f"{group.path} has no dataset {node.name}, or an empty one.")
            elif level := (acquisition / _LEVELS[role]).number():
                contents.arrays[role] = held(group.path, np.array(level))
    if shape := data.shape:
        if len(shape) == 3:
            contents.axes.setdefault("data", _FRAMES_FIRST)
            # Frames that state no order have the default one, unless only the data's fits them.
            rows, _, bins = (shape[axis] for axis in contents.axes["data"])
            for role in _LEVELS:
                if role in contents.arrays and contents.arrays[role].shape[1:] == (rows, bins):
                    contents.axes.setdefault(role, _FRAMES_FIRST)
        with contents.reading("angles"):
            contents.angles = _angles(group, data, contents.axes.get("data", (0, 1))[-2])
    for node in (group / "data_shift_x", group / "data_shift_y"):
        if node.shape is not None and np.any(node.target):
            warnings.warn(f"The shifts in {node} are not applied.", stacklevel=2)
    instrument = group / "/measurement/instrument"
    sizes = ((instrument / name).millimetres(unit) for name, unit in _PIXEL_SIZES.items())
    contents.geometry = Geometry(bin_size=next(filter(None, sizes), None), unit="mm")
    return contents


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
    names, scales = _axis_names(data), data.target.dims[view_axis]
    sources = [group / "theta"]
    if len(scales):
        sources.insert(0, Node(data.path, data.target.file, scales[0].name))
    elif len(names) == data.target.ndim == 3 and names[view_axis]:
        sources.insert(0, group / names[view_axis])
    for source in sources:
        if angles := source.angles():
            return angles
    for names_of_start_and_step in _STEPS:
        nodes = [group / "/process/acquisition" / name for name in names_of_start_and_step]
        start, step = (node.number() for node in nodes)
        if start is not None and step:
            degrees = start + step * np.arange(data.target.shape[view_axis])
            return from_values(degrees, f"{nodes[0].stem} and {nodes[1]}", "degrees")
    return None
