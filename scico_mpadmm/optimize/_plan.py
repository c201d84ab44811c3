"""Deciding how each subproblem is solved: as the given solver would, or in the best way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scico.solver
from scico import functional, linop, loss
from scico.optimize import admm

from .._control import is_traced
from .._steps import choose
from .._steps.base import Subproblem
from .._steps.cg import CGStep
from .._steps.choose import Bank, Choice
from .._steps.generic import SciPyStep
from .._steps.prox import ProxStep
from .._steps.quasi_newton import QuasiNewtonStep
from .._steps.terms import Dense, Diagonal, Term
from .._tracing import terms
from .._tracing.engine import obstacle
from .._tracing.functionals import has_prox, inherits, is_smooth, solves_for_its_prox, unscaled
from .._trees import is_single, ravel
from ._preconditioned import PreconditionedCGSolver
from ._solvers import Delegated
from ._variable import Traced

_LARGEST_FACTORISED = 4096  # unknowns, where no faster step may be substituted
_MATRICES = linop.MatrixOperator, linop.Diagonal, linop.ScaledIdentity, linop.Identity


class Freedom(NamedTuple):
    """What a step may do, and must be able to.

    Attributes:
        automatic: The rule leaves the algorithm to us, so CG need not stop where SCICO's does.
        substitute: A better step may take the place of SCICO's.
        per_row: Every row has a penalty of its own.
        rows: For each operator, the weights that even out its rows, if they may be used.
        adaptable: For each operator, whether any weights may be used for its rows.
    """

    automatic: bool
    substitute: bool
    per_row: bool
    rows: Sequence[Any]
    adaptable: Sequence[bool]

    @property
    def by_row(self) -> list[bool]:
        """Which operators may come with a weight for each row."""
        pairs = zip(self.rows, self.adaptable, strict=True)
        return [self.per_row or rows is not None or adaptable for rows, adaptable in pairs]


class Planned(NamedTuple):
    """A subproblem with its step.

    Attributes:
        sub: The subproblem.
        reason: What the step is and why.
        even_rows: Whether it takes the weights that even out the rows.
        any_rows: Whether it takes any weights for them.
        misfit: Why the step does not solve the subproblem, if that is known.
    """

    sub: Subproblem
    reason: str
    even_rows: bool = False
    any_rows: bool = False
    misfit: str = ""


def plan(side: Traced, freedom: Freedom) -> Planned:
    """Return the subproblem of a variable with the step that solves it."""
    attached = side.variable.solver
    if attached is None:
        return _by_structure(side, freedom) or _refuse(side, freedom)
    planned = _by_structure(side, freedom) if attached.by_default and freedom.substitute else None
    replaced = {"solve", "compute_rhs", "internal_init"} & set(
        getattr(attached.solver, "__dict__", ())
    )
    if planned is None and not replaced and (mimic := _MIMICS.get(type(attached.solver))):
        planned = mimic(side, attached.solver, freedom)
    attached.called = planned is None
    name = type(attached.solver).__name__
    return planned or Planned(side.subproblem(Delegated(attached)), f"{name}, called as it is")


def suits_prox(side: Traced) -> bool:
    """Tell whether the operators allow a step by the functional's own prox, and it is cheap."""
    f, multiples = side.variable.f, side.survey.remember("multiples", lambda: _multiples(side))
    if multiples is None or f is None or solves_for_its_prox(f):
        return False
    # In SCICO's form the prox is called whatever the functional claims.
    return None in side.variable.ops.values() or has_prox(f)


def _by_prox(side: Traced, by_row: bool) -> Planned:
    term = Term(side.forms, prox=side.part(terms.prox, by_row))
    multiples = side.survey.remember("multiples", lambda: _multiples(side))
    return Planned(Subproblem(term, multiples, ProxStep()), f"the prox of {side.variable.f_name}")  # type: ignore[arg-type]


def _by_structure(side: Traced, freedom: Freedom) -> Planned | None:
    own_form = None in side.variable.ops.values()
    better = side.faithful and side.variable.letter == "x" and freedom.substitute
    possible = not better and suits_prox(side)
    # Other than with per_row, rows have weights only where the prox is known to take them.
    if possible and (not freedom.per_row or side.part(terms.row_groups) == ()):
        return _by_prox(side, any(freedom.by_row))
    if side.faithful:
        if own_form and side.forms and not freedom.substitute and (planned := _scicos_prox(side)):
            return planned
        if freedom.substitute:
            return _best(side, freedom, iterative=side.variable.letter == "x")
        return _standard(side, freedom)
    if not (freedom.substitute and side.variable.f.has_eval and is_smooth(side.variable.f)):
        return None
    slope = side.part(terms.slope)
    if obstacle(slope) and side.variable.solver:
        return None
    gains = [np.float32(1) * side.survey.gain(j) ** 2 for j in range(len(side.ops))]
    step = QuasiNewtonStep([g.astype(side.survey.real) for g in gains])
    reason = f"L-BFGS, as {side.variable.f_name} is smooth but not quadratic"
    return Planned(side.subproblem(step, slope=slope), reason, True)


def _best(
    side: Traced, freedom: Freedom, iterative: bool = True, most: int = 100, tabulate: bool = True
) -> Planned:
    survey, rows = side.survey, freedom.rows
    choice = None
    if not obstacle(survey.ops):  # which could change unseen, so that no structure is certain
        convolutions = [op for op in side.sources() if isinstance(op, linop.CircularConvolve)]
        ndims = min((op.ndims for op in convolutions), default=None)
        options: dict[str, Any] = {"ndims": ndims, "bank": _bank(side), "tabulate": tabulate}
        key = "exact", tabulate, *freedom.by_row, *(weights is None for weights in rows)
        choice = survey.remember(
            key, lambda: choose.exact_step(survey, rows, freedom.by_row, **options)
        )
    if choice is None or (freedom.per_row and not choice.any_rows):
        if not iterative:
            return _tolerance_cg(side, freedom)
        rows = [survey.rows(j) for j in range(len(rows))] if freedom.per_row else rows
        step = choose.preconditioned(survey, rows, most=most, steady=not obstacle(survey.ops))
        choice = Choice(step, "preconditioned CG, as no exact step is cheap enough")
    return Planned(side.subproblem(choice.step), choice.reason, True, choice.any_rows)


def _standard(side: Traced, freedom: Freedom) -> Planned:
    survey = side.survey
    if all(isinstance(op, Diagonal) for op in survey.ops):
        return _best(side, freedom)
    matrices = all(isinstance(op, Dense | Diagonal) for op in survey.ops)
    if matrices and survey.size <= _LARGEST_FACTORISED and choose.can_factorise(survey):
        return Planned(side.subproblem(choose.matrix(survey, freedom.by_row)), "LU factors")
    return _tolerance_cg(side, freedom)


def _tolerance_cg(side: Traced, freedom: Freedom) -> Planned:
    tol = float(np.finfo(side.survey.real).eps) ** (2 / 3)
    return Planned(side.subproblem(CGStep(tol, 0.0, 200, must_progress=True)), "CG")


def _scicos_prox(side: Traced) -> Planned | None:
    """Return the CG by which a ``SquaredL2Loss`` finds its prox, in a form that compiles."""
    settings = getattr(unscaled(side.variable.f), "prox_kwargs", None)
    if settings is None or set(settings) - {"tol", "maxiter"}:
        term = Term(side.forms, prox=side.part(terms.prox))
        return Planned(
            Subproblem(term, side.ops, ProxStep()), f"the prox of {side.variable.f_name}"
        )
    step = CGStep(float(settings["tol"]), 0.0, settings["maxiter"], warm=False)
    return Planned(side.subproblem(step), f"CG, as in the prox of {side.variable.f_name}")


def _refuse(side: Traced, freedom: Freedom) -> Planned:
    f, letter = side.variable.f, side.variable.letter
    if _multiples(side) is None:
        cause = "its operators are not all multiples of the identity"
    elif has_prox(f):
        cause = "per_row needs a prox that acts element by element"
    else:
        cause = "it has no prox"
    raise ValueError(
        f"The {letter}-step needs a solver: {type(unscaled(f)).__name__} is not quadratic, and "
        f"{cause}. Pass {letter}_solver: scico.optimize.admm.GenericSubproblemSolver() if the "
        "functional is differentiable, or else your own SubproblemSolver."
    )


def _multiples(side: Traced) -> list[Diagonal] | None:
    """Return the operators as multiples of the identity, if they all are and not all are zero."""

    def multiple(op: Any) -> Any:
        if isinstance(op, Diagonal) and op.is_number:
            return op.values
        if is_traced(op) or not isinstance(op, Dense | Diagonal):
            return None
        if isinstance(op, Diagonal):
            values = ravel(op.values)
        else:
            matrix, values = np.asarray(op.matrix), np.diagonal(op.matrix)
            if len(set(matrix.shape)) > 1 or np.count_nonzero(matrix) != np.count_nonzero(values):
                return None
        return values[0] if (values == values[0]).all() else None

    found = [*map(multiple, side.ops)]
    if any(value is None for value in found) or not (is_traced(found) or np.any(found)):
        return None
    return [*map(Diagonal, found)]


def _bank(side: Traced) -> Bank | None:
    """Find an operator that is a sum of convolutions, where SCICO's block solvers would have it."""
    sources = side.sources()
    j = len(sources) - 1 if side.forms else 0
    op = sources[j]
    if type(op) is not linop.ComposedLinearOperator or len(side.forms or ()) > 1:
        return None
    if type(op.A) is not linop.Sum or type(op.B) is not linop.CircularConvolve:
        return None
    axis, shape = op.A.kwargs.get("axis"), op.input_shape
    if not isinstance(axis, int) or axis % len(shape) >= len(shape) - op.B.ndims:
        return None
    if op.B.output_shape != shape or op.output_dtype != side.variable.value.dtype:
        return None
    filters = op.B.h_dft.reshape((1,) * (len(shape) - op.B.h_dft.ndim) + op.B.h_dft.shape)
    return Bank(j, filters, axis, op.B.ndims) if filters.shape[axis] == shape[axis] else None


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
    if freedom.substitute and M is None and most > 0:
        return _best(side, freedom, most=most, tabulate=False)
    M = terms.preconditioner(side.parts, M, side.variable.value)
    tol, atol = float(settings["tol"]), float(settings.get("atol", 0))
    step = CGStep(tol, atol, most, M, from_jax, freedom.automatic)
    return Planned(side.subproblem(step), "CG, as in LinearSubproblemSolver")


def _preconditioned(side: Traced, solver: Any, freedom: Freedom) -> Planned | None:
    if not solver._suits(side.variable.f, side.variable.value.shape):
        return None
    steady = not obstacle(side.survey.ops)
    step = choose.preconditioned(side.survey, freedom.rows, steps=solver.steps, steady=steady)
    return Planned(side.subproblem(step), "preconditioned CG, as given", True)


def _matrix(side: Traced, solver: Any, freedom: Freedom) -> Planned | None:
    known = all(type(op) in _MATRICES for op in side.sources() if op is not None)
    typed = all(isinstance(op, Dense | Diagonal) for op in side.survey.ops)
    if not (_suits_scico(side) and known and typed and choose.can_factorise(side.survey)):
        return None
    step = choose.matrix(side.survey, freedom.by_row)
    step = replace(step, refine=freedom.substitute, check=bool(solver.check_solve))
    return Planned(side.subproblem(step), "LU factors, as in MatrixSubproblemSolver", True, True)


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
    f, bank, owner = side.variable.f, _bank(side), side.variable.solver.owner  # type: ignore[union-attr]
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
