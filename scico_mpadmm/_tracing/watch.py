"""Watching the Python code that runs while a part is traced, for what the trace would leave out.

A trace stands for later calls only if the call changed nothing and drew on no source of new values,
such as a random generator or a clock. So, before each of the user's functions starts, all that it
can reach by the names that it uses must be of a kind whose state can be recorded. If anything else
is within reach, the function is not run at all. If a record has changed afterwards, the change is
undone. Either way the part then runs as plain Python, just as if it had never been traced.

The watch can only veto. What a part computes is known from its trace alone.
"""

import dis
import functools
import gc
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from scico.diagnostics import IterationStats
from scico.functional import Functional
from scico.numpy import BlockArray
from scico.operator import Operator
from scico.optimize import Optimizer

from ..rules import Blocks, Iteration
from .snapshot import CONTAINERS, Snapshot

_SCICO = {"scico", "scico_mpadmm"}
_FUNCTIONAL = {
    *("jax", "jaxlib", "flax", "optax", "numpy"),
    *("absl", "etils", "ml_dtypes", "opt_einsum", "typing_extensions"),  # which those call
}
_STATELESS = {
    *("abc", "argparse", "builtins", "cmath", "collections", "copy", "dataclasses", "enum"),
    *("functools", "itertools", "math", "numbers", "operator", "_operator", "types", "typing"),
}
_UNREPEATABLE = print, input, open, eval, exec, globals, id, __import__
_VALUES = type(None), int, float, complex, str, bytes, range, slice, np.generic, np.dtype, jax.Array
_Jitted = type(jax.jit(abs))
_FUNCTIONS = (
    *(types.FunctionType, types.BuiltinFunctionType, types.MethodDescriptorType, np.ufunc),
    *(types.WrapperDescriptorType, types.GetSetDescriptorType, _Jitted, type(np.sum)),
)
_WRAPPED = {
    functools.partial: ("func", "args", "keywords"),
    types.MethodType: ("__func__", "__self__"),
    types.MethodWrapperType: ("__self__",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: (),
}
_MESSENGERS = {"importlib._bootstrap", "jax._src.monitoring", "logging", "warnings"}
_MOST_OBJECTS = 20_000


class Veto(BaseException):
    """The part must run as plain Python. Not an Exception, which the user's code might catch."""


class Watch:
    """What was seen during one trace.

    Args:
        trusting: Take the user's code to be free of side effects, and never veto.

    Attributes:
        snapshot: The objects that the code could reach, as they were before it ran.
        kinds: The classes of SCICO's objects that took part.
        sealed: Whether only library code ran, which reads nothing but what `snapshot` holds.
        culprit: The name of the user's outermost function, if any ran.
    """

    def __init__(self, trusting: bool) -> None:
        self.snapshot, self.sealed, self.culprit = Snapshot(), True, ""
        self.kinds: set[type] = set()
        self._trusting = trusting
        self._held: dict[int, Any] = {}  # by library code, or made during the trace
        self._new: dict[int, Any] = {}
        self._reached: dict[int, Any] = {}
        self._names: set[str] = set()
        self._users: set[int] = set()  # the states that only the user's code can have changed

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Follow the calls made in the block. Finalizers are kept out of it."""
        previous, collecting = sys.gettrace(), gc.isenabled()
        gc.disable()
        sys.settrace(self._on_call)
        try:
            yield
        finally:
            sys.settrace(previous)
            if collecting:
                gc.enable()

    def has_side_effects(self) -> bool:
        """Tell whether anything has changed, beyond what SCICO's objects set up on first use."""
        changed = self.snapshot.changed()
        sets_attributes = self._names & {"setattr", "vars", "__dict__"}
        return not self._trusting and any(
            sets_attributes or id(obj) in self._users or not self.snapshot.only_filled_in(obj)
            for obj in changed
        )

    def _on_call(self, frame: types.FrameType, event: str, arg: Any) -> None:
        origin = _origin(frame.f_globals.get("__name__"))
        if origin == "pure":
            return
        if origin == "stateful":
            self.sealed = False
            return
        values = [v for name, v in frame.f_locals.items() if not name.startswith(".")]
        if frame.f_code.co_name == "__init__" and values:
            self._held[id(values[0])] = self._new[id(values[0])] = values[0]
        if origin == "scico":
            for value in values:
                self._hold(value)
        elif not _is_bystander(frame):
            self.sealed, self.culprit = False, self.culprit or frame.f_code.co_qualname
            try:
                self._inspect(frame, values)
            except Veto as veto:
                if not self._trusting:
                    raise Veto(f"{frame.f_code.co_qualname} {veto}") from None

    def _hold(self, obj: Any, owned: bool = False) -> None:
        """Record an argument of SCICO's code. Bare containers are the caller's own."""
        if isinstance(obj, _VALUES) or id(obj) in self._held:
            return
        if isinstance(obj, np.ndarray):
            self.snapshot.add(obj)
        elif owned and isinstance(obj, (*CONTAINERS, tuple)):
            self._held[id(obj)] = obj
            if not isinstance(obj, tuple):
                self.snapshot.add(obj)
            for item in obj.values() if isinstance(obj, dict) else obj:
                self._hold(item, True)
        elif owned and isinstance(obj, (types.FunctionType, *_WRAPPED)):
            self._held[id(obj)] = obj
            for item in _bound_to(obj):
                self._hold(item, True)
        elif hasattr(obj, "__dict__") and not _is_placeholder(obj):
            bases = [k for k in type(obj).__mro__ if k.__module__.startswith("scico")]
            if bases:
                self._held[id(obj)] = obj
                self.kinds.update(bases)
                for kind in type(obj).__mro__[:-1]:
                    self.snapshot.add(kind)
                self._hold(vars(obj), True)

    def _inspect(self, frame: types.FrameType, values: list[Any]) -> None:
        """Record all that the user's function is about to be able to reach."""
        uses = _uses(frame.f_code)
        if uses.assigns:
            raise Veto(f"has side effects: it assigns to {uses.assigns}")
        for name in uses.imports:
            if name not in sys.modules:
                raise Veto(f"imports {name}")
        scope = frame.f_builtins | frame.f_globals
        pending = values + [scope[name] for name in uses.variables if name in scope]
        pending += [sys.modules[name] for name in uses.imports]
        if uses.keywords:  # made for this call
            self._new[id(frame.f_locals[uses.keywords])] = frame.f_locals[uses.keywords]
        if not uses.attributes <= self._names:  # more can be reached from what was reached before
            self._names |= uses.attributes
            pending += self._reached.values()
            self._reached = {}
        while pending:
            obj = pending.pop()
            if not isinstance(obj, _VALUES) and id(obj) not in self._reached and obj is not ...:
                self._reached[id(obj)] = obj
                if len(self._reached) > _MOST_OBJECTS:
                    raise Veto("reaches too many objects to rule out side effects")
                pending += self._contents(obj)

    def _contents(self, obj: Any) -> list[Any]:
        """Record the state of `obj`, and return what code can get from it."""
        if _is_unrepeatable(obj):
            name = getattr(obj, "__name__", None) or f"a {type(obj).__name__}"
            raise Veto(f"uses {name}, which may have side effects or give new values in each call")
        if isinstance(obj, tuple(_WRAPPED)):
            return _bound_to(obj)
        if isinstance(obj, np.ndarray):
            self._record(obj, obj)
            return []
        found: list[Any] = []
        if isinstance(obj, types.BuiltinMethodType):
            found += [] if isinstance(obj.__self__, types.ModuleType) else [obj.__self__]
        elif isinstance(obj, (*CONTAINERS, tuple, frozenset)):
            found += obj.values() if isinstance(obj, dict) else obj
            if isinstance(obj, CONTAINERS):
                self._record(obj, obj)
        library = _origin(_home(obj)) != "user"
        if library and isinstance(obj, (type, *_FUNCTIONS)) or _is_placeholder(obj):
            return found
        lineage = obj.__mro__ if isinstance(obj, type) else type(obj).__mro__
        classes = [kind for kind in lineage if _origin(kind.__module__) == "user"]
        for kind in classes:
            self._record(kind, kind)
        spaces: list[Any] = [vars(kind) for kind in classes]
        if hasattr(obj, "__dict__") and not isinstance(obj, type):
            spaces.append(vars(obj))
            if not (library and isinstance(obj, types.ModuleType)):
                self._record(obj, vars(obj))
                if self._names & {"getattr", "vars", "__dict__"}:
                    found += [v for name, v in vars(obj).items() if not name.startswith("__")]
        return found + [space[name] for space in spaces for name in self._names if name in space]

    def _record(self, owner: Any, state: Any) -> None:
        if id(owner) not in self._new:
            self.snapshot.add(state)
            if not isinstance(owner, Functional | Operator):  # which SCICO sets up on first use
                self._users.add(id(state))


class _Uses(NamedTuple):
    variables: frozenset[str]  # global ones
    attributes: frozenset[str]
    imports: frozenset[str]
    assigns: str  # a global or enclosing variable
    keywords: str  # the name of **kwargs


@functools.lru_cache(maxsize=1024)
def _uses(code: types.CodeType) -> _Uses:
    """Read the names that a function uses off its instructions."""
    steps = list(dis.get_instructions(code))

    def names(*operations: str) -> frozenset[str]:
        return frozenset(step.argval for step in steps if step.opname in operations)

    variables = names("LOAD_GLOBAL", "LOAD_NAME")
    assigns = names("STORE_GLOBAL") | (names("STORE_DEREF") & set(code.co_freevars))
    attributes = names("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
    attributes |= variables & {"getattr", "setattr", "vars"}
    if names("STORE_ATTR", "DELETE_ATTR") and code.co_name != "__init__":
        attributes |= {"setattr"}
    attributes |= {value for value in code.co_consts if isinstance(value, str)}
    position = code.co_argcount + code.co_kwonlyargcount + bool(code.co_flags & 0x04)
    keywords = code.co_varnames[position] if code.co_flags & 0x08 else ""
    return _Uses(variables, attributes, names("IMPORT_NAME"), min(assigns, default=""), keywords)


@functools.cache
def _origin(module: str | None) -> str:
    """Classify a module as "pure" or "stateful" library code, "scico", or the "user"'s."""
    module = module or ""
    package = module.partition(".")[0]
    if module.startswith("flax.nnx"):
        return "stateful"
    if module.startswith(("scico_mpadmm._tracing", "scico_mpadmm._trees", "namedtuple_")):
        return "pure"
    if package in _SCICO and ".test" not in module:
        return "scico"
    return "pure" if package in _FUNCTIONAL or package in sys.stdlib_module_names else "user"


def _home(obj: Any) -> str:
    if isinstance(obj, types.ModuleType):
        return obj.__name__
    own = getattr(obj, "__module__", None) if isinstance(obj, (type, *_FUNCTIONS)) else None
    return own if isinstance(own, str) else type(obj).__module__


def _bound_to(function: Any) -> list[Any]:
    """Return what a wrapper or a closure brings with it."""
    for kind, names in _WRAPPED.items():
        if isinstance(function, kind):
            return [getattr(function, name) for name in names]
    found = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # an empty cell
            found.append(cell.cell_contents)
    return found


def _is_unrepeatable(obj: Any) -> bool:
    """Tell whether `obj` acts on, or has state in, anything that a snapshot cannot hold."""
    home = _home(obj)
    package = home.partition(".")[0]
    if any(obj is function for function in _UNREPEATABLE) or home.startswith("numpy.random"):
        return True
    if isinstance(obj, Optimizer | IterationStats | Iterator | functools.cached_property):
        return True
    if isinstance(obj, np.ndarray):
        return obj.dtype.hasobject or isinstance(obj, np.memmap)
    if package in sys.stdlib_module_names and package not in _STATELESS:
        return True
    if package in _FUNCTIONAL or isinstance(obj, (type, types.ModuleType, *_WRAPPED)):
        return False
    if isinstance(obj, _FUNCTIONS):
        return isinstance(obj, types.BuiltinFunctionType) and _origin(home) == "user"
    if isinstance(obj, (*CONTAINERS, tuple, frozenset)) or package in ("typing", "types"):
        return False
    # What is left must be an ordinary instance, and if it can be called, then in Python.
    call = type(obj).__call__ if callable(obj) else _home
    return not hasattr(obj, "__dict__") or not isinstance(call, (types.FunctionType, _Jitted))


def _is_placeholder(obj: Any) -> bool:
    """Tell whether `obj` is a BlockArray of this trace, or the record of an iteration."""
    if isinstance(obj, BlockArray):
        return any(isinstance(block, jax.core.Tracer) for block in getattr(obj, "arrays", ()))
    return isinstance(obj, Blocks | Iteration)


def _is_bystander(frame: types.FrameType | None) -> bool:
    """Tell whether code runs only because a library imports something or reports on the trace."""
    while frame and frame.f_code.co_name != "traced":
        if frame.f_globals.get("__name__") in _MESSENGERS:
            return True
        frame = frame.f_back
    return False
