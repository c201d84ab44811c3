"""The steps for operators that are diagonal, or that a Fourier or cosine transform makes so."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp

from .._sums import mean
from .._trees import cast, is_single, pytree, ratio, size_of, static, total
from .._types import Array, Scalar, Vector, Weight
from .base import LinearMap, RowSupport, Solution, Solve, Step, Subproblem, Task
from .invariant import Circulant
from .terms import Diagonal, LeastSquares, Term, is_number
from .transforms import Symbol, Transform, squared_norm, terms_of


@pytree
class DirectStep(Step):
    """Solves the normal equations by applying :meth:`inverse`, which a subclass defines.

    Attributes:
        check: Report the relative residual of each solve.
        reports: The senses of that which the solvers that it stands in for can show.
    """

    exact: ClassVar[bool] = True
    reports: ClassVar[tuple[str, ...]] = ("rel_res",)
    check: bool = static(default=False, kw_only=True)

    def checked(self) -> Step:
        return replace(self, check=True)

    def effective(self, weights: Sequence[Weight]) -> Sequence[Weight]:
        """Return the weights that the equations are written with."""
        return weights

    def bind(self, sub: Subproblem) -> Solve:
        rhs_of = sub.right_hand_side()

        def solve(task: Task) -> Solution:
            weights = self.effective(task.weights)
            rhs = rhs_of(task._replace(weights=weights))
            x = self.inverse(sub, task.weights, task.x)(rhs)
            if self.check:
                figures = sub.accuracy(weights, x, rhs)
                return Solution(x, info={name: figures[name] for name in self.reports})
            return Solution(x)

        return solve


@pytree
class DiagonalStep(DirectStep):
    r"""Divides by :math:`H = \sum_j \rho_j |a_j|^2`, for operators with the diagonals :math:`a_j`.

    Attributes:
        diagonals: The diagonal of each term's normal operator, as `elementwise` takes it.
        rows: The weights of each operator's rows that went into its diagonal, or ``None``.
    """

    diagonals: Sequence[Weight]
    rows: Sequence[Vector | None]

    @property
    def row_support(self) -> RowSupport:
        return RowSupport.ANY

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        factors = coefficients(sub, weights, self.rows)
        parts: list[Weight] = [d * c for d, c in zip(self.diagonals, factors, strict=True)]
        for j, (op, weight) in enumerate(zip(sub.ops, weights, strict=True)):
            if isinstance(op, Diagonal) and size_of(weight) > 1:  # whatever its rows' weights are
                parts[j] = weight * abs(op.values) ** 2
        return lambda r: elementwise(ratio, r, total(parts))


@pytree
class SpectralStep(DirectStep):
    r"""Divides by :math:`\sum_j \rho_j s_j` between a transform and its inverse.

    The *symbol* :math:`s_j` is the diagonal that the transform makes of :math:`A_j^H A_j`.

    Attributes:
        transform: The transform.
        symbols: That of each term.
        rows: The weights of each operator's rows that went into its symbol, or ``None``.
    """

    transform: Transform = static()
    symbols: Sequence[Symbol]
    rows: Sequence[Vector | None]

    @property
    def row_support(self) -> RowSupport:
        if any(weights is not None for weights in self.rows):
            return RowSupport.FIXED
        return RowSupport.NONE

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        return partial(self.transform.filtered, self._gain(sub, weights))

    def bind(self, sub: Subproblem) -> Solve:
        match sub.f:
            case Term((LeastSquares(Circulant(blur), scale, None, data),)):
                is_whole = data is not None and len(self.transform.axes) == data.ndim
                if is_whole and not (self.check or self.transform.cosine):
                    return self._deconvolving(sub, blur, scale, data)
        return super().bind(sub)

    def _gain(self, sub: Subproblem, weights: Sequence[Weight]) -> jax.Array:
        return ratio(1, weighted_sum(self.symbols, coefficients(sub, weights, self.rows)))

    def _deconvolving(self, sub: Subproblem, blur: Array, scale: Scalar, data: Vector) -> Solve:
        """Return a solver that also has the value of the loss, and so saves it two transforms."""
        fourier = self.transform
        measured = fourier.to_spectrum(data)

        def solve(task: Task) -> Solution:
            x = task.x
            if data.dtype != x.dtype:
                return DirectStep.bind(self, sub)(task)
            pulled = fourier.to_spectrum(cast(sub.adjoint(task.targets, task.weights), x.dtype))
            spectrum = (pulled + scale * blur.conj() * measured) * self._gain(sub, task.weights)
            value = scale / 2 * squared_norm(blur * spectrum - measured, x)
            return Solution(fourier.from_spectrum(spectrum, x), value=value)

        return solve


@pytree
class BlockCircularStep(DirectStep):
    r"""Adds a sum of convolutions to :class:`SpectralStep` with FFTs.

    At each frequency :math:`H = D + w \, a^H a`, where the diagonal D comes from the other
    operators, and the row a holds the filters. By the Sherman-Morrison formula

    .. math::
        H^{-1} = D^{-1} - D^{-1} a^H (1 / w + a D^{-1} a^H)^{-1} a D^{-1} \;.

    Attributes:
        symbols: Those of the other operators.
        filters: The Fourier transforms of the convolutions' kernels.
        first_weight: ``None`` if the sum of convolutions is the operator of `f`, as in
            ``FBlockCircularConvolveSolver``. Otherwise it is the first operator, and its penalty is
            multiplied by this, as in ``G0BlockCircularConvolveSolver``.
        axis: The axis of the sum.
        transform: That along the axes of the convolutions.
    """

    reports: ClassVar[tuple[str, ...]] = ("rel_res", "accuracy")
    symbols: Sequence[Symbol]
    filters: Array
    first_weight: Scalar | None
    axis: int = static()
    transform: Transform = static()

    def effective(self, weights: Sequence[Weight]) -> Sequence[Weight]:
        if self.first_weight is None:
            return weights
        return [self.first_weight * weights[0], *weights[1:]]

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        def over_filters(v: Array) -> jax.Array:
            return jnp.sum(self.filters * v, axis=self.axis, keepdims=True)

        factors = coefficients(sub, self.effective(weights), [None] * len(weights))
        if self.first_weight is None:
            *others, weight = factors
        else:
            weight, *others = factors
        diagonal = weighted_sum(self.symbols, others)
        spread = self.filters.conj() / diagonal
        gain = 1 / (1 / weight + over_filters(spread).real)

        def invert(b: jax.Array) -> jax.Array:
            return b / diagonal - spread * (gain * over_filters(b / diagonal))

        def refined(b: jax.Array) -> jax.Array:
            """Take out the error of the formula's difference, which cancels if `weight` is high."""
            x = invert(b)
            residual = b - diagonal * x - self.filters.conj() * (weight * over_filters(x))
            return x + invert(residual)

        return lambda r: self.transform.from_spectrum(refined(self.transform.to_spectrum(r)), r)


def coefficients(
    sub: Subproblem, weights: Sequence[Weight], rows: Sequence[Vector | None]
) -> list[Scalar]:
    """Return a number for each quadratic term: its weight, over that of its `rows`, on average."""

    def average(weight: Weight, measured: Vector | None) -> Scalar:
        if measured is not None:
            return mean(weight / measured)
        if is_number(weight):
            return weight
        return mean(weight)

    return [*map(average, weights, rows), *(form.scale for form in sub.f.forms or ())]


def elementwise(function: Callable[[Array, Weight], Array], x: Vector, values: Weight) -> Vector:
    """Combine `x` with values that broadcast to it, or to each of its blocks."""
    if is_single(values):
        return jax.tree.map(lambda v: function(v, values).astype(v.dtype), x)
    return jax.tree.map(lambda v, own: function(v, own).astype(v.dtype), x, values)


def weighted_sum(parts: Sequence[Symbol | Weight], factors: Sequence[Scalar]) -> jax.Array:
    """Add up a part for each term, times its factor."""
    pairs = zip(parts, factors, strict=True)
    return total([total(terms_of(part)) * factor for part, factor in pairs])
