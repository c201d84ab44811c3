"""The step that factorises a matrix."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np

from .._control import branch, held_constant
from .._trees import cast, pytree, ravel, size_of, static, total, unravel
from .accuracy import Pace
from .base import Solution, Solve, Step, Subproblem

#: The rounding errors of its diagonal entry that each pivot of a regular matrix exceeds.
SMALLEST_PIVOT = 100


@pytree
class MatrixStep(Step):
    """Solves the normal equations by LU factors, which it renews when a weight changes.

    Attributes:
        terms: For each quadratic term, its normal matrix or the diagonal of that. For a term that
            has a weight for each row, its own matrix or diagonal.
        by_row: Which terms have a weight for each row.
        wide: Whether the last term is instead a wide matrix, and all others are diagonal. The
            Woodbury identity then leaves only a matrix of the size of the data to factorise.
        columns: Whether x is a matrix, each of whose columns is solved for alike.
        refine: Solve for the change of x. Errors in the factors then slow ADMM down, but do not
            move its limit.
        check: Report the relative residual of each solve.
        unchecked: Whether the matrix may be singular, since its entries are placeholders.
    """

    terms: Sequence[Any]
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

    def start(self, sub: Subproblem, x: Any, targets: Sequence[Any], weights: Sequence[Any]) -> Any:
        size = len(self.terms[-1]) if self.wide else self._unknowns(x)
        count = size_of(weights) + len(sub.f.forms or ())
        factors = np.zeros((size, size), x.dtype), np.zeros(size, np.int32)
        return np.full(count, np.nan, np.finfo(x.dtype).dtype), factors

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        scales = _scales(sub, weights)
        factors = self._factorise(scales, x)
        substitute = partial(self._substitute, scales, factors)

        def refined(r: Any) -> Any:
            """Take out, to first order, any shift that made the matrix regular."""
            first = substitute(r)
            return first + substitute(r - sub.hessian(weights, first))

        return refined if self.unchecked else substitute

    def bind(self, sub: Subproblem) -> Solve:
        pull = 0.0 if self.refine else sub.pull()

        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            (factored, factors), scales = memory, _scales(sub, weights)
            current = jnp.hstack(scales).astype(factored.dtype)
            changed = jnp.any(current != factored)
            factors = branch(changed, lambda: self._factorise(scales, x), lambda: factors)
            if self.refine:
                force = total([form.force(form.image(x)) for form in sub.forms(targets, weights)])
                x = x + self._substitute(scales, factors, cast(force, x.dtype))
            if self.check or not self.refine:
                rhs = sub.adjoint(targets, weights) + (sub.pull() if self.refine else pull)
                x = x if self.refine else self._substitute(scales, factors, cast(rhs, x.dtype))
            info = sub.accuracy(weights, x, rhs) if self.check else None
            return Solution(x, (current, factors), info)

        return solve

    def _unknowns(self, x: Any) -> int:
        return len(x) if self.columns else size_of(x)

    def _parts(self, scales: Sequence[Any]) -> list[Any]:
        terms = list(zip(self.terms, scales, self.by_row, strict=True))[: -1 if self.wide else None]
        return [gram(term, scale) if by_row else term * scale for term, scale, by_row in terms]

    def _factorise(self, scales: Sequence[Any], x: Any) -> Any:
        parts = self._parts(scales)
        if self.wide:
            size, wide = len(self.terms[-1]), self.terms[-1]
            parts = [1.0, gram(wide.conj().T, scales[-1] / total(parts))]
        else:
            size = self._unknowns(x)
        matrix = cast(total([square(jnp, part, size) for part in parts]), x.dtype)
        if self.refine:  # so that round-off cannot make it indefinite
            matrix += jnp.diag(jnp.diag(matrix) * (4 * jnp.finfo(x.dtype).eps))
        if self.unchecked:
            matrix = _regular(matrix)
        lu, _, order = jax.lax.linalg.lu(matrix)
        return lu, order

    def _substitute(self, scales: Sequence[Any], factors: Any, rhs: Any) -> Any:
        def divide(b: Any) -> Any:
            lu, order = factors
            b = jsl.solve_triangular(lu, b[order], lower=True, unit_diagonal=True)
            return jsl.solve_triangular(lu, b)

        b = rhs if self.columns else ravel(rhs)
        if self.wide:
            wide, diagonal = self.terms[-1], total(self._parts(scales))
            diagonal = jnp.reshape(diagonal, (-1, *[1] * (b.ndim - 1)))
            inner = divide(wide @ (b / diagonal)) * scales[-1]
            b = (b - jnp.tensordot(inner.conj(), wide, (0, 0)).conj().T) / diagonal
        else:
            b = divide(b)
        return b.astype(rhs.dtype) if self.columns else unravel(b, rhs)


def _regular(matrix: jax.Array) -> jax.Array:
    """Return a positive semidefinite matrix as it is or, if it is singular, with a shift.

    As the step solves for the change of x, the shift is a proximal term, which moves no minimizer.
    """
    eps = jnp.finfo(matrix.dtype).eps
    diagonal = held_constant(jnp.diag(matrix).real)
    pivots = jnp.diag(jnp.linalg.cholesky(held_constant(matrix))).real ** 2  # NaN if it fails
    regular = jnp.all(pivots > SMALLEST_PIVOT * eps * diagonal)
    shift = jnp.where(diagonal > 0, np.sqrt(eps) * diagonal, diagonal.max())
    return matrix + jnp.diag(jnp.where(regular, 0, shift))


def gram(matrix: Any, weight: Any) -> Any:
    """Return :math:`M^H W M` for a matrix or diagonal M, and a number or diagonal W."""
    if matrix.ndim < 2:
        return (matrix.conj() * matrix).real * weight
    return (matrix.conj().T * weight) @ matrix


def square(xp: Any, part: Any, size: int) -> Any:
    """Return a matrix, a diagonal or a number as a matrix."""
    return part if xp.ndim(part) == 2 else xp.diag(xp.broadcast_to(part, (size,)))


def _scales(sub: Subproblem, weights: Sequence[Any]) -> list[Any]:
    scales = [w if getattr(w, "shape", ()) == () else ravel(w) for w in weights]
    return scales + [form.scale for form in sub.f.forms or ()]
