"""The paper's two quadratic problems. Their solvers need JAX's 64-bit types."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..optimize import MulticonstraintADMM, Quadratic


@dataclass(frozen=True, eq=False)
class QuadraticProblem:
    r"""A sum of two quadratics, in which each row of the constraint has its own penalty.

    .. math::
        \min_{x, z} \; \frac{1}{2} x^T Q x + q^T x + \frac{1}{2} z^T R z + r^T z
        \quad \text{subject to} \quad A x + B z = c \;.
    """

    Q: np.ndarray
    q: np.ndarray
    R: np.ndarray
    r: np.ndarray
    A: np.ndarray
    B: np.ndarray
    c: np.ndarray

    @cached_property
    def minimizer(self) -> np.ndarray:
        """The optimal :math:`x`, from the KKT equations."""
        C, zero = np.hstack([self.A, self.B]), np.zeros((self.c.size, self.c.size))
        kkt = np.block([[block_diag(self.Q, self.R), C.T], [C, zero]])
        return np.linalg.solve(kkt, np.concatenate([-self.q, -self.r, self.c]))[: self.q.size]

    @cached_property
    def _functionals(self) -> tuple[Quadratic, Quadratic]:
        return Quadratic(self.Q, self.q), Quadratic(self.R, self.r)

    def solver(self, penalty: str, rho: Any, maxiter: int) -> MulticonstraintADMM:
        """Return a solver that starts from `rho`, with :math:`z` and the multipliers at zero."""
        f, g = self._functionals
        return MulticonstraintADMM(
            f, g, self.A, self.B, self.c, rho, per_row=True, penalty=penalty, maxiter=maxiter
        )


def complex_quadratic() -> QuadraticProblem:
    """Return the problem in two dimensions whose iteration matrix has complex eigenvalues."""
    cos, sin = np.cos(np.pi / 4), np.sin(np.pi / 4)
    U, R = np.array([[cos, -sin], [sin, cos]]), np.diag([0.1, 10.0])
    q, r, c = np.array([[1.0, 1.0], [1.0, -1.0], [2.0, 1.0]])
    return QuadraticProblem(U @ R @ U.T, q, R, r, np.eye(2), np.eye(2), c)


def scaled_quadratic(power: int, seed: int) -> QuadraticProblem:
    """Return a random problem whose constraint :math:`j` is scaled by :math:`j` to the `power`.

    The paper gives no sizes. Here :math:`x` has 15 entries, :math:`z` 13 and :math:`c` 8.
    """
    M, N, J = 15, 13, 8
    shapes = (M, M), (M,), (N, N), (N,), (J, M), (J, N), (J,)
    Q1, q, R1, r, A, B, c = map(np.random.default_rng(seed).standard_normal, shapes)
    scale = np.arange(1.0, J + 1) ** power
    A, B = scale[:, None] * A, scale[:, None] * B
    return QuadraticProblem(Q1.T @ Q1, q, R1.T @ R1, r, A, B, scale * c)
