"""The text file that a laboratory scanner writes beside its TIFFs, as lines of ``key=value``."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...._checks import warn
from ..angle_text import decoded
from ..angles import Angles
from ..contents import ScanContents
from ..storage.arrays import UnusableFile, at_hand, reading
from .folder import open_folder
from .tiff import SUFFIXES

_MOST_BYTES = 2**20  # of a file that are looked at, far more than any scanner writes


class Sidecar:
    """The values in the file `path`, by keys whose case and spaces do not matter.

    Sections are ignored. Where a key comes again, as in a reconstruction's part, the first counts.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        with reading(path), open(path, "rb") as file:
            lines = decoded(file.read(_MOST_BYTES)).splitlines()
        for line in lines:
            key, equals, value = line.partition("=")
            if equals:
                self.values.setdefault(_plain(key), value.strip().strip("\"'"))

    def __contains__(self, key: str) -> bool:
        return _plain(key) in self.values

    def text(self, key: str) -> str:
        """Return a value as it is written, or ``""``."""
        return self.values.get(_plain(key), "")

    def number(self, key: str) -> float | None:
        """Return a value that may have a decimal comma. One that is no number is warned of."""
        text = re.split("[;#]", self.text(key))[0].strip()
        with suppress(ValueError):
            if math.isfinite(value := float(text.replace(",", "."))):
                return value
        if text:
            warn(f"{key} in {self.path.name} is {text!r}, which is not a number and is ignored.")
        return None

    def open_frames(self, folder: Path, prefix: str, dataset: str | None) -> ScanContents:
        """Open the TIFFs in `folder`: those of `dataset`, or else any whose names have `prefix`."""
        contents = open_folder(folder, dataset or as_named(folder, prefix))
        contents.require("data")
        if len(contents.data.shape) != 3:
            raise UnusableFile(f"{self.path} describes a scan, but {folder} holds just one frame.")
        contents.axes["data"] = 1, 0, 2
        contents.counts = True
        return contents

    def check_shape(self, contents: ScanContents, rows: str, bins: str) -> None:
        """Warn unless the frames have the numbers of `rows` and `bins` under these keys."""
        height, width = contents.data.shape[1:]
        stated = self.number(rows) or height, self.number(bins) or width
        if stated != (height, width):
            warn(
                f"{self.path.name} states frames of {stated[0]:g} x {stated[1]:g} pixels, but they "
                f"have {height} x {width}. If they were binned, give bin_size (--bin-size), and if "
                "they were cropped, center_row (--center-row)."
            )

    def even_angles(self, frames: int, count: str, step: str, first: float = 0.0) -> Angles | None:
        """Return the angles of so many `frames`, given the keys of their `count` and `step`."""
        stated, degrees = self.number(count) or frames, self.number(step)
        if not degrees:
            return None
        if abs(stated - frames) > 1:  # a frame at the end of the turn is not always counted
            warn(
                f"{self.path.name} states {stated:g} projections, but there are {frames}, so its "
                "angles are not used."
            )
            return None
        return Angles(first + degrees * np.arange(frames), self.path.name, "degrees")

    def use_white_level(self, contents: ScanContents, level: float) -> None:
        """Take frames that the scanner has corrected to show the open beam at this `level`."""
        contents.arrays = {"data": contents.data, "flats": at_hand(self.path, np.array(level))}
        contents.faults.clear()


def as_named(folder: Path, prefix: str) -> str | None:
    """Return `prefix` as the numbered TIFFs in `folder` spell it, if any have it."""
    pattern = re.compile(rf"({re.escape(prefix)})[\W_]*\d+", re.IGNORECASE)
    stems = (path.stem for path in sorted(folder.iterdir()) if path.suffix.lower() in SUFFIXES)
    return next((match[1] for match in map(pattern.fullmatch, stems) if match and prefix), None)


def _plain(key: str) -> str:
    return re.sub(r"\s", "", key).casefold().replace("μ", "u")
