"""Whose code an object is, and whether it can give new values in each call."""

import enum
import functools
import sys
import types
from collections.abc import Iterator

import jax
import numpy as np
from scico.diagnostics import IterationStats
from scico.optimize import Optimizer

from .snapshot import CONTAINERS

#: The type of a function under ``jax.jit``.
Jitted = type(jax.jit(abs))
#: The types of functions that have no Python code which a later call would run.
COMPILED = (
    *(types.BuiltinFunctionType, types.MethodDescriptorType, types.WrapperDescriptorType),
    *(types.GetSetDescriptorType, np.ufunc, type(np.sum), Jitted),
)

_FUNCTIONAL = {
    *("jax", "jaxlib", "flax", "optax", "numpy", "scipy"),
    *("absl", "etils", "ml_dtypes", "opt_einsum", "typing_extensions"),  # which those call
}
_STATELESS = {
    *("abc", "argparse", "builtins", "cmath", "collections", "copy", "dataclasses", "enum"),
    *("functools", "itertools", "math", "numbers", "operator", "types", "typing"),
    *("_collections", "_functools", "_operator"),
}
_MESSENGERS = {"logging", "warnings", "_warnings"}
_UNREPEATABLE = breakpoint, input, open, eval, exec, globals, id, __import__


class Origin(enum.Enum):
    """Whose a module is."""

    LIBRARY = enum.auto()  # JAX's kind, or Python's: it works on its arguments alone
    SCICO = enum.auto()  # or ours: it calls methods of the user's objects, and sets up its own
    USER = enum.auto()  # or any other package's


@functools.cache
def origin_of(module: str | None) -> Origin:
    """Classify a module by its name."""
    module = module or ""
    package = module.partition(".")[0]
    if package in ("scico", "scico_mpadmm") and ".test" not in module:
        return Origin.SCICO
    if package in _FUNCTIONAL or package in sys.stdlib_module_names:
        return Origin.LIBRARY
    return Origin.LIBRARY if module.startswith("namedtuple_") else Origin.USER


def home(obj: object) -> str:
    """Return the name of the module that `obj` is, or that defines it or its class."""
    if isinstance(obj, types.ModuleType):
        return obj.__name__
    if isinstance(obj, types.FunctionType):  # a wrapper has the __module__ of what it wraps
        return str(obj.__globals__.get("__name__"))
    own = getattr(obj, "__module__", None) if isinstance(obj, (type, *COMPILED)) else None
    return own if isinstance(own, str) else type(obj).__module__


def is_messenger(obj: object) -> bool:
    """Tell whether `obj` only puts out messages, so that no result depends on it."""
    return obj is print or home(obj).partition(".")[0] in _MESSENGERS


def is_unrepeatable(obj: object) -> bool:
    """Tell whether `obj` acts on, or has state in, anything that a snapshot cannot hold."""
    module = home(obj)
    package = module.partition(".")[0]
    if any(obj is function for function in _UNREPEATABLE) or module.startswith("numpy.random"):
        return True
    if isinstance(obj, Optimizer | IterationStats | Iterator):
        return True
    if isinstance(obj, np.ndarray):
        return obj.dtype.hasobject or isinstance(obj, np.memmap)
    if package in sys.stdlib_module_names:
        return package not in _STATELESS
    if package in _FUNCTIONAL or isinstance(obj, (type, types.ModuleType, types.FunctionType)):
        return False
    if isinstance(obj, COMPILED):
        return isinstance(obj, types.BuiltinFunctionType)
    if isinstance(obj, (*CONTAINERS, tuple, frozenset, enum.Enum)):
        return False
    # What is left must be an ordinary instance, and if it can be called, then in Python.
    if callable(obj) and not isinstance(type(obj).__call__, (types.FunctionType, Jitted)):
        return True
    return not hasattr(obj, "__dict__")
