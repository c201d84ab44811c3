"""The preconditioned x-step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.numpy.util import is_nested
from scico.optimize.admm import SubproblemSolver

from .._checks import integer
from .._control import loop
from ..optimize._admm import zeros
from ..optimize._steps._base import Solution, Solve, Step, Subproblem, total
from ..optimize._steps._fourier import in_fourier_domain
from ..rules._record import inner
from ._preconditioner import symbol
import os
MOM = int(os.environ.get("MOM", 0))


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


@dataclass(frozen=True)
class PreconditionedStep(Step):
    """Preconditioned CG that carries the operators' images of x along, as its memory.

    The residual then costs one adjoint and no forward projection, and the z-step none at all.
    """

    steps: int
    stateful: ClassVar[bool] = True

    def prepare(self, f: Any, ops: Sequence[Any]) -> Any:
        return [symbol(op) for op in _operators(f, ops)]

    def start(self, sub: Subproblem, x: Any, weights: Sequence[Any]) -> Any:
        ops = _operators(sub.f, sub.ops)
        zero = [zeros(op.output_shape, op.output_dtype) for op in ops]
        images = [op(x) for op in ops] if np.asarray(x).any() else zero
        return (images, zeros(x.shape, x.dtype), zero) if MOM else images

    def bind(self, sub: Subproblem) -> Solve:
        f, whole = sub.f, replace(sub, ops=_operators(sub.f, sub.ops))

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            if _has_data(f):
                targets, weights = [*targets, f.y], [*weights, 2 * f.scale * f.W.diagonal.real]
            lhs = total([s * jnp.mean(w) for s, w in zip(sub.constants, weights, strict=True)])
            inverse = 1 / (lhs + jnp.finfo(lhs.dtype).eps * lhs.max())

            def dot(a, b):
                return total([inner(u * w, v) for u, v, w in zip(a, b, weights, strict=True)])

            def advance2(carry):
                count, x, images, p, Ap = carry
                misfit = [v - a for v, a in zip(targets, images, strict=True)]
                r = whole.adjoint(misfit, weights)
                z = in_fourier_domain(lambda b: b * inverse, r, x.ndim)
                Az = whole.apply(z)
                zz, zp, pp, rz, rp = dot(Az, Az), dot(Az, Ap), dot(Ap, Ap), inner(r, z), inner(r, p)
                beta = _ratio(zp, pp)
                a = _ratio(rz - beta * rp, zz - beta * zp)
                b = _ratio(rp, pp) - a * beta
                p = a * z + b * p
                Ap = [a * u + b * v for u, v in zip(Az, Ap)]
                return count + 1, x + p, [u + v for u, v in zip(images, Ap)], p, Ap

            if MOM:
                images, p, Ap = memory
                _, new, im, p, Ap = loop(lambda carry: carry[0] < self.steps, advance2, (0, x, images, p, Ap))
                if MOM == 2:
                    p, Ap = new - x, [a - b for a, b in zip(im, images)]
                return Solution(new, (im, p, Ap), image=im[: len(sub.ops)])

            def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                count, x, images, p, rz_old = carry
                r = whole.adjoint([v - a for v, a in zip(targets, images, strict=True)], weights)
                z = in_fourier_domain(lambda b: b * inverse, r, x.ndim)
                rz = inner(r, z)
                p = z + p * _ratio(rz, rz_old)
                Ap = whole.apply(p)
                length = _ratio(inner(r, p), dot(Ap, Ap))
                images = [a + b * length for a, b in zip(images, Ap, strict=True)]
                return count + 1, x + p * length, images, p, rz

            start = 0, x, memory, jnp.zeros_like(x), 0.0
            _, x, images, *_ = loop(lambda carry: carry[0] < self.steps, advance, start)
            return Solution(x, images, image=images[: len(sub.ops)])

        return solve


def _has_data(f: Any) -> bool:
    return isinstance(f, loss.SquaredL2Loss) and isinstance(f.A, linop.LinearOperator)


def _operators(f: Any, ops: Sequence[Any]) -> list[Any]:
    return [*ops, f.A] if _has_data(f) else list(ops)


def _ratio(a: Any, b: Any) -> jax.Array:
    return jnp.where(b == 0, 0, a / b)
