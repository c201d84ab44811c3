"""All elements of an array or a BlockArray as one vector, for the work before the iterations.

The arrays keep their shapes, since flattening a sharded one would gather it. The arithmetic is
NumPy's, unless they are sharded or are placeholders.
"""

from __future__ import annotations

from collections.abc import Iterable

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.lib.mixins import NDArrayOperatorsMixin

from ._control import is_traced
from ._sharding import Layout, on_host, on_shards
from ._trees import is_sharded, magnitudes, numpy_for, ravel, size_of
from ._types import Array, PyTree, Vector


@jax.tree_util.register_pytree_node_class
class Elements(NDArrayOperatorsMixin):
    """Takes Python's operators and NumPy's ufuncs. Each reduction returns a number on the host.

    Attributes:
        arrays: The array, or the blocks.
    """

    def __init__(self, arrays: Iterable[Array]) -> None:
        self.arrays = tuple(arrays)

    @classmethod
    def of(cls, tree: PyTree) -> Elements:
        """Return those of any arrays and numbers."""
        return cls(numpy_for(leaf).asarray(leaf) for leaf in jax.tree.leaves(tree))

    def like(self, vector: Vector, dtype: DTypeLike | None = None) -> Vector:
        """Undo :meth:`of`, for a `vector` of these shapes, whose type is the default."""
        arrays = [array.astype(dtype or vector.dtype) for array in self.arrays]
        return jax.tree.unflatten(jax.tree.structure(vector), arrays)

    @property
    def size(self) -> int:
        return size_of(self.arrays)

    @property
    def dtype(self) -> np.dtype:
        return self.arrays[0].dtype

    @property
    def real(self) -> Elements:
        return self.each("real")

    def astype(self, dtype: DTypeLike) -> Elements:
        return Elements(array.astype(dtype) for array in self.arrays)

    def each(self, name: str, *others: PyTree, **settings: object) -> Elements:
        """Apply NumPy's function of this name, which acts element by element."""
        return _combined(name, self, *others, **settings)

    def __array_ufunc__(  # type: ignore[override]
        self, ufunc: np.ufunc, method: str, *operands: PyTree
    ) -> Elements:
        return _combined(ufunc.__name__, *operands)

    def __pow__(self, power: float) -> Elements:
        return Elements(array**power for array in self.arrays)  # which knows squares and roots

    def sum(self) -> Array:
        return sum(self._of_each("sum"), self.dtype.type(0))

    def mean(self) -> Array:
        return self.sum() / float(self.size)

    def max(self) -> Array:
        return _stacked(self._of_each("max")).max()

    def min(self) -> Array:
        return _stacked(self._of_each("min")).min()

    def any(self) -> bool:
        return any(self._of_each("any"))

    def all(self) -> bool:
        return all(self._of_each("all"))

    def norm(self) -> Array:
        """Return the Euclidean norm, in double precision unless it is a placeholder."""
        xp = numpy_for(self.arrays if is_traced(self) else ())
        return xp.linalg.norm(_stacked(on_host([*map(_norm, self.arrays)])).astype(float))

    def first(self) -> Array:
        """Return the first element."""
        return on_host(_first(self.arrays[0]))

    def every(self, stride: int) -> np.ndarray:
        """Return one element in `stride`, on the host. Each shard is counted on its own."""
        if not is_sharded(self):
            return np.asarray(ravel(self)[::stride])
        samples = [Layout.of(array).sampled(array, stride) for array in self.arrays]
        return np.concatenate(on_host(samples))

    def _of_each(self, name: str) -> list[Array]:
        return on_host([getattr(array, name)() for array in self.arrays if array.size])

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return self.arrays, None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Iterable[Array]) -> Elements:
        return cls(arrays)


def _combined(name: str, *operands: PyTree, **settings: object) -> Elements:
    """Apply a function block by block. A number or a single array goes with every block."""
    columns = [jax.tree.leaves(operand) for operand in operands]
    count = max(map(len, columns))
    rows = zip(*(column * count if len(column) == 1 else column for column in columns), strict=True)
    return Elements(getattr(numpy_for(row), name)(*row, **settings) for row in rows)


def _stacked(numbers: list[Array]) -> Array:
    return numpy_for(numbers).stack(numbers)


def _norm(array: Array) -> Array:
    if is_sharded(array):
        return _norm_in_own_precision(array)
    if is_traced(array):
        return jax.numpy.linalg.norm(magnitudes(array).astype(float).ravel())
    vector = array.ravel()
    parts = (vector.real, vector.imag) if np.iscomplexobj(vector) else (vector,)
    return np.sqrt(sum(np.einsum("i,i", part, part, dtype=float) for part in parts))  # with no copy


@on_shards
def _norm_in_own_precision(array: jax.Array) -> jax.Array:
    """Keep the squares from overflowing or vanishing, which double precision does on the host."""
    peak = abs(array).max()
    return peak * jax.numpy.sqrt((abs(array / jax.numpy.where(peak > 0, peak, 1)) ** 2).sum())


@on_shards
def _first(array: Array) -> Array:
    return array[(0,) * array.ndim]
