"""Arrays, BlockArrays and records of them, whether they hold values or JAX's placeholders.

Work that is done once, before the iterations, uses NumPy where it can: each JAX operation outside
a compiled program costs a compilation of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from scico.numpy import BlockArray
from scico.numpy.util import is_nested

from ._control import at_once, is_outermost, is_traced
from ._types import Array, Flag, PyTree, Shape, Vector

T = TypeVar("T")

_ALIGNMENT = 64  # bytes
_SHAPES_KEPT = 64  # many more than one problem has


def static(*, default: object = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Mark a field of a :func:`pytree` as part of a program rather than an argument of it."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(kind: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX's transformations can take as an argument."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))


def numpy_for(*trees: PyTree) -> ModuleType:
    """Return NumPy, or ``jax.numpy`` if any of the arrays is a placeholder or is sharded."""
    return jnp if is_traced(trees) or is_sharded(trees) else np


def is_sharded(tree: PyTree) -> bool:
    """Tell whether any array is divided among several devices.

    Inside JAX's transformations none counts as such, since placeholders do not show it.
    """
    if not has_several_devices():
        return False
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return is_outermost() and not all(is_traced(a) or a.is_fully_replicated for a in arrays)


def has_several_devices() -> bool:
    """Tell whether a placeholder may stand for a sharded array, which flattening would gather."""
    return jax.device_count() > 1


def total(terms: Sequence[PyTree]) -> PyTree:
    """Add arrays or BlockArrays."""
    return sum(terms[1:], terms[0])


def zeros(shape: Shape, dtype: DTypeLike) -> Vector:
    """Return ``scico.numpy.zeros(shape, dtype)`` without compiling anything."""
    if is_nested(shape):
        return BlockArray([zeros(block, dtype) for block in shape])  # type: ignore[arg-type]
    blank = hollow_of(shape, dtype)
    with at_once():
        return jax.device_put(aligned_zeros(blank.shape, blank.dtype))


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that JAX takes without a copy. They need no memory until they are written to."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, offset=-memory.ctypes.data % _ALIGNMENT)


def hollow_of(shape: Shape, dtype: DTypeLike) -> Vector:
    """Return read-only zeros, which take no memory unless they are a BlockArray."""
    if is_nested(shape):
        return BlockArray([np.zeros(block, dtype) for block in shape])
    return _hollow(tuple(np.array(shape, int).tolist()), jax.dtypes.canonicalize_dtype(dtype))


@functools.lru_cache(maxsize=_SHAPES_KEPT)
def _hollow(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.broadcast_to(np.zeros((), dtype), shape)


def owned(values: PyTree) -> Vector:
    """Return an array that no one else can change."""
    if isinstance(values, jax.Array | BlockArray):
        return jax.tree.map(lambda leaf: leaf, values)
    array = np.asarray(values)
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))


def on_device(tree: PyTree) -> PyTree:
    """Make all arrays JAX's. In JAX 0.5, ``device_put`` itself cannot take a BlockArray."""
    return jax.tree.map(lambda v: v if isinstance(v, jax.Array) else jax.device_put(v), tree)


def is_single(tree: PyTree) -> bool:
    """Tell whether `tree` is one array or number, rather than a BlockArray."""
    return jax.tree_util.all_leaves([tree])


def is_numeric(leaf: object) -> bool:
    """Tell whether `leaf` is a number or an array."""
    return isinstance(leaf, int | float | complex | np.ndarray | np.generic | jax.Array)


def size_of(tree: PyTree) -> int:
    """Count the elements of all arrays."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def types_of(tree: PyTree) -> object:
    """Return something that is equal for trees of the same structure, shapes and types."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(jnp.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves]


def magnitudes(values: T) -> T:
    """Return the absolute value of each element."""
    return abs(values)  # type: ignore[arg-type]


def real_type(tree: PyTree) -> np.dtype:
    """Return the real floating-point type that goes with the arrays."""
    return np.finfo(jax.dtypes.result_type(float, *jax.tree.leaves(tree))).dtype


def ravel(tree: PyTree) -> Array:
    """Join all arrays into one vector, which may gather those that are sharded."""
    xp = numpy_for(tree)
    parts = [xp.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def unravel(vector: Array, like: PyTree, dtype: DTypeLike | None = None) -> PyTree:
    """Undo :func:`ravel`, giving the shapes of `like` and, unless `dtype` is given, its type."""
    leaves, structure = jax.tree.flatten(like)
    parts = []
    start = 0
    for leaf in leaves:
        part = vector[start : start + leaf.size].reshape(leaf.shape)
        parts.append(part.astype(dtype or leaf.dtype))
        start += leaf.size
    return jax.tree.unflatten(structure, parts)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Convert all arrays to `dtype`. If that is real, complex arrays give their real parts."""

    def convert(leaf: Array) -> Array:
        if leaf.dtype == dtype:
            return leaf
        if np.dtype(dtype).kind != "c":
            leaf = leaf.real
        return leaf.astype(dtype)

    return jax.tree.map(convert, tree)


def typed_as(tree: T, like: T) -> T:
    """Give each array the type of its counterpart in `like`."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), tree, like)


def conjugate(tree: T) -> T:
    """Conjugate a number, an array or a BlockArray."""
    return jax.tree.map(lambda v: v.conjugate() if jnp.iscomplexobj(v) else v, tree)


def select(condition: Flag, a: T, b: T) -> T:
    """Return the tree `a` if `condition` holds, and else `b`."""
    return jax.tree.map(lambda p, q: jnp.where(condition, p, q), a, b)


def ratio(a: Array | float, b: Array | float) -> jax.Array:
    """Return ``a / b``, or 0 where `b` is 0, with a finite derivative."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def shortest(lengths: Array) -> jax.Array:
    """Return the least of the lengths that are positive, or 0 if none is."""
    return jnp.nan_to_num(jnp.where(lengths > 0, lengths, jnp.inf).min(), posinf=0)


def same(a: PyTree, b: PyTree) -> bool:
    """Tell whether two trees are known to be equal, in structure and in every value."""
    first, first_structure = jax.tree.flatten(a)
    second, second_structure = jax.tree.flatten(b)
    if first_structure != second_structure:  # type: ignore[operator]
        return False
    return all(p is q or _equal(p, q) for p, q in zip(first, second, strict=True))


def _equal(a: PyTree, b: PyTree) -> bool:
    if is_traced((a, b)) or not (is_numeric(a) and is_numeric(b)):
        return False
    if isinstance(a, jax.Array) and jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
        return bool(a.shape == jnp.shape(b) and jnp.all(a == b))
    if is_sharded((a, b)):
        return _equal_on_shards(jnp.asarray(a), jnp.asarray(b))
    a = np.asarray(a)
    b = np.asarray(b)
    return a.dtype == b.dtype and a.shape == b.shape and np.array_equal(_bits(a), _bits(b))


def _equal_on_shards(a: jax.Array, b: jax.Array) -> bool:
    is_apart = is_sharded(a) != is_sharded(b) or a.sharding.device_set != b.sharding.device_set
    if is_apart or a.dtype != b.dtype or a.shape != b.shape:
        return False
    return bool(jnp.array_equal(a, b, equal_nan=True))


def _bits(array: np.ndarray) -> np.ndarray:
    """View an array as integers, among which NaN equals itself."""
    width = min(array.itemsize, 8)
    return np.ascontiguousarray(array).view(f"u{width}")
