"""What the tables and the kernels of the fan and of the cone share."""

from typing import TypeVar

import jax
import numpy as np
from jax import lax
from numpy.typing import DTypeLike, NDArray

from .._shapes import AnyShape

T = TypeVar("T")


def middles(edges: AnyShape) -> NDArray:
    """Return the points halfway between neighbouring `edges`, along the last axis."""
    return (edges[..., 1:] + edges[..., :-1]) / 2


def for_kernels(tables: T, dtype: DTypeLike) -> T:
    """Return `tables` on the device, in the precision that suits an image of this `dtype`."""
    real = np.promote_types(np.finfo(dtype).dtype, np.float32)
    return jax.device_put(
        jax.tree.map(lambda a: a.astype(real if a.dtype.kind == "f" else np.int32), tables)
    )


def running_sum(values: jax.Array, reverse: bool = False) -> jax.Array:
    """Return ``cumsum`` along axis 0, several times faster than that is on a CPU."""
    count = len(values)
    step = -1 if reverse else 1

    def add_row(done: jax.Array, sums: jax.Array) -> jax.Array:
        row = count - 1 - done if reverse else done
        both = sum(lax.dynamic_slice_in_dim(sums, at, 1) for at in (row, row - step))
        return lax.dynamic_update_slice_in_dim(sums, both, row, 0)

    return lax.fori_loop(1, count, add_row, values)
