"""Keeping LAPACK's column-major arrays out of the rest of a program.

XLA spreads the layout of a factorisation's operands and results as far as it can. If that reaches
an FFT, as from a nuclear norm to a deconvolution, the program fails on a CPU.
"""

import jax
from jax.extend.core import Primitive

from .._types import Array


def factorises(primitive: Primitive) -> bool:
    """Tell whether a primitive may call LAPACK."""
    return hasattr(jax.lax.linalg, f"{primitive.name}_p") or "linear_solve" in primitive.name


def row_major(array: Array) -> Array:
    """Return `array` by way of a vector, through which no layout can spread."""
    if array.ndim < 2:
        return array
    return _barrier(array.reshape(-1)).reshape(array.shape)


@jax.custom_jvp
def _barrier(vector: Array) -> jax.Array:
    return jax.lax.optimization_barrier(vector)


_barrier.defjvp(lambda primals, tangents: (_barrier(*primals), tangents[0]))
