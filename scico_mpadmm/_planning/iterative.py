"""Building the steps that iterate: CG for normal equations, and L-BFGS for a smooth functional."""

import numpy as np

from .._adapt.functionals import is_smooth
from .._control import obstacle
from .._core.state import Rows
from .._steps.accuracy import MOST_STEPS, STRICT_TOL
from .._steps.bounded_cg import BoundedCGStep
from .._steps.cg import CGStep
from .._steps.preconditioner import Preconditioner
from .._steps.quasi_newton import QuasiNewtonStep
from .._steps.terms import Term
from .._steps.transforms import Transform
from . import symbols
from .case import Case, StepChoice
from .survey import Survey

# Of a CG that stands for an exact step: a power of the precision that CG can still reach, and
# enough steps to reach it.
_DIGITS = 2 / 3
_MOST_PLAIN_STEPS = 200


def preconditioned_cg(case: Case) -> StepChoice:
    """For any normal equations, within the limits of the CG that the user has asked for."""
    survey = case.survey
    rows = [survey.rows(j) for j in survey.constraints] if case.per_row else case.starts
    ndims = case.variable.convolved_axes()
    guess = preconditioner(survey, rows, ndims)
    is_good = seems_exact(survey, rows, ndims)
    if not case.variable.is_x:  # the bound on a step's error is one for the x-step alone
        return plain_cg(case, guess if is_good else None)

    if asked := case.replaced_cg:
        limits = asked.tol, asked.atol, asked.most
    else:
        limits = STRICT_TOL if case.strict else 0.0, 0.0, MOST_STEPS
    step = BoundedCGStep(guess, *limits, strict=case.strict, steady=case.is_steady)
    why = "the preconditioner seems exact" if is_good else "no exact step is cheap enough"
    if not survey.may_transform:
        why = "these shards allow no FFTs"
    return StepChoice(step, f"preconditioned CG, as {why}")


def plain_cg(case: Case, guess: Preconditioner | None = None) -> StepChoice:
    """For any normal equations, nearly to round-off."""
    step = CGStep(
        tol=float(np.finfo(case.survey.real).eps) ** _DIGITS,
        atol=0.0,
        maxiter=_MOST_PLAIN_STEPS,
        plain_residual=True,
        must_progress=True,
        preconditioner=guess,
    )
    return StepChoice(step, "CG")


def quasi_newton(case: Case) -> StepChoice | None:
    """For a smooth functional. If its gradient cannot be compiled, SciPy does as well."""
    variable = case.variable
    survey = case.survey
    if not is_smooth(variable.f):
        return None
    slope = variable.slope()
    if obstacle(slope) and variable.solver:
        return None
    gains = [(survey.gain(j) ** 2).astype(survey.real) for j in survey.constraints]
    reason = f"L-BFGS, as {variable.f_name} is smooth but not quadratic"
    functions = Term(slope=slope, domain=variable.domain())
    return StepChoice(QuasiNewtonStep(gains, case.strict), reason, functions)


def seems_exact(survey: Survey, rows: Rows, ndims: int | None = None) -> bool:
    """Tell whether the probes suggest that :func:`preconditioner` is the exact inverse."""
    profiles = survey.profiles(rows, ndims)
    return all(p.is_diagonal for p in profiles) or all(p.is_circulant for p in profiles)


def preconditioner(survey: Survey, rows: Rows, ndims: int | None = None) -> Preconditioner:
    """Return the preconditioner: along the last `ndims` axes alone, if it then seems exact."""
    if ndims and not seems_exact(survey, rows, ndims):
        ndims = None
    profiles = survey.profiles(rows, ndims)

    def build() -> Preconditioner:
        if not survey.may_transform:
            found = symbols.Symbols(Transform(()), [profile.mean for profile in profiles])
        elif ndims is None and symbols.is_mirrored(survey, profiles):
            found = symbols.cosine(survey, profiles)
        else:
            values = [profile.symbol for profile in profiles]
            found = symbols.fourier(values, survey, ndims or len(survey.x.shape))
        diagonals = [profile.diagonal for profile in profiles]
        unseen = symbols.unseen_frequencies(found.values, found.transform.spectral)
        return Preconditioner(found.values, diagonals, rows, unseen, found.transform)

    return survey.remember(("preconditioner", ndims, *(w is None for w in rows)), build)
