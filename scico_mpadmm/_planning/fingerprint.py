"""Telling how a problem has changed since a plan was made for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax

from .._adapt.variable import Statement
from .._control import is_traced
from .._core.problem import Problem, for_step
from .._core.rows import RowPlan
from .._core.start import Change
from .._sharding import hollow
from .._steps.base import Subproblem
from .._trees import same
from .._types import PyTree, Vector
from .sketches import Sketches, sketches_of
from .survey import Survey


class _Details(NamedTuple):
    """What tells a change exactly, but only of the very same objects.

    Attributes:
        layout: The structure of the steps, and the surveys, which are kept while they hold.
        values: The arrays and functions that the steps work on.
    """

    layout: object
    values: PyTree


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What a problem was when it was planned.

    A copy of a solver has other objects, and traces cannot be pickled. So a copy of a fingerprint
    compares sketches, as a checkpoint does.

    Attributes:
        outline: The kinds of step and of rows' weights, and the types of the variables.
        details: The rest, or ``None`` in a copy.
        subject: The problem with arrays like its variables or, once pickled, its sketches.
    """

    outline: object
    details: _Details | None
    subject: tuple[Problem, Sequence[Vector]] | Sketches

    @classmethod
    def take(
        cls,
        statement: Statement,
        surveys: Sequence[Survey],
        subs: Sequence[Subproblem],
        rows: Sequence[RowPlan],
        problem: Problem,
    ) -> Fingerprint:
        """Return that of a `problem`, whose steps use no more of it than is in `subs`."""
        values = [variable.value for variable in statement.variables]
        outline = (
            tuple(type(sub.step) for sub in subs),
            tuple((plan.start is None, plan.axes, plan.step, plan.span) for plan in rows),
            tuple((value.shape, value.dtype) for value in values),
        )
        layout = jax.tree.structure([(sub.step, sub.ops) for sub in subs]), list(surveys)
        arrays = [(for_step(sub).f, sub.ops) for sub in subs], statement.c
        return cls(outline, _Details(layout, arrays), (problem, hollow(values)))

    def change_since(self, earlier: Fingerprint) -> Change:
        """Return how the problem differs from an `earlier` one."""
        if self is earlier:
            return Change.NONE
        if self.outline != earlier.outline:
            return Change.LAYOUT
        if self.details is None or earlier.details is None:
            return self._change_in_sketches(earlier)
        if self.details.layout != earlier.details.layout:
            return Change.LAYOUT
        return Change.NONE if same(self.details.values, earlier.details.values) else Change.VALUES

    def sketches(self, hashed: bool = False) -> Sketches:
        """Return those of the problem. Once it is pickled, there are none that are `hashed`."""
        if isinstance(self.subject, dict):
            return self.subject
        return sketches_of(*self.subject, hashed)

    def copied(self) -> Fingerprint:
        """Return the fingerprint for a solver that reads its objects anew."""
        return replace(self, details=None)

    def __deepcopy__(self, memo: object) -> Fingerprint:
        return self.copied()

    def __reduce__(self) -> tuple[type, tuple[object, None, Sketches]]:
        return Fingerprint, (self.outline, None, self.sketches())

    def _change_in_sketches(self, earlier: Fingerprint) -> Change:
        if is_traced((self.subject, earlier.subject)):
            return Change.LAYOUT
        subjects = self.subject, earlier.subject
        hashed = all(isinstance(own, tuple) and own[0].layout.mesh for own in subjects)
        now = self.sketches(hashed)
        then = earlier.sketches(hashed)
        if now["operators"] != then["operators"]:
            return Change.LAYOUT
        # A prox has no sketch until it is known to have no side effects.
        both = now["functionals"].keys() & then["functionals"].keys()
        alike = all(now["functionals"][key] == then["functionals"][key] for key in both)
        return Change.NONE if alike else Change.VALUES
