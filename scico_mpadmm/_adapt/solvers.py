"""What a subproblem solver would do, as a record, so that a compiled step can do it instead.

A solver is recognised only by its exact type, and only on a problem that it is meant for. Any other
is called as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import scico.solver
from scico import linop, loss
from scico.optimize import admm
from scico.optimize.admm import SubproblemSolver

from .._methods import inherits
from .._trees import is_single
from .._types import Scalar, Vector
from . import functionals, internals, operators
from .variable import Variable


@dataclass(frozen=True, kw_only=True)
class Method:
    """Base class of the records.

    Attributes:
        name: That of the solver's class.
        reports_residual: Whether the solver tells how well it has solved its equations.
    """

    name: str
    reports_residual: bool = False


@dataclass(frozen=True, kw_only=True)
class BySciPy(Method):
    """``scipy.optimize.minimize``, with these settings."""

    method: str
    options: dict[str, object] | None


@dataclass(frozen=True, kw_only=True)
class ByCG(Method):
    """SCICO's or JAX's CG, with its settings."""

    tol: float
    atol: float
    most: int
    M: Callable[[Vector], Vector] | None
    from_jax: bool


@dataclass(frozen=True, kw_only=True)
class ByContinuedCG(Method):
    """A set number of steps of our preconditioned CG."""

    steps: int


@dataclass(frozen=True, kw_only=True)
class ByFactors(Method):
    """The factors of a matrix."""


@dataclass(frozen=True, kw_only=True)
class ByFFTs(Method):
    """FFTs along the last `ndims` axes.

    Attributes:
        keeps_type: Whether all operators give the type of x. For a real x, SCICO takes the real
            part only after dividing by a complex kernel's symbol.
    """

    ndims: int
    keeps_type: bool


@dataclass(frozen=True, kw_only=True)
class ByFilterBank(Method):
    """FFTs for a sum of convolutions. `first_weight` is as in ``BlockCircularStep``."""

    first_weight: Scalar | None


_Recogniser = TypeVar("_Recogniser", bound=Callable[[SubproblemSolver, Variable], Method | None])
_RECOGNISERS: dict[type, Callable[[SubproblemSolver, Variable], Method | None]] = {}


def recognises(*kinds: type) -> Callable[[_Recogniser], _Recogniser]:
    """Declare a function that reads the method of a solver of exactly one of these types."""

    def register(function: _Recogniser) -> _Recogniser:
        _RECOGNISERS.update(dict.fromkeys(kinds, function))
        return function

    return register


def method_of(variable: Variable) -> Method | None:
    """Return what the solver of `variable` would do, if it has one and that is known."""
    if variable.solver is None:
        return None
    solver = variable.solver.solver
    recognise = _RECOGNISERS.get(type(solver))
    if recognise and inherits(solver, type(solver), "solve", "compute_rhs", "internal_init"):
        return recognise(solver, variable)
    return None


def needs_linear_operators(solver: SubproblemSolver) -> bool:
    """Tell whether `solver` is, or derives from, one of those for normal equations."""
    return isinstance(solver, admm.LinearSubproblemSolver | admm.G0BlockCircularConvolveSolver)


@recognises(admm.GenericSubproblemSolver)
def _generic(solver: SubproblemSolver, variable: Variable) -> Method | None:
    settings = solver.minimize_kwargs
    if settings.get("args"):
        return None
    method = settings.get("method", "L-BFGS-B")
    return BySciPy(name=_name(solver), method=method, options=settings.get("options"))


@recognises(admm.LinearSubproblemSolver)
def _linear(solver: SubproblemSolver, variable: Variable) -> Method | None:
    settings = solver.cg_kwargs
    from_jax = solver.cg is jax.scipy.sparse.linalg.cg
    known = from_jax or solver.cg is scico.solver.cg
    if not known or settings.get("maxiter") is None or not _has_normal_equations(variable):
        return None
    return ByCG(
        name=_name(solver),
        reports_residual=not from_jax,
        tol=float(settings["tol"]),
        atol=float(settings.get("atol", 0)),
        most=settings["maxiter"],
        M=settings.get("M"),
        from_jax=from_jax,
    )


@recognises(admm.MatrixSubproblemSolver)
def _matrix(solver: SubproblemSolver, variable: Variable) -> Method | None:
    matrices = all(op is None or type(op) in operators.MATRICES for op in variable.sources())
    if not (matrices and _has_normal_equations(variable)):
        return None
    return ByFactors(name=_name(solver), reports_residual=bool(solver.check_solve))


@recognises(*internals.FFT_SOLVERS)
def _circular(solver: SubproblemSolver, variable: Variable) -> Method | None:
    f = variable.f
    x = variable.value
    if not (_has_normal_equations(variable) and is_single(x)):
        return None
    if f is not None and not isinstance(f.A, linop.CircularConvolve | linop.Identity):
        return None
    sources = [op for op in variable.sources() if op is not None]
    leading = sources if f is None else [f.A]
    counts = [op.ndims for op in leading if isinstance(op, linop.CircularConvolve)]
    ndims = solver.ndims or next(iter(counts), x.ndim)
    keeps_type = all(op.output_dtype == x.dtype for op in sources)
    return ByFFTs(name=_name(solver), ndims=ndims, keeps_type=keeps_type)


@recognises(admm.FBlockCircularConvolveSolver)
def _bank_in_f(solver: SubproblemSolver, variable: Variable) -> Method | None:
    if variable.f is None or not _has_normal_equations(variable):
        return None
    checks = bool(solver.check_solve)
    return ByFilterBank(name=_name(solver), reports_residual=checks, first_weight=None)


@recognises(admm.G0BlockCircularConvolveSolver)
def _bank_in_first_constraint(solver: SubproblemSolver, variable: Variable) -> Method | None:
    assert variable.solver is not None
    g = next(iter(variable.solver.owner.g_list), None)
    if not (functionals.is_zero(variable.f) and isinstance(g, loss.SquaredL2Loss)):
        return None
    checks = bool(solver.check_solve)
    return ByFilterBank(name=_name(solver), reports_residual=checks, first_weight=2.0 * g.scale)


def _has_normal_equations(variable: Variable) -> bool:
    """Tell whether the forms are what SCICO's linear solvers would solve for."""
    if variable.not_linear:
        return False
    f = variable.f
    return f is None or (inherits(f, loss.SquaredL2Loss, "hessian") and bool(variable.forms))


def _name(solver: SubproblemSolver) -> str:
    return type(solver).__name__
