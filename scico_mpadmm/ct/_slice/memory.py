"""How much memory a solve needs, and how much this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_BYTES_A_PIXEL = 250  # for the solver's arrays of the image's size
_BYTES_A_VIEW_AND_LINE = 300  # for what grows with the views times the image's side
# Of a slab, as measured with non-negativity and rings, and a tenth to spare:
_BYTES_A_VOXEL = 300
_BYTES_A_VALUE = 150  # of its sinograms

SHARE_OF_MEMORY = 0.5  # that a run takes at most, if it has the choice

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def check_memory(size: int, views: int, subject: str) -> None:
    """Refuse a grid of this `size`, which the message calls `subject`, if it cannot fit."""
    advice = "Lower size, raise pixel_size, or use binning."
    check_need(image_memory(size, views), f"{subject} with {views} views", advice)


def image_memory(size: int, views: int) -> int:
    """Return the bytes that a slice of this `size` needs, if it is solved by itself."""
    return _BYTES_A_PIXEL * size**2 + _BYTES_A_VIEW_AND_LINE * views * size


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


def memory_limit() -> int:
    """Return the bytes that this process may use at most."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    with suppress(AttributeError, ValueError, OSError):  # a sandbox may tell only in this way
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups, and of all that they are nested in.

    A container sets its limit on the topmost group, and Slurm on that of the job or its step.
    """
    for line in _text_of(_OWN_CGROUPS).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers:  # version 2
            root, file = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, file = _CGROUPS / controllers, "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        limits = (_text_of(root / folder / file) for folder in (group, *group.parents))
        yield from (int(limit) for limit in limits if limit.isdecimal())


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
