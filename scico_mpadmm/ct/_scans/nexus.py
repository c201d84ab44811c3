"""NeXus: the application definition NXtomo, and looser files that have the same parts.

All frames lie in one dataset, and ``image_key`` tells projections, flats and darks apart.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from .angles import Angles, unit_named
from .arrays import UnusableFile, choose_frames
from .contents import Contents, Geometry
from .hdf5 import Node

_KEYS = {"data": 0, "flats": 1, "darks": 2}
_FIELDS = {
    "bin_size": "instrument/detector/x_pixel_size",
    "source_distance": "instrument/source/distance",
    "detector_distance": "instrument/detector/distance",
}
_NEGLIGIBLE_FAN = 0.1  # bins by which a fan may move a point and still be taken as parallel


def nexus_entries(root: Node) -> list[Node]:
    """List the entries that may hold a scan: those that declare NXtomo, or else all."""
    entries = [node for node in root.children() if _is_a(node, "entry")]
    nested = [child for entry in entries for child in entry.children() if _is_tomo(child)]
    return [*filter(_is_tomo, entries), *nested] or entries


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


def open_nexus(entry: Node, frames: Node) -> Contents:
    """Open the scan in `entry`, whose frames are `frames`."""
    stack = frames.array()
    if stack is None or len(stack.shape) not in (2, 3):
        raise UnusableFile(f"{frames} has the shape {frames.shape}, not (frames, rows, bins).")
    keys = _image_keys(entry, frames, stack.shape[0])
    contents = Contents(counts=True)
    contents.geometry = _geometry(entry, frames, stack.shape[-1], contents.notes)
    for role, key in _KEYS.items():
        if array := choose_frames(stack, 0, keys == key):
            contents.arrays[role], contents.axes[role] = (
                array,
                (1, 0, 2) if len(stack.shape) == 3 else (0, 1),
            )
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
    return group.text("signal") or "data"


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


def _angles(entry: Node, is_view: NDArray) -> Angles | None:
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
            if re.search("angle|theta|(?<![a-z])rot", name) or unit_named(node.text("units")):
                yield node


def _geometry(entry: Node, frames: Node, bins: int, notes: list[str]) -> Geometry:
    detectors = [frames / "..", entry / "instrument/detector"]
    detector = next((d for d in detectors if (d / "x_pixel_size").target), detectors[1])
    source = next((d for d in _devices(entry) if _is_a(d, "source")), entry / "instrument/source")
    # Without a unit a length is in metres, as the nxtomo package reads it.
    nodes = (detector / "x_pixel_size", source / "distance", detector / "distance")
    bin_size, to_source, to_detector = (node.millimetres("m") for node in nodes)
    at_sample = (entry / "sample/x_pixel_size").millimetres("m")
    parallel = Geometry(bin_size=at_sample or bin_size, unit="mm")
    if not to_source and not nodes[1].number():
        if to_detector:  # which alone is usual for a parallel beam
            notes.append(f"Geometry: parallel, since the file has no {_FIELDS['source_distance']}.")
        return parallel
    # Both are measured from the sample, and NeXus gives the source's a minus sign.
    near = None if to_source is None else abs(to_source)
    far = None if near is None or to_detector is None else near + to_detector
    if near and bin_size and (far or near) >= near:
        pixel = bin_size * near / (far or near)
        if (bins / 2) ** 2 * pixel / near < _NEGLIGIBLE_FAN:
            return replace(parallel, bin_size=at_sample or pixel)
    return Geometry(bin_size, "mm", True, near, far, fields=_FIELDS)
