"""The flats and darks of a scan: their layout, and which of them are blank."""

import os
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import counted, warn
from .._prepare.gaps import finite_mean
from .._shapes import Sinograms
from .contents import ScanContents
from .formats.detect import open_contents, split_source
from .storage.arrays import ArrayAtHand, UnusableFile, at_hand, choose_frames
from .storage.stack import Stack

_LAYOUTS: dict[int, list[tuple[int | None, ...]]] = {
    1: [(None, None, 0)],
    2: [(0, None, 1), (None, 0, 1), (None, 1, 0)],
    3: [(1, 0, 2)],
}


class FlatsAndDarks(NamedTuple):
    """The frames with which counts are normalised, and how to describe them."""

    flats: Stack | None = None
    darks: Stack | None = None
    description: str = "the brighter end of the detector and no darks"


def replace_frames(contents: ScanContents, role: str, source: str | os.PathLike[str]) -> None:
    """Take the flats or darks from another file: its own, or if it has none, its frames."""
    path, dataset = split_source(source)
    other = open_contents(path, dataset, sidecars=False)
    own = dataset is None and (role in other.arrays or role in other.faults)
    part = role if own else "data"
    other.require(part)
    if part not in other.arrays:
        raise UnusableFile(f"{path} holds no {role}.")
    contents.arrays[role] = other.arrays[part]
    contents.faults.pop(role, None)
    contents.axes.pop(role, None)
    if part in other.axes:
        contents.axes[role] = other.axes[part]


def find_frames(contents: ScanContents, role: str, data: Stack) -> Stack | None:
    """Find the layout in which the flats or darks are frames of the detector of `data`."""
    contents.require(role)
    if (array := contents.arrays.get(role)) is None:
        return None
    rows, _, bins = data.shape
    if isinstance(array, ArrayAtHand) and not array.shape:  # one level for every pixel
        return Stack(at_hand(array.path, np.broadcast_to(array.values, (rows, bins))), (0, None, 1))
    stated = (None, *contents.axes.get(role, data.axes))[-3:]
    own = [stated] if len(array.shape) == 3 or role in contents.axes else []
    for axes in own + _LAYOUTS.get(len(array.shape), []):
        if sum(axis is not None for axis in axes) == len(array.shape):
            frames = Stack(array, axes)
            if frames.shape[::2] == (rows, bins):
                return frames
    raise ValueError(
        f"The {role} in {array.path} have the shape {array.shape}, "
        f"but the detector has {rows} rows of {bins} bins."
    )


def without_blanks(
    flats: Stack | None, darks: Stack | None, rows: range, seen: Sinograms
) -> FlatsAndDarks:
    """Leave out the flats that were taken with the shutter closed or were never written.

    Args:
        flats: Frames of the open beam.
        darks: Frames with the beam off.
        rows: The rows by which they are judged.
        seen: The counts of the projections in those rows.
    """
    beam, dark = "the brighter end of the detector", "no darks"
    floor = 0.0
    if darks is not None:
        floor, dark = float(finite_mean(_levels(darks, rows), 0)), counted(darks.shape[1], "dark")
    if flats is not None:
        signal = np.nan_to_num(_levels(flats, rows) - floor)
        lit = signal > 0.05 * max(signal.max(), 0)
        keep = signal > 0.5 * np.median(signal[lit]) if lit.any() else lit
        # Flats may be scaled to 1, so they are compared with the projections only through darks.
        if floor > 0 and signal.max() < 0.02 * (finite_mean(seen.ravel(), 0) - floor):
            keep[:] = False
        if not keep.any():
            warn(f"The flats in {flats.array.path} are blank, and left out.")
            flats = None
        else:
            beam = counted(int(keep.sum()), "flat")
            if isinstance(flats.array, ArrayAtHand) and not any(flats.array.values.strides):
                beam = f"the white level {flats.array.values.flat[0]:g}"
            if not keep.all() and (axis := flats.axes[1]) is not None:
                beam += f" (and not by {counted(int((~keep).sum()), 'blank one')})"
                flats = Stack(choose_frames(flats.array, axis, keep) or flats.array, flats.axes)
    return FlatsAndDarks(flats, darks, f"{beam} and {dark}")


def _levels(frames: Stack, rows: range) -> NDArray:
    """Return the mean of each frame."""
    return finite_mean(finite_mean(frames.read(rows), 2), 0)
