"""One variable of a problem, as the user's objects state it and as it has been traced."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from scico import linop, loss

from .._core.scale import Side
from .._steps.base import Subproblem
from .._steps.survey import Survey
from .._steps.terms import Diagonal, Term
from .._tracing import terms
from .._tracing.engine import obstacle
from .._tracing.functionals import has_prox, unscaled
from .._tracing.parts import Parts
from .._tracing.substitutes import convolved_axes, point_response
from .._trees import same
from ._solvers import Attached


class Variable(NamedTuple):
    """x or a z, with its functional and operators.

    Attributes:
        letter: ``"x"`` or ``"z"``.
        value: Its current value, for the shape and type.
        f: Its functional, or ``None``.
        f_name: What the user knows that by.
        ops: Its operators by the names that the user knows; ``None`` stands for minus the identity.
        solver: The solver given for its step.
    """

    letter: str
    value: Any
    f: Any
    f_name: str
    ops: dict[str, Any]
    solver: Attached | None


class Statement(NamedTuple):
    """A problem in the general form.

    Attributes:
        x: The variable x.
        z: One z with all operators, or one for each.
        c: The right-hand sides, or ``None`` for zero.
        u: The multipliers, for their shapes and types.
        per_row: Whether each row is a constraint of its own.
    """

    x: Variable
    z: Sequence[Variable]
    c: Sequence[Any] | None
    u: Sequence[Any]
    per_row: bool = False


class Traced:
    """A variable's operators and quadratic terms as they are now, with their survey.

    Args:
        parts: The solver's parts.
        variable: The variable.
        images: Arrays like the results of its operators.
        last: The same at the last look, whose survey is kept if it still holds.
    """

    def __init__(
        self, parts: Parts, variable: Variable, images: Sequence[Any], last: "Traced | None"
    ) -> None:
        self.parts, self.variable, self.images = parts, variable, images
        name, f, x = variable.f_name, variable.f, variable.value
        self.ops = [
            Diagonal(-1.0) if op is None else terms.linear(parts, label, op, x)
            for label, op in variable.ops.items()
        ]
        self.forms = terms.forms(parts, name, f, x)
        #: Whether the forms are the functional itself, and not only what a solver takes it for.
        self.faithful = self.forms is not None
        given = variable.solver and not variable.solver.by_default
        squared = isinstance(f, loss.SquaredL2Loss) and isinstance(f.A, linop.LinearOperator)
        if given and squared and not self.faithful:
            self.forms = (terms.least_squares(parts, name, f, x),)
        curved = [(form.op, getattr(form, "weights", None)) for form in self.forms or ()]
        self._structure, self._type = (self.ops, curved), (x.dtype, x.shape, self.forms is None)
        if last and last._type == self._type and same(last._structure, self._structure):
            self.survey: Survey = last.survey
        else:
            self.survey = Survey(
                self.subproblem(), x, images, self._responses(), self._convolutions()
            )

    def subproblem(self, step: Any = None, **functions: Any) -> Subproblem:
        """Return the subproblem with this step and these functions of the functional."""
        return Subproblem(Term(self.forms, **functions), self.ops, step)

    def sources(self) -> list[Any]:
        """Return the user's operators: those of the constraints, and that of a quadratic loss."""
        own = getattr(unscaled(self.variable.f), "A", None)
        return [*self.variable.ops.values(), *[own] * (len(self.forms or ()) == 1)]

    def part(self, kind: Any, *args: Any) -> Any:
        """Return one of the functions of the functional that `terms` offers."""
        return kind(self.parts, self.variable.f_name, self.variable.f, self.variable.value, *args)

    def side(self, flat: bool) -> Side:
        """Return what the problem's scale is derived from.

        Args:
            flat: Whether nothing in x is quadratic, so that more must be asked of the functional.
        """
        f, value, prox, data, op = unscaled(self.variable.f), None, None, None, None
        if self.forms is None and f.has_eval:
            value = self.part(terms.value)
            value = value if flat or not obstacle(value) else None
            if flat and self.variable.letter == "z" and has_prox(f):
                prox = self.part(terms.prox)
        if isinstance(f, loss.Loss) and isinstance(f.A, linop.LinearOperator):
            data, label = f.y, f"{self.variable.f_name}.A"
            if type(f.A) is not linop.Identity:
                op = terms.linear(self.parts, label, f.A, self.variable.value)
        return Side(
            self.subproblem(prox=None if obstacle(prox) else prox), self.survey, value, data, op
        )

    def _responses(self) -> dict[int, Any]:
        found = (point_response(op, bool(self.parts.substitute)) for op in self.sources())
        return {j: response for j, response in enumerate(found) if response}

    def _convolutions(self) -> dict[int, int]:
        found = (convolved_axes(op, self.variable.value) for op in self.sources())
        return {j: ndims for j, ndims in enumerate(found) if ndims}
