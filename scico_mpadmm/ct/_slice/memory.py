"""How much memory a solve needs, and how much this process may use."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_BYTES_A_PIXEL = 250  # for the solver's arrays of the image's size
_BYTES_A_VIEW_AND_LINE = 300  # for what grows with the views times the image's side
# Of a slab, a little above the peaks that the benchmark ``ct.volumes memory`` measures:
_BYTES_A_VOXEL = 88
_BYTES_FOR_A_BOUND = 16  # more for each voxel, with non-negativity
_BYTES_FOR_LOOSE_TIES = 45  # more, as weighted differences are stored and plain ones are not
_BYTES_A_VALUE = 58  # of its sinograms
BYTES_TO_COMPILE = 300e6  # whatever its size. Nothing is refused for these alone

SHARE_OF_MEMORY = 0.5  # that a run takes at most, if it has the choice

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class Room(NamedTuple):
    """The memory of the place where slabs are solved.

    Attributes:
        limit: Its bytes.
        owner: That place in words.
        is_known: If not, the limit is a guess, for which nothing may be refused.
    """

    limit: float
    owner: str = "this machine"
    is_known: bool = True

    @classmethod
    def of(cls, executor: Executor | None = None) -> "Room":
        """Return that of this process, or of one of the `executor`'s workers."""
        if executor is None:
            return cls(memory_limit())
        try:
            return cls(int(executor.submit(_workers_limit).result()), "a worker")
        except Exception:  # what is wrong with the executor will show when it is sent a slab
            return cls(memory_limit(), "a worker like this machine", is_known=False)

    def check(self, need: float, subject: str, advice: str) -> None:
        """Refuse the `subject`, with `advice`, if there is no room for its `need` in bytes."""
        if self.is_known and need > self.limit:
            raise MemoryError(f"{self.compared(need, subject)} {advice}")

    def compared(self, need: float, subject: str) -> str:
        """Say in a sentence how the `need` of `subject` compares with this."""
        return (
            f"{subject} needs about {need / 1e9:,.1f} GB of memory, and {self.owner} has "
            f"{self.limit / 1e9:.1f} GB."
        )


def check_memory(size: int, views: int, subject: str) -> None:
    """Refuse a grid of this `size`, which the message calls `subject`, if it cannot fit."""
    advice = "Lower size, raise pixel_size, or use binning."
    Room.of().check(image_memory(size, views), f"{subject} with {views} views", advice)


def image_memory(size: int, views: int) -> int:
    """Return the bytes that a slice of this `size` needs, if it is solved by itself."""
    return _BYTES_A_PIXEL * size**2 + _BYTES_A_VIEW_AND_LINE * views * size


def slice_memory(voxels: int, values: int, bounded: bool = False, loose: bool = False) -> float:
    """Return the bytes that each slice of a slab needs, with its `voxels` and measured `values`."""
    each = _BYTES_A_VOXEL + bounded * _BYTES_FOR_A_BOUND + loose * _BYTES_FOR_LOOSE_TIES
    return each * voxels + _BYTES_A_VALUE * values


def memory_limit() -> int:
    """Return the bytes that this process may use at most."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    with suppress(AttributeError, ValueError, OSError):  # a sandbox may tell only in this way
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limit for limit in limits if limit > 0)


def _workers_limit() -> int:
    """Return the :func:`memory_limit`, or a Dask worker's share of it."""
    share = None
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # outside a worker
            share = distributed.get_worker().memory_manager.memory_limit
    return min(memory_limit(), share or memory_limit())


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
