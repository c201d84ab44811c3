"""Noticing when an object that went into a compiled program has changed.

Compiling freezes whatever the code reads: attributes, variables that it closes over, globals.
A :class:`Watcher` reduces all of these to a value that compares equal for as long as none changes.
"""

import functools
import sys
import types
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from scico.operator import Operator
from scico.optimize import Optimizer

#: Attributes that SCICO derives from the others, some of them on first use.
DERIVED = frozenset({"_adj", "_gram", "_grad", "__array__"})

_OPEN = frozenset({"scico", "scico_mpadmm"})
_CLOSED = frozenset({"jax", "jaxlib", "flax", "numpy", "scipy", *sys.stdlib_module_names})
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype)
_UNREPEATABLE = frozenset({"random", "time", "print", "input", "open", "next"})
_BUDGET = 5000
_Jitted = type(jax.jit(abs))


class _Same:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, obj: Any) -> None:
        self.obj = obj

    def __hash__(self) -> int:
        return id(self.obj)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.obj is other.obj


class Watcher:
    """Takes fingerprints, and notes what it met on the way.

    Attributes:
        objects: The objects that it looked into.
        user_code: The user's classes and functions, except in operators, which SCICO itself
            takes to be pure functions.
        obstacle: Why a fingerprint cannot be relied on, if it cannot.
    """

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.user_code: list[Any] = []
        self.obstacle = ""
        self._seen: dict[int, tuple[int, Any]] = {}
        self._in_operator = 0

    def fingerprint(self, obj: Any) -> Hashable:
        """Reduce `obj`, and all that its code can read, to a value."""
        if isinstance(obj, _ATOMS):
            return type(obj), obj
        if isinstance(obj, np.ndarray) and not obj.dtype.hasobject:
            return _Same(obj), zlib.crc32(np.ascontiguousarray(obj).data)
        if isinstance(obj, jax.Array):
            return _Same(obj)
        if isinstance(obj, tuple):
            return type(obj), *map(self.fingerprint, obj)
        if id(obj) in self._seen:
            return "seen", self._seen[id(obj)][0]
        if len(self._seen) > _BUDGET:
            self.obstacle = "it refers to too many objects to watch for changes"
            return None
        self._seen[id(obj)] = len(self._seen), obj
        is_operator = isinstance(obj, Operator)
        self._in_operator += is_operator
        parts = tuple(self._parts(obj))
        self._in_operator -= is_operator
        return _Same(type(obj)), parts

    def _parts(self, obj: Any) -> Iterator[Hashable]:
        look = self.fingerprint
        if isinstance(obj, list | set | frozenset):
            yield from map(look, obj)
        elif isinstance(obj, dict):
            yield from map(look, obj.items())
        elif isinstance(obj, slice):
            yield look((obj.start, obj.stop, obj.step))
        elif isinstance(obj, types.MethodType):
            yield look((obj.__func__, obj.__self__))
        elif isinstance(obj, functools.partial):
            yield look((obj.func, obj.args, obj.keywords))
        elif isinstance(obj, _Jitted | staticmethod | classmethod):
            yield look(getattr(obj, "__wrapped__", None))
        elif isinstance(obj, property):
            yield look(obj.fget)
        elif isinstance(obj, types.FunctionType):
            yield from self._function(obj)
        elif isinstance(obj, type):
            yield _Same(obj)
            for base in filter(_is_users, obj.__mro__):
                self._note(base)
                yield look(tuple(v for k, v in vars(base).items() if not _is_plumbing(k)))
        elif isinstance(obj, Optimizer | Iterator | np.random.Generator | np.random.RandomState):
            self.obstacle = f"it refers to a {type(obj).__name__}, which changes as it is used"
        elif isinstance(obj, types.ModuleType):
            yield _Same(obj)
        elif isinstance(obj, types.SimpleNamespace) or _is_open(obj):
            self.objects.append(obj)
            yield look(type(obj))
            yield look(tuple(item for item in vars(obj).items() if item[0] not in DERIVED))
        elif hasattr(obj, "__dict__") and _package(type(obj)) == "argparse":
            yield look(vars(obj))
        else:
            if hasattr(obj, "__len__") or _is_users(type(obj)):
                self.obstacle = f"it refers to a {type(obj).__name__}, whose changes cannot be seen"
            yield _Same(obj)

    def _function(self, function: types.FunctionType) -> Iterator[Hashable]:
        if _package(function) in _CLOSED:
            yield _Same(function)
            return
        yield _Same(function.__code__)
        cells = tuple(_content(cell) for cell in function.__closure__ or ())
        yield self.fingerprint((cells, function.__defaults__, function.__kwdefaults__))
        if not _is_users(function):
            return
        self._note(function)
        names = _names(function.__code__)
        if not self._in_operator and (calls := _UNREPEATABLE.intersection(names)):
            self.obstacle = f"{function.__qualname__} uses {min(calls)}"
        values = [function.__globals__[name] for name in names if name in function.__globals__]
        for module in (*values, *cells):
            if isinstance(module, types.ModuleType) and _is_users(module):
                values += [vars(module)[name] for name in names if name in vars(module)]
        yield self.fingerprint(tuple(values))

    def _note(self, code: Any) -> None:
        if not self._in_operator:
            self.user_code.append(code)


def fingerprint(obj: Any) -> Hashable:
    """Reduce `obj` to a value that compares equal for as long as `obj` does not change."""
    return Watcher().fingerprint(obj)


def _package(code: Any) -> str:
    name = code.__name__ if isinstance(code, types.ModuleType) else code.__module__
    return str(name).partition(".")[0]


def _is_users(code: Any) -> bool:
    return _package(code) not in _OPEN and _package(code) not in _CLOSED


def _is_open(obj: Any) -> bool:
    return hasattr(obj, "__dict__") and _package(type(obj)) not in _CLOSED


def _is_plumbing(name: str) -> bool:
    return name.startswith(("__", "_abc_")) and name != "__call__"


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has not been assigned yet
        return None


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    nested = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*nested)))
