"""Standing in for a large array by a small one with nearly the same norms and inner products.

Each element of the sketch is a sum of 16 of the array's, with fixed pseudo-random signs. That is
linear, so the sketches of two iterates give that of their difference. From the smallest size on, a
norm is then off by about 1%, which is far less than any change that a rule makes.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._fusion import disguised
from .._types import Array
from ._record import Blocks, Iteration, is_per_row

_SMALLEST = 2**16  # elements; a smaller array stands for itself
_FOLD = 16  # elements in each sum, whose signs are bits of one hash
_WIDTH = 64  # between those elements: enough for vector instructions, and to part neighbours
_MIXERS = (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)  # the shifts and factors of MurmurHash3's end


def sketched(it: Iteration) -> Iteration:
    """Return the record with sketches for the multipliers and for B z. `y_old` may be one."""
    if is_per_row(it.y):  # so that each element needs its own figures
        return it
    y, Bz, Bz_old = jax.tree.map(sketch, (it.y, it.Bz, it.Bz_old))
    y_old = jax.tree.map(
        lambda old, new: old if old.shape == new.shape else sketch(old), it.y_old, y
    )
    return replace(it, y=y, y_old=y_old, Bz=Bz, Bz_old=Bz_old)


def gains_from_sketches(blocks: Blocks) -> bool:
    """Tell whether any of the sketches is smaller than its array."""
    return not is_per_row(blocks) and any(a.size >= _SMALLEST for a in jax.tree.leaves(blocks))


def blank_sketches(blocks: Blocks) -> Blocks:
    """Return zeros like what :func:`sketched` makes of `blocks`, without computing anything."""

    def blank(array: Array) -> np.ndarray:
        is_whole = is_per_row(blocks) or array.size < _SMALLEST
        return np.zeros(array.shape if is_whole else _length(array), array.dtype)

    return jax.tree.map(blank, blocks)


def sketch(array: Array) -> Array:
    """Return that of one array."""
    if array.size < _SMALLEST:
        return array
    if jnp.iscomplexobj(array):  # which XLA would not vectorise
        return jax.lax.complex(_folded(array.real), _folded(array.imag))
    return _folded(array)


@jax.jit
def _folded(array: Array) -> jax.Array:
    length = _length(array)
    tiles = jnp.pad(array.ravel(), (0, _FOLD * length - array.size)).reshape(-1, _FOLD, _WIDTH)
    counter = jnp.arange(1, length + 1, dtype=np.uint32).reshape(-1, 1, _WIDTH)
    hashes = disguised(counter, 1)  # or XLA takes seconds to compute them while it compiles
    for shift, factor in _MIXERS:
        hashes = (hashes ^ (hashes >> shift)) * np.uint32(factor)
    bits = np.uint32(1) << np.arange(_FOLD, dtype=np.uint32)[None, :, None]
    return jnp.where(hashes & bits == 0, tiles, -tiles).sum(axis=1).ravel()


def _length(array: Array) -> int:
    return _WIDTH * math.ceil(array.size / (_FOLD * _WIDTH))
