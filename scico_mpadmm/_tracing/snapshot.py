"""Telling whether some mutable objects have changed, without copying them or writing to them."""

import operator
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import CellType

import numpy as np

CONTAINERS = dict, list, set, deque

#: Bytes of an array up to which a checksum costs less than tracing a function again.
LARGE_ARRAY = 2**20
_CHUNK = 2**16  # elements of a scattered array that are gathered at a time
_UNBOUND = object()

_Values = tuple[object, ...]


class Snapshot:
    """Which objects some containers and variables refer to, and checksums of NumPy arrays."""

    def __init__(self) -> None:
        self._references: list[tuple[Callable[[], _Values], _Values]] = []
        self._checksums: list[tuple[np.ndarray, int]] = []

    def add_container(self, container: Iterable[object]) -> _Values:
        """Record the items of a collection, or the values of a mapping, and return them."""
        return self._add(partial(_items, container))

    def add_variable(self, scope: Mapping[str, object], name: str) -> _Values:
        """Record one name of a namespace, and return its value if it has one."""
        return self._add(partial(_variable, scope, name))

    def add_cell(self, cell: CellType) -> _Values:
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

    def _add(self, read: Callable[[], _Values]) -> _Values:
        values = read()
        self._references.append((read, values))
        return values


def _items(container: Iterable[object]) -> _Values:
    # One call of tuple is atomic, so another thread may be adding to the container.
    return tuple(container.values() if isinstance(container, Mapping) else container)


def _variable(scope: Mapping[str, object], name: str) -> _Values:
    value = scope.get(name, _UNBOUND)
    return () if value is _UNBOUND else (value,)


def _cell(cell: CellType) -> _Values:
    try:
        return (cell.cell_contents,)
    except ValueError:  # not assigned yet
        return ()


def _checksum(array: np.ndarray) -> int:
    result = zlib.crc32(repr((array.shape, array.dtype.str)).encode())
    for chunk in np.nditer(array, ["external_loop", "buffered", "zerosize_ok"], buffersize=_CHUNK):
        result = zlib.crc32(np.ascontiguousarray(chunk).view(np.uint8).data, result)
    return result
