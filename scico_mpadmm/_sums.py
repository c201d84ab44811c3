"""Sums over whole arrays, in the forms that XLA compiles and runs best."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ._control import is_traced
from ._fusion import apart
from ._trees import has_several_devices, is_single, size_of, total
from ._types import Array, PyTree, Vector

_TERMS = 4096  # of one sum, whose round-off is then about 1e-6 at worst in single precision
_ROUGH_TERMS = 2**16  # the same for a round-off of 1e-4
_SHORT_RUN = 32  # terms, of which each shard of a long axis has several runs
_SHORT_STACK = 4  # arrays, as of the differences along each axis
_THREADED = 2**20  # elements, from which on a sum gains from several threads


def summed(array: Array, axes: Sequence[int] | None = None) -> jax.Array:
    """Return ``jnp.sum(array, axes)``, in stages that are short enough to keep its precision.

    XLA would make stages of its own, but it then stores the operand, and needs several kernels. So
    our programs are compiled without that, and each long sum in them must come through here.
    """
    left = sorted(range(array.ndim) if axes is None else axes)
    is_short = math.prod(array.shape[axis] for axis in left) <= _TERMS
    if is_short or not is_traced(array):
        return jnp.sum(array, tuple(left), array.dtype)
    stage = [left.pop()]
    halves = array * 0.5  # which are doubled between the stages, so that XLA cannot join those
    if array.shape[stage[0]] > _TERMS:
        partial = 2 * _sums_of_runs(halves, stage[0])
        left += stage
    else:
        while math.prod(array.shape[axis] for axis in (left[-1], *stage)) <= _TERMS:
            stage.append(left.pop())
        partial = 2 * jnp.sum(halves, tuple(stage))
    if array.size >= _THREADED:  # which a stage is only if it has a kernel to itself
        return apart(lambda values: summed(values, left), partial)
    return summed(partial, left)


def mean(tree: PyTree) -> jax.Array:
    """Return that of all elements."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    return total([*map(summed, leaves)]) / float(size_of(leaves))


def _sums_of_runs(array: Array, axis: int) -> jax.Array:
    """Shorten an axis, by adding up runs of consecutive elements."""
    length = _SHORT_RUN if has_several_devices() else _TERMS
    count, rest = divmod(array.shape[axis], length)
    whole = jax.lax.slice_in_dim(array, 0, count * length, axis=axis)
    runs = whole.reshape(*array.shape[:axis], count, length, *array.shape[axis + 1 :])
    sums = [runs.sum(axis + 1)]
    if rest:
        sums.append(jax.lax.slice_in_dim(array, -rest, None, axis=axis).sum(axis, keepdims=True))
    return jnp.concatenate(sums, axis)


def inner(a: PyTree, b: PyTree) -> jax.Array:
    """Real part of the inner product of two arrays or two BlockArrays."""
    by_shape: dict[tuple[int, ...], list[Array]] = {}  # each of which takes one kernel
    for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        product = _real_product(p, q)
        by_shape.setdefault(product.shape, []).append(product)
    return total([summed(total(products)) for products in by_shape.values()])


@jax.jit
def inners(pairs: Sequence[tuple[Array, Array]]) -> list[jax.Array]:
    """Return many inner products of arrays of one shape, from one kernel and to about 1e-4."""
    products = [_real_product(*pair) for pair in pairs]
    if has_several_devices():
        return [*map(summed, products)]
    zeros = [np.zeros((), product.dtype) for product in products]
    size = products[0].size
    is_short = size <= _ROUGH_TERMS
    shape = (1, size) if is_short else (-1, math.gcd(size, _TERMS))
    rows = [product.reshape(shape) for product in products]
    sums = jax.lax.reduce(rows, zeros, lambda a, b: [*map(jnp.add, a, b)], (1,))
    return [v[0] for v in sums] if is_short else list(summed(jnp.stack(sums), [1]))


def _real_product(p: Array, q: Array) -> Array:
    """Return the real part of conj(p) q in real arithmetic, which XLA vectorises."""
    if jnp.iscomplexobj(p) and jnp.iscomplexobj(q):
        return p.real * q.real + p.imag * q.imag
    return p.real * q.real


def difference(a: Vector, b: Vector) -> PyTree:
    """Return ``a - b`` for a norm to be taken, with any short stack of arrays split up.

    Within a sum, XLA does not vectorise the stacking.
    """
    is_stack = is_single(a) and a.shape == b.shape and a.ndim > 1 and 0 < len(a) <= _SHORT_STACK
    if not is_stack or has_several_devices():
        return a - b
    return [*map(jnp.subtract, jnp.unstack(a), jnp.unstack(b))]


def peak(tree: PyTree) -> jax.Array:
    """Return the largest absolute value of any element."""
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()


def norm(a: PyTree) -> jax.Array:
    """Euclidean norm of an array or a BlockArray."""
    return jnp.sqrt(inner(a, a))


def is_finite(tree: PyTree) -> jax.Array:
    """Tell whether all arrays are free of NaN and infinity."""
    return jnp.isfinite(total([summed(0 * leaf) for leaf in jax.tree.leaves(tree)]))
