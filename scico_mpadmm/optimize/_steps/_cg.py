"""The conjugate gradient step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from ..._control import loop
from ...rules._record import inner
from .._quadratic import quadratic_form
from ._base import Solution, Solve, Step, Subproblem


@dataclass(frozen=True)
class CGStep(Step):
    """Solves the normal equations by warm-started CG, stopping as SCICO's or JAX's CG does.

    Attributes:
        tol: Residual at which to stop, relative to the right-hand side.
        atol: Absolute residual at which to stop.
        maxiter: Most steps to take.
        M: Preconditioner.
        plain_residual: Test the residual itself, as JAX does, not the preconditioned one.
        reduction: The residual must also fall to this fraction of its first value. Below 1, the
            warm start cannot pass for a solution, which is how ADMM stalls.
    """

    tol: float
    atol: float
    maxiter: int
    M: Callable[[Any], Any] | None = None
    plain_residual: bool = False
    reduction: float = 1.0

    def bind(self, sub: Subproblem) -> Solve:
        form = quadratic_form(sub.f)
        assert form is not None
        pull = form.pull()

        def measure(r: Any) -> tuple[Any, Any, Any]:
            z = r if self.M is None else self.M(r)
            rz = inner(r, z)
            return z, rz, inner(r, r) if self.plain_residual else rz

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            def lhs(v: Any) -> Any:
                return sub.adjoint(sub.apply(v), weights) + form.hessian(v)

            def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                count, x, r, p, rz, _ = carry
                Ap = lhs(p)
                length = rz / inner(p, Ap)
                r = r - Ap * length
                z, rz_new, error = measure(r)
                return count + 1, x + p * length, r, z + p * (rz_new / rz), rz_new, error

            rhs = sub.adjoint(targets, weights) + pull
            size = inner(rhs, rhs)
            r = rhs - lhs(x)
            z, rz, error = measure(r)
            round_off = jnp.finfo(size.dtype).eps ** 2 * size
            goal = jnp.maximum(self.tol**2 * size, self.atol**2)
            wanted = jnp.maximum(self.reduction**2 * error, round_off)
            goal = jnp.where(self.reduction < 1, jnp.minimum(goal, wanted), goal)
            count, x, *_, error = loop(
                lambda carry: (carry[0] < self.maxiter) & (carry[-1] > goal),
                advance,
                (0, x, r, z, rz, error),
            )
            x = x + 0 * error  # NaN ends the loop at once, and must not pass for convergence
            return Solution(x, info={"num_iter": count, "rel_res": jnp.sqrt(error / size)})

        return solve
