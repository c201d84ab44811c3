"""The step of ``PreconditionedCGSolver``: a set number of steps of CG that never restarts."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._control import repeat
from .._trees import inner, pytree, static
from .accuracy import Pace
from .base import Solution, Solve, Subproblem, ratio
from .carried import CarryingStep, Memory, System
from .preconditioner import Preconditioner


@pytree
class ContinuedCGStep(CarryingStep):
    """CG that goes on from one ADMM iteration to the next.

    Each step minimises over the plane of the preconditioned residual and the last move. Within one
    system that is CG. Across systems, where the solution drifts steadily, the last move predicts
    the next, so that one step does the work of about three from a restart.

    Attributes:
        steps: Steps in each call.
    """

    preconditioner: Preconditioner
    steps: int = static()
    steady: bool = static(default=True)

    def bind(self, sub: Subproblem) -> Solve:
        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            system = System(sub.forms(targets, weights), memory)
            precondition = self.inverse(sub, weights, x)
            eps = jnp.finfo(x.dtype).eps

            def advance(carry: tuple[Any, Memory]) -> tuple[Any, Memory]:
                x, last = carry
                p, Ap = last.move, last.move_images
                r = system.residual(last.images)
                z = precondition(r)
                Az = system.images(z)
                zz, zp, pp = system.dot(Az, Az), system.dot(Az, Ap), system.dot(Ap, Ap)
                rz, rp = inner(r, z), inner(r, p)
                # Drop the last move if it is too nearly parallel to the residual to solve for.
                usable = zp * ratio(zp, pp) < (1 - np.sqrt(eps)) * zz
                overlap, along = (jnp.where(usable, ratio(v, pp), 0) for v in (zp, rp))
                a = ratio(rz - overlap * rp, zz - overlap * zp)
                b = along - a * overlap
                p, Ap = jax.tree.map(lambda u, v: u * a + v * b, (z, Az), (p, Ap))
                images = jax.tree.map(jnp.add, last.images, Ap)
                return x + p, last._replace(images=images, move=p, move_images=Ap)

            x, new = repeat(self.steps, advance, (x, self.recall(system, x)))
            return Solution(x, new._replace(calls=new.calls + 1), None, new.images)

        return solve
