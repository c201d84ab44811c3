"""All that a call could read or change, found without running it.

A trace stands for later calls only if a call changes nothing, and draws on no source of new values
such as a random generator or a clock. The search starts from a function and its owner, and follows
closures, containers, and every variable and attribute whose name the code that it meets uses. It
only reads. Finding too much costs time, as the part then runs as plain Python or is traced again.
"""

import builtins
import functools
import sys
import types
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np

from .bytecode import MUTATORS, Uses, uses
from .origins import COMPILED, Origin, home, is_messenger, is_unrepeatable, origin_of
from .snapshot import CONTAINERS, LARGE_ARRAY, Snapshot
from .template import Template

_MOST_OBJECTS = 20_000  # about a tenth of a second's search
_VALUES = (
    *(type(None), type(...), int, float, complex, str, bytes, range, slice),
    *(np.generic, np.dtype, jax.Array, jax.core.Tracer),
    Template,  # whose code was vetted before it was traced, and in which JAX keeps caches
)
_WRAPPERS = {
    functools.partial: ("func", "args", "keywords"),
    functools.cached_property: ("func",),
    types.MethodType: ("__func__", "__self__"),
    types.MethodWrapperType: ("__self__",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget", "fset"),
}
_Cached = type(functools.cache(abs))
_CONSTRUCTORS = frozenset({"__init__", "__post_init__", "__new__"})
#: The methods that Python calls without the code's naming them.
_IMPLICIT = frozenset(
    f"__{name}__"
    for name in (
        *("call", "getattr", "getitem", "setitem", "iter", "len", "bool", "float", "enter", "exit"),
        *("neg", "add", "radd", "iadd", "sub", "rsub", "mul", "rmul", "imul", "truediv", "pow"),
        *("matmul", "rmatmul", "array", "jax_array"),
    )
)
_READ_ANY_ATTRIBUTE = frozenset({"getattr", "vars", "__dict__"})
_WRITE_ANY_ATTRIBUTE = frozenset({"setattr", "delattr", "vars", "__dict__", "__setattr__"})
_HOST_CALLBACKS = frozenset({"pure_callback", "io_callback"})


class Reach:
    """What ``function(owner, ...)`` can reach.

    Args:
        function: The function.
        owner: Its first argument.
        thorough: Whether the snapshot is to cover large NumPy arrays too.

    Attributes:
        snapshot: The state of all that was reached.
        kinds: The classes of SCICO's that were reached, or whose instances were.
        culprit: The name of the first of the user's functions, if there is any.
        has_placeholders: Whether any array that was reached is one of JAX's placeholders.
        may_loop: Whether the user's code has a loop, which might not end on just any argument.
        messenger: The name of something by which the user's code puts out messages, or ``""``.
        unknown: What cannot be read in the user's code, or ``""``.
    """

    def __init__(
        self, function: Callable[..., object], owner: object, thorough: bool = False
    ) -> None:
        self.snapshot = Snapshot()
        self.kinds: set[type] = set()
        self.culprit = ""
        self.messenger = ""
        self.unknown = ""
        self.has_placeholders = False
        self.may_loop = False
        self._thorough = thorough
        self._unrepeatable = ""
        self._opaque = False  # whether the snapshot may miss something that library code reads
        self._assigns = False
        self._mutates = False
        self._has_mutable = False
        self._users_names: set[str] = set()
        self._scicos_names = set(_IMPLICIT)
        self._set_up_by_scico: set[str] = set()
        self._unset: set[str] = set()
        self._namespaces: dict[int, Mapping[str, object]] = {}
        self._seen: dict[tuple[int, bool], object] = {}
        # Each object comes with whether the user's code may get hold of it.
        self._pending: list[tuple[object, bool]] = [(owner, True), (function, False)]
        self._search()

    @property
    def sealed(self) -> bool:
        """Whether the call computes the same for as long as the snapshot holds."""
        return not (self.culprit or self._opaque)

    @property
    def veto(self) -> str:
        """Why no trace can stand for the call, or ``""``."""
        # What a host callback does is done anew in each run of the compiled program.
        if not self.culprit or not _HOST_CALLBACKS.isdisjoint(self._users_names):
            return ""
        return self._unrepeatable

    @property
    def may_write(self) -> bool:
        """Whether the user's code has any means of changing what outlives the call."""
        return self._assigns or (self._mutates and self._has_mutable)

    @property
    def yet_to_build(self) -> set[str]:
        """The attributes that SCICO's objects may build and keep in their first call."""
        return self._unset & self._set_up_by_scico

    def _search(self) -> None:
        while self._pending:
            while self._pending:
                self._visit(*self._pending.pop())
                if len(self._seen) > _MOST_OBJECTS:
                    self._unrepeatable = "reaches too many objects to rule out side effects"
                    self._opaque = True
                    return
            self._look_up_names()

    def _look_up_names(self) -> None:
        """Follow every name met so far in every namespace met so far."""
        reads_any = not _READ_ANY_ATTRIBUTE.isdisjoint(self._users_names)
        for namespace in self._namespaces.values():
            for name, value in tuple(namespace.items()):
                of_an_instance = isinstance(namespace, dict) and not str(name).startswith("__")
                if name in self._users_names or (reads_any and of_an_instance):
                    self._follow([value], True)
                elif name in self._scicos_names:
                    self._follow([value], False)

    def _follow(self, objects: Iterable[object], exposed: bool) -> None:
        for obj in objects:
            self.has_placeholders |= isinstance(obj, jax.core.Tracer)
            if not isinstance(obj, _VALUES) and (id(obj), exposed) not in self._seen:
                self._pending.append((obj, exposed))

    def _visit(self, obj: object, exposed: bool) -> None:
        if isinstance(obj, _VALUES) or (id(obj), exposed) in self._seen:
            return
        self._seen[id(obj), exposed] = obj
        wrapped = next((names for kind, names in _WRAPPERS.items() if isinstance(obj, kind)), None)
        if wrapped:
            self._assigns |= isinstance(obj, functools.cached_property)
            self._follow([getattr(obj, name) for name in wrapped], True)
        elif is_messenger(obj):
            self.messenger = _name(obj) if exposed else self.messenger
        elif is_unrepeatable(obj):
            self._opaque |= callable(obj) or origin_of(home(obj)) is not Origin.LIBRARY
            if exposed:
                self._unrepeatable = f"uses {_name(obj)}, which may have side effects or state"
        else:
            self._open(obj, exposed)

    def _open(self, obj: object, exposed: bool) -> None:
        """Record the state of `obj`, and follow what code can get from it."""
        if isinstance(obj, types.FunctionType):
            self._open_function(obj)
        elif isinstance(obj, COMPILED):
            self._open_compiled(obj, exposed)
        elif isinstance(obj, np.ndarray):
            self._open_array(obj, exposed)
        elif isinstance(obj, types.ModuleType):
            if exposed:
                self._namespaces[id(obj)] = vars(obj)
        elif isinstance(obj, type):
            self._open_class(obj, constructed=exposed)
        else:
            self._open_instance(obj, exposed)

    def _open_compiled(self, function: object, exposed: bool) -> None:
        bound_to = getattr(function, "__self__", None)
        if isinstance(function, types.BuiltinMethodType) and not _is_module_or_none(bound_to):
            self._mutates |= function.__name__ in MUTATORS
            self._follow([bound_to], exposed)

    def _open_array(self, array: np.ndarray, exposed: bool) -> None:
        self._has_mutable |= exposed
        if self._thorough or array.nbytes <= LARGE_ARRAY:
            self.snapshot.add_array(array)
        else:
            self._opaque = True

    def _open_class(self, kind: type, constructed: bool) -> None:
        for base in kind.__mro__:
            origin = origin_of(base.__module__)
            if origin is Origin.SCICO:
                self.kinds.add(base)
            if origin is not Origin.LIBRARY and id(base) not in self._namespaces:
                self._namespaces[id(base)] = vars(base)
                self.snapshot.add_container(vars(base))
            if origin is Origin.USER and constructed:
                self._follow([vars(base).get(name) for name in _CONSTRUCTORS], True)

    def _open_instance(self, obj: object, exposed: bool) -> None:
        module = home(obj)
        origin = origin_of(module)
        if isinstance(obj, CONTAINERS):
            self._has_mutable |= exposed
            self._follow(self.snapshot.add_container(obj), exposed)
        elif isinstance(obj, tuple | frozenset):
            self._follow(obj, exposed)
        self._open_class(type(obj), constructed=False)
        self._assigns |= exposed and isinstance(obj, _Cached)
        self._opaque |= origin is Origin.USER or module.startswith("flax.nnx")
        if not hasattr(obj, "__dict__"):
            self._opaque |= callable(obj)
            return
        if origin is Origin.LIBRARY and not (exposed or callable(obj)):
            return
        values = self.snapshot.add_container(vars(obj))
        self._namespaces[id(obj)] = vars(obj)
        self._unset.update(name for name, value in tuple(vars(obj).items()) if value is None)
        if origin is Origin.SCICO or (origin is Origin.LIBRARY and callable(obj)):
            self._follow(values, False)

    def _open_function(self, function: types.FunctionType) -> None:
        origin = origin_of(home(function))
        is_users = origin is Origin.USER
        for cell in function.__closure__ or ():
            self._follow(self.snapshot.add_cell(cell), is_users)
        if is_users:
            self._open_users_function(function, uses(function.__code__))
        elif origin is Origin.SCICO:
            used = uses(function.__code__)
            self._scicos_names |= used.attributes
            self._set_up_by_scico |= used.assigned_attributes
            named = [function.__globals__.get(path[0]) for path in used.paths]
            helpers = [f for f in named if isinstance(f, types.FunctionType)]
            self._follow([f for f in helpers if origin_of(home(f)) is Origin.SCICO], False)

    def _open_users_function(self, function: types.FunctionType, used: Uses) -> None:
        self.culprit = self.culprit or function.__qualname__
        self.unknown = self.unknown or used.unknown
        names = used.attributes | {path[0] for path in used.paths if path[0] in vars(builtins)}
        self._users_names |= names
        self._mutates |= used.mutates
        self.may_loop |= used.loops or any("while_loop" in path for path in used.paths)
        self._assigns |= used.assigns_variables
        if function.__name__ not in _CONSTRUCTORS:
            self._assigns |= bool(used.assigned_attributes or names & _WRITE_ANY_ATTRIBUTE)
        self._assigns |= not used.imports <= sys.modules.keys()  # a first import changes much
        self._follow([sys.modules.get(name) for name in used.imports], True)
        self._follow([function.__defaults__, function.__kwdefaults__], True)
        self._namespaces[id(function)] = vars(function)
        self.snapshot.add_container(vars(function))
        for path in used.paths:
            self._follow(self._resolve(function.__globals__, path), True)

    def _resolve(self, scope: dict[str, object], path: tuple[str, ...]) -> tuple[object, ...]:
        """Return what a dotted name stands for, as far as it leads through modules."""
        variable, *attributes = path
        found = self.snapshot.add_variable(scope, variable) or (vars(builtins).get(variable),)
        for name in attributes:
            if not isinstance(found[0], types.ModuleType) or is_unrepeatable(found[0]):
                break
            # A name that the module makes on demand leaves the whole module to be searched.
            found = self.snapshot.add_variable(vars(found[0]), name) or found
        return found


def _name(obj: object) -> str:
    named = isinstance(obj, (type, types.ModuleType, types.FunctionType, *COMPILED))
    return str(getattr(obj, "__name__", obj)) if named else f"a {type(obj).__name__}"


def _is_module_or_none(obj: object) -> bool:
    return obj is None or isinstance(obj, types.ModuleType)
