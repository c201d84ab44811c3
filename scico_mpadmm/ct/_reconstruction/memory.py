"""Refusing a grid that this machine has no room to solve on."""

import math
import os
from contextlib import suppress
from pathlib import Path

_BYTES_A_PIXEL = 250  # for the solver's arrays of the image's size
_BYTES_A_VIEW_AND_LINE = 300  # for what grows with the views times the image's side


def check_memory(size: int, views: int, subject: str) -> None:
    """Refuse a grid of this `size`, which the message calls `subject`, if it cannot fit."""
    need = _BYTES_A_PIXEL * size**2 + _BYTES_A_VIEW_AND_LINE * views * size
    limit = _memory_limit()
    if need > limit:
        raise MemoryError(
            f"{subject} with {views} views needs about {need / 1e9:,.1f} GB of memory, and this "
            f"machine has {limit / 1e9:.1f} GB. Lower size, raise pixel_size, or use binning."
        )


def _memory_limit() -> float:
    """Return the bytes that this process may use at most; infinity if that is unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # not every system can tell
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
