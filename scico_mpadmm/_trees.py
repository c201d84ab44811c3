"""Arrays, BlockArrays and records of them, whether they hold values or JAX's placeholders.

Work that is done once, before the iterations, uses NumPy where it can: each JAX operation outside
a compiled program costs a compilation of its own.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from scico.numpy import BlockArray
from scico.numpy.util import is_nested

from ._control import at_once, is_traced

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a :func:`pytree` as part of a program rather than an argument of it."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(kind: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX's transformations can take as an argument."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))


def numpy_for(*trees: Any) -> Any:
    """Return NumPy, or ``jax.numpy`` if any of the arrays is a placeholder."""
    return jnp if is_traced(trees) else np


def summed(array: Any) -> jax.Array:
    """Return ``jnp.sum(array)``, in a form that XLA compiles and runs about twice as fast on a CPU.

    XLA writes out the operand of a sum over any axis longer than 32, and needs three kernels for
    it. A sum over several short axes is fused with its operand.
    """
    rest, short = array.size, list[int]()
    while is_traced(array) and rest > 32 and len(short) < 3:
        factor = next((n for n in range(min(32, rest // 2), 1, -1) if rest % n == 0), None)
        if factor is None:
            break
        rest, short = rest // factor, [factor, *short]
    if not short:
        return jnp.sum(array)
    partial = array.reshape(rest, *short).sum(tuple(range(1, len(short) + 1)))
    return jnp.sum(2 * partial) / 2  # the factor keeps XLA from joining the two sums again


def inner(a: Any, b: Any) -> jax.Array:
    """Real part of the inner product of two arrays or two BlockArrays."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    first, *rest = (summed((p.conj() * q).real) for p, q in pairs)
    return sum(rest, first)


def norm(a: Any) -> jax.Array:
    """Euclidean norm of an array or a BlockArray."""
    return jnp.sqrt(inner(a, a))


def total(terms: Sequence[Any]) -> Any:
    """Add arrays or BlockArrays."""
    return sum(terms[1:], terms[0])


def zeros(shape: Any, dtype: Any) -> Any:
    """Return ``scico.numpy.zeros(shape, dtype)`` without compiling anything."""
    if is_nested(shape):
        return BlockArray([zeros(block, dtype) for block in shape])
    with at_once():
        return jax.device_put(np.zeros(shape, dtype))


def on_device(tree: Any) -> Any:
    """Make all arrays JAX's. In JAX 0.5, ``device_put`` itself cannot take a BlockArray."""
    return jax.tree.map(lambda v: v if isinstance(v, jax.Array) else jax.device_put(v), tree)


def is_single(tree: Any) -> bool:
    """Tell whether `tree` is one array or number, rather than a BlockArray."""
    return jax.tree_util.all_leaves([tree])


def size_of(tree: Any) -> int:
    """Count the elements of all arrays."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def real_type(tree: Any) -> np.dtype:
    """Return the real floating-point type that goes with the arrays."""
    return np.finfo(jax.dtypes.result_type(float, *jax.tree.leaves(tree))).dtype


def ravel(tree: Any) -> Any:
    """Join all arrays into one vector."""
    xp = numpy_for(tree)
    parts = [xp.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def unravel(vector: Any, like: Any, dtype: Any = None) -> Any:
    """Undo :func:`ravel`, giving the shapes of `like` and, unless `dtype` is given, its type."""
    leaves, structure = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        part = vector[start : start + leaf.size].reshape(leaf.shape)
        parts.append(part.astype(dtype or leaf.dtype))
        start += leaf.size
    return jax.tree.unflatten(structure, parts)


def random_direction(like: Any) -> Any:
    """Return a vector of unit length with the shapes of `like`, and the same signs in each call."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size_of(like))
    return on_device(unravel(signs / np.sqrt(signs.size), like))


def cast(tree: Any, dtype: Any) -> Any:
    """Convert all arrays to `dtype`. If that is real, complex arrays give their real parts."""

    def convert(leaf: Any) -> Any:
        if leaf.dtype == dtype:
            return leaf
        return (leaf if np.dtype(dtype).kind == "c" else leaf.real).astype(dtype)

    return jax.tree.map(convert, tree)


def same(a: Any, b: Any) -> bool:
    """Tell whether two trees are known to be equal, in structure and in every value."""
    structure: Any
    (first, structure), (second, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    return structure == other and all(
        p is q or _equal(p, q) for p, q in zip(first, second, strict=True)
    )


def _equal(a: Any, b: Any) -> bool:
    numeric = int, float, complex, np.ndarray, np.generic, jax.Array
    if is_traced((a, b)) or not (isinstance(a, numeric) and isinstance(b, numeric)):
        return False
    if isinstance(a, jax.Array) and jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
        return bool(a.shape == jnp.shape(b) and jnp.all(a == b))
    a, b = np.asarray(a), np.asarray(b)
    return a.dtype == b.dtype and a.shape == b.shape and np.array_equal(_bits(a), _bits(b))


def _bits(array: np.ndarray) -> np.ndarray:
    """View an array as integers, among which NaN equals itself."""
    width = min(array.itemsize, 8)
    return np.ascontiguousarray(array).view(f"u{width}")
