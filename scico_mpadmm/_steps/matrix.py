"""The step that factorises a matrix."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np

from .._control import branch, held_constant
from .._trees import cast, pytree, ravel, size_of, static, total, unravel
from .._types import Array, Vector, Weight
from .base import LinearMap, RowSupport, Solution, Solve, Step, Subproblem, Task
from .terms import is_number

#: The rounding errors of its diagonal entry that each pivot of a regular matrix exceeds.
SMALLEST_PIVOT = 100
_NUDGE = 4  # rounding errors added to the diagonal, so that round-off cannot make it indefinite


class _Factors(NamedTuple):
    """L and U in one matrix with the order of the rows, or else the L of L Lᴴ."""

    matrix: Array
    order: Array | None = None


class _Memory(NamedTuple):
    scales: Array  # all weights, for which the factors hold
    factors: _Factors


@pytree
class MatrixStep(Step):
    r"""Solves H x = b by triangular factors of H, which it renews when a weight changes.

    If :math:`H = D + s \, W^H W` for a diagonal D and a wide W, only a matrix of the size of the
    data is factorised, as by the Woodbury identity

    .. math::
        H^{-1} = D^{-1} - s \, D^{-1} W^H (I + s \, W D^{-1} W^H)^{-1} W D^{-1} \;.

    Attributes:
        terms: For each quadratic term, its normal matrix or the diagonal of that. For a term that
            has a weight for each row, its own matrix or diagonal.
        by_row: Which terms have a weight for each row.
        wide: Whether the last term is instead the wide matrix W.
        columns: Whether x is a matrix, each of whose columns is solved for alike.
        refine: Solve for the change of x. Errors in the factors then slow ADMM down, but do not
            move its limit. So they can be Cholesky's, U = Lᴴ, which take a third of the time.
        check: Report the relative residual of each solve.
        unchecked: Whether the matrix may be singular, since its entries are placeholders.
    """

    terms: Sequence[Array]
    by_row: tuple[bool, ...] = static()
    wide: bool = static()
    columns: bool = static()
    refine: bool = static(default=False)
    check: bool = static(default=False)
    unchecked: bool = static(default=False)

    exact: ClassVar[bool] = True

    @property
    def work(self) -> int:
        return size_of(self.terms)

    @property
    def row_support(self) -> RowSupport:
        return RowSupport.NONE if self.columns else RowSupport.ANY

    def checked(self) -> Step:
        return replace(self, check=True)

    def start(self, sub: Subproblem, task: Task) -> _Memory:
        dtype = task.x.dtype
        size = self._size(task.x)
        count = size_of(task.weights) + len(sub.f.forms or ())
        unknown = np.full(count, np.nan, np.finfo(dtype).dtype)  # which equals no weight
        order = None if self.refine else np.zeros(size, np.int32)
        return _Memory(unknown, _Factors(np.zeros((size, size), dtype), order))

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        scales = _scales(sub, weights)
        substitute = partial(self._substitute, scales, self._factorise(scales, x))
        if not self.unchecked:
            return substitute

        def refined(r: Vector) -> Vector:
            """Take out, to first order, any shift that made the matrix regular."""
            first = substitute(r)
            return first + substitute(r - sub.hessian(weights, first))

        return refined

    def bind(self, sub: Subproblem) -> Solve:
        needs_rhs = self.check or not self.refine
        rhs_of = sub.right_hand_side() if needs_rhs else None

        def solve(task: Task) -> Solution:
            x = task.x
            scales = _scales(sub, task.weights)
            memory = self._renewed(task.memory, scales, x)
            substitute = partial(self._substitute, scales, memory.factors)
            if rhs_of:
                rhs = rhs_of(task)
            if self.refine:
                forms = sub.forms(task.targets, task.weights)
                residual = total([form.force(form.image(x)) for form in forms])
                x = x + substitute(cast(residual, x.dtype))
            else:
                x = substitute(rhs)
            if self.check:
                return Solution(x, memory, sub.accuracy(task.weights, x, rhs))
            return Solution(x, memory)

        return solve

    def _renewed(self, memory: _Memory, scales: Sequence[Weight], x: Vector) -> _Memory:
        current = jnp.hstack(scales).astype(memory.scales.dtype)
        changed = jnp.any(current != memory.scales)
        factors = branch(changed, lambda: self._factorise(scales, x), lambda: memory.factors)
        return _Memory(current, factors)

    def _size(self, x: Vector) -> int:
        """Return the side of the matrix that is factorised."""
        if self.wide:
            return len(self.terms[-1])
        return len(x) if self.columns else size_of(x)

    def _normal_parts(self, scales: Sequence[Weight]) -> list[Array]:
        """Return each term's share of H, but for that of a wide matrix."""
        terms = list(zip(self.terms, scales, self.by_row, strict=True))
        if self.wide:
            terms.pop()
        return [gram(term, scale) if by_row else term * scale for term, scale, by_row in terms]

    def _factorise(self, scales: Sequence[Weight], x: Vector) -> _Factors:
        parts: Sequence[Array | float] = self._normal_parts(scales)
        if self.wide:
            parts = [1.0, gram(self.terms[-1].conj().T, scales[-1] / total(parts))]
        matrix = cast(total([square(jnp, part, self._size(x)) for part in parts]), x.dtype)
        if not self.refine:
            lu, _, order = jax.lax.linalg.lu(matrix)
            return _Factors(lu, order)
        matrix += jnp.diag(jnp.diag(matrix) * (_NUDGE * jnp.finfo(x.dtype).eps))
        if self.unchecked:
            return _Factors(_cholesky(_regular(matrix)))
        lower = _cholesky(matrix)
        failed = jnp.isnan(lower[-1, -1])  # as weights far apart can make it do
        return _Factors(branch(failed, lambda: _cholesky(matrix + _shift(matrix)), lambda: lower))

    def _substitute(self, scales: Sequence[Weight], factors: _Factors, rhs: Vector) -> Vector:
        """Return H⁻¹ `rhs`."""
        b = rhs if self.columns else ravel(rhs)
        if self.wide:
            wide = self.terms[-1]
            diagonal = total(self._normal_parts(scales))
            diagonal = jnp.reshape(diagonal, (-1, *[1] * (b.ndim - 1)))  # alike for all columns
            inner = _divide(factors, wide @ (b / diagonal)) * scales[-1]
            back = jnp.tensordot(inner.conj(), wide, (0, 0)).conj().T
            solution = (b - back) / diagonal
        else:
            solution = _divide(factors, b)
        if self.columns:
            return solution.astype(rhs.dtype)
        return unravel(solution, rhs)


def _divide(factors: _Factors, b: Array) -> jax.Array:
    matrix, order = factors
    if order is None:
        return jsl.cho_solve((matrix, True), b)
    half = jsl.solve_triangular(matrix, b[order], lower=True, unit_diagonal=True)
    return jsl.solve_triangular(matrix, half)


def _cholesky(matrix: jax.Array) -> jax.Array:
    """Return L, or NaN if the matrix is not positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _regular(matrix: jax.Array) -> jax.Array:
    """Return a positive semidefinite matrix as it is or, if it is singular, with a shift."""
    constant = held_constant(matrix)
    pivots = jnp.diag(_cholesky(constant)).real ** 2
    least = SMALLEST_PIVOT * jnp.finfo(matrix.dtype).eps * jnp.diag(constant).real
    return matrix + jnp.where(jnp.all(pivots > least), 0, _shift(matrix))


def _shift(matrix: jax.Array) -> jax.Array:
    """Return a diagonal that makes a positive semidefinite matrix regular beyond round-off.

    As the step solves for the change of x, it is a proximal term, which moves no minimizer.
    """
    diagonal = held_constant(jnp.diag(matrix).real)
    share = np.sqrt(jnp.finfo(matrix.dtype).eps)
    return jnp.diag(jnp.where(diagonal > 0, share * diagonal, diagonal.max()))


def gram(matrix: Array, weight: Weight) -> Array:
    """Return :math:`M^H W M` for a matrix or diagonal M, and a number or diagonal W."""
    if matrix.ndim < 2:
        return (matrix.conj() * matrix).real * weight
    return (matrix.conj().T * weight) @ matrix


def square(xp: ModuleType, part: Array | float, size: int) -> Array:
    """Return a matrix, a diagonal or a number as a matrix."""
    if xp.ndim(part) == 2:
        return xp.asarray(part)
    return xp.diag(xp.broadcast_to(part, (size,)))


def _scales(sub: Subproblem, weights: Sequence[Weight]) -> list[Weight]:
    """Return each quadratic term's weight, as a number or a vector."""
    scales = [weight if is_number(weight) else ravel(weight) for weight in weights]
    return scales + [form.scale for form in sub.f.forms or ()]
