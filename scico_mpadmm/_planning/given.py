"""Building the step that a given solver would take: in a compiled form, or by calling it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from .._adapt import solvers
from .._adapt.attached import Delegated
from .._control import is_traced
from .._steps.cg import CGStep
from .._steps.continued_cg import ContinuedCGStep
from .._steps.direct import SpectralStep
from .._steps.generic import SciPyStep
from . import exact, factors, iterative, symbols
from .case import Case, StepChoice
from .survey import Survey


def compiled(case: Case) -> StepChoice | None:
    """For a solver whose method is known."""
    match case.method:
        case solvers.BySciPy() as method:
            return _scipy(case, method)
        case solvers.ByCG() as method:
            return _cg(case, method)
        case solvers.ByContinuedCG() as method:
            return _continued_cg(case, method)
        case solvers.ByFactors() as method if factors.are_matrices(case.survey):
            return StepChoice(factors.matrix_step(case), f"triangular factors, as in {method.name}")
        case solvers.ByFFTs() as method if not case.per_row:
            return _ffts(case, method)
        case solvers.ByFilterBank() as method if not case.per_row:
            return _filter_bank(case, method)
    return None


def called(case: Case) -> StepChoice:
    """For any solver."""
    variable = case.variable
    attached = variable.solver
    assert attached is not None
    name = type(attached.solver).__name__
    step = Delegated(attached, f"{name} is called as it is")
    misfits = []
    if solvers.needs_linear_operators(attached.solver):
        misfits += variable.not_linear
        misfits += [] if variable.has_linear_loss() else [f"{variable.f_name}.A"]
    misfit = " and ".join(f"{op} is not linear" for op in misfits)
    return StepChoice(step, f"{name}, called as it is", misfit=misfit)


def _scipy(case: Case, method: solvers.BySciPy) -> StepChoice:
    step = SciPyStep(case.variable.subproblem_slope(case.per_row), method.method, method.options)
    return StepChoice(step, f"SciPy, as in {method.name}")


def _cg(case: Case, method: solvers.ByCG) -> StepChoice:
    step = CGStep(
        method.tol,
        method.atol,
        method.most,
        plain_residual=method.from_jax,
        must_progress=case.options.automatic,
    )
    if method.M is not None:
        step = replace(step, M=case.variable.users_function("the preconditioner M", method.M))
    return StepChoice(step, f"CG, as in {method.name}")


def _continued_cg(case: Case, method: solvers.ByContinuedCG) -> StepChoice:
    preconditioner = iterative.preconditioner(case.survey, case.starts)
    step = ContinuedCGStep(preconditioner, method.steps, case.is_steady)
    return StepChoice(step, "preconditioned CG, as given")


def _ffts(case: Case, method: solvers.ByFFTs) -> StepChoice | None:
    if not (method.keeps_type or case.options.automatic):
        return None
    survey = case.survey

    def measure() -> symbols.Symbols:
        values = [survey.impulse_symbol(j, method.ndims) for j in survey.terms]
        return symbols.fourier(values, survey, method.ndims)

    found = survey.remember(("impulses", method.ndims), measure)
    step = SpectralStep(found.transform, found.values, [None] * len(survey.constraints))
    misfits = _misfits(survey, survey.terms, method.ndims)
    return StepChoice(step, f"FFTs, as in {method.name}", misfit=_in_words(case, misfits))


def _filter_bank(case: Case, method: solvers.ByFilterBank) -> StepChoice | None:
    survey = case.survey
    found = case.variable.filter_bank()
    if found is None or len(survey.terms) < 2:
        return None
    term, bank = found
    step = survey.remember("bank", lambda: exact.bank_step(survey, term, bank, None))
    step = replace(step, first_weight=method.first_weight)
    misfits = _misfits(survey, [j for j in survey.terms if j != term], bank.ndims)
    if survey.is_weighted(term):
        misfits = [*misfits, term]
    return StepChoice(step, f"FFTs, as in {method.name}", misfit=_in_words(case, misfits))


def _misfits(survey: Survey, terms: Sequence[int], ndims: int) -> list[int]:
    """Return those of the terms that are known not to be circulant, or that carry weights."""

    def fits(j: int) -> bool:
        if is_traced((survey.ops[j], survey.weights(j))):
            return True
        return not survey.is_weighted(j) and survey.profile(j, None, ndims).is_circulant

    return survey.remember(("misfits", ndims, *terms), lambda: [j for j in terms if not fits(j)])


def _in_words(case: Case, misfits: Iterable[int]) -> str:
    faults = [f"{name} is not circulant" for name in case.variable.operators]
    faults.append(f"{case.variable.f_name} has weights")
    return " and ".join(faults[j] for j in misfits)
