"""Finding the user's arrays in SCICO's objects."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scico.functional import Functional
from scico.loss import Loss
from scico.numpy import BlockArray
from scico.operator import Operator

from .._control import is_traced
from .._elements import Elements
from .._sharding import WHOLE, Layout
from .._tracing.origins import Origin, origin_of
from .._trees import has_several_devices
from .._types import PyTree, Vector
from .functionals import members


class _Found(NamedTuple):
    path: str
    value: Vector | float
    is_data: bool


def data_of(functionals: Sequence[Functional]) -> list[Vector]:
    """Return the data of each that is a loss."""
    return [f.y for f in functionals if isinstance(f, Loss)]


def data_within(functionals: Sequence[Functional]) -> list[Vector]:
    """Return the arrays that the functionals hold, at any depth."""
    held = [value for f in members(functionals) for value in vars(f).values()]
    return [v for v in held if isinstance(v, np.ndarray | jax.Array | BlockArray) and v.shape]


def is_double(tree: PyTree) -> bool:
    """Tell whether JAX takes any of the arrays in double precision."""
    types = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in jax.tree.leaves(tree)]
    return any(dtype in (np.float64, np.complex128) for dtype in types)


def layout_of(named: Mapping[str, object]) -> Layout:
    """Return the layout of the arrays in these objects, of which the first count most."""
    if not has_several_devices():
        return WHOLE
    found = [array for name, obj in named.items() for array in _arrays(name, obj, True, set())]
    found.sort(key=lambda array: not array.is_data)
    for array in found:
        if _has_explicit_axes(Layout.of(array.value)):
            raise ValueError(
                f"{array.path} is sharded over a mesh whose axes are explicit, so that JAX would "
                "not let the solver shift or transform it. Make the mesh by jax.sharding.Mesh, or "
                "give jax.make_mesh axis_types=(jax.sharding.AxisType.Auto, ...)."
            )
    return Layout.of([array.value for array in found])


def _has_explicit_axes(layout: Layout) -> bool:
    return bool(getattr(layout.mesh, "explicit_axes", ()))


def check_data(named: Mapping[str, object], thorough: bool = False) -> None:
    """Raise a ValueError naming the first of the objects' arrays that cannot be right.

    Args:
        named: Arrays, functionals, operators or lists of them, under the names that the user knows.
        thorough: Also suspect arrays other than the data of a loss. They may hold NaN on purpose,
            so this is for when an iteration has already failed.
    """
    for name, obj in named.items():
        for found in _arrays(name, obj, True, set()):
            if not (found.is_data or thorough):
                continue
            if count := _count_faults(found):
                raise ValueError(f"{found.path} contains {count} NaN or infinite value(s).")


def _count_faults(found: _Found) -> int:
    values = Elements.of(found.value)
    # Only data must be finite: a bound need not be.
    faulty = ~values.each("isfinite") if found.is_data else values.each("isnan")
    return int(faulty.astype(np.float32).sum()) if faulty.any() else 0


def _arrays(path: str, obj: object, is_data: bool, seen: set[int]) -> Iterator[_Found]:
    if isinstance(obj, float | np.ndarray | jax.Array | BlockArray):
        if not is_traced(obj) and _is_float(jax.tree.leaves(obj)[0]):
            yield _Found(path, obj, is_data)
    elif isinstance(obj, list | tuple):
        for i, item in enumerate(obj):
            yield from _arrays(f"{path}[{i}]", item, is_data, seen)
    elif isinstance(obj, Functional | Operator) and id(obj) not in seen:
        seen.add(id(obj))
        # A user's own loss may take NaN for missing data.
        is_stock_loss = isinstance(obj, Loss) and origin_of(type(obj).__module__) is Origin.SCICO
        data = obj.y if is_stock_loss else None
        for name, value in vars(obj).items():
            yield from _arrays(f"{path}.{name.lstrip('_')}", value, value is data, seen)


def _is_float(array: object) -> bool:
    return jax.dtypes.issubdtype(getattr(array, "dtype", float), np.inexact)
