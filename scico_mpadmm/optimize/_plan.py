"""Deciding how each subproblem is solved: as the given solver would, or in a better way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scico.solver
from scico import functional, linop, loss
from scico.optimize import admm

from .._steps import choose
from .._steps.cg import CGStep
from .._steps.continued_cg import ContinuedCGStep
from .._steps.generic import SciPyStep
from .._steps.terms import Dense, Diagonal
from .._tracing import terms
from .._tracing.engine import obstacle
from .._tracing.functionals import inherits
from .._trees import is_single
from ._preconditioned import PreconditionedCGSolver
from ._solvers import Delegated
from ._structure import CGLimits, Freedom, Planned, best_step, by_structure, find_bank, refuse
from ._variable import Traced

_MATRICES = linop.MatrixOperator, linop.Diagonal, linop.ScaledIdentity, linop.Identity


def plan(side: Traced, freedom: Freedom) -> Planned:
    """Return the subproblem of a variable with the step that solves it."""
    attached = side.variable.solver
    if attached is None:
        return by_structure(side, freedom) or refuse(side, freedom)
    planned = by_structure(side, freedom) if attached.by_default and freedom.substitute else None
    replaced = {"solve", "compute_rhs", "internal_init"} & set(
        getattr(attached.solver, "__dict__", ())
    )
    if planned is None and not replaced and (mimic := _MIMICS.get(type(attached.solver))):
        planned = mimic(side, attached.solver, freedom)
    attached.called = planned is None
    name = type(attached.solver).__name__
    return planned or Planned(side.subproblem(Delegated(attached)), f"{name}, called as it is")


def _suits_scico(side: Traced) -> bool:
    """Tell whether the forms are what SCICO's linear solvers would solve for."""
    f = side.variable.f
    linear = all(isinstance(op, linop.LinearOperator) for op in side.variable.ops.values())
    return linear and (
        f is None or (inherits(f, loss.SquaredL2Loss, "hessian") and bool(side.forms))
    )


def _generic(side: Traced, solver: Any, freedom: Freedom) -> Planned | None:
    settings, variable = solver.minimize_kwargs, side.variable
    if settings.get("args"):
        return None
    real = side.survey.real
    weights = [np.zeros(v.shape if freedom.per_row else (), real) for v in side.images]
    ops, examples = variable.ops.values(), (variable.value, list(side.images), weights)
    objective = terms.subproblem_objective(side.parts, variable.f_name, variable.f, ops, *examples)
    step = SciPyStep(objective, settings.get("method", "L-BFGS-B"), settings.get("options"))
    return Planned(side.subproblem(step), "SciPy, as in GenericSubproblemSolver")


def _linear(side: Traced, solver: Any, freedom: Freedom) -> Planned | None:
    settings, from_jax = solver.cg_kwargs, solver.cg is jax.scipy.sparse.linalg.cg
    if not (from_jax or solver.cg is scico.solver.cg) or settings.get("maxiter") is None:
        return None
    if not _suits_scico(side):
        return None
    most, M = settings["maxiter"], settings.get("M")
    tol, atol = float(settings["tol"]), float(settings.get("atol", 0))
    if freedom.substitute and M is None and most > 0:
        planned = best_step(side, freedom, CGLimits(tol, atol, most))
        if not planned.sub.step.exact or from_jax:
            return planned
        # SCICO's CG reports its residual, so the step that stands in for it measures its own.
        return planned._replace(
            sub=replace(planned.sub, step=replace(planned.sub.step, check=True))
        )
    M = terms.preconditioner(side.parts, M, side.variable.value)
    step = CGStep(tol, atol, most, M, from_jax, freedom.automatic)
    return Planned(side.subproblem(step), "CG, as in LinearSubproblemSolver")


def _preconditioned(side: Traced, solver: Any, freedom: Freedom) -> Planned | None:
    if not solver._suits(side.variable.f, side.variable.value.shape):
        return None
    steady = not obstacle(side.survey.ops)
    step = ContinuedCGStep(choose.preconditioner(side.survey, freedom.rows), solver.steps, steady)
    return Planned(side.subproblem(step), "preconditioned CG, as given", True)


def _matrix(side: Traced, solver: Any, freedom: Freedom) -> Planned | None:
    known = all(type(op) in _MATRICES for op in side.sources() if op is not None)
    typed = all(isinstance(op, Dense | Diagonal) for op in side.survey.ops)
    if not (_suits_scico(side) and known and typed and choose.can_factorise(side.survey)):
        return None
    build = choose.corrected if freedom.substitute else choose.matrix
    step = replace(build(side.survey, freedom.by_row), check=bool(solver.check_solve))
    rows = choose.takes_rows(side.survey)
    return Planned(side.subproblem(step), "LU factors, as in MatrixSubproblemSolver", rows, rows)


def _circular(side: Traced, solver: Any, freedom: Freedom) -> Planned | None:
    f, x = side.variable.f, side.variable.value
    if not _suits_scico(side) or not is_single(x) or freedom.per_row:
        return None
    if f is not None and not isinstance(f.A, linop.CircularConvolve | linop.Identity):
        return None
    # For a real x, SCICO takes the real part only after dividing by a complex kernel's symbol.
    if not freedom.automatic and any(op.output_dtype != x.dtype for op in side.sources() if op):
        return None
    leading = [op for op in ([f.A] if f else side.sources()) if hasattr(op, "h_dft")]
    ndims = solver.ndims or (leading[0].ndims if leading else x.ndim)
    step, misfits = side.survey.remember(
        ("FFT", ndims), lambda: choose.circular(side.survey, ndims)
    )
    reason = "FFTs, as in CircularConvolveSolver"
    return Planned(side.subproblem(step), reason, misfit=_misfit(side, misfits))


def _block_circular(side: Traced, solver: Any, freedom: Freedom) -> Planned | None:
    f, bank, owner = side.variable.f, find_bank(side), side.variable.solver.owner  # type: ignore[union-attr]
    if type(solver) is admm.FBlockCircularConvolveSolver:
        suits, first_weight = f is not None and _suits_scico(side), None
    else:
        g = getattr(owner, "g_list", [None])[0]
        suits = f is None or inherits(f, functional.ZeroFunctional, "__call__")
        suits, first_weight = (
            suits and isinstance(g, loss.SquaredL2Loss),
            2.0 * getattr(g, "scale", 1),
        )
    if not suits or bank is None or freedom.per_row or len(side.survey.ops) < 2:
        return None
    step = side.survey.remember("bank", lambda: choose.block_circular(side.survey, bank, None))
    step = replace(step, first_weight=first_weight, check=bool(solver.check_solve))
    others = [j for j in range(len(side.survey.ops)) if j != bank.term]
    misfits = side.survey.remember(
        "misfits", lambda: choose.misfits(side.survey, others, bank.ndims)
    )
    misfits = misfits + [bank.term] * choose.is_weighted(side.survey, bank.term)
    reason = f"FFTs, as in {type(solver).__name__}"
    return Planned(side.subproblem(step), reason, misfit=_misfit(side, misfits))


def _misfit(side: Traced, terms: Sequence[int]) -> str:
    names = [f"{name} is not circulant" for name in side.variable.ops]
    names.append(f"{side.variable.f_name} has weights")
    return " and ".join(names[j] for j in terms)


_MIMICS = {
    admm.GenericSubproblemSolver: _generic,
    admm.LinearSubproblemSolver: _linear,
    admm.MatrixSubproblemSolver: _matrix,
    admm.CircularConvolveSolver: _circular,
    admm.FBlockCircularConvolveSolver: _block_circular,
    admm.G0BlockCircularConvolveSolver: _block_circular,
    PreconditionedCGSolver: _preconditioned,
}
