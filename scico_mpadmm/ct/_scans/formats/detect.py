"""Telling the format of a file from its first bytes, and the convention of one in HDF5."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py

from ...._checks import warn
from ..angles import Angles
from ..contents import ScanContents
from ..storage.arrays import DiskArray, UnusableFile, reading
from . import bruker, cil, nikon, zeiss
from .exchange import is_exchange, open_exchange
from .folder import open_folder
from .hdf5 import HDF5Array, Node, open_hdf5
from .matlab import open_matlab_hdf5, open_old_matlab
from .named import angles_of, listing, open_named
from .nexus import find_frames, has_image_key, nexus_entries, open_nexus
from .npy import open_npy, open_npz
from .sidecar import Sidecar, as_named
from .tiff import SUFFIXES, open_tiff, tiff_geometry


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split ``FILE::DATASET`` into the file's absolute path and the dataset, if there is one."""
    file, separator, dataset = os.fspath(source).rpartition("::")
    if separator and not os.path.exists(source):
        return Path(file).absolute(), dataset
    return Path(source).absolute(), None


def open_contents(path: Path, dataset: str | None = None, sidecars: bool = True) -> ScanContents:
    """Open a scan without reading its measurements, and check that it is all there.

    A folder is read with the scanner's file that lies in it, unless `sidecars` is false.
    """
    with reading(path):
        if path.is_dir():
            return _open_any_folder(path, dataset) if sidecars else open_folder(path, dataset)
        with open(path, "rb") as file:
            magic = file.read(6)
        if magic[:2] == b"PK":
            return open_npz(path, dataset)
        if magic and h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                opener = open_matlab_hdf5 if magic == b"MATLAB" else _open_hdf5_scan
                return opener(Node(path, file), dataset)
        # The earliest of MATLAB's formats has no mark of its own.
        if magic == b"MATLAB" or (0 in magic[:4] and path.suffix.lower() == ".mat"):
            return open_old_matlab(path, dataset)
        if contents := _open_without_datasets(path, magic):
            if dataset is not None:
                raise UnusableFile(
                    f"{path} is not HDF5, .mat or .npz, so it has no dataset to name."
                )
            return contents
        if described := _described_by(path):
            return described.open(dataset)
    if not magic:
        raise UnusableFile(f"{path} is empty.")
    raise UnusableFile(
        f"{path} is in an unknown format. A scan is HDF5 (Data Exchange, NeXus or other), .mat, "
        ".npy, .npz, TIFF, a folder of TIFFs, Nikon's .xtekct, a SkyScan .log or Zeiss's .txrm."
    )


def _open_without_datasets(path: Path, magic: bytes) -> ScanContents | None:
    """Open a file that holds just one scan, if it begins as those of such a format do."""
    if magic == b"\x93NUMPY":
        with open(path, "rb") as file:
            return ScanContents({"data": open_npy(path, file, path.stat().st_size)})
    if magic[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return ScanContents({"data": open_tiff(path)}, geometry=tiff_geometry(path))
    return zeiss.open_zeiss(path) if magic.startswith(zeiss.MAGIC) else None


class _Described(NamedTuple):
    """A scanner's text file, with the `folder` of its frames and the `prefix` of their names."""

    file: Sidecar
    opener: Callable[[Sidecar, str | None], ScanContents]
    folder: Path
    prefix: str

    def open(self, dataset: str | None) -> ScanContents:
        contents = self.opener(self.file, dataset)
        contents.notes.append(f"Scanner: as {self.file.path.name} describes it.")
        return contents


def _described_by(path: Path) -> _Described | None:
    file = Sidecar(path)
    if nikon.is_nikon(file):
        return _Described(file, nikon.open_nikon, *nikon.frames_of(file))
    if bruker.is_bruker(file):
        return _Described(file, bruker.open_bruker, *bruker.frames_of(file))
    return None


def _open_any_folder(folder: Path, dataset: str | None) -> ScanContents:
    """Open the scan in a folder, by the scanner's file if just one scan has such."""
    # A file that is derived from another, as a reconstruction's is, has the longer name.
    paths = sorted(folder.iterdir(), key=lambda path: (len(path.name), path.name))
    paths = [path for path in paths if path.is_file() and not path.name.startswith(".")]
    series = [path for path in paths if path.suffix.lower() == ".txrm"]
    tiffs = sum(path.suffix.lower() in SUFFIXES for path in paths)
    if series and tiffs < 2:
        named = [path for path in series if path.name.startswith(dataset or "")]
        if len(named) != 1:
            names = ", ".join(path.name for path in series)
            raise UnusableFile(f"The folder {folder} holds {names}. Give one of these files.")
        return zeiss.open_zeiss(named[0])

    texts = (path for path in paths if path.suffix.lower() in (".xtekct", ".log"))
    found = list(filter(None, map(_described_by, filter(lambda p: os.access(p, os.R_OK), texts))))
    fitting = [one for one in found if as_named(one.folder, one.prefix)]
    if dataset is not None:
        beginning = Path(dataset.rstrip("*")).name.lower()
        fitting = [one for one in fitting if _begin_alike(one.prefix.lower(), beginning)]
    elif not fitting and tiffs != 1:  # the frames have been renamed
        fitting = found
    if len({one.prefix.lower() for one in fitting}) == 1:
        return fitting[0].open(dataset)
    contents = open_folder(folder, dataset)
    damaged = [path.name for path in paths if path.suffix.lower() == ".xtekct" and not found]
    if damaged and "data" in contents.arrays:
        warn(f"{damaged[0]} is unreadable or states no distances, so no geometry is taken from it.")
    if found and "data" in contents.arrays:
        names = ", ".join(one.file.path.name for one in found)
        warn(f"No geometry is taken from {names}. To use such a file, give it as the scan.")
    return contents


def _begin_alike(first: str, second: str) -> bool:
    return first.startswith(second) or second.startswith(first)


def read_angles(path: Path, dataset: str) -> Angles:
    """Read the array `dataset` of an HDF5, ``.mat`` or ``.npz`` file as angles."""
    array = open_contents(path, dataset).data
    if not isinstance(array, HDF5Array):
        return angles_of(array, dataset)
    with reading(path), open_hdf5(path) as file:
        return Node(path, file, array.name).angles() or angles_of(array, dataset)


class _Place(NamedTuple):
    """Where a scan lies in a Data Exchange or NeXus file."""

    group: Node
    frames: Node


def _open_hdf5_scan(root: Node, dataset: str | None) -> ScanContents:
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


def _open_group(root: Node, group: Node) -> ScanContents:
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


def _open_frames(root: Node, frames: Node) -> ScanContents:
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


def _open_plain(root: Node, named: Node) -> ScanContents:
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
