"""The NeXus files that the Core Imaging Library (CIL) writes, which state their geometry."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..contents import ScanContents
from ..geometry import Geometry, height_of_rows
from ..storage.arrays import DiskArray, UnusableFile, choose_frames
from .hdf5 import Node

DATA = "entry1/tomo_entry/data/data"
_KEYS = {"data": 0, "flats": 1, "darks": 2}
_FIELDS = {
    "bin_size": "pixel_size_h",
    "source_distance": "config/source/position",
    "detector_distance": "config/detector/position",
    "axis_offset": "config/rotation_axis/position",
}
_ROUND_OFF = 1e-6  # of positions in single precision


@dataclass(frozen=True)
class _Unpacked(DiskArray):
    """Values that were stored as the integers ``value * scale + offset``."""

    source: DiskArray
    scale: float
    offset: float

    @property
    def block(self) -> tuple[int, ...]:
        return self.source.block

    def _read(self, index: list[range]) -> NDArray:
        return (self.source.read(index).astype(self.dtype) - self.offset) / self.scale


def is_cil(data: Node) -> bool:
    """Tell whether CIL wrote the dataset `data`."""
    return data.text("data_type") in ("AcquisitionData", "ImageData")


def open_cil(data: Node) -> ScanContents:
    """Open the scan whose dataset is `data`."""
    array: DiskArray | None = data.array()
    if array is None or data.text("data_type") == "ImageData":
        raise UnusableFile(f"{data.path} holds an image that CIL has written, not a scan.")
    if (scale := data.attribute("scale")) is not None:
        offset = float(data.attribute("offset", 0))
        array = _Unpacked(array.path, array.shape, np.dtype("f4"), array, float(scale), offset)
    labels = [data.text(f"dim{axis}") for axis in range(len(array.shape))]
    if len(labels) > 3 or not {"angle", "horizontal"} <= set(labels):
        raise UnusableFile(
            f"{data} has the axes {', '.join(labels)}. A scan has angle and horizontal, "
            "and at most one of vertical and channel."
        )
    views, bins = labels.index("angle"), labels.index("horizontal")
    axes = (3 - views - bins, views, bins)[-len(labels) :]
    contents = ScanContents()
    keys = (data / "../image_key").values()
    keys = np.zeros(array.shape[views]) if keys is None else keys
    for role, key in _KEYS.items():
        if frames := choose_frames(array, views, keys == key):
            contents.arrays[role], contents.axes[role] = frames, axes
    if "channel" in labels:
        contents.notes.append("Rows: the file's channels, each a sinogram of its own.")
    config = data / "../../config"
    node = config / "angles" if config.is_group else data / "../rotation_angle"
    with contents.reading("angles"):
        if angles := node.angles():
            values = angles.values[keys == 0] if angles.count == len(keys) else angles.values
            values = values + float(node.attribute("initial_angle", 0))
            contents.angles = replace(angles, values=values, unit=angles.unit or "degrees")
    geometry = _geometry(data, config) if config.is_group else _early_geometry(data)
    contents.geometry = replace(geometry, separate_rows="channel" in labels)
    if "vertical" in labels:
        contents.geometry = _with_rows(geometry, data, config)
    _note_angles(contents, config)
    return contents


def _note_angles(contents: ScanContents, config: Node) -> None:
    """Note an axis that is not parallel to the detector's columns, or not square to the beam."""
    up, along = _axis_and_bins(config)
    detector = config / "detector"
    upward = _direction((0, 0, 1), detector / "direction_y", detector / "direction_col")
    onward = _direction(np.cross(upward, along), config / "ray/direction")
    for what, other in (("a tilted rotation axis", onward), ("a rolled detector", along)):
        degrees = float(np.rad2deg(np.arcsin(np.clip(up @ other, -1, 1))))
        contents.note_angle(what, degrees, "rotation_axis/direction")


def _axis_and_bins(config: Node) -> tuple[NDArray, NDArray]:
    """Return the directions of the rotation axis and of the detector's rows."""
    detector = config / "detector"
    along = _direction((1, 0, 0), detector / "direction_x", detector / "direction_row")
    return _direction((0, 0, 1), config / "rotation_axis/direction"), along


def _direction(default: ArrayLike, *nodes: Node) -> NDArray:
    """Read the first of `nodes` that exists as a unit vector."""
    vector = _vector(*nodes)
    vector = np.array(default, float) if vector is None else vector
    return vector / (np.linalg.norm(vector) or 1)


def _length(data: Node, attribute: str) -> float | None:
    value = data.attribute(attribute)
    return None if value is None else float(value)


def _early_geometry(data: Node) -> Geometry:
    bin_size = _length(data, "pixel_size_h")
    fields = {"source_distance": "dist_source_center", "detector_distance": "dist_center_detector"}
    near, beyond = (_length(data, name) for name in fields.values())
    if "cone" not in data.text("geom_type"):
        return Geometry(bin_size, center_offset=0.0)
    far = None if near is None or beyond is None else near + beyond
    return Geometry(bin_size, None, True, near, far, -1, 0.0, _FIELDS | fields)


def _vector(*nodes: Node) -> NDArray | None:
    """Read the first of `nodes` that exists as a vector in space."""
    values = next((v for node in nodes if (v := node.values()) is not None), None)
    return None if values is None else np.pad(values.astype(float), (0, 3 - len(values)))


def _with_rows(geometry: Geometry, data: Node, config: Node) -> Geometry:
    """Add the height of the rows, and which of them is level with the source."""
    height = height_of_rows(_length(data, "pixel_size_v"), geometry.bin_size)
    geometry = replace(geometry, row_height=height)
    source = _vector(config / "source/position")
    detector = _vector(config / "detector/position")
    if source is None or detector is None or not geometry.bin_size:
        return geometry
    upward = _vector(config / "detector/direction_y", config / "detector/direction_col")
    rise = (source - detector)[2] if upward is None else (source - detector) @ upward
    sense = -1 if "top" in data.text("panel_origin") else 1
    return replace(geometry, row_offset=sense * float(rise) / (height * geometry.bin_size))


def _geometry(data: Node, config: Node) -> Geometry:
    bin_size = _length(data, "pixel_size_h")
    source, detector = _vector(config / "source/position"), _vector(config / "detector/position")
    fan = source is not None or data.text("geometry") == "cone"
    axis = _vector(config / "rotation_axis/position")
    axis = np.zeros(3) if axis is None else axis
    up, along = _axis_and_bins(config)
    ray = _direction((0, 1, 0), config / "ray/direction")
    along *= -1 if "right" in data.text("panel_origin") else 1
    if not fan:
        across = np.cross(up, ray)  # a point keeps its place along this as it follows its ray
        if not (bin_size and along @ across):
            return Geometry(bin_size)
        from_middle = axis if detector is None else axis - detector
        offset_length = float(from_middle @ across / (along @ across))
        return Geometry(bin_size, center_offset=offset_length / bin_size)
    if source is None or detector is None:
        near = None if source is None else float(np.linalg.norm(source))
        return Geometry(bin_size, None, True, near, fields=_FIELDS)
    normal = np.cross(up, along) / np.linalg.norm(np.cross(up, along))
    # With its normal pointing away from the source, the bins run one way or the other.
    side = 1 if (detector - source) @ normal >= 0 else -1
    near, far = (float(side * (point - source) @ normal) for point in (axis, detector))
    offset = None
    if near and bin_size:
        offset = float((source + (axis - source) * far / near - detector) @ along) / bin_size
    sideways = float((axis - source) @ along)
    sideways *= abs(sideways) > _ROUND_OFF * abs(near)
    return Geometry(bin_size, None, True, near, far, -side, offset, _FIELDS, axis_offset=sideways)
