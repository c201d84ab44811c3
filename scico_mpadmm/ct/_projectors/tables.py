"""What the tables of the fan and of the cone share."""

from typing import TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike, NDArray

T = TypeVar("T")


def middles(edges: NDArray) -> NDArray:
    """Return the points halfway between neighbouring `edges`, along the last axis."""
    return (edges[..., 1:] + edges[..., :-1]) / 2


def for_kernels(tables: T, dtype: DTypeLike) -> T:
    """Return `tables` on the device, in the precision that suits an image of this `dtype`."""
    real = np.promote_types(np.finfo(dtype).dtype, np.float32)
    return jax.device_put(
        jax.tree.map(lambda a: a.astype(real if a.dtype.kind == "f" else np.int32), tables)
    )
