"""The steps that iterate, against dense solutions and closed forms."""

from dataclasses import replace

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp

from scico_mpadmm._steps.accuracy import Pace, Status
from scico_mpadmm._steps.base import Subproblem
from scico_mpadmm._steps.bounded_cg import BoundedCGStep
from scico_mpadmm._steps.cg import CGStep
from scico_mpadmm._steps.continued_cg import ContinuedCGStep
from scico_mpadmm._steps.generic import SciPyStep
from scico_mpadmm._steps.line_search import Point, line_search
from scico_mpadmm._steps.preconditioner import Preconditioner
from scico_mpadmm._steps.quasi_newton import QuasiNewtonStep
from scico_mpadmm._steps.terms import Dense, Diagonal, LeastSquares, Term

A, Y, T = (np.asarray(sp.draw(i, shape)) for i, shape in enumerate([(9, 6), (9,), (6,)]))
LOSS = (LeastSquares(Dense(A), 1.0, None, Y),)
HESSIAN = A.T @ A + 0.5 * np.eye(6)
RIGHT = dense.minimizer([(np.eye(6), 0.5, T), (A, 1, Y)])
TASK = dense.task_for([T], [0.5], T)
NONE = Preconditioner([np.float32(1)] * 2, [np.float32(1)] * 2, [None])


def solve(step, task=TASK):
    return dense.solve(step, [Diagonal(1.0)], task, LOSS)


def best_in_krylov_space(steps):
    """Return what CG must have reached from zero."""
    b = HESSIAN @ RIGHT
    K = np.array([np.linalg.matrix_power(HESSIAN, k) @ b for k in range(steps)]).T
    return K @ np.linalg.solve(K.T @ HESSIAN @ K, K.T @ b)


@pytest.mark.parametrize(
    "step", [CGStep(0.0, 0.0, 3), ContinuedCGStep(NONE, 3), BoundedCGStep(NONE, 0.0, 0.0, 3)]
)
def test_three_steps_of_each_cg_are_those_of_the_textbook(step):
    found = solve(step)
    assert sp.distance(found.x, best_in_krylov_space(3)) < 1e-4
    assert found.info is None or found.info["status"] == Status.OUT_OF_STEPS


def test_continued_cg_goes_on_where_it_stopped_and_knows_its_images():
    step = ContinuedCGStep(NONE, 2)
    first = solve(step)
    second = solve(step, TASK._replace(x=first.x, memory=first.memory))
    assert sp.distance(second.x, best_in_krylov_space(4)) < 1e-4
    assert sp.distance(second.images[1], A @ second.x) < 1e-5


def test_cg_reports_its_true_residual():
    found = solve(CGStep(1e-2, 0.0, 50))
    residual = sp.distance(HESSIAN @ found.x, HESSIAN @ RIGHT)
    round_off = 2 * float(np.finfo(np.float32).eps)  # of a residual that is computed in float32
    assert found.info["rel_res"] == pytest.approx(residual, rel=1e-2, abs=round_off)
    assert residual < 1e-2


@pytest.mark.parametrize("move", [1.0, 1e-2])
def test_bounded_cg_keeps_its_error_within_a_share_of_the_move(move):
    rest = np.float32(RIGHT + move)
    found = solve(BoundedCGStep(NONE, 0.0, 0.0, 50), TASK._replace(pace=Pace([rest], 0)))
    error = np.asarray(found.x) - RIGHT
    assert error @ HESSIAN @ error <= 0.3**2 * 0.5 * np.sum((found.x - rest) ** 2)
    assert found.info["status"] == Status.SOLVED and found.info["num_iter"] <= 6


def test_the_preconditioner_is_exact_for_diagonals():
    d = np.float32([1, 10, 100, 0.1])
    guess = Preconditioner([d.mean()], [d], [None])
    sub = Subproblem(Term(()), [Diagonal(np.sqrt(d))], CGStep(0.0, 0.0, 1))
    np.testing.assert_allclose(guess(sub, [np.float32(2)])(jnp.ones(4)), 1 / (2 * d), rtol=1e-5)


def search_along(function, direction):
    def evaluate(x):
        return Point(x, *jax.value_and_grad(function)(x), [])

    return jax.jit(lambda x, d: line_search(evaluate, evaluate(x), d))(jnp.ones(1), direction)


@pytest.mark.parametrize("length", [1e-4, 1.0, 1e4])
def test_the_line_search_meets_wolfes_conditions_from_any_first_step(length):
    search = search_along(lambda x: jnp.sum(jnp.cosh(x / 4 - 2)), jnp.full(1, length))
    x = float(search.best.x[0])
    assert search.found and np.cosh(x / 4 - 2) < np.cosh(1.75)
    assert abs(np.sinh(x / 4 - 2)) <= 0.7 * np.sinh(1.75)


def test_the_line_search_stays_inside_the_domain():
    search = search_along(lambda x: jnp.sum(10 * x - jnp.log(x)), jnp.full(1, -9.0))
    assert search.found and search.left_domain and 0 < search.best.x[0] < 1


def counts(x):
    return jnp.sum(x - jnp.array([3.0, 0.5, 8]) * jnp.log(x))


def minimizer_of_counts(t, rho):
    b = 1 - rho * t
    return (np.sqrt(b**2 + 4 * rho * np.array([3, 0.5, 8])) - b) / (2 * rho)


def test_lbfgs_from_a_start_outside_the_domain():
    task, step = dense.task_for([T[:3]], [2], T[:3]), QuasiNewtonStep([np.float32(1)])
    found = dense.solve(step, [Diagonal(1.0)], task, None, slope=jax.value_and_grad(counts))
    assert sp.distance(found.x, minimizer_of_counts(T[:3], 2)) < 1e-5


def test_lbfgs_reaches_a_minimizer_on_the_edge_by_its_multipliers():
    def domain(x):
        return jnp.sum(x), [x]

    step, t = QuasiNewtonStep([np.float32(1)]), np.float32([3, -1, 0.2])
    sub = Subproblem(Term(slope=jax.value_and_grad(jnp.sum), domain=domain), [Diagonal(1.0)], step)
    task, once = dense.task_for([t], [2], t), jax.jit(step.bind(sub))
    task = task._replace(memory=step.start(sub, task))
    for _ in range(10):
        x, memory, *_ = once(task)
        task = task._replace(x=x, memory=memory)
    np.testing.assert_allclose(x, np.maximum(t - 0.5, 0), atol=1e-4)
    np.testing.assert_allclose(memory[0], np.maximum(1 - 2 * t, 0), atol=1e-3)


def test_scipy_on_a_complex_variable_and_its_report_of_a_failure():
    t = np.asarray(sp.draw(0, (4,), np.complex64))

    def objective(x, targets, weights):
        return np.sum(abs(x - targets[0]) ** 2) * weights[0], 2 * weights[0] * (x - targets[0])

    step, task = SciPyStep(objective, "L-BFGS-B", None), dense.task_for([t], [1], t)
    assert sp.distance(step.bind(None)(task).x, t) < 1e-5
    spoilt = replace(step, objective=lambda x, *_: (np.nan, x))
    assert "not finite" in spoilt.bind(None)(task).info["failure"]
