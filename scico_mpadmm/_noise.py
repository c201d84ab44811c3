"""Pseudo-random numbers that are the same in each call.

Those for sharded arrays are a hash of each element's position. So each device computes its own,
and they do not depend on how the array is divided. Checkpoints rely on their never changing.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ._control import is_traced
from ._elements import Elements
from ._fusion import disguised
from ._sharding import WHOLE, Layout
from ._trees import has_several_devices, is_sharded, on_device, size_of, unravel
from ._types import Vector

_MIXERS = (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)  # the shifts and factors of MurmurHash3's end
_APART = 0x9E3779B9  # between the counters of two seeds: the golden ratio's share of all there are
_WORD = 2**32
_DIGITS = 24  # the bits of a hash that single precision holds
#: The elements up to which NumPy draws for a sharded array too. So few leave enough noise in an
#: estimate for other numbers to change the course of a run.
_FEW = 2**16


def positions(shape: tuple[int, ...]) -> jax.Array:
    """Return each element's index in the flattened array, modulo 2³², without flattening."""
    index = jnp.zeros(shape, np.uint32)
    for axis in range(len(shape)):
        stride = np.uint32(math.prod(shape[axis + 1 :]) % _WORD)
        index += stride * jax.lax.broadcasted_iota(np.uint32, shape, axis)
    return index


def hashed(counter: jax.Array) -> jax.Array:
    """Scramble unsigned 32-bit integers."""
    hashes = disguised(counter, 1)  # or XLA takes seconds to compute them while it compiles
    for shift, factor in _MIXERS:
        hashes = (hashes ^ (hashes >> shift)) * np.uint32(factor)
    return hashes


def hashed_uniform(seed: int, like: Vector, layout: Layout) -> Elements:
    """Return single-precision numbers between −1 and 1, in the shapes of `like`."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(like)]
    seeds = range(seed * len(shapes) + 1, (seed + 1) * len(shapes) + 1)
    starts = [np.uint32(own * _APART % _WORD) for own in seeds]
    pairs = zip(starts, shapes, strict=True)
    return Elements.of([layout.evaluate(_uniform, start, shape=shape) for start, shape in pairs])


def random_vector(seed: int, like: Vector, dtype: DTypeLike, layout: Layout) -> Elements:
    """Draw numbers of mean square 1 that are neither near zero nor likely to cancel."""
    if layout.models and size_of(like) > _FEW:
        uniform = hashed_uniform(seed, like, layout)
    else:
        drawn = np.random.default_rng(seed).random(size_of(like), np.float32) * 2 - 1
        uniform = Elements(unravel(drawn, jax.tree.leaves(like), np.float32))
    values = uniform + _signs(uniform, 0.5)
    mean_square = np.float32(13 / 12)  # of numbers that are uniform between 0.5 and 1.5
    return (values / mean_square**0.5).astype(dtype)


def random_direction(like: Vector) -> Vector:
    """Return a vector of unit length with the shapes of `like`, whose elements have one size."""
    size = size_of(like)
    layout = WHOLE if is_traced(like) else Layout.of(like)
    may_be_sharded = has_several_devices() if is_traced(like) else is_sharded(like)
    if may_be_sharded and size > _FEW:
        uniform = hashed_uniform(0, like, layout)
        return _signs(uniform, size**-0.5).like(like)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    return on_device(unravel(signs / np.sqrt(size), like))


def _signs(values: Elements, size: float) -> Elements:
    return (values < 0).each("where", np.float32(-size), np.float32(size))


def _uniform(start: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    digits = hashed(positions(shape) + start) >> (32 - _DIGITS)
    return digits.astype(np.float32) * np.float32(2.0 ** (1 - _DIGITS)) - 1
