"""Building the steps that divide: by a diagonal, or by a symbol between two transforms."""

from collections.abc import Sequence

from .._adapt.operators import FilterBank
from .._control import is_traced
from .._steps.direct import BlockCircularStep, DiagonalStep, SpectralStep
from .._steps.terms import Diagonal
from .._trees import numpy_for
from .._types import Scalar
from . import symbols
from .case import Case, StepChoice, exact
from .probes import Profile
from .survey import Survey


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
    x = case.survey.x
    found = symbols.fourier([profile.symbol for profile in profiles], x, ndims or len(x.shape))
    step = SpectralStep(found.transform, found.values, case.starts)
    return StepChoice(step, "FFTs, as the normal equations are circulant")


@exact
def dcts(case: Case) -> StepChoice | None:
    """For differences that stop at the edges, beside a multiple of the identity."""
    survey = case.survey
    profiles = survey.profiles(case.starts)
    is_proved = all(profile.proved for profile in profiles)
    if not (is_proved and symbols.are_cosine(survey, profiles)):
        return None
    found = symbols.cosine(survey, profiles)
    if symbols.unseen_frequencies([s for s in found.values if not is_traced(s)]) is not None:
        return None
    step = SpectralStep(found.transform, found.values, case.starts)
    return StepChoice(step, "DCTs, as the differences stop at the edges")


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
    values = [survey.impulse_symbol(j, bank.ndims) for j in survey.terms if j != term]
    filters = bank.filters
    if survey.x.dtype.kind != "c":
        filters = numpy_for(filters).asarray(filters)[..., : filters.shape[-1] // 2 + 1]
    return BlockCircularStep(values, filters, first_weight, bank.axis, bank.ndims)


def _can_divide(profiles: Sequence[Profile]) -> bool:
    """Tell whether the terms are proved circulant, with no common zero to magnify round-off."""
    if not all(profile.is_circulant and profile.proved for profile in profiles):
        return False
    known = [profile.symbol for profile in profiles if not is_traced(profile.symbol)]
    return symbols.unseen_frequencies(known) is None
