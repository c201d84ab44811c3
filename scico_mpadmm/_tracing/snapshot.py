"""The contents of some mutable objects, kept to tell whether they change and to put them back."""

import operator
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

CONTAINERS = dict, list, set, deque


class Snapshot:
    """Shallow copies of containers, classes and NumPy arrays."""

    def __init__(self) -> None:
        self._saved: dict[int, tuple[Any, Any, Any]] = {}

    def add(self, obj: Any) -> None:
        """Record what `obj` holds now, unless it is recorded already."""
        if id(obj) in self._saved:
            return
        if isinstance(obj, np.ndarray):
            self._saved[id(obj)] = obj, None, obj.tobytes()
        else:
            named = isinstance(obj, dict | type)
            keys = list(vars(obj) if isinstance(obj, type) else obj) if named else None
            self._saved[id(obj)] = obj, keys, list(_items(obj))

    def changed(self) -> list[Any]:
        """Return the objects that no longer hold what they held."""
        return [obj for obj, _, then in self._saved.values() if not _holds(obj, then)]

    def only_filled_in(self, obj: Any) -> bool:
        """Tell whether `obj` is a dict that still has every value that was not ``None``."""
        _, keys, then = self._saved[id(obj)]
        if not isinstance(obj, dict):
            return False
        return all(old is None or obj.get(k) is old for k, old in zip(keys, then, strict=True))

    def restore(self) -> None:
        """Undo the changes."""
        for obj in self.changed():
            _, keys, then = self._saved[id(obj)]
            if isinstance(obj, np.ndarray):
                obj[...] = np.frombuffer(then, obj.dtype).reshape(obj.shape)
            elif isinstance(obj, type):
                for name in set(vars(obj)) - set(keys):
                    delattr(obj, name)
                for name, value in zip(keys, then, strict=True):
                    if vars(obj).get(name) is not value:
                        setattr(obj, name, value)
            elif isinstance(obj, dict):
                obj.clear()
                for key, value in zip(keys, then, strict=True):
                    obj[key] = value
            else:
                obj.clear()
                (obj.update if isinstance(obj, set) else obj.extend)(then)


def _items(obj: Any) -> Iterable[Any]:
    if isinstance(obj, type):
        return vars(obj).values()
    return obj.values() if isinstance(obj, dict) else obj


def _holds(obj: Any, then: Any) -> bool:
    if type(then) is bytes:
        return obj.tobytes() == then
    now: Any = _items(obj)
    return len(now) == len(then) and all(map(operator.is_, now, then))
