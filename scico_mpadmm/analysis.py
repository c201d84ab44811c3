r"""How fast ADMM converges on a quadratic problem, as a function of fixed penalty parameters.

If :math:`f` and :math:`g` are quadratic, with Hessians :math:`Q` and :math:`R`, an iteration maps
the multipliers to :math:`H_\rho y + h_\rho` (arXiv:2502.21202), where

.. math::
    H_\rho = (I + D G)^{-1} (I + D F)^{-1} (I + D F D G) \;, \quad
    F = A Q^{-1} A^H \;, \quad G = B R^{-1} B^H \;,

and the diagonal matrix :math:`D` gives each row of the constraints its :math:`\rho_j`. In the long
run the error shrinks in each iteration by the magnitude of the dominant eigenvalue.

Each function reads the problem from an :class:`~scico_mpadmm.ADMM` or a
:class:`~scico_mpadmm.MulticonstraintADMM`, which it neither runs nor changes. :math:`R` must be
positive definite; :math:`Q` may be singular if the x-step has a unique solution. The matrices are
dense, so this is for problems with up to a few hundred unknowns.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.optimize import differential_evolution

from ._steps.base import Subproblem
from .optimize import ADMM, MulticonstraintADMM
from .optimize._reports import plan_of

__all__ = ["best_fixed_rho", "dominant_eigenvalue", "iteration_matrix"]

_SEARCH_RANGE = np.log(1e4)


def iteration_matrix(
    solver: ADMM | MulticonstraintADMM, rho: ArrayLike | None = None
) -> np.ndarray:
    r"""Return :math:`H_\rho`, which acts on all the unscaled multipliers as one vector.

    If the solver was given an ``alpha``, it is :math:`(1 - \alpha) I + \alpha H_\rho`.

    Args:
        solver: An optimizer whose functionals are quadratic.
        rho: One number for all constraints, or an array whose last axis has an entry for each.
            Its other axes lead those of the result. By default the solver's ``rho_list``.
    """
    model = _Model(solver)
    return np.vectorize(model.matrix, signature="(j)->(p,p)")(_penalties(solver, rho))


def dominant_eigenvalue(solver: ADMM | MulticonstraintADMM, rho: ArrayLike | None = None) -> Any:
    r"""Return the eigenvalue of :math:`H_\rho` of largest magnitude, as a complex number.

    Its magnitude is the rate of convergence. Its angle is how far the error turns in an
    iteration; of a conjugate pair, the one with the positive angle is returned.

    Args:
        solver: An optimizer whose functionals are quadratic.
        rho: As in :func:`iteration_matrix`. Several sets of penalties give an array.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import MulticonstraintADMM, Quadratic, analysis
        >>> solver = MulticonstraintADMM(Quadratic(np.eye(2)), Quadratic(np.eye(2)), 1, -1)
        >>> print(f"{abs(analysis.dominant_eigenvalue(solver, rho=1.0)):.2f}")
        0.50
    """
    model = _Model(solver)
    return np.vectorize(model.eigenvalue, signature="(j)->()")(_penalties(solver, rho))[()]


def best_fixed_rho(solver: ADMM | MulticonstraintADMM, *, common: bool = False) -> np.ndarray:
    r"""Search for the fixed :math:`\rho_j` that converge fastest, and return them as a vector.

    The rate is neither smooth nor convex in :math:`\rho`, so the search is a global one, by
    differential evolution, over four decades either side of a guess from :math:`F` and :math:`G`.
    It is repeatable, but with more than a few constraints it may end short of the optimum.

    Args:
        solver: An optimizer whose functionals are quadratic.
        common: Give all constraints the same value, as single-parameter ADMM does.
    """
    model = _Model(solver)
    guess = model.log_guess()

    def rate(log_rho: np.ndarray) -> float:
        return abs(model.eigenvalue(np.broadcast_to(np.exp(log_rho), guess.shape)))

    low, high = (guess.min(keepdims=True), guess.max(keepdims=True)) if common else (guess, guess)
    bounds = np.column_stack([low - _SEARCH_RANGE, high + _SEARCH_RANGE])
    found = differential_evolution(
        rate, bounds, x0=(low + high) / 2, maxiter=300, tol=1e-6, polish=False, seed=0
    )
    return np.exp(found.x) * np.ones_like(guess)


class _Model:
    """The matrices of a solver's problem."""

    def __init__(self, solver: ADMM | MulticonstraintADMM) -> None:
        if not isinstance(solver, ADMM | MulticonstraintADMM):
            raise TypeError(
                "solver must be an ADMM or MulticonstraintADMM of scico_mpadmm; "
                f"got {type(solver).__name__}."
            )
        plan = plan_of(solver)
        problem = plan.problem
        functionals = [solver.f, *solver.g_list]
        parts = list(zip(problem.z, solver.z_list, strict=True))
        self.Q = _hessian("f", functionals[0], problem.x, solver.x)
        R = block_diag(
            *(_hessian("g", g, *part) for g, part in zip(functionals[1:], parts, strict=True))
        )
        self.A = _matrix(problem.x.apply, solver.x)
        B = block_diag(*(_matrix(sub.apply, z) for sub, z in parts))
        if np.linalg.matrix_rank(np.vstack([self.Q, self.A])) < len(self.Q):
            raise ValueError("The x-step has no unique solution: Q and A share a null vector.")
        if np.linalg.eigvalsh(R)[0] <= 0 or np.linalg.matrix_rank(R) < len(R):
            raise ValueError("The analysis needs g to have a positive definite Hessian.")
        self.G = B @ np.linalg.solve(R, B.conj().T)
        self.alpha = float(plan.options.alpha or 1)
        sizes = [ravel_pytree(u)[0].size for u in solver.u_list]
        #: The constraint that each row belongs to.
        self.owner = np.repeat(np.arange(len(solver.rho_list)), 1 if problem.per_row else sizes)

    def matrix(self, rho: np.ndarray) -> np.ndarray:
        A, eye, D = self.A, np.eye(len(self.A)), rho[self.owner, None]
        # This is I - (I + DF)^-1, in a form that does without the inverse of Q.
        T = D * A @ np.linalg.solve(self.Q + A.conj().T @ (D * A), A.conj().T)
        H = np.linalg.solve(eye + D * self.G, eye - T + T @ (D * self.G))
        return (1 - self.alpha) * eye + self.alpha * H

    def eigenvalue(self, rho: np.ndarray) -> complex:
        H = self.matrix(rho)
        value = complex(max(np.linalg.eigvals(H), key=abs))
        return value if np.iscomplexobj(H) else complex(value.real, abs(value.imag))

    def log_guess(self) -> np.ndarray:
        """Return the log rho at which the diagonals of DF and DG, where not zero, balance."""
        F = self.A @ np.linalg.pinv(self.Q, hermitian=True) @ self.A.conj().T
        sums = np.array([np.bincount(self.owner, M.diagonal().real) for M in (F, self.G)])
        return -np.ma.log(sums / np.bincount(self.owner)).mean(axis=0).filled(0)


def _penalties(solver: ADMM | MulticonstraintADMM, rho: ArrayLike | None) -> np.ndarray:
    count = len(solver.rho_list)
    values = np.asarray(solver.rho_list if rho is None else rho, float)
    if values.ndim and values.shape[-1] != count:
        raise ValueError(
            f"rho must be a number, or have a last axis of length {count}, the number of "
            f"constraints; got shape {values.shape}."
        )
    if not (values.size and np.all(np.isfinite(values) & (values > 0))):
        raise ValueError("rho must hold positive, finite numbers.")
    return values * np.ones(count)


def _hessian(name: str, f: Any, sub: Subproblem, like: Any) -> np.ndarray:
    forms = sub.f.forms
    if forms is None or sub.f.value is not None:
        raise ValueError(
            f"The analysis needs {name} to be a Quadratic, a SquaredL2Loss with a linear operator "
            f"or a SquaredL2Norm, or a multiple of one; got {type(f).__name__}."
        )
    return _matrix(lambda v: sum((form.stiffness(form.image(v)) for form in forms), 0 * v), like)


def _matrix(linear: Callable[[Any], Any], like: Any) -> np.ndarray:
    """Return the matrix, in double precision, of a linear function of arrays such as `like`."""
    flat, unflatten = ravel_pytree(like)
    basis = np.eye(flat.size, dtype=flat.dtype)
    columns = jax.lax.map(lambda v: ravel_pytree(linear(unflatten(v)))[0], basis)
    return np.asarray(columns, np.result_type(columns.dtype, float)).T
