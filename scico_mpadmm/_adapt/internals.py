"""All that we use of SCICO but that SCICO does not publish. It is as in release 0.0.7.

``tests/adapt/test_internals.py`` checks each fact here against the installed SCICO.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scico.optimize
from jax.extend.core import JaxprEqn
from scico import functional, linop
from scico.optimize import admm

from .._methods import inherits
from .._types import Array, Vector

#: The class of a sum of two functionals.
FunctionalSum = type(functional.L1Norm() + functional.L1Norm())
#: The classes whose instances build and keep their operators anew for each new shape.
REBUILDERS = (functional.TVNorm,)
#: What an operator builds in a first call, from its shape and type alone.
SELF_CONTAINED = frozenset({"_adj", "_gram"})
#: The solvers by FFTs. The second is in SCICO's development version only.
FFT_SOLVERS = [
    getattr(admm, name)
    for name in ("CircularConvolveSolver", "CircularConvolve3DSolver")
    if hasattr(admm, name)
]
#: The attributes that ``internal_init`` builds for each solver, and our steps have no use for.
BUILT_BY_SOLVERS = {
    admm.GenericSubproblemSolver: (),
    admm.LinearSubproblemSolver: ("lhs_op",),
    admm.MatrixSubproblemSolver: ("lhs_op", "solver"),
    **dict.fromkeys(FFT_SOLVERS, ("lhs_op", "A_lhs")),
    admm.FBlockCircularConvolveSolver: ("lhs_op", "solver"),
    admm.G0BlockCircularConvolveSolver: ("solver",),
}
#: The entries of SCICO's checkpoints that are pickles.
PICKLED_IN_CHECKPOINTS = "opt_class", "history"

# The compiled kernels of XRayTransform2D: by the name of each, that of its operand.
_KERNEL_OPERANDS = {"_project": "im", "_back_project": "y"}
_KERNEL_GEOMETRY = ["x0", "dx", "y0", "angles"]
_KERNEL_FOLDER = "scico/linop/xray/"


def has_class_methods(op: linop.LinearOperator) -> bool:
    """Tell whether nothing was assigned to the instance `op` to apply it or its adjoint."""
    return vars(op).keys().isdisjoint({"_eval", "adj"})


def applies_own_methods(op: linop.LinearOperator) -> bool:
    """Tell whether an operator applies its own methods, compiled or not."""
    methods = [getattr(method, "__wrapped__", method) for method in (op._eval, op._adj)]
    return "adj" not in vars(op) and all(_is_method_of(method, op) for method in methods)


def has_own_adjoint(op: linop.LinearOperator) -> bool:
    """Tell whether the adjoint of `op` is one of its methods, and not compiled."""
    return _is_method_of(op._adj, op)


def builds_its_adjoint(op: object) -> bool:
    """Tell whether ``op.adj`` would derive the adjoint in its first call, and keep it."""
    return inherits(op, linop.LinearOperator, "adj") and op._adj is None  # type: ignore[attr-defined]


def may_omit_conjugation(op: linop.LinearOperator) -> bool:
    """Tell whether ``op.adj`` may only transpose, as it does with a ``DiagonalStack`` inside."""
    return np.result_type(op.input_dtype, op.output_dtype).kind == "c"


def stored_diagonal(op: linop.Diagonal) -> Vector:
    """Return the diagonal as `op` holds it, which for a ``ScaledIdentity`` is one number."""
    if type(op) is linop.ScaledIdentity:
        return jax.tree.leaves(op._diagonal)[0]  # the same for each block of a BlockArray
    return op._diagonal


def _is_method_of(function: object, owner: object) -> bool:
    return getattr(function, "__self__", None) is owner


class KernelCall(NamedTuple):
    """A call of a kernel of ``XRayTransform2D``, with the geometry under SCICO's names."""

    adjoint: bool
    x0: tuple[float, ...]
    dx: tuple[float, ...]
    y0: tuple[float, ...]
    angles: tuple[float, ...]


def kernel_call(equation: JaxprEqn, values: Sequence[Array | None]) -> KernelCall | None:
    """Recognise such a call in a trace, if its geometry is constant.

    Args:
        equation: An operation of the trace.
        values: Its operands, with ``None`` for those that are not constant.
    """
    kernel = equation.params.get("name")
    if kernel not in _KERNEL_OPERANDS:
        return None
    info = equation.params["jaxpr"].jaxpr.debug_info
    source = str(getattr(info, "func_src_info", "")).replace("\\", "/")
    # An argument that is a tuple is spread over several operands, named "dx[0]" and so on.
    names = [name.partition("[")[0] for name in getattr(info, "arg_names", None) or () if name]
    expected = [_KERNEL_OPERANDS[kernel], *_KERNEL_GEOMETRY]
    if _KERNEL_FOLDER not in source or list(dict.fromkeys(names)) != expected:
        return None
    operand, *geometry = values
    if len(names) != len(values) or operand is not None or any(v is None for v in geometry):
        return None

    def argument(name: str) -> tuple[float, ...]:
        pairs = zip(names, values, strict=True)
        return tuple(np.hstack([np.asarray(value, float) for n, value in pairs if n == name]))

    return KernelCall(kernel == "_back_project", *map(argument, _KERNEL_GEOMETRY))


class Columns(NamedTuple):
    """Columns of statistics, as SCICO's optimizers describe them.

    Attributes:
        formats: By the heading of each, how it is displayed.
        expressions: For each, what follows ``solver.`` in the expression of its value.
    """

    formats: dict[str, str]
    expressions: list[str]


class HookedADMM(scico.optimize.ADMM):
    """SCICO's ADMM, with its private hooks joined to methods that a subclass may rely on.

    A user's subclass may still override SCICO's own hooks.
    """

    def _own_columns(self, scicos: Columns) -> Columns:
        """Return the columns that follow the objective, given those that SCICO would show."""
        return scicos

    def _shows_objective(self) -> bool:
        """Tell whether the statistics have a column for the objective."""
        raise NotImplementedError

    def _column_expressions(self) -> list[str]:
        """Return the expressions of all columns."""
        return self._itstat_default_fields()[1] + self._itstat_extra_fields()[1]

    def _saved_attributes(self) -> list[str]:
        """Return the names of the attributes that a checkpoint holds."""
        return self._state_variable_names()

    def _itstat_extra_fields(self) -> tuple[dict[str, str], list[str]]:
        formats, expressions = self._own_columns(Columns(*super()._itstat_extra_fields()))
        return formats, expressions

    def _objective_evaluatable(self) -> bool:
        return self._shows_objective()
