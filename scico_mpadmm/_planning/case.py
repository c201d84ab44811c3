"""What an entry of the table of steps is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import NamedTuple

from .._adapt.solvers import ByCG, Method
from .._adapt.variable import Variable
from .._control import obstacle
from .._core.rows import RowPlan
from .._core.state import Rows
from .._steps.base import RowSupport, Step, Subproblem
from .._steps.terms import Linear, Term
from .options import Options
from .survey import Survey


class StepChoice(NamedTuple):
    """A step, and the reason for it.

    Attributes:
        step: The step.
        reason: What it is and why, in the words that ``solver.plan`` prints.
        functions: Those of the functional that it calls.
        ops: The operators in the form that it needs, if that is not the variable's own.
        misfit: Why it does not solve the subproblem, if that is known.
    """

    step: Step
    reason: str
    functions: Term = Term()
    ops: Sequence[Linear] = ()
    misfit: str = ""

    def subproblem(self, variable: Variable) -> Subproblem:
        """Return the subproblem of `variable` with this step."""
        term = replace(self.functions, forms=variable.forms)
        return Subproblem(term, self.ops or variable.ops, self.step)


class Case(NamedTuple):
    """A subproblem for which a step is wanted.

    Attributes:
        variable: Its variable.
        survey: The measurements of its operators.
        method: What the solver that was given for it would do, if that is known.
        options: The user's options.
        rows: The weights that each constraint's rows would like.
        per_row: Whether every row is a constraint of its own.
        strict: Whether the problem may not be convex, so that a step must meet a fixed tolerance.
    """

    variable: Variable
    survey: Survey
    method: Method | None
    options: Options
    rows: Sequence[RowPlan]
    per_row: bool
    strict: bool

    @property
    def is_open(self) -> bool:
        """Whether the choice of step is left to us. All of ours need linear operators."""
        solver = self.variable.solver
        if self.variable.not_linear:
            return False
        return solver is None or (solver.by_default and self.options.substitutes)

    @property
    def replaced_cg(self) -> ByCG | None:
        """The CG that the user has asked for, if any step that is as good may take its place."""
        method = self.method
        if not (isinstance(method, ByCG) and self.options.substitutes):
            return None
        return method if method.M is None and method.most > 0 else None

    @property
    def wants_fastest(self) -> bool:
        """Whether there are normal equations, which may be solved in whatever way is fastest."""
        is_free = self.is_open and self.options.substitutes and self.variable.is_quadratic
        return is_free or self.replaced_cg is not None

    @property
    def wants_plain(self) -> bool:
        """Whether there are normal equations with no solver, and only plain steps may be taken."""
        return self.is_open and not self.options.substitutes and self.variable.is_quadratic

    @property
    def is_steady(self) -> bool:
        """Whether a change of an operator would be noticed, which it is not in plain Python."""
        return not obstacle(self.survey.ops)

    @property
    def starts(self) -> Rows:
        """The weights that each constraint's rows would start with."""
        return [plan.start for plan in self.rows]

    @property
    def by_row(self) -> tuple[bool, ...]:
        """Which constraints may come with a weight for each row."""
        return tuple(self.per_row or plan.weighted for plan in self.rows)


#: Returns a step for a case, or ``None`` if the case is not of the kind that it is for.
Builder = Callable[[Case], StepChoice | None]


def exact(build: Builder) -> Builder:
    """Declare a builder of an exact step, which depends on the operators and the rows alone.

    It is asked only if the operators are steady, and only once for as long as they stay the same.
    """

    @wraps(build)
    def remembered(case: Case) -> StepChoice | None:
        if not case.is_steady:
            return None
        evened = tuple(start is not None for start in case.starts)
        choice = case.survey.remember((build, case.by_row, evened), lambda: build(case))
        if choice and case.per_row and choice.step.row_support is not RowSupport.ANY:
            return None
        return choice

    return remembered
