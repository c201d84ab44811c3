"""The suite's small problems from statistics and control, most of them polyhedral."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize import admm

from examples.benchmarks.common import Problem
from examples.benchmarks.rules.proxes import Box, Pinball


def _problem(dtype: Any, fit: Any, *terms: tuple[Any, np.ndarray]) -> Problem:
    """Return the problem of a least-squares `fit` (A, y) or ``None``, and pairs (g, C)."""
    C_list = [linop.MatrixOperator(jnp.asarray(C, dtype)) for _, C in terms]
    if all(np.array_equal(C, np.eye(len(C))) for _, C in terms):
        C_list = [linop.Identity(C.input_shape, dtype) for C in C_list]
    f = None
    if fit is not None:
        A = linop.MatrixOperator(jnp.asarray(fit[0], dtype))
        f = loss.SquaredL2Loss(y=jnp.asarray(fit[1], dtype), A=A)
    return Problem(f, [g for g, _ in terms], C_list, admm.MatrixSubproblemSolver)


def _regression(rng: np.random.Generator, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    A = rng.normal(size=(rows, columns))
    return A, A @ rng.normal(size=columns) + rng.standard_t(2, rows)


def _sparse(rng: np.random.Generator, size: int, share: float) -> np.ndarray:
    return rng.normal(size=size) * (rng.random(size) < share)


def least_absolute_deviations(rng: np.random.Generator, dtype: Any) -> Problem:
    A, y = _regression(rng, 120, 15)
    return _problem(dtype, None, (loss.Loss(jnp.asarray(y, dtype), f=functional.L1Norm()), A))


def _qp(rng: np.random.Generator, dtype: Any, decades: float) -> Problem:
    A, y, C = rng.normal(size=(50, 40)), 5 * rng.normal(size=50), rng.normal(size=(60, 40))
    units = 10 ** (decades * rng.uniform(-1, 1, 60))
    lower, upper = (jnp.asarray(sign * units * rng.uniform(0.5, 2, 60), dtype) for sign in (-1, 1))
    return _problem(dtype, (A, y), (Box(lower, upper), units[:, None] * C))


def box_qp(rng: np.random.Generator, dtype: Any) -> Problem:
    return _qp(rng, dtype, 0.0)


def uneven_qp(rng: np.random.Generator, dtype: Any) -> Problem:
    """The same with its rows 25 times apart."""
    return _qp(rng, dtype, 0.7)


def trend_filter(rng: np.random.Generator, dtype: Any) -> Problem:
    y = np.interp(np.arange(120), np.linspace(0, 119, 7), rng.normal(size=7))
    eye, y = np.eye(120), y + 0.2 * rng.normal(size=120)
    return _problem(dtype, (eye, y), (3.0 * functional.L1Norm(), np.diff(eye, 2, axis=0)))


def hinge_svm(rng: np.random.Generator, dtype: Any) -> Problem:
    A, score = _regression(rng, 150, 12)
    margins = np.sign(score)[:, None] * A
    return _problem(dtype, (np.eye(12), np.zeros(12)), (Pinball(1.0, 1.0, 0.0), margins))


def basis_pursuit(rng: np.random.Generator, dtype: Any) -> Problem:
    A = rng.normal(size=(40, 100))
    y = jnp.asarray(A @ _sparse(rng, 100, 0.1), dtype)
    return _problem(dtype, None, (functional.L1Norm(), np.eye(100)), (Box(y, y), A))


def huber_regression(rng: np.random.Generator, dtype: Any) -> Problem:
    A, y = _regression(rng, 120, 30)
    fit = loss.Loss(jnp.asarray(y, dtype), f=functional.HuberNorm(0.3))
    return _problem(dtype, None, (fit, A), (2.0 * functional.L1Norm(), np.eye(30)))


def elastic_net(rng: np.random.Generator, dtype: Any) -> Problem:
    A = rng.normal(size=(150, 60)) + 1.5 * rng.normal(size=(150, 1))  # correlated columns
    y, eye = A @ _sparse(rng, 60, 0.2) + rng.normal(size=150), np.eye(60)
    terms = (20.0 * functional.L1Norm(), eye), (2.0 * functional.SquaredL2Norm(), eye)
    return _problem(dtype, (A, y), *terms)


def quantile_regression(rng: np.random.Generator, dtype: Any) -> Problem:
    A, y = _regression(rng, 200, 8)
    return _problem(dtype, None, (Pinball(jnp.asarray(y, dtype), 0.8, 0.2), np.c_[A, np.ones(200)]))


def linear_program(rng: np.random.Generator, dtype: Any) -> Problem:
    A = rng.normal(size=(15, 40))
    b, cost = (jnp.asarray(v, dtype) for v in (A @ rng.random(40), rng.random(40) + 0.1))
    return _problem(dtype, None, (Box(0.0, np.inf, cost), np.eye(40)), (Box(b, b), A))


def fused_lasso(rng: np.random.Generator, dtype: Any) -> Problem:
    A, eye = rng.normal(size=(60, 100)), np.eye(100)
    y = A @ np.repeat(_sparse(rng, 10, 0.6), 10) + 0.3 * rng.normal(size=60)
    terms = (1.0 * functional.L1Norm(), eye), (8.0 * functional.L1Norm(), np.diff(eye, axis=0))
    return _problem(dtype, (A, y), *terms)


def group_lasso(rng: np.random.Generator, dtype: Any) -> Problem:
    A = rng.normal(size=(70, 120))
    y = A @ (rng.normal(size=(4, 30)) * (rng.random(30) < 0.25)).ravel() + 0.2 * rng.normal(size=70)
    f = _problem(dtype, (A, y)).f
    groups = linop.Reshape((120,), (4, 30), input_dtype=dtype)
    return Problem(f, [5.0 * functional.L21Norm()], [groups], lambda: None)


def isotonic_regression(rng: np.random.Generator, dtype: Any) -> Problem:
    eye, y = np.eye(150), np.tanh(np.linspace(-3, 3, 150)) + 0.4 * rng.normal(size=150)
    return _problem(dtype, (eye, y), (functional.NonNegativeIndicator(), np.diff(eye, axis=0)))


def portfolio(rng: np.random.Generator, dtype: Any) -> Problem:
    risk = np.r_[0.3 * rng.normal(size=(6, 80)), np.diag(rng.uniform(0.1, 0.5, 80))]
    returns = jnp.asarray(0.05 * rng.normal(size=80), dtype)
    terms = (Box(0.0, 0.2, -returns), np.eye(80)), (Box(1.0, 1.0), np.ones((1, 80)))
    return _problem(dtype, (risk, np.zeros(86)), *terms)


def control(rng: np.random.Generator, dtype: Any) -> Problem:
    """Steer a mass along a path, with bounds on its acceleration and its speed."""
    speed = 0.1 * np.tri(60)
    path = np.repeat(rng.normal(size=4), 15)
    fit = np.r_[speed @ speed, 0.05 * np.eye(60)], np.r_[path, np.zeros(60)]
    return _problem(dtype, fit, (Box(-2.0, 2.0), np.eye(60)), (Box(-0.8, 0.8), speed))
