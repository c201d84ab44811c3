"""The preconditioner of the conjugate gradient steps."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from .._trees import cast, pytree, ravel, static, total, unravel
from .base import Subproblem, ratio
from .direct import coefficients, in_fourier_domain


@pytree
class Preconditioner:
    """A circulant approximation of the inverse Hessian, scaled to have the Hessian's diagonal.

    It is exact if all terms are circulant, and if all are diagonal. It is positive definite
    whatever it is given, so it can hide no part of a residual.

    Attributes:
        symbols: For each quadratic term, the transform of a circulant near its normal operator,
            or a number.
        diagonals: The diagonal of each normal operator, or a number if that is even.
        rows: The weights of each operator's rows that went into those, or ``None``.
        unseen: The frequencies at which every symbol is zero, or ``None`` if there are none. Only
            round-off is left there, which must not be magnified.
        ndims: Number of trailing axes that the symbols are transforms along. By default all.
    """

    symbols: Sequence[Any]
    diagonals: Sequence[Any]
    rows: Sequence[Any]
    unseen: Any = None
    ndims: int | None = static(default=None)

    def __call__(self, sub: Subproblem, weights: Sequence[Any]) -> Callable[[Any], Any]:
        factors = coefficients(sub, weights, self.rows)

        def weighted(parts: Sequence[Any]) -> Any:
            return total([part * factor for part, factor in zip(parts, factors, strict=True)])

        symbol, diagonal = weighted(self.symbols), weighted(self.diagonals)
        largest = jnp.max(symbol)
        if self.unseen is not None:
            symbol = jnp.where(self.unseen, largest, symbol)
        gain = ratio(1, symbol + jnp.finfo(symbol.dtype).eps * largest)
        spread = None
        if jnp.ndim(diagonal):
            mean = jnp.mean(diagonal)
            spread = jnp.sqrt(ratio(mean, jnp.where(diagonal > 0, diagonal, mean)))

        def scale(r: Any) -> Any:
            return r if spread is None else unravel(ravel(r) * spread, r)

        def circulant(r: Any) -> Any:
            if jnp.ndim(gain):
                return in_fourier_domain(lambda b: b * gain, r, self.ndims or r.ndim)
            return cast(r * gain, r.dtype)

        return lambda r: scale(circulant(scale(r)))

    def stiffnesses(self, sub: Subproblem, weights: Sequence[Any]) -> list[Any]:
        """Return the mean curvature that each quadratic term gives to x."""
        factors = coefficients(sub, weights, self.rows)
        return [jnp.mean(d) * factor for d, factor in zip(self.diagonals, factors, strict=True)]
