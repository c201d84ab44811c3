"""Building the steps that divide: by a diagonal, or by a symbol between two FFTs."""

from collections.abc import Sequence

import numpy as np

from .._adapt.operators import FilterBank
from .._control import is_traced
from .._steps.direct import BlockCircularStep, CircularStep, DiagonalStep
from .._steps.terms import Diagonal
from .._trees import numpy_for
from .._types import Array, Scalar
from .case import Case, StepChoice, exact
from .probes import Profile
from .survey import Survey

_NOISE = 10  # rounding errors of its largest value, below which a symbol is zero


@exact
def division(case: Case) -> StepChoice | None:
    """For operators that are all diagonal."""
    if not all(isinstance(op, Diagonal) for op in case.survey.ops):
        return None
    diagonals = [profile.diagonal for profile in case.survey.profiles(case.starts)]
    step = DiagonalStep(diagonals, case.starts)
    return StepChoice(step, "a division, as all operators are diagonal")


@exact
def ffts(case: Case) -> StepChoice | None:
    """For operators that are all circulant, and leave no frequency out."""
    ndims = case.variable.convolved_axes()
    profiles = case.survey.profiles(case.starts, ndims)
    if not _can_divide(profiles):
        return None
    symbols = [profile.symbol for profile in profiles]
    step = CircularStep(symbols, case.starts, ndims or len(case.survey.x.shape))
    return StepChoice(step, "FFTs, as the normal equations are circulant")


@exact
def filter_bank(case: Case) -> StepChoice | None:
    """For one sum of convolutions beside circulant operators, with no weights."""
    survey = case.survey
    found = case.variable.filter_bank()
    if found is None or any(start is not None for start in case.starts):
        return None
    term, bank = found
    others = [j for j in survey.terms if j != term]
    if not others or any(map(survey.is_weighted, survey.terms)):
        return None
    if not _can_divide([survey.profile(j, None, bank.ndims) for j in others]):
        return None
    step = bank_step(survey, term, bank, first_weight=1.0 if term == 0 else None)
    reason = "FFTs, as one operator is a sum of convolutions and the others are circulant"
    return StepChoice(step, reason)


def bank_step(
    survey: Survey, term: int, bank: FilterBank, first_weight: Scalar | None
) -> BlockCircularStep:
    """Return the step for a sum of convolutions in `term`, taking the others to be circulant."""
    symbols = [survey.impulse_symbol(j, bank.ndims) for j in survey.terms if j != term]
    filters = bank.filters
    if survey.x.dtype.kind != "c":
        filters = numpy_for(filters).asarray(filters)[..., : filters.shape[-1] // 2 + 1]
    return BlockCircularStep(symbols, filters, first_weight, bank.axis, bank.ndims)


def unseen_frequencies(symbols: Sequence[Array]) -> Array | None:
    """Return where all symbols are zero but for round-off, or ``None`` if that is nowhere."""
    unseen: Array = np.array(True)
    for symbol in symbols:
        unseen = unseen & (symbol <= _NOISE * np.finfo(symbol.dtype).eps * symbol.max())
    if is_traced(unseen) or unseen.any():
        return unseen
    return None


def _can_divide(profiles: Sequence[Profile]) -> bool:
    """Tell whether the terms are proved circulant, with no common zero to magnify round-off."""
    if not all(profile.is_circulant and profile.proved for profile in profiles):
        return False
    known = [profile.symbol for profile in profiles if not is_traced(profile.symbol)]
    return unseen_frequencies(known) is None
