"""The angles of a scan: where they come from, and what unit they are in."""

import csv
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import warn
from .._shapes import PerView
from .angle_text import parse_angle_text
from .storage.arrays import UnusableFile, reading

UNITS = ("degrees", "radians")
_NUMBER = r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*"
_RANGE = re.compile(f"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?")
_MAX_VIEWS = 10**7
_GOLDEN_STEPS = np.pi * (np.sqrt(5) - 1) * np.array([1 / 2, 1, (np.sqrt(5) - 1) / 2])
_FULL_TURN = 2.1 * np.pi  # with room for a few views of overlap


@dataclass(frozen=True)
class Angles:
    """Angles as the user or the file gave them.

    Attributes:
        values: The angles, or the two ends of a range that takes its count from the scan.
        origin: Where they came from, for messages.
        unit: Their unit, if it was stated.
        fills: Whether `values` are the ends of a range.
        from_names: Whether they were found in the names of files.
    """

    values: NDArray
    origin: str
    unit: str | None = None
    fills: bool = False
    from_names: bool = False

    @property
    def count(self) -> int | None:
        """The number of views that these angles are for, unless they fit any."""
        return None if self.fills else len(self.values)

    def in_radians(self, views: int, unit: str | None) -> tuple[NDArray, str]:
        """Return the angles of `views` views in radians, and a sentence on how they were read."""
        values = self.values
        if unit is None and self.unit is None:
            unit = _infer_unit(values, self.origin)
            how = f"{unit} (inferred from their values)"
        else:
            marked = unit is None and self.unit == "degrees" and not self.from_names
            if marked and np.ptp(values) <= _FULL_TURN:
                warn(
                    f"The angles in {self.origin} are marked as degrees but span only "
                    f"{np.ptp(values):.3g}. If they are radians, give angle_unit (--angle-unit)."
                )
            how = unit = unit or str(self.unit)
        if self.fills:
            values = np.linspace(values[0], values[1], views, endpoint=False)
        note = f"Angles: {values.min():.6g} to {values.max():.6g} {how}, from {self.origin}."
        return (np.deg2rad(values) if unit == "degrees" else values), note


HALF_TURN = Angles(
    np.array([0.0, 180.0]), "the default of an even half turn (see --angles)", "degrees", True
)


def from_values(values: ArrayLike, origin: str, unit: str | None = None) -> Angles:
    """Check that `values` are a row or a column of finite numbers."""
    array = np.asarray(values)
    if (
        array.dtype.kind not in "iuf"
        or array.size == 0
        or array.size != max(array.shape, default=1)
    ):
        raise ValueError(
            f"The angles in {origin} must be a row or a column of numbers, "
            f"not {array.dtype} of shape {array.shape}."
        )
    array = array.astype(np.float64).ravel()
    if not np.isfinite(array).all():
        view = np.argmin(np.isfinite(array))
        raise ValueError(f"The angle of view {view} in {origin} is {array[view]}.")
    return Angles(array, origin, unit)


def from_argument(angles: str | os.PathLike[str] | ArrayLike) -> Angles:
    """Read angles from an array, a text or ``.npy`` file, or a range ``START:STOP[:STEP]``."""
    if not isinstance(angles, str | os.PathLike):
        return from_values(angles, "the angles argument")
    if isinstance(angles, str) and (match := _RANGE.fullmatch(angles)):
        return _from_range(*(float(part) for part in match.groups() if part))
    path = Path(angles)
    if not path.exists():
        raise FileNotFoundError(
            f"angles (--angles) is '{path}', which is neither a file nor a range such as 0:180."
        )
    with reading(path), open(path, "rb") as file:
        if file.read(6) == b"\x93NUMPY":
            values, words = np.load(path, allow_pickle=False), ""
        else:
            file.seek(0)
            try:
                values, words = parse_angle_text(file.read())
            except (ValueError, csv.Error) as error:
                raise UnusableFile(f"Cannot read angles from {path}: {error}.") from None
    return from_values(values, str(path), unit_named(words))


def unit_named(text: str) -> str | None:
    """Return the unit that `text` names, if it names just one."""
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower()  # as in anglesRad
    degrees = re.search(r"°|(?<![a-z])deg(s|rees?)?(?![a-z])", words)
    radians = re.search(r"(?<![a-z])rad(s|ians?)?(?![a-z])", words)
    return None if bool(degrees) == bool(radians) else "degrees" if degrees else "radians"


def _from_range(start: float, stop: float, step: float | None = None) -> Angles:
    if step is None and start != stop:
        return Angles(np.array([start, stop]), f"the range {start:g}:{stop:g}", fills=True)
    count = (stop - start) / step if step else 0
    if not step or not 1e-6 < count < _MAX_VIEWS:
        raise ValueError("The range in angles (--angles) must lead from START to STOP in STEPs.")
    origin = f"the range {start:g}:{stop:g}:{step:g} (START:STOP:STEP, without STOP)"
    return from_values(start + step * np.arange(np.ceil(count - 1e-6)), origin)


def _infer_unit(values: PerView, origin: str) -> str:
    span = np.ptp(values)
    round_numbers = np.all(values == np.round(values))
    if len(values) > 2 and np.isclose(np.diff(values)[:, None], _GOLDEN_STEPS, 1e-3).any(1).all():
        return "radians"  # a golden-angle scan that goes on turning
    if span <= _FULL_TURN and not round_numbers:
        return "radians"  # no scan covers only a few degrees
    if span > 40 or (span > 10 and np.all(4 * values == np.round(4 * values))):
        return "degrees"
    raise ValueError(
        f"The angles in {origin} run from {values.min():.4g} to {values.max():.4g}, which may be "
        "degrees or radians. Give angle_unit (--angle-unit)."
    )
