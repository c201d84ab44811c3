"""Finding the scan in an HDF5 file, and the convention by which it is to be read."""

from typing import NamedTuple

from . import cil
from .arrays import DiskArray, UnusableFile
from .contents import Contents
from .exchange import is_exchange, open_exchange
from .hdf5 import Node
from .named import listing, open_named
from .nexus import find_frames, has_image_key, nexus_entries, open_nexus


class _Place(NamedTuple):
    """Where a scan lies in a Data Exchange or NeXus file."""

    group: Node
    frames: Node


def open_hdf5_scan(root: Node, dataset: str | None) -> Contents:
    """Open the scan that `dataset` names or lies in, or by default the first that there is."""
    named = root / (dataset or "/")
    if fault := named.broken_link():
        raise fault
    if named.is_group:
        return _open_group(root, named)
    if cil.is_cil(named):
        return cil.open_cil(named)
    if named.shape is None:
        raise _no_scan(root, named)
    if len(named.shape) < 2:  # too few axes for frames, though it may hold angles
        return _open_plain(root, named)
    return _open_frames(root, named)


def _open_group(root: Node, group: Node) -> Contents:
    """Open the first scan in or below `group`, and name the others in a note."""
    scans = _scans_in(root)
    if cil.is_cil(root / cil.DATA):
        return cil.open_cil(root / cil.DATA)
    prefix = f"{group.name.rstrip('/')}/"
    names = [name for name in scans if f"{name}/".startswith(prefix)]
    if not names:
        raise _no_scan(root, group)
    first, *others = names
    place = scans[first]
    if is_exchange(place.group):
        contents = open_exchange(place.group, place.frames)
    else:
        contents = open_nexus(place.group, place.frames)
    if others:
        contents.notes.append(f"Read {first}. With --dataset, read {', '.join(others)} instead.")
    return contents


def _scans_in(root: Node) -> dict[str, _Place]:
    """Find the Data Exchange and NeXus scans of a file, by the names of their groups."""
    scans = {}
    for group in filter(is_exchange, root.children()):
        scans[group.name] = _Place(group, group / "data")
    for entry in nexus_entries(root):
        if frames := find_frames(entry):
            scans[entry.name] = _Place(entry, frames)
    return scans


def _open_frames(root: Node, frames: Node) -> Contents:
    """Open the dataset `frames`, with what the convention of its surroundings says of it."""
    parent = frames / ".."
    if is_exchange(parent):
        return open_exchange(parent, frames)
    for entry in nexus_entries(root):
        own = find_frames(entry)
        if own is not None and own.shape == frames.shape:
            return open_nexus(entry, frames)
    if has_image_key(frames):
        return open_nexus(parent, frames)
    return _open_plain(root, frames)


def _open_plain(root: Node, named: Node) -> Contents:
    """Open a dataset that follows no convention, and those beside it by their names."""

    def open_dataset(name: str) -> DiskArray:
        if (array := (root / name).array()) is None:
            raise UnusableFile(f"{root / name} is empty.")
        return array

    beside = [n for n in (named / "..").children() if n.shape is not None or n.broken_link()]
    shapes = {node.name: node.shape or () for node in beside}
    return open_named(root.path, shapes, open_dataset, named.name, lambda n: (root / n).angles())


def _no_scan(root: Node, named: Node) -> UnusableFile:
    """Say that there is no scan at `named`, and which arrays the file has."""
    shapes = {node.name: node.shape or () for node in root.descendants()}
    if named.target is None:
        lack = f"has no dataset {named.name}"
    else:
        lack = "is neither NeXus nor Data Exchange, which has /exchange/data"
    return UnusableFile(
        f"{root.path} {lack}. It holds {listing(shapes)}. "
        "Name the array with dataset (--dataset), or as FILE::DATASET."
    )
