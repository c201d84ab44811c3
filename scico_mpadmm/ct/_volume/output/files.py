"""Writing a reconstruction, a slice at a time, with the settings that made it."""

import json
import math
import os
import shutil
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import tifffile

from .... import __version__
from ...._files import atomic_path, check_writable
from ..._scans.formats import tiff
from ..._scans.geometry import millimetres_in
from ..._scans.scan import Scan, length_unit
from ..._shapes import Image
from ..plan import VolumePlan
from ..source import Source
from .result import VolumeResult

FORMAT_VERSION = 1
SUFFIXES = (".npy", *tiff.SUFFIXES, ".h5", ".hdf5", ".hdf")
BYTES_A_VOXEL = 4  # slices and outputs are float32
_PLAIN_TIFF = 2**32 - 2**26  # bytes of data that leave room for the tags in a file of 4 GB


class VoxelSize(NamedTuple):
    """The `spacing` of the slices and the side of a `pixel`, in this `unit`."""

    spacing: float
    pixel: float
    unit: str

    @classmethod
    def of(cls, plan: VolumePlan, source: Source) -> "VoxelSize":
        """Return that of a volume: in the file's unit if that is known, or else in bins."""
        settings, stated = plan.settings, source.geometry
        width, unit = settings.length_at_axis, "bin"
        if settings.bin_size is not None:
            unit = (source.scan and length_unit(source.scan, settings.bin_size)) or "unit"
        elif stated.bin_size and not (stated.fan or settings.is_fan):
            width, unit = stated.bin_size, stated.unit or "unit"
        spacing = (plan.coupling or stated).row_height * plan.rows.step
        return cls(width * spacing, width * settings.binning * settings.pixel_size, unit)

    def in_words(self) -> str:
        """Say it in a sentence."""
        unit = {"bin": "bins", "unit": "in the unit of the bin size"}.get(self.unit, self.unit)
        sides = f"{self.spacing:.5g} x {self.pixel:.5g} x {self.pixel:.5g}"
        return f"Voxel size: {sides} {unit} (between slices, and within one)."


def settings_path(path: Path) -> Path:
    """Name the file that holds the settings of the ``.npy`` file `path`, which has no room."""
    return path.with_name(f"{path.name}.json")


def check_outputs(path: Path, png: Path | None, overwrite: bool) -> None:
    """Refuse outputs that have no known format, are already there, or cannot be written."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"The name of the output {path} must end in one of {', '.join(SUFFIXES)}.")
    if png is not None and png.suffix.lower() != ".png":
        raise ValueError(f"The name of the picture {png} must end in .png.")
    sidecar = settings_path(path) if path.suffix.lower() == ".npy" else None
    for file in filter(None, (path, sidecar, png)):
        check_writable(file, overwrite)


def check_space(path: Path, voxels: int) -> None:
    """Refuse to go on unless there is room for so many `voxels` beside `path`."""
    needed = BYTES_A_VOXEL * voxels
    free = shutil.disk_usage(path.parent).free
    if free < needed:
        raise OSError(
            f"Cannot write {path}: the run needs {needed / 1e9:.3g} GB of disk space, "
            f"and {free / 1e9:.3g} GB are free."
        )


def describe_output(
    result: VolumeResult, plan: VolumePlan, scan: Scan | None, voxel: VoxelSize
) -> dict[str, Any]:
    """Return what is stored with a volume, with its keys in their stored order."""
    names = "converged", "iterations", "excluded", "tv_weight", "misfit"
    slices = {name: getattr(result, name).tolist() for name in names}
    record = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "settings": result.settings,
        "angles": plan.angles.tolist(),
        "center_found": "center" in plan.inferred,
        "tilt": plan.tilt,
        "notes": list(result.notes),
        "slices": slices | {"center": result.centers.tolist()},
        "method": plan.method,
        "row_binning": plan.row_binning,
        "voxel_size": voxel._asdict(),
    }
    if plan.coupling is not None:
        record["coupling"] = asdict(plan.coupling)
    if scan is not None:
        record["scan"] = {
            "name": scan.path.name,
            "rows": [scan.rows.start, scan.rows.stop, scan.rows.step],
            "views": [scan.views.start, scan.views.stop, scan.views.step],
            "notes": list(scan.notes),
            "length_unit": length_unit(scan, plan.settings.bin_size),
        }
    return record


def write_output(
    path: Path,
    images: Iterable[Image],
    shape: tuple[int, ...],
    record: dict[str, Any],
    *,
    workspace: Path,
    overwrite: bool,
) -> None:
    """Write `images` in the format that the name of `path` asks for, whole or not at all.

    Args:
        path: The file to write.
        images: The slices in order.
        shape: Shape of the stored array: one image, or a stack.
        record: The settings to store with it.
        workspace: Folder on the same disk, in which the file is put together.
        overwrite: Whether an existing file may be replaced.
    """
    suffix = path.suffix.lower()
    images = (np.asarray(image, "<f4") for image in images)
    staged = workspace / "output"
    with atomic_path(staged) as scratch:
        if suffix == ".npy":
            _write_npy(scratch, images, shape)
        elif suffix in tiff.SUFFIXES:
            _write_tiff(scratch, images, shape, record)
        else:
            _write_hdf5(scratch, images, shape, record)
    check_outputs(path, None, overwrite)  # hours may have passed
    if suffix != ".npy":
        os.replace(staged, path)
        return
    # In this order, an array never lies beside the settings of another.
    with atomic_path(settings_path(path)) as scratch:
        scratch.write_text(json.dumps(record, indent=1) + "\n")
        settings_path(path).unlink(missing_ok=True)
        os.replace(staged, path)


def _write_npy(path: Path, images: Iterable[Image], shape: tuple[int, ...]) -> None:
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for image in images:
            file.write(image.tobytes())


def _write_tiff(
    path: Path, images: Iterable[Image], shape: tuple[int, ...], record: dict[str, Any]
) -> None:
    voxel = VoxelSize(**record["voxel_size"])
    for_imagej = f"ImageJ=1.11a\nunit={voxel.unit}\nspacing={voxel.spacing:.9g}\n"
    with tifffile.TiffWriter(path, bigtiff=BYTES_A_VOXEL * math.prod(shape) > _PLAIN_TIFF) as file:
        file.write(
            iter(images),
            shape=shape,
            dtype="<f4",
            photometric="minisblack",
            description=json.dumps({"shape": shape, "scico_mpadmm": record}),
            resolution=(1 / voxel.pixel, 1 / voxel.pixel),
            resolutionunit="none",
        )
        # That wrote a second description. ImageJ goes by the last, and other programs by the first.
        file.overwrite_description(for_imagej.encode("ascii", "replace").decode())


def _write_hdf5(
    path: Path, images: Iterable[Image], shape: tuple[int, ...], record: dict[str, Any]
) -> None:
    with h5py.File(path, "w") as file:
        file["implements"] = "exchange:process"
        file["process/scico_mpadmm"] = json.dumps(record)
        data = file.create_dataset("exchange/data", shape, "<f4")
        data.attrs["axes"] = "z:y:x" if len(shape) == 3 else "y:x"
        data.attrs["description"] = "reconstruction"
        voxel = VoxelSize(**record["voxel_size"])
        sides = np.array([voxel.spacing, voxel.pixel, voxel.pixel])
        data.attrs.update(voxel_size=sides[-len(shape) :], voxel_size_unit=voxel.unit)
        if millimetres := millimetres_in(voxel.unit):  # as Fiji's HDF5 plugin reads it
            data.attrs["element_size_um"] = 1000 * millimetres * sides
        for index, image in enumerate(images):
            data[index if len(shape) == 3 else ...] = image
