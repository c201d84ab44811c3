"""The step that factorises a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from scico import linop, loss

from ..._control import branch
from .._quadratic import dense, gram, quadratic_form
from ._base import Solution, Solve, Step, Subproblem, total


@dataclass(frozen=True)
class MatrixStep(Step):
    """Solves the normal equations by LU factors, which it renews when the penalty changes.

    Where `f` is a loss with a wide matrix and the operators are diagonal, the Woodbury identity
    leaves only a matrix of the size of the data to factorise.

    Attributes:
        per_row: Whether the weights are vectors.
        check: Report the relative residual of each solve.
    """

    per_row: bool = False
    check: bool = False

    def prepare(self, f: Any, ops: Sequence[Any]) -> Any:
        matrices = [dense(op) for op in ops]
        terms = matrices if self.per_row else [gram(matrix, 1) for matrix in matrices]
        if _is_wide(f) and all(matrix.ndim == 1 for matrix in matrices):
            root = np.sqrt(2 * float(f.scale) * np.asarray(f.W.diagonal).real)
            return jax.device_put((terms, None, root[:, None] * dense(f.A)))
        form = quadratic_form(f)
        assert form is not None
        return jax.device_put((terms, form.matrix(), None))

    def start(self, sub: Subproblem, x: Any, weights: Sequence[Any]) -> Any:
        terms, hessian, wide = sub.constants
        size = x.shape[0] if wide is None else wide.shape[0]
        dtype = jnp.result_type(x, *jax.tree.leaves(sub.constants))
        factors = np.zeros((size, size), dtype), np.zeros(size, np.int32)
        return [np.zeros_like(weight) for weight in weights], factors

    def bind(self, sub: Subproblem) -> Solve:
        form = quadratic_form(sub.f)
        assert form is not None
        pull = form.pull()
        terms, hessian, wide = sub.constants

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            def parts() -> list[Any]:
                pairs = zip(terms, weights, strict=True)
                return [gram(t, w) if self.per_row else t * w for t, w in pairs]

            def factorise() -> Any:
                if wide is None:
                    matrices = [_square(part, x.shape[0]) for part in (hessian, *parts())]
                else:
                    matrices = [_square(1, len(wide)), gram(wide.conj().T, 1 / total(parts()))]
                lu, _, order = jax.lax.linalg.lu(total(matrices).astype(factors[0].dtype))
                return lu, order

            def substitute(b: Any) -> Any:
                lu, order = factors
                b = jsl.solve_triangular(lu, b[order], lower=True, unit_diagonal=True)
                return jsl.solve_triangular(lu, b)

            factored, factors = memory
            changed = jnp.any(jnp.hstack(list(weights)) != jnp.hstack(factored))
            factors = branch(changed, factorise, lambda: factors)
            rhs = sub.adjoint(targets, weights) + pull
            if wide is None:
                x = substitute(rhs)
            else:
                diagonal = total(parts()).reshape(-1, *[1] * (rhs.ndim - 1))
                x = (rhs - wide.conj().T @ substitute(wide @ (rhs / diagonal))) / diagonal
            info = accuracy(sub, weights, x, rhs) if self.check else None
            return Solution(x, (list(weights), factors), info)

        return solve


def accuracy(sub: Subproblem, weights: Sequence[Any], x: Any, rhs: Any) -> dict[str, Any]:
    """Return the relative residual of `x` in the normal equations, as SCICO's ``accuracy``."""
    form = quadratic_form(sub.f)
    assert form is not None
    lhs = sub.adjoint(sub.apply(x), weights) + form.hessian(x)
    size = jnp.maximum(jnp.linalg.norm(lhs), jnp.linalg.norm(rhs))
    return {"accuracy": jnp.where(size > 0, jnp.linalg.norm(lhs - rhs) / size, 0)}


def _is_wide(f: Any) -> bool:
    matrix = isinstance(f, loss.SquaredL2Loss) and isinstance(f.A, linop.MatrixOperator)
    return matrix and f.A.A.shape[0] < f.A.A.shape[1] and f.W.diagonal.ndim == 1


def _square(part: Any, size: int) -> jax.Array:
    return part if jnp.ndim(part) == 2 else jnp.diag(jnp.broadcast_to(part, (size,)))
