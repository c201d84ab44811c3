"""MATLAB's ``.mat`` files, and the layout of the Helsinki laboratory's fan-beam scans in them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

from ..contents import ScanContents
from ..geometry import Geometry, millimetres_in
from ..storage.arrays import DiskArray, UnusableFile, at_hand
from .hdf5 import Node
from .named import angles_of, open_named, resolve

_FIELDS = {
    "bin_size": "parameters.pixelSizePost",
    "source_distance": "parameters.distanceSourceOrigin",
    "detector_distance": "parameters.distanceSourceDetector",
}

Variables = Iterator[tuple[str, DiskArray | str]]


def open_old_matlab(path: Path, dataset: str | None) -> ScanContents:
    """Open a file of a version before 7.3, which has to be read whole."""
    with open(path, "rb") as file:
        try:
            variables = loadmat(file)
        except (OSError, IndexError, MatReadError) as error:
            raise UnusableFile(f"{path} is truncated or damaged: {error}") from error
    return _open(path, dict(_old_variables(path, variables, "")), dataset)


def open_matlab_hdf5(root: Node, dataset: str | None) -> ScanContents:
    """Open a file of version 7.3, which is HDF5 with the axes of every array reversed."""
    return _open(root.path, dict(_hdf5_variables(root)), dataset)


def _old_variables(path: Path, variables: dict[str, Any], prefix: str) -> Variables:
    """Yield the real arrays and the texts, also those in structures, as ``structure/field``."""
    for name, value in variables.items():
        if not isinstance(value, np.ndarray) or not value.size:
            continue
        if value.dtype.names and value.size == 1:
            fields = {field: value[field].item() for field in value.dtype.names}
            yield from _old_variables(path, fields, f"{prefix}{name}/")
        elif value.dtype.kind == "U":
            yield prefix + name, "".join(value.ravel())
        elif value.dtype.kind in "iuf":
            yield prefix + name, at_hand(path, value)


def _hdf5_variables(root: Node) -> Variables:
    for node in root.descendants():
        name, kind = node.name[1:], node.text("MATLAB_class")
        if name.startswith("#") or not kind or node.attribute("MATLAB_empty"):
            continue
        if kind == "char":
            yield name, "".join(map(chr, np.ravel(node.target)))
        elif node.target.dtype.kind in "iuf" and (array := node.array(transposed=True)):
            yield name, array


def _open(path: Path, variables: dict[str, DiskArray | str], dataset: str | None) -> ScanContents:
    arrays = {name: value for name, value in variables.items() if not isinstance(value, str)}
    shapes = {name: array.shape for name, array in arrays.items()}
    if dataset and f"{dataset}/sinogram" in shapes:
        dataset = f"{dataset}/sinogram"
    contents = open_named(
        path, shapes, arrays.__getitem__, dataset and resolve(path, shapes, dataset)
    )
    data = next((name for name in arrays if arrays[name] is contents.arrays.get("data")), "")
    prefix = f"{data[: data.rfind('/') + 1]}parameters/"
    parameters = {n.removeprefix(prefix): v for n, v in variables.items() if n.startswith(prefix)}
    if data and {"geometryType", "distanceSourceOrigin", "distanceSourceDetector"} & {*parameters}:
        _read_helsinki(contents, parameters)
    return contents


def _read_helsinki(contents: ScanContents, parameters: dict[str, DiskArray | str]) -> None:
    """Read the structure ``parameters`` that the HelTomo toolbox puts beside a sinogram."""
    unit = str(parameters.get("distanceUnit", "mm"))

    def number(name: str) -> float | None:
        array = parameters.get(name)
        value = float(array.read().flat[0]) if isinstance(array, DiskArray) else np.nan
        return value if np.isfinite(value) else None

    near, far = number("distanceSourceOrigin"), number("distanceSourceDetector")
    bin_size = number("pixelSizePost")
    if bin_size is None and (stated := number("pixelSize")):
        # The toolbox of 2019 bins this size along with the data, and keeps the raw one beside it.
        is_binned = number("pixelSizeRaw") is not None
        bin_size = stated if is_binned else stated * (number("binningPost") or 1)
    scale = millimetres_in(unit)
    bin_size, near, far = (None if x is None else x * (scale or 1) for x in (bin_size, near, far))
    contents.geometry = Geometry(bin_size, "mm" if scale else unit)
    kind = str(parameters.get("geometryType")).lower()
    if kind != "parallel":
        contents.geometry = Geometry(
            bin_size,
            "mm" if scale else unit,
            True,
            near,
            far,
            1,
            0.0,
            _FIELDS,
            separate_rows=kind == "fan",
        )
    contents.values = "line-integrals"
    contents.axes["data"] = (0, 1) if len(contents.data.shape) == 2 else (2, 1, 0)
    if isinstance(angles := parameters.get("angles"), DiskArray):
        with contents.reading("angles"):
            contents.angles = replace(angles_of(angles, "parameters.angles"), unit="degrees")
