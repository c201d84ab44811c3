"""Opening a scan file of any format, which is told by its first bytes and not by its name."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from .angles import unit_named
from .arrays import DiskArray, HDF5Array, RawArray, UnusableFile, reading
from .contents import Contents
from .tiff import open_folder, open_tiff

_NPZ_NAMES = {
    "data": ("sinogram", "sinograms", "sino", "data", "projections", "proj", "counts"),
    "angles": ("angles", "theta", "angle"),
    "flats": ("flats", "flat", "data_white", "white"),
    "darks": ("darks", "dark", "data_dark"),
}
_EXCHANGE_NAMES = {"data": "data", "flats": "data_white", "darks": "data_dark"}


def open_contents(path: Path) -> Contents:
    """Open a scan without reading its measurements, and check that it is all there."""
    if path.is_dir():
        return open_folder(path)
    with reading(path):
        with open(path, "rb") as file:
            magic = file.read(6)
            if magic == b"\x93NUMPY":
                file.seek(0)
                return Contents(_open_npy(path, file, path.stat().st_size))
        if magic[:2] == b"PK":
            return _open_npz(path)
        if magic[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return Contents(open_tiff(path))
        if h5py.is_hdf5(path):
            return _open_exchange(path)
    if not magic:
        raise UnusableFile(f"{path} is empty.")
    raise UnusableFile(
        f"{path} is in an unknown format. A scan is Data Exchange HDF5, .npy, .npz, TIFF, "
        "or a folder of TIFFs."
    )


def _open_npy(path: Path, file: IO[bytes], size: int, member: str | None = None) -> RawArray:
    npy = np.lib.format
    try:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
    except ValueError as error:
        raise UnusableFile(f"{path} is truncated or damaged: {error}") from error
    array = RawArray(path, shape, dtype, file.tell(), fortran_order, member)
    array.require_bytes(size)
    return array


def _open_npz(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum.")
        members = {
            m.filename[:-4].lower(): m for m in archive.infolist() if m.filename[-4:] == ".npy"
        }

        def take(*names: str) -> RawArray | None:
            for name in names:
                if member := members.pop(name, None):
                    with archive.open(member) as file:
                        return _open_npy(path, file, member.file_size, member.filename)
            return None

        held = ", ".join(members) or "no arrays"
        found = {role: take(*names) for role, names in _NPZ_NAMES.items()}
        data = found["data"] or (take(*members) if len(members) == 1 else None)
    if data is None:
        raise UnusableFile(f"{path} holds {held}. Save the scan under the name 'sinogram'.")
    angles = found["angles"].read() if found["angles"] else None
    return Contents(data, found["flats"], found["darks"], angles)


def _open_exchange(path: Path) -> Contents:
    with h5py.File(path, "r") as file:
        names = sorted(name for name in file if re.fullmatch(r"exchange(_?\d+)?", name))
        if not names or not isinstance(file[names[0]].get("data"), h5py.Dataset):
            raise UnusableFile(
                f"{path} is HDF5 but not Data Exchange: it has no dataset /exchange/data."
            )
        group = file[names[0]]
        arrays: dict[str, DiskArray] = {}
        axes = {}
        for role, name in _EXCHANGE_NAMES.items():
            dataset = group.get(name)
            if dataset is not None and (dataset.size or role == "data"):
                # The name within the group also finds a dataset that is linked from another file.
                arrays[role] = HDF5Array(path, dataset.shape, dataset.dtype, f"{group.name}/{name}")
                if dataset.ndim == 3 and (stated := _text(dataset.attrs.get("axes", ""))):
                    axes[role] = _exchange_axes(path, stated)
        if len(arrays["data"].shape) == 3:
            axes.setdefault("data", (1, 0, 2))
        for name in ("data_shift_x", "data_shift_y"):
            if name in group and np.any(group[name]):
                warnings.warn(f"The shifts in {name} of {path} are not applied.", stacklevel=2)
        contents = Contents(arrays["data"], arrays.get("flats"), arrays.get("darks"), counts=True)
        contents.axes = axes
        if (theta := group.get("theta")) is not None and theta.size:
            contents.angles = theta[()]
            contents.angle_unit = unit_named(_text(theta.attrs.get("units", "")))
    return contents


def _exchange_axes(path: Path, stated: str) -> tuple[int, ...]:
    names = [name.strip() for name in stated.lower().split(":")]
    if len(names) != 3 or names.count("x") != 1 or names.count("y") != 1:
        raise UnusableFile(f"{path} has the axes '{stated}'. A scan has theta, y and x.")
    rows, bins = names.index("y"), names.index("x")
    return rows, 3 - rows - bins, bins


def _text(attribute: object) -> str:
    """Decode an HDF5 attribute, which may be a string, bytes, or an array of either."""
    parts = np.ravel(np.asarray(attribute)).tolist()
    return ":".join(p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)
