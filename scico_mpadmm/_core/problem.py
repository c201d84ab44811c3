"""The problem in the general form, and the parts of it that a stage is given."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from .._control import obstacle
from .._sharding import WHOLE, Layout
from .._steps.base import NoStep, Subproblem, operators_only
from .._steps.terms import Term
from .._trees import pytree, static
from .._types import Vector
from ..rules import Blocks

T = TypeVar("T")


@pytree
class Problem:
    """Minimise f(x) + g(z) subject to A_j x + B_j z = c_j.

    A stage can be compiled only if nothing in its arguments runs as plain Python. So each is given
    a copy of the problem without the parts that it does not use.

    Attributes:
        x: `f` and the A_j.
        z: `g` and the B_j: one subproblem with all operators, or one for each.
        c: The right-hand sides, or ``None`` for zero.
        per_row: Whether each row is a constraint of its own.
        layout: How its arrays are divided among devices.
    """

    x: Subproblem
    z: Sequence[Subproblem]
    c: Sequence[Vector] | None
    per_row: bool = static(default=False)
    layout: Layout = static(default=WHOLE)

    def blocks(self, arrays: Iterable[Vector]) -> Blocks:
        """Wrap an array for each operator."""
        return Blocks(arrays, self.per_row)

    def Ax(self, images: Sequence[Vector]) -> Blocks:
        """Return A_j x, given the images of x that a step has returned."""
        count = sum(len(sub.ops) for sub in self.z)
        return self.blocks(images[:count])

    def Bz(self, z: Sequence[Vector]) -> Blocks:
        """Return B_j z."""
        return self.blocks(v for sub, zi in zip(self.z, z, strict=True) for v in sub.apply(zi))

    def minus_c(self, v: Blocks) -> Blocks:
        """Return v_j - c_j."""
        if self.c is None:
            return v
        return v - self.blocks(self.c)

    def at_rest(self, z: Sequence[Vector]) -> Blocks:
        """Return the A_j x that would meet the constraints with this z."""
        return -self.minus_c(self.Bz(z))

    def by_z(self, values: Sequence[T]) -> list[Sequence[T]]:
        """Deal a value for each operator out to the z-subproblems."""
        return deal(values, len(self.z))

    def outline(self) -> Problem:
        """Keep only the B_j and the c_j."""
        return replace(self.operators(), x=operators_only(()))

    def operators(self) -> Problem:
        """Keep only the operators and the c_j."""
        z = [operators_only(sub.ops) for sub in self.z]
        return replace(self, x=operators_only(self.x.ops), z=z)

    def for_optimality(self) -> Problem:
        """Drop the steps, and all but the value of a functional whose step is a plain prox."""

        def trim(sub: Subproblem) -> Subproblem:
            if sub.step.by_prox:
                value = None if obstacle(sub.f.value) else sub.f.value
                return Subproblem(Term(value=value, prox=sub.f.even_prox), sub.ops, NoStep())
            return Subproblem(replace(sub.f, value=None), sub.ops, NoStep())

        return replace(self, x=trim(self.x), z=[trim(sub) for sub in self.z])


def deal(values: Sequence[T], count: int) -> list[Sequence[T]]:
    """Deal a value for each operator out to `count` variables z: all to one, or one to each."""
    if count == 1:
        return [values]
    return [[value] for value in values]


def for_step(sub: Subproblem) -> Subproblem:
    """Drop the functions that no step uses."""
    return replace(sub, f=replace(sub.f, value=None, even_prox=None))
