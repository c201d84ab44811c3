"""Building the step that factorises a matrix, where that is cheap and the matrix regular."""

from dataclasses import replace

import numpy as np

from .._control import is_traced
from .._elements import Elements
from .._sharding import on_host
from .._steps.matrix import SMALLEST_PIVOT, MatrixStep, gram, square
from .._steps.terms import Dense, Diagonal
from .._trees import on_device, ravel, size_of
from .._types import Array
from .case import Case, StepChoice, exact
from .iterative import seems_exact
from .survey import Survey

_LARGEST = 2048  # unknowns; beyond, renewing the factors costs more than preconditioned CG does
_LARGEST_IF_DIAGONAL = 400  # if the constraints are diagonal, which keeps CG well conditioned
_LARGEST_PLAIN = 4096  # where the other way is plain CG
_LARGEST_TABULATED = 256  # unknowns for which an operator's matrix is found column by column


@exact
def of_matrices(case: Case) -> StepChoice | None:
    """For operators that are all matrices or diagonals."""
    return _if_cheap(case) if are_matrices(case.survey) else None


@exact
def of_small_operators(case: Case) -> StepChoice | None:
    """For any operators on few unknowns, unless one step of preconditioned CG seems to do."""
    survey = case.survey
    entries = survey.size * (size_of(survey.images) + survey.data_size())
    if survey.size > _LARGEST_TABULATED or entries > _LARGEST**2 or _has_columns(survey):
        return None
    if seems_exact(survey, case.starts, case.variable.convolved_axes()):
        return None
    if not all(map(survey.has_matrix, survey.terms)):
        return None
    return _if_cheap(case)


def plain(case: Case) -> StepChoice | None:
    """For matrices, as ``MatrixSubproblemSolver`` would solve for them."""
    if not are_matrices(case.survey) or case.survey.size > _LARGEST_PLAIN:
        return None
    return StepChoice(matrix_step(case), "triangular factors")


def are_matrices(survey: Survey) -> bool:
    """Tell whether all operators are matrices or diagonals that act on x in the same way."""
    if not all(isinstance(op, Dense | Diagonal) for op in survey.ops):
        return False
    if not _has_columns(survey):
        return True
    alike = all(op.is_number for op in survey.ops if isinstance(op, Diagonal))
    return alike and not any(map(survey.is_weighted, survey.terms))


def matrix_step(case: Case) -> MatrixStep:
    """Return the step that factorises. If it may differ from SCICO's, it solves for the change."""
    survey = case.survey
    step = survey.remember(("factorisation", case.by_row), lambda: _build(survey, case.by_row))
    if not case.options.substitutes:
        return step
    unchecked = is_traced(step) and not _has_regular_constraint(survey)
    return replace(step, refine=True, unchecked=unchecked)


def _if_cheap(case: Case) -> StepChoice | None:
    survey = case.survey
    size = len(survey.matrix(survey.terms[-1])) if _is_wide(survey) else _unknowns(survey)
    diagonal = all(isinstance(survey.ops[j], Diagonal) for j in survey.constraints)
    if size > (_LARGEST_IF_DIAGONAL if diagonal else _LARGEST):
        return None
    if _has_columns(survey) and any(start is not None for start in case.starts):
        return None
    if survey.remember("singular", lambda: _is_singular(survey)):
        return None
    reason = f"triangular factors, as the equations have only {size} unknowns"
    return StepChoice(matrix_step(case), reason)


def _build(survey: Survey, wishes: tuple[bool, ...]) -> MatrixStep:
    columns = _has_columns(survey)
    wide = _is_wide(survey)
    by_row = tuple(j in survey.constraints and wishes[j] and not columns for j in survey.terms)

    def term(j: int) -> Array:
        matrix = survey.matrix(j)
        by_datum = survey.weights(j)
        weights = None if columns or by_datum is None else ravel(by_datum)
        if wide and j == survey.terms[-1]:
            return matrix if weights is None else matrix * (weights**0.5)[:, None]
        if by_row[j] or survey.is_hermitian(j):
            return matrix
        return gram(matrix, 1 if weights is None else weights)

    return MatrixStep(on_device([term(j) for j in survey.terms]), by_row, wide, columns)


def _is_singular(survey: Survey) -> bool:
    """Tell whether some direction of x is known to change no term, whatever the rows' sizes."""
    matrices = [survey.matrix(j) for j in survey.terms]
    if is_traced(matrices) or _has_regular_constraint(survey):
        return False
    weights = [
        survey.rows(j) if j in survey.constraints else survey.weights(j) for j in survey.terms
    ]
    if is_traced(weights):
        return False

    unknowns = _unknowns(survey)
    normal = np.zeros((unknowns, unknowns), survey.x.dtype)
    for j, part in enumerate(matrices):
        if not survey.is_hermitian(j):
            unweighted = weights[j] is None or _has_columns(survey)
            part = gram(part, 1 if unweighted else ravel(weights[j]))
        part = square(np, on_host(part), unknowns)
        if normal.dtype.kind != "c":
            part = part.real
        normal += part / (np.abs(part).max() or 1)

    scale = np.sqrt(normal.diagonal().real)
    try:
        pivots = np.linalg.cholesky(normal / scale / scale[:, None]).diagonal().real
    except np.linalg.LinAlgError:
        return True
    return not pivots.min() ** 2 > SMALLEST_PIVOT * np.finfo(normal.dtype).eps


def _has_regular_constraint(survey: Survey) -> bool:
    """Tell whether a constraint's operator is known to be a diagonal without zeros."""
    ops = [survey.ops[j] for j in survey.constraints]
    diagonals = [op.values for op in ops if isinstance(op, Diagonal) and not is_traced(op)]
    return any((Elements.of(values) != 0).all() for values in diagonals)


def _has_columns(survey: Survey) -> bool:
    """Tell whether x is a matrix, on each of whose columns an operator's matrix acts."""
    return len(survey.x.shape) == 2 and any(isinstance(op, Dense) for op in survey.ops)


def _unknowns(survey: Survey) -> int:
    return len(survey.x) if _has_columns(survey) else survey.size


def _is_wide(survey: Survey) -> bool:
    """Tell whether the last term is a loss with fewer data than unknowns, and the rest diagonal."""
    *others, last = survey.ops
    term = survey.terms[-1]
    if term in survey.constraints or survey.is_hermitian(term) or not isinstance(last, Dense):
        return False
    rows, columns = last.matrix.shape
    diagonal = all(isinstance(op, Diagonal) for op in others)
    return rows < columns and diagonal and _has_regular_constraint(survey)
