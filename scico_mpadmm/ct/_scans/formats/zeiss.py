"""Zeiss's (Xradia's) ``.txrm``: an OLE file with a stream for each frame and for each fact."""

import functools
import math
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import ndimage

from ..angles import from_values
from ..contents import ScanContents
from ..geometry import Geometry, millimetres_in
from ..storage.arrays import DiskArray, UnusableFile, as_slices, at_hand

if TYPE_CHECKING:
    from olefile import OleFileIO

MAGIC = b"\xd0\xcf\x11\xe0"
_FIELDS = {
    "bin_size": "ImageInfo/PixelSize",
    "source_distance": "ImageInfo/StoRADistance",
    "detector_distance": "ImageInfo/DtoRADistance",
}
_TYPES = {5: "<u2", 10: "<f4"}
_CONE = 1  # the XrayGeometry of a point source. With zone plates the beam is parallel
_FRAMES_A_GROUP = 100
_LOCK = threading.Lock()  # of the index that all reads share


@dataclass(frozen=True)
class _Frames(DiskArray):
    """The projections, each moved by the `shifts` (y, x) with which the scanner aligns them."""

    stored_type: str
    shifts: NDArray
    reference: NDArray | None

    @property
    def block(self) -> tuple[int, ...]:
        return 1, *self.shape[1:]

    def _read(self, index: list[range]) -> NDArray:
        return np.array([self._frame(view)[as_slices(index[1:])].copy() for view in index[0]])

    def _frame(self, view: int) -> NDArray:
        name = f"ImageData{view // _FRAMES_A_GROUP + 1}/Image{view + 1}"
        frame = _image(self.path, name, self.stored_type, self.shape[1:])
        if not self.shifts.any():
            return frame
        # The beam's profile stays with the detector, so only the object's shadow is moved.
        beam = 1 if self.reference is None else np.where(self.reference > 0, self.reference, np.nan)
        shadow = ndimage.shift(frame / beam, self.shifts[view], order=1, mode="nearest")
        return (shadow * beam).astype(self.dtype)


def open_zeiss(path: Path) -> ScanContents:
    """Open the scan in a ``.txrm`` file."""
    rows, bins, planned, taken = (
        int(_number(path, f"ImageInfo/{name}", "<u4") or 0)
        for name in ("ImageHeight", "ImageWidth", "NoOfImages", "ImagesTaken")
    )
    views = min(planned, taken or planned)  # a scan may have been stopped
    degrees = _values(path, "ImageInfo/Angles", "<f4")[:views]
    if not (rows and bins and len(degrees) and np.ptp(degrees)):
        raise UnusableFile(f"{path} is an OLE file, but holds no series of views as a .txrm does.")
    references = _references(path, (rows, bins))
    shifts = np.zeros((views, 2))
    for column, axis in zip(shifts.T, "YX", strict=True):
        stated = _values(path, f"Alignment/{axis}-Shifts", "<f4")[:views]
        column[: len(stated)] = np.nan_to_num(stated)

    stored = _type(path, "ImageInfo")
    dtype = np.dtype("f4" if shifts.any() else stored)
    reference = np.mean(references, axis=0, dtype="f4") if references else None
    frames = _Frames(path, (views, rows, bins), dtype, stored, shifts, reference)
    contents = ScanContents({"data": frames}, {"data": (1, 0, 2)}, counts=True)
    if references:
        contents.arrays["flats"] = at_hand(path, np.array(references))
    with contents.reading("angles"):
        contents.angles = from_values(degrees, f"ImageInfo/Angles of {path.name}", "degrees")
    contents.geometry = _geometry(path)
    if shifts.any():
        most = np.abs(shifts).max()
        contents.notes.append(f"Frames: moved by up to {most:.2g} pixels, as the file states.")
    return contents


def _geometry(path: Path) -> Geometry:
    micrometres, near, beyond = (_number(path, name) for name in _FIELDS.values())
    at_axis = micrometres and micrometres / 1000
    shifts = (_number(path, f"{group}/CenterShift") for group in ("AutoRecon", "ReconSettings"))
    offset = -(next(filter(None, shifts), None) or 0.0)
    if _number(path, "ImageInfo/XrayGeometry", "<i4") != _CONE:
        return Geometry(at_axis, "mm", center_offset=offset)
    scale = _source_unit(path)
    near = near and abs(near) * scale
    far = None if near is None or beyond is None else near + abs(beyond) * scale
    # Optics lie behind the scintillator, so only the pixel at the axis tells its size there.
    width = at_axis * far / near if at_axis and near and far else None
    return Geometry(width, "mm", True, near, far, -1, offset, _FIELDS)


def _source_unit(path: Path) -> float:
    """Return the millimetres in the unit of the distances, which is that of the source's motor."""
    texts = (
        _values(path, f"PositionInfo/Axis{what}", "u1").tobytes() for what in ("Names", "Units")
    )
    names, units = (filter(None, text.decode("latin-1").split("\0")) for text in texts)
    return millimetres_in(dict(zip(names, units, strict=False)).get("Source Z", "mm")) or 1.0


def _references(path: Path, shape: tuple[int, int]) -> list[NDArray]:
    """Return the frames of the open beam."""
    count = int(_number(path, "MultiReferenceData/ImageInfo/NoOfImages", "<u4") or 0)
    several = [f"MultiReferenceData/Image{index + 1}" for index in range(count)]
    for names in (["ReferenceData/Image"], several):
        if found := [name for name in names if _values(path, name, "u1").size]:
            dtype = _type(path, found[0].partition("/")[0])
            return [_image(path, name, dtype, shape) for name in found]
    return []


def _type(path: Path, group: str) -> str:
    code = int(_number(path, f"{group}/DataType", "<u4") or 0)
    if code not in _TYPES:
        raise UnusableFile(f"{path} has frames of the unknown type {code} in {group}/DataType.")
    return _TYPES[code]


def _image(path: Path, name: str, dtype: str, shape: tuple[int, ...]) -> NDArray:
    values = _values(path, name, dtype)
    if values.size < math.prod(shape):
        raise UnusableFile(f"{path} is truncated or damaged: {name} is not a frame of {shape}.")
    return values[: math.prod(shape)].reshape(shape)


def _number(path: Path, name: str, dtype: DTypeLike = "<f4") -> float | None:
    values = _values(path, name, dtype)
    return float(values[0]) if values.size and np.isfinite(values[0]) else None


def _values(path: Path, name: str, dtype: DTypeLike) -> NDArray:
    """Return those of a stream, which are none if the file lacks it."""
    status = path.stat()
    with _LOCK, open(path, "rb") as file:
        index = _index(path, status.st_size, status.st_mtime_ns)
        index.fp = file
        content = index.openstream(name).read() if index.exists(name) else b""
    return np.frombuffer(content, dtype, len(content) // np.dtype(dtype).itemsize)


@functools.lru_cache(maxsize=1)
def _index(path: Path, *stamp: int) -> "OleFileIO":
    """Read where the streams lie, which takes seconds for a large file."""
    try:
        import olefile
    except ImportError:
        raise UnusableFile(
            f"Reading {path.name} needs olefile: install the package with its zeiss extra."
        ) from None
    with open(path, "rb") as file:
        return olefile.OleFileIO(file)
