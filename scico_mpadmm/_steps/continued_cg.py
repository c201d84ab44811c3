"""The step of ``PreconditionedCGSolver``: a set number of steps of CG that never restarts."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._control import repeat
from .._sums import inner
from .._trees import pytree, ratio, static
from .._types import Vector
from .base import LinearMap, RowSupport, Solution, Solve, Subproblem, Task
from .carried import CarryingStep, Memory, System, carried
from .preconditioner import Preconditioner

_THOROUGH = 8  # steps, from which on uneven weights of the rows gain more than they cost


@pytree
class ContinuedCGStep(CarryingStep):
    r"""CG that goes on from one ADMM iteration to the next.

    Each step minimises over the plane of the preconditioned residual z and the last move p. With
    the residual r, and inner products in the Hessian's metric, it moves by a z + b p, where

    .. math::
        \begin{pmatrix} \langle z, z \rangle & \langle z, p \rangle \\
        \langle z, p \rangle & \langle p, p \rangle \end{pmatrix}
        \begin{pmatrix} a \\ b \end{pmatrix} = \begin{pmatrix} r^T z \\ r^T p \end{pmatrix} \;.

    Within one system that is CG. Across systems, where the solution drifts steadily, the last move
    predicts the next, so that one step does the work of about three from a restart.

    Attributes:
        steps: Steps in each call.
    """

    preconditioner: Preconditioner
    steps: int = static()
    steady: bool = static(default=True)

    @property
    def row_support(self) -> RowSupport:
        return RowSupport.MODERATE if self.steps >= _THOROUGH else RowSupport.RELUCTANT

    def bind(self, sub: Subproblem) -> Solve:
        def solve(task: Task) -> Solution:
            system = self.system(sub, task)
            advance = partial(_advance, system, self.inverse(sub, task.weights, task.x))
            x, memory = repeat(self.steps, advance, (task.x, self.recall(system, task.x)))
            return Solution(x, memory._replace(calls=memory.calls + 1), images=memory.images)

        return solve


def _advance(
    system: System, precondition: LinearMap, carry: tuple[Vector, Memory]
) -> tuple[Vector, Memory]:
    x, last = carry
    p = last.move
    p_images = system.images(p, last.move_images)
    r = system.residual(system.images(x, last.images))
    z = precondition(r)
    z_images = system.images(z)
    zz = system.dot(z_images, z_images)
    zp = system.dot(z_images, p_images)
    pp = system.dot(p_images, p_images)
    rz = inner(r, z)
    rp = inner(r, p)

    # Drop the last move if it is too nearly parallel to the residual to solve for.
    usable = zp * ratio(zp, pp) < (1 - np.sqrt(jnp.finfo(x.dtype).eps)) * zz
    overlap = jnp.where(usable, ratio(zp, pp), 0)
    along = jnp.where(usable, ratio(rp, pp), 0)
    a = ratio(rz - overlap * rp, zz - overlap * zp)
    b = along - a * overlap

    move, move_images = jax.tree.map(
        lambda u, v: u * a + v * b, (z, carried(system.forms, z_images)), (p, last.move_images)
    )
    images = jax.tree.map(jnp.add, last.images, move_images)
    return x + move, last._replace(images=images, move=move, move_images=move_images)
