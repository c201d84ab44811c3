"""NeXus: the application definition NXtomo, and looser files that have the same parts.

All frames lie in one dataset, and ``image_key`` tells projections, flats and darks apart.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..._shapes import PerView
from ..angles import Angles, unit_named
from ..contents import ScanContents
from ..geometry import Geometry, height_of_rows, millimetres_in
from ..storage.arrays import UnusableFile, choose_frames
from .hdf5 import Node

_KEYS = {"data": 0, "flats": 1, "darks": 2}
_FIELDS = {
    "bin_size": "instrument/detector/x_pixel_size",
    "source_distance": "instrument/source/distance",
    "detector_distance": "instrument/detector/distance",
}
_LIKE_AN_ANGLE = re.compile("angle|theta|(?<![a-z])rot")
_NEGLIGIBLE_FAN = 0.1  # bins by which a fan may move a point and still be taken as parallel


def nexus_entries(root: Node) -> list[Node]:
    """List the entries that may hold a scan: those that declare NXtomo, or else all."""
    entries = [node for node in root.children() if _is_a(node, "entry")]
    children = [child for entry in entries for child in entry.children()]
    subentries = [child for child in children if _is_a(child, "subentry")]
    return list(filter(_is_tomo, entries + children)) or entries + subentries


def find_frames(entry: Node) -> Node | None:
    """Find the stack of frames of `entry`, or the broken link that should lead to it."""
    places = [group / _signal(group) for group in _groups(entry)]
    stacks = [node for node in places if len(node.shape or ()) >= 3]
    keyed = filter(has_image_key, places)
    broken = (node for node in places if node.broken_link())
    return next(chain(keyed, stacks, broken), None)


def has_image_key(frames: Node) -> bool:
    """Tell whether `frames` are frames with an ``image_key`` beside them."""
    return len(frames.shape or ()) >= 2 and bool((frames / "../image_key").shape)


def open_nexus(entry: Node, frames: Node) -> ScanContents:
    """Open the scan in `entry`, whose frames are `frames`."""
    stack = frames.array()
    if stack is None or len(stack.shape) not in (2, 3):
        raise UnusableFile(f"{frames} has the shape {frames.shape}, not (frames, rows, bins).")
    views = _frame_axis(frames)
    keys = _image_keys(entry, frames, stack.shape[views])
    contents = ScanContents(counts=True)
    contents.geometry = _geometry(entry, frames, stack.shape[-1], contents.notes)
    contents.upside_down, contents.mirrored = _flips(entry)
    *rows, bins = (axis for axis in range(len(stack.shape)) if axis != views)
    if contents.geometry.fan:
        size = stack.shape[rows[0]] if rows else 1, stack.shape[bins]
        contents.geometry = _with_beam_center(contents.geometry, _detector(entry, frames), size)
    _note_unmodelled(contents, entry, keys == 0)
    for role, key in _KEYS.items():
        if array := choose_frames(stack, views, keys == key):
            contents.arrays[role] = array
            contents.axes[role] = *rows, views, bins
    if "data" not in contents.arrays:
        contents.faults["data"] = UnusableFile(f"The image_key of {frames} marks no projection.")
    with contents.reading("angles"):
        contents.angles = _angles(entry, keys == 0)
    others = np.count_nonzero(~np.isin(keys, list(_KEYS.values())))
    left_out = f", without {others} marked as invalid or for alignment" if others else ""
    contents.notes.append(f"Frames: {frames.name}{left_out}.")
    return contents


def _is_a(node: Node, kind: str) -> bool:
    """Tell a group's class, by its name if it states none."""
    stated = node.text("NX_class")
    return node.is_group and (stated == f"NX{kind}" or (not stated and node.stem.startswith(kind)))


def _is_tomo(node: Node) -> bool:
    return node.is_group and (node / "definition").text() == "NXtomo"


def _signal(group: Node) -> str:
    """Return the name of a group's main dataset, which old files mark on the dataset itself."""
    marked = (node.stem for node in group.children() if node.text("signal") == "1")
    return group.text("signal") or next(marked, "data")


def _frame_axis(frames: Node) -> int:
    """Return the axis that an NXdata names after an angle, or else the first."""
    names = re.split("[:,]", (frames / "..").text("axes") or frames.text("axes"))
    angular = [axis for axis, name in enumerate(names) if _LIKE_AN_ANGLE.search(name)]
    is_clear = len(angular) == 1 and len(names) == len(frames.shape or ())
    return angular[0] if is_clear and not has_image_key(frames) else 0


def _flips(entry: Node) -> tuple[bool, bool]:
    """Tell whether the frames are upside down, and whether they are mirrored left to right."""
    detector = entry / "instrument/detector"
    upside_down = _is_set(detector / "y_flipped")
    mirrored = _is_set(detector / "x_flipped")
    turns = [
        (
            np.abs(node.attribute("vector", (0, 0, 0))).tolist(),
            np.isclose(_degrees(node) % 360, 180),
        )
        for node in (detector / "transformations").children()
        if node.text("transformation_type") == "rotation"
    ]
    # NeXus has y upright and the beam along z. Before version 3, nxtomo had z upright and the beam
    # along x, and so wrote a turn about z for each flip from left to right.
    vectors = [vector for vector, _ in turns]
    says_new = entry.text("NeXus_Coordinate_System") == "McStas" or [1, 0, 0] in vectors
    is_old = [0, 0, 1] in vectors and not says_new
    for (x, y, z), is_half in turns:
        if is_half:
            level, upright, beam = (y, z, x) if is_old else (x, y, z)
            upside_down ^= 1 in (level, beam)
            mirrored ^= 1 in (upright, beam)
    return upside_down, mirrored


def _is_set(node: Node) -> bool:
    return node.text().lower() in ("true", "1")


def _degrees(node: Node) -> float:
    angle = node.number() or 0.0
    return float(np.rad2deg(angle)) if unit_named(node.text("units")) == "radians" else angle


def _devices(entry: Node) -> list[Node]:
    instruments = (node for node in entry.children() if _is_a(node, "instrument"))
    return [device for instrument in instruments for device in instrument.children()]


def _groups(entry: Node) -> list[Node]:
    """List the groups that may hold a value for each frame, NXtomo's own first."""
    standard = [entry / "instrument/detector", entry / "sample", entry / "data", entry]
    return [*standard, *(node for node in _devices(entry) + entry.children() if node.is_group)]


def _image_keys(entry: Node, frames: Node, count: int) -> NDArray:
    for group in (frames / "..", *_groups(entry)):
        # Only the first of these tells frames for alignment from projections.
        for node in (group / "image_key_control", group / "image_key"):
            if (keys := node.values()) is not None:
                if keys.size != count:
                    raise UnusableFile(f"{node} has {keys.size} values for {count} frames.")
                return keys.ravel()
    return np.zeros(count, int)


def _angles(entry: Node, is_view: PerView) -> Angles | None:
    fault = None
    for node in _angle_sources(entry):
        fault = fault or node.broken_link()
        standard = node.stem == "rotation_angle"
        if node.shape != is_view.shape and not (standard and node.shape):
            continue
        values = np.asarray(node.values()).ravel()
        values = values[is_view] if values.shape == is_view.shape else values
        # Other motors have angles too, but stand still.
        if standard or (values.dtype.kind in "iuf" and values.size and np.ptp(values) > 1):
            return node.angles(values)
    if fault:
        raise fault
    return None


def _angle_sources(entry: Node) -> Iterator[Node]:
    groups = _groups(entry)
    yield from (group / "rotation_angle" for group in groups)
    for group in groups:
        for node in group.children():
            name = group.stem if node.stem == "value" else node.stem
            if _LIKE_AN_ANGLE.search(name) or unit_named(node.text("units")):
                yield node


def _detector(entry: Node, frames: Node) -> Node:
    detectors = [frames / "..", entry / "instrument/detector"]
    return next((d for d in detectors if (d / "x_pixel_size").target), detectors[1])


def _with_beam_center(geometry: Geometry, detector: Node, shape: tuple[int, int]) -> Geometry:
    """Add where a ray meets the detector, which has this `shape`, squarely."""

    def from_middle(axis: str, count: int) -> float | None:
        node = detector / f"beam_center_{axis}"
        length, pixel = node.millimetres(), (detector / f"{axis}_pixel_size").millimetres("m")
        index = node.number() if length is None else pixel and length / pixel - 0.5
        return index - (count - 1) / 2 if index and node.number() else None  # 0 stands for unknown

    geometry = replace(geometry, row_offset=from_middle("y", shape[0]) or 0.0)
    foot, axis = from_middle("x", shape[1]), geometry.center_offset
    near, far, width = geometry.source_distance, geometry.detector_distance, geometry.bin_size
    if foot is None or axis is None or not (near and far and width):
        return geometry
    return replace(geometry, axis_offset=(axis - foot) * width * near / far)


def _note_unmodelled(contents: ScanContents, entry: Node, is_view: PerView) -> None:
    """Note a detector that is turned, and a sample that moves during the scan."""
    for node in (entry / "instrument/detector/transformations").children():
        if node.text("transformation_type") == "rotation":
            off = (_degrees(node) + 90) % 180 - 90  # half turns are flips
            contents.note_angle("a rolled or tilted detector", off, node.name)
    for node in (entry / f"sample/{axis}_translation" for axis in "xyz"):
        scale = millimetres_in(node.text("units") or "m")
        if node.shape == is_view.shape and is_view.any() and scale and contents.geometry.bin_size:
            way = scale * np.ptp(np.asarray(node.values(), float)[is_view])
            if way > contents.geometry.bin_size:
                contents.unmodelled.append(
                    f"a helix or a moving sample ({way:.3g} mm, in {node.name})"
                )


def _geometry(entry: Node, frames: Node, bins: int, notes: list[str]) -> Geometry:
    detector = _detector(entry, frames)
    source = next((d for d in _devices(entry) if _is_a(d, "source")), entry / "instrument/source")
    # Without a unit a length is in metres, as the nxtomo package reads it.
    nodes = (detector / "x_pixel_size", source / "distance", detector / "distance")
    bin_size, to_source, to_detector = (node.millimetres("m") for node in nodes)
    at_sample = (entry / "sample/x_pixel_size").millimetres("m")
    offset = _center_offset(detector, bins)
    height = height_of_rows((detector / "y_pixel_size").millimetres("m"), bin_size)
    parallel = Geometry(at_sample or bin_size, "mm", center_offset=offset, row_height=height)
    if not to_source and not nodes[1].number():
        if to_detector:  # which alone is usual for a parallel beam
            notes.append(f"Geometry: parallel, since the file has no {_FIELDS['source_distance']}.")
        return parallel
    # Both are measured from the sample, and NeXus gives the source's a minus sign.
    near = None if to_source is None else abs(to_source)
    far = None if near is None or to_detector is None else near + to_detector
    if near and (far or near) >= near:
        magnification = (far or near) / near
        # Optics may lie before the camera, so the sample's own pixel size counts for more.
        if at_sample and not (bin_size and np.isclose(bin_size, at_sample * magnification)):
            bin_size = at_sample * magnification
        if bin_size and (bins / 2) ** 2 * bin_size / (far or near) < _NEGLIGIBLE_FAN:
            return replace(parallel, bin_size=at_sample or bin_size / magnification)
    return Geometry(
        bin_size, "mm", True, near, far, center_offset=offset, fields=_FIELDS, row_height=height
    )


def _center_offset(detector: Node, bins: int) -> float | None:
    """Return how far from the detector's middle the file places the axis, if it is on it."""
    position = (detector / "x_rotation_axis_pixel_position").number()
    if position is None:
        return (detector / "estimated_cor_from_motor").number()  # its forerunner, from the middle
    return position - (bins - 1) / 2 if 0 < position < bins else None
