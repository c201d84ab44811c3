"""Telling whether some mutable objects have changed, without copying them or writing to them."""

import operator
import zlib
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from types import CellType
from typing import Any

import numpy as np

CONTAINERS = dict, list, set, deque

#: Bytes of an array up to which a checksum costs less than tracing a function again.
LARGE_ARRAY = 2**20
_CHUNK = 2**16  # elements of a scattered array that are gathered at a time
_UNBOUND = object()


class Snapshot:
    """Which objects some containers and variables refer to, and checksums of NumPy arrays."""

    def __init__(self) -> None:
        self._references: list[tuple[Callable[[], tuple[Any, ...]], tuple[Any, ...]]] = []
        self._checksums: list[tuple[np.ndarray, int]] = []

    def add_container(self, container: Any) -> tuple[Any, ...]:
        """Record the items of a collection, or the values of a mapping, and return them."""
        return self._add(partial(_items, container))

    def add_variable(self, scope: Mapping[str, Any], name: str) -> tuple[Any, ...]:
        """Record one name of a namespace, and return its value if it has one."""
        return self._add(partial(_variable, scope, name))

    def add_cell(self, cell: CellType) -> tuple[Any, ...]:
        """Record a variable of a closure, and return its value if it has one."""
        return self._add(partial(_cell, cell))

    def add_array(self, array: np.ndarray) -> None:
        """Record the contents of an array."""
        self._checksums.append((array, _checksum(array)))

    def changed(self) -> bool:
        """Tell whether anything is no longer as it was recorded."""
        for read, then in self._references:
            now = read()
            if len(now) != len(then) or not all(map(operator.is_, now, then)):
                return True
        return any(_checksum(array) != then for array, then in self._checksums)

    def _add(self, read: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
        values = read()
        self._references.append((read, values))
        return values


def _items(container: Any) -> tuple[Any, ...]:
    # One call of tuple is atomic, so another thread may be adding to the container.
    return tuple(container.values() if isinstance(container, Mapping) else container)


def _variable(scope: Mapping[str, Any], name: str) -> tuple[Any, ...]:
    value = scope.get(name, _UNBOUND)
    return () if value is _UNBOUND else (value,)


def _cell(cell: CellType) -> tuple[Any, ...]:
    try:
        return (cell.cell_contents,)
    except ValueError:  # not assigned yet
        return ()


def _checksum(array: np.ndarray) -> int:
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    result = zlib.crc32(repr((array.shape, array.dtype.str)).encode())
    for chunk in np.nditer(array, flags, buffersize=_CHUNK):
        result = zlib.crc32(np.ascontiguousarray(chunk).view(np.uint8).data, result)
    return result
