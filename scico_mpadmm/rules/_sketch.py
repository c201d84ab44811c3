"""Standing in for a large array by a small one with nearly the same norms and inner products.

Each element of the sketch is a sum of 16 of the array's, with fixed pseudo-random signs. That is
linear, so the sketches of two iterates give that of their difference. From the smallest size on, a
norm is then off by about 1%, which is far less than any change that a rule makes.

The sums run along the flattened array or, for a sharded one, along one axis. The shape of the first
sketch says which, so a run goes on in the same way under any other sharding.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._noise import hashed, positions
from .._sharding import mapped_on_host
from .._trees import hollow_of, is_sharded
from .._types import Array
from ._record import Blocks, Iteration, is_per_row

_SMALLEST = 2**16  # elements; a smaller array stands for itself
_FOLD = 16  # elements in each sum, whose signs are bits of one hash
_WIDTH = 64  # between those elements: enough for vector instructions, and to part neighbours


def sketched(it: Iteration, like: Blocks) -> Iteration:
    """Return the record with such sketches for the multipliers and for B z. `y_old` may be one."""
    wholes = it.y, it.y_old, it.Bz, it.Bz_old
    y, y_old, Bz, Bz_old = (jax.tree.map(sketch, whole, like) for whole in wholes)
    return replace(it, y=y, y_old=y_old, Bz=Bz, Bz_old=Bz_old)


def blank_sketches(blocks: Blocks) -> Blocks:
    """Return zeros like the sketches of `blocks`, without computing anything."""
    if is_per_row(blocks):  # so that each element needs its own figures
        return mapped_on_host(lambda array: hollow_of(array.shape, array.dtype), blocks)
    return mapped_on_host(lambda array: hollow_of(_shape_for(array), array.dtype), blocks)


def sketch(array: Array, like: Array | None = None) -> Array:
    """Return that of one array: `like` an earlier one, if there is one."""
    shape = _shape_for(array) if like is None else like.shape
    if shape == array.shape:
        return array
    fold = _folded if shape == (_length(array),) else partial(_folded_along_an_axis, shape=shape)
    if jnp.iscomplexobj(array):  # which XLA would not vectorise
        return jax.lax.complex(fold(array.real), fold(array.imag))
    return fold(array)


def _shape_for(array: Array) -> tuple[int, ...]:
    """Return that of the smallest sketch in which no sum reaches beyond a shard."""
    if array.size < _SMALLEST:
        return array.shape
    if not (isinstance(array, jax.Array) and is_sharded(array)):
        return (_length(array),)
    shapes = []
    for axis, piece in enumerate(array.sharding.shard_shape(array.shape)):
        length = array.shape[axis]
        fold = max(n for n in range(1, _FOLD + 1) if piece % n == 0 or piece == length)
        shapes.append((*array.shape[:axis], math.ceil(length / fold), *array.shape[axis + 1 :]))
    return min(shapes, key=math.prod)


@jax.jit
def _folded(array: Array) -> jax.Array:
    length = _length(array)
    tiles = jnp.pad(array.ravel(), (0, _FOLD * length - array.size)).reshape(-1, _FOLD, _WIDTH)
    counter = jnp.arange(1, length + 1, dtype=np.uint32).reshape(-1, 1, _WIDTH)
    return _signed_sums(tiles, counter, axis=1).ravel()


@partial(jax.jit, static_argnames="shape")
def _folded_along_an_axis(array: Array, shape: tuple[int, ...]) -> jax.Array:
    (axis,) = np.flatnonzero(np.not_equal(shape, array.shape)).tolist()
    fold = math.ceil(array.shape[axis] / shape[axis])
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, fold * shape[axis] - array.shape[axis]
    tiles = jnp.pad(array, widths).reshape(*shape[: axis + 1], fold, *shape[axis + 1 :])
    return _signed_sums(tiles, jnp.expand_dims(positions(shape) + 1, axis + 1), axis + 1)


def _signed_sums(tiles: jax.Array, counter: jax.Array, axis: int) -> jax.Array:
    """Add up along an axis, with the bits of each sum's hashed `counter` as the signs."""
    bits = np.uint32(1) << np.arange(tiles.shape[axis], dtype=np.uint32)
    bits = np.expand_dims(bits, [other for other in range(tiles.ndim) if other != axis])
    return jnp.where(hashed(counter) & bits == 0, tiles, -tiles).sum(axis)


def _length(array: Array) -> int:
    return _WIDTH * math.ceil(array.size / (_FOLD * _WIDTH))
