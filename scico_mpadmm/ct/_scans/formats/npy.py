"""NumPy's ``.npy`` files, and ``.npz`` archives of them."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ..contents import ScanContents
from ..storage.arrays import RawArray, UnusableFile
from .named import open_named, resolve


def open_npy(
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


def open_npz(path: Path, dataset: str | None) -> ScanContents:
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
                return open_npy(path, file, member.file_size, member.filename, compressed)

        return open_named(path, shapes, open_member, dataset and resolve(path, shapes, dataset))
