"""The step that factorises a matrix."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np

from .._control import branch
from .._trees import cast, pytree, ravel, size_of, static, total, unravel
from .base import Solution, Solve, Step, Subproblem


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
    """

    terms: Sequence[Any]
    by_row: tuple[bool, ...] = static()
    wide: bool = static()
    columns: bool = static()
    refine: bool = static(default=False)
    check: bool = static(default=False)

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
        return lambda r: self._substitute(scales, factors, r)

    def bind(self, sub: Subproblem) -> Solve:
        pull = 0.0 if self.refine else sub.pull()

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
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
