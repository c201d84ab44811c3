"""What a rule is told about one iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from .._sums import inner, inners
from .._trees import total
from .._types import Array, Vector, Weight


@jax.tree_util.register_pytree_node_class
class Blocks:
    """A quantity with one part per constraint, such as the multipliers :math:`y_j`.

    Blocks add and subtract, and multiply by a number or by a vector with an entry per constraint.
    ``blocks[j]`` is the array of the operator `j`.

    Args:
        arrays: An array or BlockArray for each operator.
        per_row: Whether each element of the arrays is a constraint of its own.
    """

    __array_ufunc__ = None  # NumPy then leaves ``vector * blocks`` to __rmul__

    def __init__(self, arrays: Iterable[Vector], per_row: bool = False) -> None:
        self._arrays = tuple(arrays)
        self._per_row = per_row

    def norm(self) -> jax.Array:
        """Return the Euclidean norm of each constraint's part, as a vector."""
        return jnp.sqrt(self.dot(self))

    def dot(self, other: Blocks) -> jax.Array:
        """Return the real part of the inner product of each constraint's parts, as a vector."""
        pairs = zip(self, other, strict=True)
        if self._per_row:
            return jnp.concatenate([(a.conj() * b).real for a, b in pairs])
        return jnp.stack([inner(a, b) for a, b in pairs])

    def __add__(self, other: Blocks) -> Blocks:
        return like(self, (a + b for a, b in zip(self, other, strict=True)))

    def __sub__(self, other: Blocks) -> Blocks:
        return like(self, (a - b for a, b in zip(self, other, strict=True)))

    def __neg__(self) -> Blocks:
        return like(self, (-a for a in self))

    def __mul__(self, factor: Array | float) -> Blocks:
        return like(self, (a * w for a, w in zip(self, spread(self, factor), strict=True)))

    __rmul__ = __mul__

    def __getitem__(self, j: int) -> Vector:
        return self._arrays[j]

    def __iter__(self) -> Iterator[Vector]:
        return iter(self._arrays)

    def __repr__(self) -> str:
        return f"Blocks({list(self._arrays)})"

    def tree_flatten(self) -> tuple[tuple[Vector, ...], bool]:
        return self._arrays, self._per_row

    @classmethod
    def tree_unflatten(cls, per_row: bool, arrays: Iterable[Vector]) -> Blocks:
        return cls(arrays, per_row)


def is_per_row(blocks: Blocks) -> bool:
    """Tell whether each element of the arrays is a constraint of its own."""
    return blocks.tree_flatten()[1]


def dots(pairs: Sequence[tuple[Blocks, Blocks]]) -> Callable[[], list[jax.Array]]:
    """Read the arrays for about ``a.dot(b)`` of each pair. The function returned does the rest."""
    if is_per_row(pairs[0][0]):
        return lambda: [a.dot(b) for a, b in pairs]

    def of_operator(j: int) -> list[list[jax.Array]]:
        leaves = [zip(*map(jax.tree.leaves, (a[j], b[j])), strict=True) for a, b in pairs]
        return [inners(of_one_array) for of_one_array in zip(*leaves, strict=True)]

    parts = [of_operator(j) for j, _ in enumerate(pairs[0][0])]
    return lambda: [
        jnp.stack([total([v[i] for v in of_j]) for of_j in parts]) for i in range(len(pairs))
    ]


def like(blocks: Blocks, arrays: Iterable[Vector]) -> Blocks:
    """Return other arrays, divided into constraints as `blocks` are."""
    return Blocks(arrays, is_per_row(blocks))


def spread(blocks: Blocks, values: Array | float) -> list[Weight]:
    """Split a number, or a vector with an entry per constraint, into a factor for each array."""
    if isinstance(values, int | float) or jnp.ndim(values) == 0:
        return [values for _ in blocks]
    if not is_per_row(blocks):
        return [values[j] for j, _ in enumerate(blocks)]
    factors: list[Weight] = []
    start = 0
    for array in blocks:
        factors.append(values[start : start + array.size])
        start += array.size
    return factors


@dataclass(frozen=True, kw_only=True)
class Iteration:
    r"""The record of one iteration, for the constraints :math:`A_j x + B_j z = c_j`.

    In SCICO's form :math:`A_j = C_j`, :math:`B_j z = -z_j` and :math:`c_j = 0`. The multipliers
    are unscaled: :math:`y_j = \rho_j u_j`. A rule that looks further back keeps what it needs in
    its memory.

    Attributes:
        k: Number of the iteration, from 0.
        rho: Penalty parameters that it used, as a vector.
        Ax: :math:`A_j x` after it.
        Bz: :math:`B_j z` after it.
        Bz_old: :math:`B_j z` before it.
        y: Multipliers after it.
        y_old: Multipliers before it.
        residual: Primal residuals :math:`A_j x + B_j z - c_j` after it.
        x: :math:`x` after it.
        x_old: :math:`x` before it.
        adjoint: Function that takes Blocks :math:`v` to :math:`\sum_j A_j^H v_j`.
        typical: For an ``automatic`` rule, the penalty parameters that the problem's own scale
            suggests, with NaN where it suggests none. Otherwise ``None``.
        held: For an ``automatic`` rule, which penalty parameters the optimizer will not change.
        gains: For an ``automatic`` rule, the typical singular value of each :math:`A_j`.
    """

    k: Any
    rho: Any
    Ax: Blocks
    Bz: Blocks
    Bz_old: Blocks
    y: Blocks
    y_old: Blocks
    residual: Blocks
    x: Vector
    x_old: Vector
    adjoint: Callable[[Blocks], Vector]
    typical: Any = None
    held: Any = None
    gains: Any = None

    @property
    def y_tilde(self) -> Blocks:
        r"""Intermediate multipliers :math:`y_j^{old} + \rho_j (A_j x + B_j z^{old} - c_j)`."""
        return self.y_old + (self.residual - (self.Bz - self.Bz_old)) * self.rho
