"""The preconditioned x-step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from scico import functional, linop, loss
from scico.numpy.util import is_nested
from scico.optimize.admm import SubproblemSolver

from .._checks import integer
from .._control import branch, loop
from ..optimize._admm import zeros
from ..optimize._steps._base import Solution, Solve, Step, Subproblem, total
from ..optimize._steps._fourier import in_fourier_domain
from ..rules._record import inner
from ._preconditioner import symbol

_REFRESH = 64  # calls after which the images are recomputed, before round-off builds up in them


class PreconditionedCGSolver(SubproblemSolver):
    r"""Subproblem solver for projectors, gradients and other nearly shift-invariant operators.

    Take a set number of conjugate gradient steps on

    .. math::
        \Big( A^H W A + \sum_j \rho_j C_j^H C_j \Big) x = A^H W y + \sum_j \rho_j C_j^H (z_j - u_j)

    from the last :math:`x`, with a Fourier preconditioner that follows the :math:`\rho_j`. There
    is no tolerance for the warm start to meet, so it cannot stall. :math:`f` must be ``None`` or a
    ``SquaredL2Loss``. It works with SCICO's ADMM as well.

    Args:
        steps: Steps in each ADMM iteration. Each applies every operator and its adjoint once.
    """

    def __init__(self, steps: int = 3) -> None:
        self.steps = integer("steps", steps)

    def internal_init(self, admm: Any) -> None:
        """Attach to an ADMM object, and check that its problem is of the right kind."""
        f = admm.f
        if not (f is None or isinstance(f, functional.ZeroFunctional) or _has_data(f)):
            raise TypeError(
                "PreconditionedCGSolver requires f to be None or a SquaredL2Loss with a linear "
                f"operator; got {type(f).__name__}."
            )
        if is_nested(admm.C_list[0].input_shape):
            raise TypeError("PreconditionedCGSolver requires x to be an array, not a BlockArray.")
        super().internal_init(admm)

    def solve(self, x0: Any) -> Any:
        """Return the next :math:`x`, starting from `x0`."""
        admm, step = self.admm, self._as_step()
        sub = Subproblem(admm.f, admm.C_list, step, step.prepare(admm.f, admm.C_list))
        targets = [z - u for z, u in zip(admm.z_list, admm.u_list, strict=True)]
        return step.bind(sub)(targets, admm.rho_list, x0, step.start(sub, x0, ())).x

    def _as_step(self) -> Step:
        return PreconditionedStep(self.steps)


class _Memory(NamedTuple):
    calls: Any
    images: list[Any]  # the operators applied to x
    move: Any  # the last change of x
    move_images: list[Any]


@dataclass(frozen=True)
class PreconditionedStep(Step):
    """CG that goes on from one ADMM iteration to the next.

    Each step minimises over the plane of the preconditioned residual and the last move. Within one
    system that is CG. Across systems, where the solution drifts steadily, the last move predicts
    the next, so that one step does the work of about three from a restart. The operators' images
    of x are carried along: a step costs one pair of projections, and the z-step none.
    """

    steps: int
    stateful: ClassVar[bool] = True

    def prepare(self, f: Any, ops: Sequence[Any]) -> Any:
        return [symbol(op) for op in _operators(f, ops)]

    def start(self, sub: Subproblem, x: Any, weights: Sequence[Any]) -> _Memory:
        blank = [zeros(op.output_shape, op.output_dtype) for op in _operators(sub.f, sub.ops)]
        return _Memory(zeros((), "int32"), blank, zeros(x.shape, x.dtype), blank)

    def bind(self, sub: Subproblem) -> Solve:
        f, whole = sub.f, replace(sub, ops=_operators(sub.f, sub.ops))

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            if _has_data(f):
                targets, weights = [*targets, f.y], [*weights, 2 * f.scale * f.W.diagonal.real]
            lhs = total([s * jnp.mean(w) for s, w in zip(sub.constants, weights, strict=True)])
            eps = jnp.finfo(lhs.dtype).eps
            inverse = 1 / (lhs + eps * lhs.max())

            def dot(a: Sequence[Any], b: Sequence[Any]) -> jax.Array:
                return total([inner(u * w, v) for u, v, w in zip(a, b, weights, strict=True)])

            def advance(carry: tuple[Any, Any, _Memory]) -> tuple[Any, Any, _Memory]:
                count, x, (calls, images, p, Ap) = carry
                r = whole.adjoint([v - a for v, a in zip(targets, images, strict=True)], weights)
                z = in_fourier_domain(lambda b: b * inverse, r, x.ndim)
                Az = whole.apply(z)
                zz, zp, pp, rp = dot(Az, Az), dot(Az, Ap), dot(Ap, Ap), inner(r, p)
                # Drop the last move if it is too nearly parallel to the residual to solve for.
                usable = zp * _ratio(zp, pp) < (1 - jnp.sqrt(eps)) * zz
                overlap, along = (jnp.where(usable, _ratio(v, pp), 0) for v in (zp, rp))
                a = _ratio(inner(r, z) - overlap * rp, zz - overlap * zp)
                b = along - a * overlap
                p, Ap = z * a + p * b, [u * a + v * b for u, v in zip(Az, Ap, strict=True)]
                images = [u + v for u, v in zip(images, Ap, strict=True)]
                return count + 1, x + p, _Memory(calls, images, p, Ap)

            def refreshed() -> _Memory:
                none = jax.tree.map(jnp.zeros_like, (memory.move, memory.move_images))
                return _Memory(memory.calls, whole.apply(x), *none)

            start = 0, x, branch(memory.calls % _REFRESH == 0, refreshed, lambda: memory)
            _, found, new = loop(lambda carry: carry[0] < self.steps, advance, start)
            new = new._replace(calls=new.calls + 1)
            return Solution(found, new, image=new.images[: len(sub.ops)])

        return solve


def _has_data(f: Any) -> bool:
    return isinstance(f, loss.SquaredL2Loss) and isinstance(f.A, linop.LinearOperator)


def _operators(f: Any, ops: Sequence[Any]) -> list[Any]:
    return [*ops, f.A] if _has_data(f) else list(ops)


def _ratio(a: Any, b: Any) -> jax.Array:
    return jnp.where(b == 0, 0, a / b)
