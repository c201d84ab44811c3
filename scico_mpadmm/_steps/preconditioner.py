"""The preconditioner of the conjugate gradient steps."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._trees import cast, pytree, ratio, ravel, static, unravel
from .._types import Array, Vector, Weight
from .base import LinearMap, Subproblem
from .direct import coefficients, in_fourier_domain, weighted_sum


@pytree
class Preconditioner:
    r"""A circulant approximation of the inverse Hessian, scaled to have the Hessian's diagonal.

    It is :math:`S C^{-1} S`, where the circulant C has the weighted sum of the symbols, and
    :math:`S^2` is the mean of the Hessian's diagonal over that diagonal. It is exact if all terms
    are circulant, and if all are diagonal. It is positive definite whatever it is given, so it can
    hide no part of a residual.

    Attributes:
        symbols: For each quadratic term, the transform of a circulant near its normal operator,
            or a number.
        diagonals: The diagonal of each normal operator, or a number if that is even.
        rows: The weights of each operator's rows that went into those, or ``None``.
        unseen: The frequencies at which every symbol is zero, or ``None`` if there are none. Only
            round-off is left there, which must not be magnified.
        ndims: Number of trailing axes that the symbols are transforms along. By default all.
    """

    symbols: Sequence[Array]
    diagonals: Sequence[Array]
    rows: Sequence[Vector | None]
    unseen: Array | None = None
    ndims: int | None = static(default=None)

    def __call__(self, sub: Subproblem, weights: Sequence[Weight]) -> LinearMap:
        factors = coefficients(sub, weights, self.rows)
        circulant = self._circulant_inverse(weighted_sum(self.symbols, factors))
        diagonal = weighted_sum(self.diagonals, factors)
        if jnp.ndim(diagonal) == 0:
            return circulant
        mean = jnp.mean(diagonal)
        spread = jnp.sqrt(ratio(mean, jnp.where(diagonal > 0, diagonal, mean)))

        def scale(r: Vector) -> Vector:
            return unravel(ravel(r) * spread, r)

        return lambda r: scale(circulant(scale(r)))

    def stiffnesses(self, sub: Subproblem, weights: Sequence[Weight]) -> jax.Array:
        """Return the mean curvature that each quadratic term gives to x."""
        pairs = zip(self.diagonals, coefficients(sub, weights, self.rows), strict=True)
        return jnp.stack([jnp.mean(diagonal) * factor for diagonal, factor in pairs])

    def _circulant_inverse(self, symbol: jax.Array) -> LinearMap:
        largest = jnp.max(symbol)
        if self.unseen is not None:
            symbol = jnp.where(self.unseen, largest, symbol)
        gain = ratio(1, symbol + jnp.finfo(symbol.dtype).eps * largest)
        if jnp.ndim(gain) == 0:
            return lambda r: cast(r * gain, r.dtype)
        return lambda r: in_fourier_domain(lambda b: b * gain, r, self.ndims or r.ndim)
