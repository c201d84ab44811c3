"""The preconditioned conjugate gradient step, which goes on from one iteration to the next."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control import branch, loop, repeat
from .._trees import cast, inner, pytree, ravel, static, total, unravel
from .base import Solution, Solve, Step, Subproblem, ratio
from .direct import coefficients, in_fourier_domain
from .terms import Hermitian

_REFRESH = 64  # calls after which the images are recomputed, before round-off builds up in them
_RECOUNT = 8  # calls after which the number of steps is measured again
_WORTHWHILE = 0.1  # the share of the progress so far that a step must add to be worth taking


@pytree
class Preconditioner:
    """A circulant approximation of the inverse Hessian, scaled to have the Hessian's diagonal.

    It is exact if all terms are circulant, and if all are diagonal.

    Attributes:
        symbols: For each quadratic term, the transform of a circulant near its normal operator,
            or a number.
        diagonals: The diagonal of each normal operator, or a number if that is even.
        rows: The weights of each operator's rows that went into those, or ``None``.
    """

    symbols: Sequence[Any]
    diagonals: Sequence[Any]
    rows: Sequence[Any]

    def __call__(self, sub: Subproblem, weights: Sequence[Any]) -> Callable[[Any], Any]:
        factors = coefficients(sub, weights, self.rows)

        def weighted(parts: Sequence[Any]) -> Any:
            return total([part * factor for part, factor in zip(parts, factors, strict=True)])

        symbol, diagonal = weighted(self.symbols), weighted(self.diagonals)
        gain = ratio(1, symbol + jnp.finfo(symbol.dtype).eps * jnp.max(symbol))
        spread = jnp.sqrt(ratio(jnp.mean(diagonal), diagonal)) if jnp.ndim(diagonal) else None

        def scale(r: Any) -> Any:
            return r if spread is None else unravel(ravel(r) * spread, r)

        def circulant(r: Any) -> Any:
            if jnp.ndim(gain):
                return in_fourier_domain(lambda b: b * gain, r, r.ndim)
            return cast(r * gain, r.dtype)

        return lambda r: scale(circulant(scale(r)))


class _Memory(NamedTuple):
    calls: Any
    images: list[Any]  # of x, for each quadratic term
    move: Any  # the last change of x
    move_images: list[Any]
    steps: Any  # how many were last found to be worth taking


@pytree
class PreconditionedStep(Step):
    """CG that goes on from one ADMM iteration to the next.

    Each step minimises over the plane of the preconditioned residual and the last move. Within one
    system that is CG. Across systems, where the solution drifts steadily, the last move predicts
    the next, so that one step does the work of about three from a restart. The operators' images
    of x are carried along: a step costs one pair of applications, and the z-step none.

    Attributes:
        preconditioner: Approximates the inverse Hessian.
        most: Most steps in one call.
        steps: Steps in each call, or ``None`` for as many as are worth taking.
        steady: Whether a change of an operator would be known. If not, the images of x are
            recomputed in every call.
    """

    preconditioner: Preconditioner
    most: int = 100
    steps: int | None = static(default=None)
    steady: bool = static(default=True)

    stateful: ClassVar[bool] = True

    def start(
        self, sub: Subproblem, x: Any, targets: Sequence[Any], weights: Sequence[Any]
    ) -> _Memory:
        def like(form: Any) -> Any:
            return (
                (x, x) if isinstance(form, Hermitian) else x if form.target is None else form.target
            )

        images = [like(form) for form in sub.forms(targets, weights)]
        move, images = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), (x, images))
        return _Memory(np.int32(0), images, move, images, np.int32(1))

    def forget(self, memory: _Memory) -> _Memory:
        return memory._replace(calls=np.int32(0))

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        return self.preconditioner(sub, weights)

    def bind(self, sub: Subproblem) -> Solve:
        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            forms, precondition = sub.forms(targets, weights), self.inverse(sub, weights, x)
            real = jnp.finfo(x.dtype)

            def images_of(v: Any) -> list[Any]:
                images = [form.image(v) for form in forms]
                return jax.tree.map(lambda a, b: a.astype(b.dtype), images, memory.images)

            def dot(a: Sequence[Any], b: Sequence[Any]) -> jax.Array:
                products = [form.dot(u, v) for form, u, v in zip(forms, a, b, strict=True)]
                return total(products).astype(real.dtype)

            def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                count, x, (calls, images, p, Ap, steps), _, progress = carry
                forces = [form.force(image) for form, image in zip(forms, images, strict=True)]
                r = cast(total(forces), x.dtype)
                z = precondition(r)
                Az = images_of(z)
                zz, zp, pp = dot(Az, Az), dot(Az, Ap), dot(Ap, Ap)
                rz, rp = inner(r, z), inner(r, p)
                # Drop the last move if it is too nearly parallel to the residual to solve for.
                usable = zp * ratio(zp, pp) < (1 - np.sqrt(real.eps)) * zz
                overlap, along = (jnp.where(usable, ratio(v, pp), 0) for v in (zp, rp))
                a = ratio(rz - overlap * rp, zz - overlap * zp)
                b = along - a * overlap
                p, Ap = jax.tree.map(lambda u, v: u * a + v * b, (z, Az), (p, Ap))
                images = jax.tree.map(jnp.add, images, Ap)
                gain = a * rz + b * rp
                return count + 1, x + p, _Memory(calls, images, p, Ap, steps), gain, progress + gain

            def refreshed() -> _Memory:
                move, moved = jax.tree.map(jnp.zeros_like, (memory.move, memory.move_images))
                return _Memory(memory.calls, images_of(x), move, moved, memory.steps)

            def carried() -> _Memory:
                return memory if self.steady else memory._replace(images=images_of(x))

            fresh = branch(memory.calls % _REFRESH == 0, refreshed, carried)
            zero = np.zeros((), real.dtype)
            carry = np.int32(0), x, fresh, zero, zero
            if self.steps:
                count, x, new, gain, _ = repeat(self.steps, advance, carry)
            else:
                counting = memory.calls % _RECOUNT == 0

                def go_on(carry: tuple[Any, ...]) -> Any:
                    count, _, _, gain, progress = carry
                    worthwhile = (count < 2) | (gain > _WORTHWHILE * progress)
                    return (count < self.most) & jnp.where(
                        counting, worthwhile, count < memory.steps
                    )

                count, x, new, gain, _ = loop(go_on, advance, carry)
                needed = jnp.where(count < self.most, count - 1, count)
                new = new._replace(steps=jnp.where(counting, needed, memory.steps))
            # The last step's size, relative to x, stands for the residual, which is not computed.
            info = {
                "num_iter": count,
                "rel_res": jnp.sqrt(abs(ratio(gain, dot(*[new.images] * 2)))),
            }
            return Solution(x, new._replace(calls=new.calls + 1), info, new.images)

        return solve
