"""The interface of a step."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from .._sums import norm
from .._trees import cast, pytree, ratio, total
from .._types import PyTree, Scalar, Vector, Weight
from .accuracy import Pace
from .terms import Diagonal, Form, LeastSquares, Linear, Term

#: Figures for the statistics, under the names that SCICO's solvers give them.
Figures = dict[str, PyTree]
#: A linear function of one vector.
LinearMap = Callable[[Vector], Vector]


class Task(NamedTuple):
    """What one call of a step is given.

    Attributes:
        targets: What each operator should make of x.
        weights: The penalty of each operator's missing its target.
        x: The last x.
        memory: What the last call returned, or else ``Step.start``.
        pace: How fast the iteration moves. Without that, a step keeps to its own tolerance.
    """

    targets: Sequence[Vector]
    weights: Sequence[Weight]
    x: Vector
    memory: PyTree = ()
    pace: Pace | None = None


class Solution(NamedTuple):
    """What a step returns.

    Attributes:
        x: The minimizer.
        memory: The step's memory for its next call.
        info: What it has to report.
        images: The images of `x` under the operators and then the functional's forms, as far as
            the step carries them. The others are ``None``.
        value: That of the functional's forms at `x`, if the step has it at little cost.
    """

    x: Vector
    memory: PyTree = ()
    info: Figures | None = None
    images: Sequence[PyTree] = ()
    value: Scalar | None = None


Solve = Callable[[Task], Solution]


class RowSupport(enum.Enum):
    """Which weights a step can take for the rows within one constraint."""

    NONE = enum.auto()  # it needs one number for each constraint
    FIXED = enum.auto()  # only those that it was built for
    RELUCTANT = enum.auto()  # any, but uneven ones slow it down by more than they gain
    MODERATE = enum.auto()  # any, and it bears those that are a little uneven
    ANY = enum.auto()  # any, at no cost in accuracy


class Step:
    r"""Solves :math:`\min_x f(x) + \sum_j \frac{1}{2} \| A_j x - v_j \|_{\rho_j}^2`.

    For a quadratic f that is H x = b, the *normal equations*. A step is a pytree that holds its
    constants, or else is ``Uncompiled``.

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

    @property
    def row_support(self) -> RowSupport:
        """Which weights of rows it can take."""
        return RowSupport.NONE

    def bind(self, sub: Subproblem) -> Solve:
        """Do the work that consecutive iterations share, and return the solver."""
        raise NotImplementedError

    def start(self, sub: Subproblem, task: Task) -> PyTree:
        """Return the memory for a first call, given a task that is right in its shapes."""
        return ()

    def forget(self, memory: PyTree) -> PyTree:
        """Return the memory with which to go on if x may have been changed."""
        return memory

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        """Return a linear, positive definite approximation of the inverse of the Hessian."""
        return lambda r: r

    def checked(self) -> Step:
        """Return the step that also reports its residual, if this one does not know that anyway."""
        return self

    def unrollable(self) -> Step:
        """Return a step that solves the same subproblem, and can be differentiated in reverse."""
        return self


@pytree
class Subproblem:
    """A functional and the operators on its variable, with the step that solves for it."""

    f: Term
    ops: Sequence[Linear]
    step: Step

    def apply(self, x: Vector) -> list[Vector]:
        """Return :math:`A_j x` for each operator."""
        return [op(x) for op in self.ops]

    def adjoint(self, values: Sequence[Vector], weights: Sequence[Weight] | None = None) -> Vector:
        r"""Return :math:`\sum_j A_j^H \rho_j v_j`."""
        if weights is not None:
            values = [v * w for v, w in zip(values, weights, strict=True)]
        return total([op.adjoint(v) for op, v in zip(self.ops, values, strict=True)])

    def penalties(self, targets: Sequence[Vector | None], weights: Sequence[Weight]) -> list[Form]:
        """Return the penalty of each operator, as a quadratic."""
        terms = zip(self.ops, weights, targets, strict=True)
        return [LeastSquares(op, weight, None, target) for op, weight, target in terms]

    def forms(self, targets: Sequence[Vector | None], weights: Sequence[Weight]) -> list[Form]:
        """Return the quadratic terms: the penalties, and then those of the functional."""
        return [*self.penalties(targets, weights), *(self.f.forms or ())]

    def right_hand_side(self) -> Callable[[Task], Vector]:
        """Return a function that gives that of the normal equations.

        A quadratic functional's part is computed now, unless that is as quick as reading it.
        """
        forms = self.f.forms or ()
        stored = [form.pull() for form in forms if not isinstance(form.op, Diagonal)]

        def of(task: Task) -> Vector:
            pulls = [form.pull() for form in forms if isinstance(form.op, Diagonal)]
            return cast(
                total([self.adjoint(task.targets, task.weights), *stored, *pulls]), task.x.dtype
            )

        return of

    def hessian(self, weights: Sequence[Weight], x: Vector) -> Vector:
        """Apply the Hessian of the quadratic terms."""
        forms = self.forms([None] * len(weights), weights)
        return cast(total([form.hessian(x) for form in forms]), x.dtype)

    def accuracy(self, weights: Sequence[Weight], x: Vector, rhs: Vector) -> Figures:
        """Return the relative residual of the normal equations, in both of SCICO's senses."""
        lhs = self.hessian(weights, x)
        residual = norm(lhs - rhs)
        return {
            "accuracy": ratio(residual, jnp.maximum(norm(lhs), norm(rhs))),
            "rel_res": ratio(residual, norm(rhs)),
        }


@pytree
class NoStep(Step):
    """Stands in a subproblem that is only applied or measured, and never solved."""


def operators_only(ops: Sequence[Linear]) -> Subproblem:
    """Return a subproblem that can do nothing but apply these operators."""
    return Subproblem(Term(), ops, NoStep())
