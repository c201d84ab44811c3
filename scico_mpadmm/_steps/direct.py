"""The steps for operators that are diagonal, or that the discrete Fourier transform makes so."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from .._trees import cast, pytree, ravel, size_of, static, total, unravel
from .accuracy import Pace
from .base import Solution, Solve, Step, Subproblem, ratio
from .terms import Diagonal


class DirectStep(Step):
    """Solves the normal equations by applying their inverse.

    Attributes:
        check: Report the relative residual of each solve.
    """

    exact: ClassVar[bool] = True
    check: bool = False

    def _weights(self, weights: Sequence[Any]) -> Sequence[Any]:
        return weights

    def bind(self, sub: Subproblem) -> Solve:
        pull = sub.pull()

        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            rhs = cast(sub.adjoint(targets, self._weights(weights)) + pull, x.dtype)
            x = self.inverse(sub, weights, x)(rhs)
            info = sub.accuracy(self._weights(weights), x, rhs) if self.check else None
            return Solution(x, info=info)

        return solve


@pytree
class DiagonalStep(DirectStep):
    """Divides by the weighted sum of the operators' squares.

    Attributes:
        diagonals: The diagonal of each term's normal operator, as a vector or a number.
        rows: The weights of each operator's rows that went into its diagonal, or ``None``.
    """

    diagonals: Sequence[Any]
    rows: Sequence[Any]
    check: bool = static(default=False)

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        factors = coefficients(sub, weights, self.rows)
        parts = [d * c for d, c in zip(self.diagonals, factors, strict=True)]
        for j, (op, weight) in enumerate(zip(sub.ops, weights, strict=True)):
            if isinstance(op, Diagonal) and size_of(weight) > 1:  # whatever its rows' weights are
                parts[j] = ravel(weight * abs(op.values) ** 2)
        return lambda r: unravel(ratio(ravel(r), total(parts)), r)


@pytree
class CircularStep(DirectStep):
    """Divides by the weighted sum of the operators' symbols, as ``CircularConvolveSolver`` does.

    Attributes:
        symbols: The Fourier transform of each term's normal operator.
        rows: The weights of each operator's rows that went into its symbol, or ``None``.
        ndims: Number of trailing axes along which the operators are shift invariant.
    """

    symbols: Sequence[Any]
    rows: Sequence[Any]
    ndims: int = static()
    check: bool = static(default=False)

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        factors = coefficients(sub, weights, self.rows)
        gain = ratio(1, total([s * c for s, c in zip(self.symbols, factors, strict=True)]))
        return lambda r: in_fourier_domain(lambda b: b * gain, r, self.ndims)


@pytree
class BlockCircularStep(DirectStep):
    """Adds a sum of convolutions to :class:`CircularStep`, by the Sherman-Morrison formula.

    Attributes:
        symbols: Those of the other operators.
        filters: The Fourier transforms of the convolutions' kernels.
        first_weight: ``None`` if the sum of convolutions is the operator of `f`, as in
            ``FBlockCircularConvolveSolver``. Otherwise it is the first operator, and its penalty is
            multiplied by this, as in ``G0BlockCircularConvolveSolver``.
        axis: The axis of the sum.
        ndims: Number of trailing axes of the convolutions.
    """

    symbols: Sequence[Any]
    filters: Any
    first_weight: Any
    axis: Any = static()
    ndims: int = static()
    check: bool = static(default=False)

    def _weights(self, weights: Sequence[Any]) -> Sequence[Any]:
        if self.first_weight is None:
            return weights
        return [self.first_weight * weights[0], *weights[1:]]

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        def over_filters(v: jax.Array) -> jax.Array:
            return jnp.sum(self.filters * v, axis=self.axis, keepdims=True)

        others = coefficients(sub, self._weights(weights), [None] * len(weights))
        weight = others.pop(-1 if self.first_weight is None else 0)
        diagonal = total([s * w for s, w in zip(self.symbols, others, strict=True)])
        spread = self.filters.conj() / diagonal
        gain = 1 / (1 / weight + over_filters(spread).real)

        def invert(b: jax.Array) -> jax.Array:
            return b / diagonal - spread * (gain * over_filters(b / diagonal))

        def refined(b: jax.Array) -> jax.Array:
            """Take out the error of the formula's difference, which cancels if `weight` is high."""
            x = invert(b)
            return x + invert(b - diagonal * x - self.filters.conj() * (weight * over_filters(x)))

        return lambda r: in_fourier_domain(refined, r, self.ndims)


def coefficients(sub: Subproblem, weights: Sequence[Any], rows: Sequence[Any]) -> list[Any]:
    """Return a number for each quadratic term: its weight, over that of its `rows`, on average."""

    def mean(weight: Any, measured: Any) -> Any:
        if measured is not None:
            return jnp.mean(ravel(weight) / ravel(measured))
        return weight if getattr(weight, "shape", ()) == () else jnp.mean(ravel(weight))

    return [*map(mean, weights, rows), *(form.scale for form in sub.f.forms or ())]


def in_fourier_domain(function: Callable[[Any], Any], x: jax.Array, ndims: int) -> jax.Array:
    """Apply `function` to the transform of `x` over its last axes: the half spectrum if real."""
    axes = tuple(range(-ndims, 0))
    if jnp.iscomplexobj(x):
        result = jnp.fft.ifftn(function(jnp.fft.fftn(x, axes=axes)), axes=axes)
    else:
        result = jnp.fft.irfftn(function(jnp.fft.rfftn(x, axes=axes)), x.shape[-ndims:], axes)
    return result.astype(x.dtype)
