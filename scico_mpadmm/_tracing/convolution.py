"""A convolution of one channel, as a sum of shifted arrays.

XLA's CPU kernel is made for the many channels of a neural network. On a single image or volume,
which is what SCICO's ``Convolve`` gives it, the sum is some ten to a hundred times faster.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from .._fusion import apart
from .._types import Array

_MOST_TERMS = 64  # of one fused sum: each takes a millisecond or two to compile


def is_plain(
    primitive: Primitive, parameters: Mapping[str, Any], operands: Sequence[Array]
) -> bool:
    """Tell whether an operation is one that :func:`by_shifts` can do, and does faster."""
    if primitive is not jax.lax.conv_general_dilated_p or jax.default_backend() != "cpu":
        return False
    x, kernel = operands
    spatial = tuple(range(2, x.ndim))
    in_order = all(spec[2:] == spatial for spec in parameters["dimension_numbers"])
    one_channel = x.shape[:2] == kernel.shape[:2] == (1, 1)
    steps = [parameters[name] for name in ("window_strides", "lhs_dilation", "rhs_dilation")]
    is_dense = all(step == 1 for along_axes in steps for step in along_axes)
    result_type = parameters["preferred_element_type"]
    # XLA adds up half-precision numbers in single precision.
    is_typed = x.dtype.char in "fdFD" and (result_type is None or result_type == x.dtype)
    if not (spatial and in_order and one_channel and is_dense and is_typed):
        return False
    lengths = np.add(x.shape[2:], np.sum(parameters["padding"], axis=1))
    fits = (lengths >= kernel.shape[2:]).all() and kernel.size > 0
    return bool(fits) and kernel.shape[-1] <= _MOST_TERMS


def by_shifts(parameters: Mapping[str, Any], x: Array, kernel: Array) -> jax.Array:
    """Return what ``conv_general_dilated`` does, for arguments that pass :func:`is_plain`."""
    widths = [(before, after, 0) for before, after in parameters["padding"]]
    padded = jax.lax.pad(x[0, 0], np.zeros((), x.dtype), widths)
    return apart(_correlated, padded, jnp.asarray(kernel)[0, 0])[None, None]


def _correlated(padded: jax.Array, taps: jax.Array) -> jax.Array:
    shape = [length - width + 1 for length, width in zip(padded.shape, taps.shape, strict=True)]
    # A loop runs over the first axes of the kernel, and each of its passes sums over the others.
    looped = next(n for n in range(taps.ndim) if math.prod(taps.shape[n:]) <= _MOST_TERMS)
    slab_shape = [*shape[:looped], *padded.shape[looped:]]

    def add(total: jax.Array, corner: jax.Array) -> tuple[jax.Array, None]:
        start = [*corner, *[np.int32(0)] * (taps.ndim - looped)]
        slab = jax.lax.dynamic_slice(padded, start, slab_shape)
        block = taps[tuple(corner)]
        for shift in np.ndindex(block.shape):
            first = [0] * looped + list(shift)
            total = total + block[shift] * jax.lax.slice(slab, first, np.add(first, shape).tolist())
        return total, None

    corners = jnp.array(list(np.ndindex(taps.shape[:looped])), np.int32)
    return jax.lax.scan(add, jnp.zeros(shape, padded.dtype), corners)[0]
