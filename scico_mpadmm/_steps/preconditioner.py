"""The preconditioner of the conjugate gradient steps."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp

from .._sums import mean
from .._trees import pytree, ratio, static
from .._types import Array, Vector, Weight
from .base import LinearMap, Subproblem
from .direct import coefficients, elementwise, weighted_sum
from .terms import is_number
from .transforms import Symbol, Transform


@pytree
class Preconditioner:
    r"""An approximation of the inverse Hessian: a filter, scaled to have the Hessian's diagonal.

    It is :math:`S C^{-1} S`, where C has the weighted sum of the symbols, and :math:`S^2` is the
    mean of the Hessian's diagonal over that diagonal. It is exact if the transform makes all terms
    diagonal, and if all are diagonal. It is positive definite whatever it is given, so it can hide
    no part of a residual.

    Attributes:
        symbols: For each quadratic term, that of a filter near its normal operator, or a number.
        diagonals: The diagonal of each normal operator, as `elementwise` takes it.
        rows: The weights of each operator's rows that went into those, or ``None``.
        unseen: The frequencies at which every symbol is zero, or ``None`` if there are none. Only
            round-off is left there, which must not be magnified.
        transform: That of the symbols.
    """

    symbols: Sequence[Symbol]
    diagonals: Sequence[Weight]
    rows: Sequence[Vector | None]
    unseen: Array | None = None
    transform: Transform = static(default=Transform(()))

    def __call__(self, sub: Subproblem, weights: Sequence[Weight]) -> LinearMap:
        factors = coefficients(sub, weights, self.rows)
        filtered = partial(self.transform.filtered, self._gain(weighted_sum(self.symbols, factors)))
        diagonal = weighted_sum(self.diagonals, factors)
        if is_number(diagonal):
            return filtered
        usual = mean(diagonal)
        spread = jax.tree.map(
            lambda v: jnp.sqrt(ratio(usual, jnp.where(v > 0, v, usual))), diagonal
        )

        def scale(r: Vector) -> Vector:
            return elementwise(jnp.multiply, r, spread)

        return lambda r: scale(filtered(scale(r)))

    def stiffnesses(self, sub: Subproblem, weights: Sequence[Weight]) -> jax.Array:
        """Return the mean curvature that each quadratic term gives to x."""
        pairs = zip(self.diagonals, coefficients(sub, weights, self.rows), strict=True)
        return jnp.stack([mean(diagonal) * factor for diagonal, factor in pairs])

    def _gain(self, symbol: jax.Array) -> jax.Array:
        largest = jnp.max(symbol)
        if self.unseen is not None:
            symbol = jnp.where(self.unseen, largest, symbol)
        return ratio(1, symbol + jnp.finfo(symbol.dtype).eps * largest)
