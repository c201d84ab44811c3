"""Choosing the step of a subproblem from its structure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scico import linop

from .._control import is_traced
from .._steps import choose
from .._steps.base import Subproblem
from .._steps.bounded_cg import BoundedCGStep
from .._steps.cg import CGStep
from .._steps.choose import Bank
from .._steps.preconditioner import Preconditioner
from .._steps.prox import ProxStep
from .._steps.quasi_newton import QuasiNewtonStep
from .._steps.terms import Dense, Diagonal, Term
from .._tracing import terms
from .._tracing.engine import obstacle
from .._tracing.functionals import has_prox, is_smooth, solves_for_its_prox, unscaled
from .._trees import ravel
from ._variable import Traced

_LARGEST_FACTORISED = 4096  # unknowns, where no faster step may be substituted
_MOST_STEPS = 100  # of CG, as in LinearSubproblemSolver
_STRICT_TOL = 1e-5  # of CG where the user has given none, as in the prox of SquaredL2Loss


class Freedom(NamedTuple):
    """What a step may do, and must be able to.

    Attributes:
        automatic: The rule leaves the algorithm to us, so CG need not stop where SCICO's does.
        substitute: A better step may take the place of SCICO's.
        strict: The problem may not be convex, so a step's error must meet a fixed tolerance.
        per_row: Every row has a penalty of its own.
        rows: For each operator, the weights that even out its rows, if they may be used.
        adaptable: For each operator, whether any weights may be used for its rows.
    """

    automatic: bool
    substitute: bool
    strict: bool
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


def suits_prox(side: Traced) -> bool:
    """Tell whether the operators allow a step by the functional's own prox, and it is cheap."""
    f, multiples = side.variable.f, side.survey.remember("multiples", lambda: _multiples(side))
    if multiples is None or f is None or solves_for_its_prox(f):
        return False
    # In SCICO's form the prox is called whatever the functional claims.
    return None in side.variable.ops.values() or has_prox(f)


def _by_prox(side: Traced, by_row: bool) -> Planned:
    even_prox = side.part(terms.prox) if by_row else None
    term = Term(side.forms, prox=side.part(terms.prox, by_row), even_prox=even_prox)
    multiples = side.survey.remember("multiples", lambda: _multiples(side))
    return Planned(Subproblem(term, multiples, ProxStep()), f"the prox of {side.variable.f_name}")  # type: ignore[arg-type]


def by_structure(side: Traced, freedom: Freedom) -> Planned | None:
    """Return the step that the structure allows, if there is one."""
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
            return best_step(side, freedom)
        return _standard(side, freedom)
    if not (freedom.substitute and side.variable.f.has_eval and is_smooth(side.variable.f)):
        return None
    slope = side.part(terms.slope)
    if obstacle(slope) and side.variable.solver:
        return None
    gains = [np.float32(1) * side.survey.gain(j) ** 2 for j in range(len(side.ops))]
    step = QuasiNewtonStep([g.astype(side.survey.real) for g in gains], freedom.strict)
    reason = f"L-BFGS, as {side.variable.f_name} is smooth but not quadratic"
    return Planned(side.subproblem(step, slope=slope, domain=side.part(terms.domain)), reason, True)


class CGLimits(NamedTuple):
    """The settings of a ``LinearSubproblemSolver``."""

    tol: float
    atol: float
    most: int


def best_step(side: Traced, freedom: Freedom, limits: CGLimits | None = None) -> Planned:
    """Return an exact step for a quadratic functional, or else CG within the user's `limits`."""
    survey, rows = side.survey, freedom.rows
    convolutions = [op for op in side.sources() if isinstance(op, linop.CircularConvolve)]
    ndims = min((op.ndims for op in convolutions), default=None)
    steady = not obstacle(survey.ops)  # or else they could change unseen
    choice = None
    if steady:
        tabulate = limits is None
        options: dict[str, Any] = {"ndims": ndims, "bank": find_bank(side), "tabulate": tabulate}
        key = "exact", tabulate, *freedom.by_row, *(weights is None for weights in rows)
        choice = survey.remember(
            key, lambda: choose.exact_step(survey, rows, freedom.by_row, **options)
        )
    if choice and (choice.any_rows or not freedom.per_row):
        return Planned(side.subproblem(choice.step), choice.reason, True, choice.any_rows)

    rows = [survey.rows(j) for j in range(len(rows))] if freedom.per_row else rows
    preconditioner = choose.preconditioner(survey, rows, ndims)
    seems_exact = choose.seems_exact(survey, rows, ndims)
    if side.variable.letter == "z":
        return _tolerance_cg(side, preconditioner if seems_exact else None)
    limits = limits or CGLimits(_STRICT_TOL if freedom.strict else 0.0, 0.0, _MOST_STEPS)
    step = BoundedCGStep(preconditioner, *limits, strict=freedom.strict, steady=steady)
    why = "the preconditioner seems exact" if seems_exact else "no exact step is cheap enough"
    return Planned(side.subproblem(step), f"preconditioned CG, as {why}", True)


def _standard(side: Traced, freedom: Freedom) -> Planned:
    survey = side.survey
    if all(isinstance(op, Diagonal) for op in survey.ops):
        return best_step(side, freedom)
    matrices = all(isinstance(op, Dense | Diagonal) for op in survey.ops)
    if matrices and survey.size <= _LARGEST_FACTORISED and choose.can_factorise(survey):
        return Planned(side.subproblem(choose.matrix(survey, freedom.by_row)), "LU factors")
    return _tolerance_cg(side)


def _tolerance_cg(side: Traced, preconditioner: Preconditioner | None = None) -> Planned:
    tol = float(np.finfo(side.survey.real).eps) ** (2 / 3)
    step = CGStep(
        tol, 0.0, 200, plain_residual=True, must_progress=True, preconditioner=preconditioner
    )
    return Planned(side.subproblem(step), "CG")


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


def refuse(side: Traced, freedom: Freedom) -> Planned:
    """Raise the error that says why there is none."""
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


def find_bank(side: Traced) -> Bank | None:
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
