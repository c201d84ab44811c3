"""The conjugate gradient step of SCICO's solvers."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._control import held_constant, is_traced, loop
from .._sums import inner
from .._trees import pytree, static
from .._types import Count, Flag, Scalar, Vector, Weight
from .accuracy import Status
from .base import Figures, LinearMap, Solution, Solve, Step, Subproblem, Task
from .preconditioner import Preconditioner

_PROGRESS = 0.3  # of the first residual: enough to keep x moving, and little more than one step


class _Run(NamedTuple):
    """The state of CG.

    Attributes:
        steps: The steps so far.
        x: The present point.
        residual: b - H x.
        direction: That of the next step.
        rz: The residual times the preconditioned one.
        error: The squared residual that is tested.
    """

    steps: Count
    x: Vector
    residual: Vector
    direction: Vector
    rz: jax.Array
    error: jax.Array


@pytree
class CGStep(Step):
    """Solves H x = b by CG, until ‖b − H x‖ ≤ max(`tol` ‖b‖, `atol`), as SCICO's or JAX's CG does.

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

    tol: Scalar
    atol: Scalar
    maxiter: int
    M: LinearMap | None = None
    plain_residual: bool = static(default=False)
    must_progress: bool = static(default=False)
    warm: bool = static(default=True)
    preconditioner: Preconditioner | None = None

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        if self.preconditioner:
            return self.preconditioner(sub, weights)
        return self.M or (lambda r: r)

    def bind(self, sub: Subproblem) -> Solve:
        rhs_of = sub.right_hand_side()

        def solve(task: Task) -> Solution:
            hessian = partial(sub.hessian, task.weights)
            rhs = rhs_of(task)
            start = held_constant(task.x if self.warm else task.x * 0)
            precondition = self.inverse(sub, task.weights, task.x)

            def forward(matrix: LinearMap, b: Vector) -> tuple[Vector, Figures]:
                return self._iterate(precondition, matrix, b, start)

            def transposed(matrix: LinearMap, b: Vector) -> tuple[Vector, Figures]:
                return self._iterate(precondition, matrix, b, b * 0)

            if is_traced(rhs):
                # Derivatives are those of the exact solution, as with JAX's own CG.
                is_real = rhs.dtype.kind != "c"
                # JAX can transpose a loop, as in a convolution, only if it knows it to be linear.
                matrix = hessian if is_real else jax.linearize(hessian, start)[1]
                x, info = jax.lax.custom_linear_solve(
                    matrix, rhs, forward, transposed, symmetric=is_real, has_aux=True
                )
            else:
                x, info = forward(hessian, rhs)
            return Solution(x, task.memory, info)  # that of a step for which this one stands in

        return solve

    def _iterate(
        self, precondition: LinearMap, hessian: LinearMap, rhs: Vector, x: Vector
    ) -> tuple[Vector, Figures]:
        def measure(residual: Vector) -> tuple[Vector, jax.Array, jax.Array]:
            z = precondition(residual)
            rz = inner(residual, z)
            error = inner(residual, residual) if self.plain_residual else rz
            return z, rz, error

        def advance(run: _Run) -> _Run:
            image = hessian(run.direction)
            length = run.rz / inner(run.direction, image)
            residual = run.residual - image * length
            z, rz, error = measure(residual)
            x = run.x + run.direction * length
            direction = z + run.direction * (rz / run.rz)
            return _Run(run.steps + 1, x, residual, direction, rz, error)

        squared_rhs = inner(rhs, rhs)
        residual = rhs - hessian(x)
        start = _Run(0, x, residual, *measure(residual))
        goal = self._squared_goal(squared_rhs, start.error)

        def go_on(run: _Run) -> Flag:
            return (run.steps < self.maxiter) & (run.error > goal)

        end = loop(go_on, advance, start)
        status = jnp.where(end.error <= goal, Status.SOLVED, Status.OUT_OF_STEPS)
        one = jnp.ones_like(squared_rhs)  # as only floats can be differentiated through
        info = {
            "num_iter": end.steps * one,
            "rel_res": jnp.sqrt(end.error / squared_rhs),
            "status": status * one,
        }
        # NaN ends the loop at once, and must not pass for convergence.
        return end.x + 0 * end.error, info

    def _squared_goal(self, squared_rhs: jax.Array, first_error: jax.Array) -> jax.Array:
        goal = jnp.maximum(self.tol**2 * squared_rhs, self.atol**2)
        if not self.must_progress:
            return goal
        round_off = jnp.finfo(squared_rhs.dtype).eps ** 2 * squared_rhs
        return jnp.minimum(goal, jnp.maximum(_PROGRESS**2 * first_error, round_off))
