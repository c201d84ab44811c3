"""The part of a plan that the iteration is given: how it is tuned, and when it stops."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import jax

from .._trees import numpy_for, pytree, static
from .._types import Array, Count, Flag, PyTree, Scalar
from ..rules import Iteration, Needs
from ..rules._record import is_per_row
from .rows import RowPlan
from .state import Rows, State


class Consultable(Protocol):
    """A rule in a form that can be passed to a compiled program, and whose answers are checked."""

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
    """

    typical: Array
    gains: Array
    rows: Rows
    curvature: Array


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

    def typical(self, state: State) -> Array | None:
        """Return the typical penalties. Where the problem gives none, only their ratios are known.

        They are then those that make all constraints equally stiff, at the present level.
        """
        scale = self.scale
        if scale is None:
            return None
        if is_per_row(state.u) or len(scale.gains) < 2:
            return scale.typical
        xp = numpy_for(state.rho, scale)
        squares = scale.gains**2
        level = xp.exp(xp.log(state.rho * squares).mean())
        return xp.where(xp.isnan(scale.typical), level / squares, scale.typical)
