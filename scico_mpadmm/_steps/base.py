"""The interface of a step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from .._trees import cast, norm, pytree, total
from .accuracy import Pace
from .terms import Form, LeastSquares, Linear, Term


class Solution(NamedTuple):
    """What a step returns.

    Attributes:
        x: The minimizer.
        memory: The step's memory for its next call.
        info: Figures for the statistics, under the names that SCICO's solvers give them.
        images: The images of `x` under the operators and then the functional's forms, as far as
            the step knows them without applying anything.
    """

    x: Any
    memory: Any = ()
    info: Any = None
    images: Sequence[Any] = ()


#: ``solve(targets, weights, x0, memory, pace)``. For each operator there is a target, and a weight
#: that is a number or an array like the target. With no pace, a step keeps to its own tolerance.
Solve = Callable[[Sequence[Any], Sequence[Any], Any, Any, Pace | None], Solution]


class Step:
    r"""Solves :math:`\min_x f(x) + \sum_j \frac{1}{2} \| A_j x - v_j \|_{\rho_j}^2`.

    A step is a pytree that holds its constants, or else has an ``obstacle`` that says why it must
    run as plain Python.

    Attributes:
        stored_as: The name under which checkpoints hold the memory, or ``""`` if it is a cache.
        exact: Whether it solves to round-off, so that :meth:`inverse` is the true inverse.
        by_prox: Whether it is the functional's own prox, which is optimal by definition.
    """

    stored_as: ClassVar[str] = ""
    exact: ClassVar[bool] = False
    by_prox: ClassVar[bool] = False

    @property
    def work(self) -> int:
        """About how many products a call takes in dense matrices."""
        return 0

    def start(self, sub: Subproblem, x: Any, targets: Sequence[Any], weights: Sequence[Any]) -> Any:
        """Return the memory for a first call, with arguments like these."""
        return ()

    def forget(self, memory: Any) -> Any:
        """Return the memory with which to go on if x or an operator may have been changed."""
        return memory

    def unrollable(self) -> Step:
        """Return a step that solves the same subproblem, and can be differentiated in reverse."""
        return self

    def bind(self, sub: Subproblem) -> Solve:
        """Do the work that consecutive iterations share, and return the solver."""
        raise NotImplementedError

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        """Return a linear, positive definite approximation of the inverse of the Hessian."""
        return lambda r: r


@pytree
class Subproblem:
    """A functional and the operators on its variable, with the step that solves for it."""

    f: Term
    ops: Sequence[Linear]
    step: Any = None

    def apply(self, x: Any) -> list[Any]:
        """Return :math:`A_j x` for each operator."""
        return [op(x) for op in self.ops]

    def adjoint(self, values: Sequence[Any], weights: Sequence[Any] | None = None) -> Any:
        r"""Return :math:`\sum_j A_j^H \rho_j v_j`."""
        if weights is not None:
            values = [v * w for v, w in zip(values, weights, strict=True)]
        return total([op.adjoint(v) for op, v in zip(self.ops, values, strict=True)])

    def forms(self, targets: Sequence[Any], weights: Sequence[Any]) -> list[Form]:
        """Return the quadratic terms: the penalties, and then those of the functional."""
        terms = zip(self.ops, weights, targets, strict=True)
        return [LeastSquares(op, w, None, t) for op, w, t in terms] + list(self.f.forms or ())

    def pull(self) -> Any:
        """Return minus the gradient of a quadratic functional at zero."""
        return total([0.0, *(form.pull() for form in self.f.forms or ())])

    def hessian(self, weights: Sequence[Any], x: Any) -> Any:
        """Apply the Hessian of the quadratic terms."""
        forms = self.forms([None] * len(weights), weights)
        return cast(total([form.stiffness(form.image(x)) for form in forms]), x.dtype)

    def accuracy(self, weights: Sequence[Any], x: Any, rhs: Any) -> dict[str, Any]:
        """Return the relative residual of the normal equations, in both of SCICO's senses."""
        lhs = self.hessian(weights, x)
        residual = norm(lhs - rhs)
        return {
            "accuracy": ratio(residual, jnp.maximum(norm(lhs), norm(rhs))),
            "rel_res": ratio(residual, norm(rhs)),
        }


def ratio(a: Any, b: Any) -> Any:
    """Return ``a / b``, or 0 where `b` is 0, with a finite derivative."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))
