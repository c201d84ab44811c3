"""The conjugate gradient step of SCICO's solvers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._control import held_constant, is_traced, loop
from .._trees import cast, inner, pytree, static
from .accuracy import Pace, Status
from .base import Solution, Solve, Step, Subproblem
from .preconditioner import Preconditioner


@pytree
class CGStep(Step):
    """Solves the normal equations by CG, stopping as SCICO's or JAX's CG does.

    Attributes:
        tol: Residual at which to stop, relative to the right-hand side.
        atol: Absolute residual at which to stop.
        maxiter: Most steps to take.
        M: The user's preconditioner.
        plain_residual: Test the residual itself, as JAX does, not the preconditioned one.
        must_progress: Also cut the first residual to 0.3, so that the warm start cannot pass for
            a solution, which is how ADMM stalls.
        warm: Start from the last x, and not from zero.
        preconditioner: Our own, which follows the weights, if there is no `M`.
    """

    tol: float
    atol: float
    maxiter: int
    M: Callable[[Any], Any] | None = None
    plain_residual: bool = static(default=False)
    must_progress: bool = static(default=False)
    warm: bool = static(default=True)
    preconditioner: Preconditioner | None = None

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        if self.preconditioner:
            return self.preconditioner(sub, weights)
        return self.M or (lambda r: r)

    def bind(self, sub: Subproblem) -> Solve:
        pull = sub.pull()

        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            def lhs(v: Any) -> Any:
                return sub.hessian(weights, v)

            rhs = cast(sub.adjoint(targets, weights) + pull, x.dtype)
            start = held_constant(x if self.warm else x * 0)
            iterate = partial(self._iterate, self.inverse(sub, weights, x))
            if not is_traced(rhs):
                x, info = iterate(lhs, rhs, start)
                return Solution(x, memory, info)

            def transposed(A: Callable[[Any], Any], b: Any) -> Any:
                return iterate(A, b, b * 0)

            # Derivatives are those of the exact solution, as with JAX's own CG.
            x, info = jax.lax.custom_linear_solve(
                lhs, rhs, lambda A, b: iterate(A, b, start), transposed, has_aux=True
            )
            return Solution(x, memory, info)

        return solve

    def _iterate(
        self, precondition: Callable[[Any], Any], lhs: Callable[[Any], Any], rhs: Any, x: Any
    ) -> tuple[Any, dict[str, Any]]:
        def measure(r: Any) -> tuple[Any, Any, Any]:
            z = precondition(r)
            rz = inner(r, z)
            return z, rz, inner(r, r) if self.plain_residual else rz

        def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, x, r, p, rz, _ = carry
            Ap = lhs(p)
            length = rz / inner(p, Ap)
            r = r - Ap * length
            z, rz_new, error = measure(r)
            return count + 1, x + p * length, r, z + p * (rz_new / rz), rz_new, error

        size, r = inner(rhs, rhs), rhs - lhs(x)
        z, rz, error = measure(r)
        goal = jnp.maximum(self.tol**2 * size, self.atol**2)
        if self.must_progress:
            round_off = jnp.finfo(size.dtype).eps ** 2 * size
            goal = jnp.minimum(goal, jnp.maximum(0.3**2 * error, round_off))
        count, x, *_, error = loop(
            lambda carry: (carry[0] < self.maxiter) & (carry[-1] > goal),
            advance,
            (0, x, r, z, rz, error),
        )
        x = x + 0 * error  # NaN ends the loop at once, and must not pass for convergence
        status = jnp.where(error <= goal, Status.SOLVED, Status.OUT_OF_STEPS)
        one = jnp.ones_like(size)  # as only floating-point figures can be differentiated through
        return x, {
            "num_iter": count * one,
            "rel_res": jnp.sqrt(error / size),
            "status": status * one,
        }
