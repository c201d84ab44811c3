"""Names for the kinds of value that the solver handles. Any array may be a placeholder of JAX's."""

from typing import Any, TypeAlias

import jax
import numpy as np
from scico.numpy import BlockArray

#: An array on the host or on a device.
Array: TypeAlias = jax.Array | np.ndarray
#: A value of x or z, or the image of one under an operator.
Vector: TypeAlias = jax.Array | BlockArray
#: One real number.
Scalar: TypeAlias = jax.Array | float
#: A penalty: one number, or one for each row of an operator.
Weight: TypeAlias = Vector | float
Count: TypeAlias = jax.Array | np.int32 | int
Flag: TypeAlias = Array | np.bool_ | bool
#: The shape of an array, or those of a BlockArray's blocks.
Shape: TypeAlias = tuple[int, ...] | tuple[tuple[int, ...], ...]
#: Arrays and numbers, nested in tuples, lists, dicts and the classes that JAX knows.
PyTree: TypeAlias = Any
