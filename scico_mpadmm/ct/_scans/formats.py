"""Opening a scan file of any format, which is told by its first bytes and not by its name."""

import os
import zipfile
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from .angles import Angles
from .arrays import RawArray, UnusableFile, reading
from .contents import Contents
from .folder import open_folder
from .hdf5 import HDF5Array, Node, open_hdf5
from .hdf5_scans import open_hdf5_scan
from .matlab import open_matlab_hdf5, open_old_matlab
from .named import angles_of, open_named, resolve
from .tiff import open_tiff, tiff_geometry


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split ``FILE::DATASET`` into the file's absolute path and the dataset, if there is one."""
    file, separator, dataset = os.fspath(source).rpartition("::")
    if separator and not os.path.exists(source):
        return Path(file).absolute(), dataset
    return Path(source).absolute(), None


def open_contents(path: Path, dataset: str | None = None) -> Contents:
    """Open a scan without reading its measurements, and check that it is all there."""
    with reading(path):
        magic = b""
        if not path.is_dir():
            with open(path, "rb") as file:
                magic = file.read(6)
        if magic[:2] == b"PK":
            return _open_npz(path, dataset)
        if magic and h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                opener = open_matlab_hdf5 if magic == b"MATLAB" else open_hdf5_scan
                return opener(Node(path, file), dataset)
        # The earliest of MATLAB's formats has no mark of its own.
        if magic == b"MATLAB" or (0 in magic[:4] and path.suffix.lower() == ".mat"):
            return open_old_matlab(path, dataset)
        if path.is_dir():
            return open_folder(path, dataset)
        if dataset is not None:
            raise UnusableFile(f"{path} is not HDF5, .mat or .npz, so it has no dataset to name.")
        if magic == b"\x93NUMPY":
            with open(path, "rb") as file:
                return Contents({"data": _open_npy(path, file, path.stat().st_size)})
        if magic[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return Contents({"data": open_tiff(path)}, geometry=tiff_geometry(path))
    if not magic:
        raise UnusableFile(f"{path} is empty.")
    raise UnusableFile(
        f"{path} is in an unknown format. A scan is HDF5 (Data Exchange, NeXus or other), .mat, "
        ".npy, .npz, TIFF, or a folder of TIFFs."
    )


def read_angles(path: Path, dataset: str) -> Angles:
    """Read the array `dataset` of an HDF5, ``.mat`` or ``.npz`` file as angles."""
    array = open_contents(path, dataset).data
    if not isinstance(array, HDF5Array):
        return angles_of(array, dataset)
    with reading(path), open_hdf5(path) as file:
        return Node(path, file, array.name).angles() or angles_of(array, dataset)


def _open_npy(
    path: Path, file: IO[bytes], size: int, member: str | None = None, compressed: bool = False
) -> RawArray:
    shape, fortran_order, dtype = _npy_header(path, file)
    array = RawArray(path, shape, dtype, file.tell(), fortran_order, member, compressed)
    array.require_bytes(size)
    return array


def _npy_header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    try:
        first_version = npy.read_magic(file) == (1, 0)
        return (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(file)
    except ValueError as error:
        raise UnusableFile(f"{path} is truncated or damaged: {error}") from error


def _open_npz(path: Path, dataset: str | None) -> Contents:
    with zipfile.ZipFile(path) as archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum.")
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename[-4:] == ".npy"}
        shapes = {}
        for name, member in members.items():
            with archive.open(member) as file:
                shapes[name] = _npy_header(path, file)[0]

        def open_member(name: str) -> RawArray:
            member = members[name]
            compressed = member.compress_type != zipfile.ZIP_STORED
            with archive.open(member) as file:
                return _open_npy(path, file, member.file_size, member.filename, compressed)

        return open_named(path, shapes, open_member, dataset and resolve(path, shapes, dataset))
