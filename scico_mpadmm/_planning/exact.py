"""Building the steps that divide: by a diagonal, or by a symbol between two transforms."""

from collections.abc import Sequence

import jax

from .._adapt.operators import FilterBank
from .._control import is_traced
from .._sharding import on_shards
from .._steps.direct import BlockCircularStep, DiagonalStep, SpectralStep
from .._steps.terms import Diagonal
from .._steps.transforms import last_axes
from .._trees import numpy_for
from .._types import Array, Scalar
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
    survey = case.survey
    profiles = survey.profiles(case.starts, ndims)
    if not _can_divide(survey, profiles):
        return None
    values = [profile.symbol for profile in profiles]
    found = symbols.fourier(values, survey, ndims or len(survey.x.shape))
    step = SpectralStep(found.transform, found.values, case.starts)
    return StepChoice(step, "FFTs, as the normal equations are circulant")


@exact
def dcts(case: Case) -> StepChoice | None:
    """For differences that stop at the edges, beside a multiple of the identity."""
    survey = case.survey
    profiles = survey.profiles(case.starts)
    is_proved = all(profile.proved for profile in profiles)
    if not (is_proved and survey.may_transform and symbols.are_cosine(survey, profiles)):
        return None
    found = symbols.cosine(survey, profiles)
    known = [symbol for symbol in found.values if not is_traced(symbol)]
    if symbols.unseen_frequencies(known, found.transform.spectral) is not None:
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
    if not _can_divide(survey, [survey.profile(j, None, bank.ndims) for j in others]):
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
        filters = _halved(numpy_for(filters).asarray(filters))
    fourier = survey.transform(last_axes(bank.ndims))
    values = jax.tree.map(fourier.laid_out, values)
    filters = fourier.laid_out(filters, padding="constant")  # since they are summed over
    return BlockCircularStep(values, filters, first_weight, bank.axis, fourier)


@on_shards
def _halved(spectrum: Array) -> Array:
    return spectrum[..., : spectrum.shape[-1] // 2 + 1]


def _can_divide(survey: Survey, profiles: Sequence[Profile]) -> bool:
    """Tell whether the terms are proved circulant, with no common zero to magnify round-off."""
    if not all(profile.is_circulant and profile.proved for profile in profiles):
        return False
    known = [profile.symbol for profile in profiles if not is_traced(profile.symbol)]
    return survey.may_transform and symbols.unseen_frequencies(known, survey.layout) is None
