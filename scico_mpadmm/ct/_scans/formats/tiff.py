"""Opening a TIFF file."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from ..geometry import Geometry, millimetres_in
from ..storage.arrays import DiskArray, RawArray, TiffPages, UnusableFile, reading

SUFFIXES = (".tif", ".tiff")


def open_tiff(path: Path) -> DiskArray:
    """Open a file of one image or of a stack of equal images, leaving out thumbnails."""
    with reading(path), _refusing_damage(path), tifffile.TiffFile(path) as file:
        pages = _without_thumbnails([page.aspage() for page in file.pages])
        if not pages:
            raise UnusableFile(f"{path} is truncated or damaged: it holds no image.")
        first, series = next(iter(pages.values())), file.series[0]
        if first.axes.endswith("S"):
            raise UnusableFile(f"{path} is a colour image. A scan has one value in each pixel.")
        plain = len(file.series) == 1 and len(pages) == len(file.pages)
        shape = tuple(n for n in series.shape if n > 1)
        if len(shape) > 3:
            raise UnusableFile(f"{path} has the shape {shape}. A scan has two or three axes.")
        size = path.stat().st_size
        if plain and series.dataoffset is not None:
            dtype = np.dtype(file.byteorder + series.dtype.char)
            shape = series.shape if len(series.shape) <= 3 else shape
            raw = RawArray(path, tuple(shape), dtype, series.dataoffset)
            raw.require_bytes(size)
            return raw
        for index, page in pages.items():
            if (page.shape, page.dtype) != (first.shape, first.dtype):
                raise UnusableFile(
                    f"Page {index + 1} of {path} differs from the first in size or type."
                )
            if max(np.add(page.dataoffsets, page.databytecounts)) > size:
                raise UnusableFile(f"{path} is truncated: page {index + 1} is not all there.")
        shape = first.shape if len(pages) == 1 else (len(pages), *first.shape)
        return TiffPages(path, shape, np.dtype(first.dtype), tuple(pages))


def tiff_geometry(path: Path) -> Geometry:
    """Read the pixel size, if it was set on purpose: sizes in inches are a printer's defaults."""
    with reading(path), tifffile.TiffFile(path) as file:
        page = file.pages.first
        pixels, length = page.tags.valueof("XResolution", (0, 0))
        unit = {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit, "")
        scale = millimetres_in(str((file.imagej_metadata or {}).get("unit", unit)))
    if pixels and length and scale:
        return Geometry(bin_size=scale * length / pixels, unit="mm")
    return Geometry()


def _without_thumbnails(pages: list[tifffile.TiffPage]) -> dict[int, tifffile.TiffPage]:
    """Leave out pages that are marked as reduced, and unmarked ones of 8 bits that are smaller."""
    if not pages:
        return {}
    largest = max(pages, key=lambda page: page.imagewidth * page.imagelength)

    def is_thumbnail(page: tifffile.TiffPage) -> bool:
        coarser = page.bitspersample == 8 < largest.bitspersample
        return page.imagewidth < largest.imagewidth and (page.is_reduced or coarser)

    return {index: page for index, page in enumerate(pages) if not is_thumbnail(page)}


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    """Raise the damage that tifffile only logs, before it returns the pages that are left."""
    faults = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
    if faults:
        raise UnusableFile(f"{path} is truncated or damaged: {faults[0]}")
