"""The part of a plan that the iteration is given: how it is tuned, and when it stops."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import jax

from .._trees import pytree, static
from .._types import Array, Count, Flag, PyTree, Scalar
from ..rules import Blocks, Iteration, Needs
from .audit import AuditPlan
from .rows import RowPlan
from .state import Rows


class Consultable(Protocol):
    """A rule in a form that can be passed to a compiled program, and whose answers are checked."""

    def sketches(self, memory: PyTree) -> Blocks | None:
        """Return arrays like the sketches of the old multipliers, if those will do for it."""

    def due(self, k: Count, memory: PyTree) -> Flag: ...

    def update(self, it: Iteration, memory: PyTree) -> tuple[jax.Array, PyTree]: ...


@pytree
class Scale:
    """The sizes that make a problem's quantities comparable, whatever its units.

    Attributes:
        typical: A penalty of the right order for each constraint, or NaN.
        gains: The typical singular value of each A_j, with its rows evened out.
        rows: The weights that even them out.
        curvature: The curvature of the objective in x that `typical` stands for, or NaN.
        constraint_gains: The gain of each constraint as the iteration starts to weight it.
    """

    typical: Array
    gains: Array
    rows: Rows
    curvature: Array
    constraint_gains: Array


@pytree
class Policy:
    """How the iteration is tuned, and when it stops.

    Attributes:
        bounds: The lowest and highest value of each penalty, as two rows.
        goal: For each penalty a value that it rises to in place of following the rule, or 0.
        alpha: Relaxation parameter.
        tol: Tolerance on the relative residuals, or ``None`` not to compute them.
        scale: The problem's scale, if the rule or the tolerance needs it.
        rows: For each operator, how its rows are weighted.
        rule: The rule.
        audit: How the steps that the user wrote are checked, if there are any.
        in_place: True if the iterations overwrite their state, and else ``None``. As an array, it
            also serves as a truth that XLA cannot foresee.
        wary: Whether such iterations stop short of one that is not sound.
        needs: What the rule asks for.
        ease_in: Whether relaxation comes in over the first iterations.
        any_rho: Whether the problem is known to have the same minimizer at any penalty.
    """

    bounds: Array
    goal: Array
    alpha: Scalar
    tol: Array | None
    scale: Scale | None
    rows: Sequence[RowPlan]
    rule: Consultable | None = None
    audit: AuditPlan | None = None
    in_place: Flag | None = None
    wary: Flag = False
    needs: Needs = static(default=Needs())
    ease_in: bool = static(default=False)
    any_rho: bool = static(default=False)

    @property
    def held(self) -> Array:
        """Which penalties the rule has no say in."""
        return (self.bounds[0] == self.bounds[1]) | (self.goal > 0)

    def without_rule(self) -> Policy:
        """Drop the rule, which may not be able to enter a compiled stage."""
        return replace(self, rule=None)
