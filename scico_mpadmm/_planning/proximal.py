"""Building the steps that are a functional's own prox."""

from .._adapt.functionals import cg_of_prox, solves_for_its_prox, unscaled
from .._adapt.variable import Variable
from .._control import is_traced
from .._elements import Elements
from .._steps.cg import CGStep
from .._steps.prox import ProxStep
from .._steps.terms import Dense, Diagonal, Linear, Term
from .._trees import numpy_for
from .case import Case, StepChoice
from .survey import Survey


def prox(case: Case) -> StepChoice | None:
    """For operators that are multiples of the identity."""
    variable = case.variable
    if variable.is_x and case.wants_fastest:  # whose exact steps can also weight the rows
        return None
    if not suits_prox(variable, case.survey):
        return None
    # Other than with per_row, rows have weights only where the prox is known to take them.
    if case.per_row and variable.row_groups() != ():
        return None
    functions = Term(prox=variable.prox())
    if any(case.by_row):
        functions = Term(prox=variable.prox(by_row=True), even_prox=functions.prox)
    ops = _multiples(case.survey)
    return StepChoice(ProxStep(), f"the prox of {variable.f_name}", functions, ops)


def prox_of_loss(case: Case) -> StepChoice | None:
    """For a quadratic g_j, whose prox is a linear solve: as SCICO does it, but compiled."""
    variable = case.variable
    if not (variable.is_split and variable.forms):
        return None
    limits = cg_of_prox(variable.f)
    if limits is None:
        return StepChoice(ProxStep(), f"the prox of {variable.f_name}", Term(prox=variable.prox()))
    tol, most = limits
    step = CGStep(tol, 0.0, most, warm=False)
    return StepChoice(step, f"CG, as in the prox of {variable.f_name}")


def suits_prox(variable: Variable, survey: Survey) -> bool:
    """Tell whether the operators allow a step by the functional's own prox, and it is cheap."""
    f = variable.f
    if f is None or solves_for_its_prox(f) or not _multiples(survey):
        return False
    # In SCICO's form the prox is called whatever the functional claims.
    return variable.is_split or variable.has_prox


def refusal(case: Case) -> str:
    """Say why a variable with no solver has no step."""
    f = case.variable.f
    letter = "x" if case.variable.is_x else "z"
    if names := case.variable.not_linear:
        return f"{names[0]} is not linear. Move any constant that it adds into c_list."
    if not _multiples(case.survey):
        cause = "its operators are not all multiples of the identity"
    elif case.variable.has_prox:
        cause = "per_row needs a prox that acts element by element"
    else:
        cause = "it has no prox"
    return (
        f"The {letter}-step needs a solver: {type(unscaled(f)).__name__} is not quadratic, and "
        f"{cause}. Pass {letter}_solver: scico.optimize.admm.GenericSubproblemSolver() if the "
        "functional is differentiable, or else your own SubproblemSolver."
    )


def _multiples(survey: Survey) -> list[Diagonal]:
    """Return the operators as multiples of the identity, if they all are and not all are zero."""

    def find() -> list[Diagonal]:
        found = [_multiple(survey.ops[j]) for j in survey.constraints]
        multiples = [op for op in found if op is not None]
        numbers = [op.values for op in multiples]
        if len(multiples) < len(found) or not (is_traced(numbers) or any(numbers)):
            return []
        return multiples

    return survey.remember("multiples", find)


def _multiple(op: Linear) -> Diagonal | None:
    if isinstance(op, Diagonal) and op.is_number:
        return op
    if is_traced(op):
        return None
    if isinstance(op, Diagonal):
        values = Elements.of(op.values)
    elif isinstance(op, Dense):
        xp = numpy_for(op)
        matrix = xp.asarray(op.matrix)
        rows, columns = matrix.shape
        if rows != columns or xp.count_nonzero(matrix) != xp.count_nonzero(matrix.diagonal()):
            return None
        values = Elements.of(matrix.diagonal())
    else:
        return None
    first = values.first()
    return Diagonal(first) if (values == first).all() else None
