"""Opening a TIFF, a TIFF stack, or a folder of numbered TIFFs."""

import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from .arrays import DiskArray, FrameFiles, RawArray, TiffPages, UnusableFile, reading
from .contents import Contents

SUFFIXES = (".tif", ".tiff")
_ROLES = {"flats": re.compile("flat|white|bright"), "darks": re.compile("dark")}


def open_tiff(path: Path) -> DiskArray:
    """Open a file of one image or of a stack of equal images."""
    with reading(path), _refusing_damage(path), tifffile.TiffFile(path) as file:
        pages = list(file.pages)
        if not pages:
            raise UnusableFile(f"{path} is truncated or damaged: it holds no image.")
        first, series = pages[0].aspage(), file.series[0]
        if first.axes.endswith("S"):
            raise UnusableFile(f"{path} is a colour image. A scan has one value in each pixel.")
        shape = tuple(n for n in series.shape if n > 1)
        if len(shape) > 3:
            raise UnusableFile(f"{path} has the shape {shape}. A scan has two or three axes.")
        size = path.stat().st_size
        if len(file.series) == 1 and series.dataoffset is not None:
            dtype = np.dtype(file.byteorder + series.dtype.char)
            shape = series.shape if len(series.shape) <= 3 else shape
            raw = RawArray(path, tuple(shape), dtype, series.dataoffset)
            raw.require_bytes(size)
            return raw
        for number, page in enumerate(pages, 1):
            if (page.shape, page.dtype) != (first.shape, first.dtype):
                raise UnusableFile(
                    f"Page {number} of {path} differs from the first in size or type."
                )
            if max(np.add(page.dataoffsets, page.databytecounts)) > size:
                raise UnusableFile(f"{path} is truncated: page {number} is not all there.")
        shape = first.shape if len(pages) == 1 else (len(pages), *first.shape)
        return TiffPages(path, shape, series.dtype)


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


def open_folder(folder: Path) -> Contents:
    """Open the numbered TIFFs of a folder in the order of their numbers, with flats and darks."""
    series = defaultdict(list)
    with reading(folder):
        for path in folder.iterdir():
            if path.suffix.lower() in SUFFIXES and not path.name.startswith("."):
                series[re.sub(r"\d+", "#", path.stem.lower())].append(path)
    if not series:
        raise UnusableFile(f"The folder {folder} holds no TIFF files.")

    fields = {}
    for role, words in _ROLES.items():
        names = [name for name in series if words.search(name)]
        if 0 < len(names) < len(series):
            paths = [path for name in names for path in series.pop(name)]
            fields[role] = _stack(folder, sorted(paths))
    if len(series) > 1:
        examples = ", ".join(sorted(min(paths).name for paths in series.values())[:4])
        raise UnusableFile(
            f"The folder {folder} holds more than one series of TIFFs ({examples}). "
            "Move all but the scan, its flats and its darks elsewhere."
        )
    (paths,) = series.values()
    return Contents(_stack(folder, _in_order(paths)), fields.get("flats"), fields.get("darks"))


def _in_order(paths: list[Path]) -> list[Path]:
    numbered = sorted(([int(n) for n in re.findall(r"\d+", p.stem)], p) for p in paths)
    if len(paths) > 2:
        # A frame that is missing would silently shift the angle of every later one.
        table = np.array([numbers for numbers, _ in numbered], object)
        steps = next((s for s in np.diff(table, axis=0).T if s.any()), None)
        if steps is not None and (steps > 0).all() and np.median(steps) == 1 < steps.max():
            before, after = (numbered[int(steps.argmax()) + k][1] for k in (0, 1))
            warnings.warn(
                f"The numbering in {before.parent} skips from {before.name} to {after.name}. "
                "If views are missing, give the angles (--angles) of those that are there.",
                stacklevel=2,
            )
    return [path for _, path in numbered]


def _stack(folder: Path, paths: list[Path]) -> DiskArray:
    frames = tuple(open_tiff(path) for path in paths)
    if len(frames) == 1:
        return frames[0]
    for frame in frames:
        if len(frame.shape) != 2 or frame.shape != frames[0].shape:
            raise UnusableFile(
                f"{frame.path} has the shape {frame.shape}. The files of a folder must be single "
                f"images of one size, and {frames[0].path.name} has {frames[0].shape}."
            )
    dtype = np.result_type(*{frame.dtype for frame in frames})
    return FrameFiles(folder, (len(frames), *frames[0].shape), dtype, frames)
