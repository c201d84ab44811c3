"""Refusing a grid that this machine has no room to solve on."""

import math
import os
from contextlib import suppress
from pathlib import Path

_BYTES_A_PIXEL = 250  # for the solver's arrays of the image's size
_BYTES_A_VIEW_AND_LINE = 300  # for what grows with the views times the image's side
# Of a slab, as measured with non-negativity and rings, and a tenth to spare:
_BYTES_A_VOXEL = 300
_BYTES_A_VALUE = 150  # of its sinograms


def check_memory(size: int, views: int, subject: str) -> None:
    """Refuse a grid of this `size`, which the message calls `subject`, if it cannot fit."""
    need = _BYTES_A_PIXEL * size**2 + _BYTES_A_VIEW_AND_LINE * views * size
    advice = "Lower size, raise pixel_size, or use binning."
    check_need(need, f"{subject} with {views} views", advice)


def slice_memory(voxels: int, values: int) -> float:
    """Return the bytes that each slice of a slab needs, with its `voxels` and measured `values`."""
    return _BYTES_A_VOXEL * voxels + _BYTES_A_VALUE * values


def check_need(need: float, subject: str, advice: str) -> None:
    """Refuse the `subject`, with `advice`, if there is no room for its `need` in bytes."""
    limit = memory_limit()
    if need > limit:
        raise MemoryError(
            f"{subject} needs about {need / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:.1f} GB. {advice}"
        )


def memory_limit() -> float:
    """Return the bytes that this process may use at most; infinity if that is unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # not every system can tell
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
