"""Building the steps for a quadratic functional from a survey, and choosing the best of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._control import is_traced
from .._trees import numpy_for, ravel, size_of
from .base import Step
from .direct import BlockCircularStep, CircularStep, DiagonalStep
from .matrix import SMALLEST_PIVOT, MatrixStep, gram, square
from .preconditioner import Preconditioner
from .survey import Profile, Survey
from .terms import Dense, Diagonal

_LARGEST_FACTORISED = 2048  # unknowns; beyond, renewing the factors costs more than CG does
_LARGEST_IF_DIAGONAL = 400  # if the constraints are diagonal, which keeps CG well conditioned
_LARGEST_TABULATED = 256  # unknowns for which an operator's matrix is found column by column
_NOISE = 10  # rounding errors of its largest value, below which a symbol is zero


class Choice(NamedTuple):
    """A step, and the reason for it.

    Attributes:
        step: The step.
        reason: What it is and why, in words.
        any_rows: Whether it stays exact for any weights of the constraints' rows.
    """

    step: Step
    reason: str
    any_rows: bool = False


class Bank(NamedTuple):
    """A term whose operator is a sum of circular convolutions."""

    term: int
    filters: Any
    axis: Any
    ndims: int


def exact_step(
    survey: Survey,
    rows: Sequence[Any],
    by_row: Sequence[bool],
    *,
    ndims: int | None = None,
    bank: Bank | None = None,
    tabulate: bool = True,
) -> Choice | None:
    """Return the cheapest step that is certain to be exact, if there is one.

    Args:
        survey: Of the subproblem.
        rows: The weights that even out each constraint's rows, or ``None``.
        by_row: Which constraints could use any weights for their rows.
        ndims: The trailing axes of any convolution among the operators.
        bank: A sum of convolutions among them.
        tabulate: Whether a small operator may be applied to every unit vector.
    """
    if all(isinstance(op, Dense | Diagonal) for op in survey.ops):
        if not any(isinstance(op, Dense) for op in survey.ops):
            return Choice(
                _diagonal(survey, rows), "a division, as all operators are diagonal", True
            )
        return _factorised(survey, rows, by_row)
    even = all(weights is None for weights in rows)
    if bank and even and _fits_bank(survey, bank):
        reason = "FFTs, as one operator is a sum of convolutions and the others are circulant"
        return Choice(block_circular(survey, bank, None if bank.term else 1.0), reason)
    profiles = _profiles(survey, rows, ndims)
    if all(p.is_circulant and p.proved for p in profiles) and _cover_all_frequencies(profiles):
        step = CircularStep([p.symbol for p in profiles], rows, ndims or len(survey.x.shape))
        return Choice(step, "FFTs, as the normal equations are circulant")
    entries = survey.size * size_of(
        [survey.images, [form.target for form in survey.forms if hasattr(form, "target")]]
    )
    small = survey.size <= _LARGEST_TABULATED and entries <= _LARGEST_FACTORISED**2
    if not (tabulate and small) or _has_columns(survey) or seems_exact(survey, rows, ndims):
        return None
    if not all(map(survey.has_matrix, range(len(survey.ops)))):
        return None
    return _factorised(survey, rows, by_row)


def seems_exact(survey: Survey, rows: Sequence[Any], ndims: int | None = None) -> bool:
    """Tell whether the probes suggest that :func:`preconditioner` is the exact inverse."""
    profiles = _profiles(survey, rows, ndims)
    return all(p.is_diagonal for p in profiles) or all(p.is_circulant for p in profiles)


def preconditioner(survey: Survey, rows: Sequence[Any], ndims: int | None = None) -> Preconditioner:
    """Return the preconditioner: along the last `ndims` axes alone, if it then seems exact."""
    ndims = ndims if ndims and seems_exact(survey, rows, ndims) else None
    profiles = _profiles(survey, rows, ndims)
    symbols, diagonals = [p.symbol for p in profiles], [p.diagonal for p in profiles]
    key = "unseen", ndims, *(weights is None for weights in rows)
    unseen = survey.remember(key, lambda: _unseen_frequencies(symbols))
    return Preconditioner(symbols, diagonals, rows, unseen, ndims)


def circular(survey: Survey, ndims: int) -> tuple[CircularStep, list[int]]:
    """Return the step of ``CircularConvolveSolver``, and the terms that it does not fit."""
    terms = range(len(survey.ops))
    symbols = [survey.impulse_symbol(j, ndims) for j in terms]
    return CircularStep(symbols, [None] * len(survey.images), ndims), misfits(survey, terms, ndims)


def block_circular(survey: Survey, bank: Bank, first_weight: Any) -> BlockCircularStep:
    """Return the step of SCICO's solvers for a sum of convolutions."""
    others = [j for j in range(len(survey.ops)) if j != bank.term]
    symbols, filters = [survey.impulse_symbol(j, bank.ndims) for j in others], bank.filters
    if survey.x.dtype.kind != "c":
        filters = numpy_for(filters).asarray(filters)[..., : filters.shape[-1] // 2 + 1]
    return BlockCircularStep(symbols, filters, first_weight, bank.axis, bank.ndims)


def misfits(survey: Survey, terms: Sequence[int], ndims: int) -> list[int]:
    """Return those of the terms that are known not to be circulant, or that carry weights."""

    def fits(j: int) -> bool:
        if is_traced((survey.ops[j], survey.weights(j))):
            return True
        return not is_weighted(survey, j) and survey.profile(j, None, ndims).is_circulant

    return [j for j in terms if not fits(j)]


def is_weighted(survey: Survey, j: int) -> bool:
    """Tell whether a loss may have weights other than 1."""
    weights = survey.weights(j)
    return weights is not None and (is_traced(weights) or bool((weights != 1).any()))


def can_factorise(survey: Survey) -> bool:
    """Tell whether the operators' matrices all act on x in the same way."""
    if not _has_columns(survey):
        return True
    alike = [isinstance(op, Dense) or getattr(op, "is_number", False) for op in survey.ops]
    return all(alike) and not any(is_weighted(survey, j) for j in range(len(survey.ops)))


def matrix(survey: Survey, by_row: Sequence[bool]) -> MatrixStep:
    """Return the step that factorises."""
    columns, wide = _has_columns(survey), _is_wide(survey)
    by_row = (*(wish and not columns for wish in by_row), *[False] * len(survey.forms))
    last = len(by_row) - 1

    def term(j: int) -> Any:
        own, weights = survey.matrix(j), None if columns else survey.weights(j)
        if wide and j == last:
            return own if weights is None else own * (weights**0.5)[:, None]
        if by_row[j] or survey.is_hermitian(j):
            return own
        return gram(own, 1 if weights is None else weights)

    def build() -> MatrixStep:
        return MatrixStep(jax.device_put([*map(term, range(last + 1))]), by_row, wide, columns)

    return survey.remember(("factorisation", by_row), build)


def corrected(survey: Survey, by_row: Sequence[bool]) -> MatrixStep:
    """Return the step that factorises and solves for the change of x."""
    step = matrix(survey, by_row)
    unchecked = is_traced(step) and not _has_regular_constraint(survey)
    return replace(step, refine=True, unchecked=unchecked)


def takes_rows(survey: Survey) -> bool:
    """Tell whether the step that factorises can give each row a weight of its own."""
    return not _has_columns(survey)


def _factorised(survey: Survey, rows: Sequence[Any], by_row: Sequence[bool]) -> Choice | None:
    columns = _has_columns(survey)
    unknowns = len(survey.x) if columns else survey.size
    size = len(survey.matrix(len(survey.ops) - 1)) if _is_wide(survey) else unknowns
    diagonal = all(isinstance(op, Diagonal) for op in survey.ops[: len(survey.images)])
    largest = _LARGEST_IF_DIAGONAL if diagonal else _LARGEST_FACTORISED
    if size > largest or not can_factorise(survey):
        return None
    if columns and any(weights is not None for weights in rows):
        return None
    if survey.remember("singular", lambda: _is_singular(survey, unknowns)):
        return None
    step = corrected(survey, by_row)
    return Choice(step, f"LU factors, as the equations have only {size} unknowns", not columns)


def _is_singular(survey: Survey, unknowns: int) -> bool:
    """Tell whether some direction of x is known to change no term, whatever the rows' sizes."""
    parts = [survey.matrix(j) for j in range(len(survey.ops))]
    if is_traced(parts) or _has_regular_constraint(survey):
        return False
    normal = np.zeros((unknowns, unknowns), survey.x.dtype)
    for j, part in enumerate(parts):
        weights = survey.weights(j) if j >= len(survey.images) else survey.rows(j)
        if is_traced(weights):
            return False
        weights = 1 if weights is None or _has_columns(survey) else ravel(weights)
        part = square(np, part if survey.is_hermitian(j) else gram(part, weights), unknowns)
        part = part if normal.dtype.kind == "c" else part.real
        normal += part / (np.abs(part).max() or 1)
    scale = np.sqrt(normal.diagonal().real)
    try:
        pivots = np.linalg.cholesky(normal / scale / scale[:, None]).diagonal().real
    except np.linalg.LinAlgError:
        return True
    return not pivots.min() ** 2 > SMALLEST_PIVOT * np.finfo(normal.dtype).eps


def _has_regular_constraint(survey: Survey) -> bool:
    """Tell whether a constraint's operator is known to be a diagonal without zeros."""
    diagonals = [op for op in survey.ops[: len(survey.images)] if isinstance(op, Diagonal)]
    return any(not is_traced(op) and np.all(ravel(op.values) != 0) for op in diagonals)


def _unseen_frequencies(symbols: Sequence[Any]) -> Any:
    """Return where all symbols are zero but for round-off, or ``None`` if that is nowhere."""
    xp = numpy_for(symbols)
    unseen: Any = np.True_
    for symbol in symbols:
        unseen = unseen & (symbol <= _NOISE * np.finfo(symbol.dtype).eps * xp.max(symbol))
    return unseen if xp is not np or np.any(unseen) else None


def _cover_all_frequencies(profiles: Sequence[Profile]) -> bool:
    """Tell whether the symbols are known to have no common zero, at which round-off would grow."""
    return _unseen_frequencies([p.symbol for p in profiles if not is_traced(p.symbol)]) is None


def _has_columns(survey: Survey) -> bool:
    return len(survey.x.shape) == 2 and any(isinstance(op, Dense) for op in survey.ops)


def _is_wide(survey: Survey) -> bool:
    *others, last = survey.ops
    if not survey.forms or survey.is_hermitian(len(others)) or not isinstance(last, Dense):
        return False
    rows, columns = last.matrix.shape
    diagonal = all(isinstance(op, Diagonal) for op in others)
    return rows < columns and diagonal and _has_regular_constraint(survey)


def _fits_bank(survey: Survey, bank: Bank) -> bool:
    others = [j for j in range(len(survey.ops)) if j != bank.term]
    in_place = bank.term in (0, len(survey.images)) and len(survey.forms) == bool(bank.term)
    if not (in_place and others) or any(is_weighted(survey, j) for j in range(len(survey.ops))):
        return False
    profiles = [survey.profile(j, None, bank.ndims) for j in others]
    return all(p.is_circulant and p.proved for p in profiles) and _cover_all_frequencies(profiles)


def _profiles(survey: Survey, rows: Sequence[Any], ndims: int | None = None) -> list[Profile]:
    weights = [*rows, *map(survey.weights, range(len(rows), len(survey.ops)))]
    return [survey.profile(j, w, ndims) for j, w in enumerate(weights)]


def _diagonal(survey: Survey, rows: Sequence[Any]) -> DiagonalStep:
    return DiagonalStep([profile.diagonal for profile in _profiles(survey, rows)], rows)
