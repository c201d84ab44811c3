"""Choosing a step from the structure of a subproblem."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scico import functional, linop, loss

from .._quadratic import Quadratic, quadratic_form
from ._base import Subproblem
from ._cg import CGStep
from ._matrix import MatrixStep
from ._prox import ProxStep
from ._scico import CG_REDUCTION

_LARGEST_FACTORISED = 4096
_ELEMENTWISE = functional.L1Norm, functional.NonNegativeIndicator, functional.SquaredL2Norm


def choose_step(name: str, f: Any, ops: Sequence[Any], per_row: bool) -> Subproblem:
    """Return the subproblem in the variable `name` with a step that solves it."""
    multiples = [_multiple_of_identity(op) for op in ops]
    identities = None not in multiples and any(multiples)
    inner = _unscaled(f)
    curved = inner.Q if isinstance(inner, Quadratic) else getattr(inner, "A", None)
    quadratic = quadratic_form(f) is not None
    # The prox of a quadratic with a full matrix would solve a system afresh each time.
    cheap_prox = not quadratic or curved is None or isinstance(curved, linop.Diagonal)
    has_prox = f is None or f.has_prox
    if identities and has_prox and cheap_prox and (not per_row or _is_elementwise(inner)):
        return Subproblem(f, multiples, ProxStep())
    if quadratic:
        matrices = [op for op in (*ops, curved) if op is not None]
        if all(map(_is_matrix, matrices)) and ops[0].input_size <= _LARGEST_FACTORISED:
            return Subproblem(f, ops, MatrixStep(per_row))
        tol = float(np.finfo(ops[0].input_dtype).eps) ** (2 / 3)
        return Subproblem(f, ops, CGStep(tol, 0.0, 200, reduction=CG_REDUCTION))
    if not identities:
        cause = "its operators are not all multiples of the identity"
    else:
        cause = (
            "per_row needs a prox that acts element by element" if has_prox else "it has no prox"
        )
    raise ValueError(
        f"The {name}-step needs a solver: {type(inner).__name__} is not quadratic, and {cause}. "
        f"Pass {name}_solver: scico.optimize.admm.GenericSubproblemSolver() if the functional is "
        "differentiable, or else your own SubproblemSolver."
    )


def _multiple_of_identity(op: Any) -> float | complex | None:
    if isinstance(op, linop.ScaledIdentity):
        values = np.array([np.asarray(v) for v in jax.tree.leaves(op._diagonal)])
    elif isinstance(op, linop.Diagonal) and op.input_shape == op.output_shape:
        values = np.concatenate([np.ravel(v) for v in jax.tree.leaves(op.diagonal)])
    elif isinstance(op, linop.MatrixOperator) and op.input_shape == op.output_shape:
        matrix = np.asarray(op.A)
        values = matrix.diagonal()
        if matrix[0, 1:].any() or np.count_nonzero(matrix) != np.count_nonzero(values):
            return None
    else:
        return None
    return values[0].item() if (values == values[0]).all() else None


def _unscaled(f: Any) -> Any:
    return _unscaled(f.functional) if type(f) is functional.ScaledFunctional else f


def _is_matrix(op: Any) -> bool:
    is_flat = len(op.input_shape) == 1 and isinstance(op.input_shape[0], int)
    return is_flat and isinstance(op, linop.MatrixOperator | linop.Diagonal)


def _is_elementwise(f: Any) -> bool:
    if type(f) is loss.Loss:
        return _is_elementwise(_unscaled(f.f))
    if type(f) is functional.HuberNorm:
        return f.separable
    return f is None or type(f) in (*_ELEMENTWISE, loss.SquaredL2Loss, functional.ZeroFunctional)
