"""The iteration, its loop and its stop, against ADMM written out in NumPy."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp

from scico_mpadmm._core import implicit, loop, start
from scico_mpadmm._core.engine import Engine, Job
from scico_mpadmm._core.iteration import Wanted
from scico_mpadmm._core.policy import Policy, Scale
from scico_mpadmm._core.problem import Problem
from scico_mpadmm._core.rows import RowPlan
from scico_mpadmm._core.state import State
from scico_mpadmm._core.stopping import is_optimal, relative_residuals
from scico_mpadmm._steps.base import Subproblem
from scico_mpadmm._steps.matrix import MatrixStep
from scico_mpadmm._steps.prox import ProxStep
from scico_mpadmm._steps.terms import Dense, Diagonal, LeastSquares, Term
from scico_mpadmm._trees import pytree
from scico_mpadmm.rules import Blocks, Needs

A, Y, C = (np.asarray(sp.draw(i, shape)) for i, shape in enumerate([(4, 3), (3,), (4,)]))
SCALE = Scale(np.float32([1]), np.float32([1]), [None], np.float32(1), np.float32([1]))


@pytree
class Shrink:
    weight: float

    def __call__(self, v, step, start):
        return v - jnp.clip(v, -step * self.weight, step * self.weight)


@jax.tree_util.register_dataclass
@dataclass
class Times:
    factor: float

    def sketches(self, memory):
        return None

    def due(self, k, memory):
        return True

    def update(self, it, memory):
        return it.rho * self.factor, memory


def job(factor=1.0, alpha=1.0, rows=RowPlan(), y=Y, **policy):  # noqa: B008
    """Minimise ‖x - y‖² / 2 + 0.3 ‖z‖₁ subject to A x - z = C."""
    loss = LeastSquares(Diagonal(1.0), 1.0, None, y)
    step = MatrixStep([A, np.float32(1)], (True, False), False, False)
    x = Subproblem(Term((loss,)), [Dense(A)], step)
    problem = Problem(x, [Subproblem(Term(prox=Shrink(0.3)), [Diagonal(-1.0)], ProxStep())], [C])
    state = State(0 * Y, [0 * C], [0 * C], Blocks([0 * C]), np.float32([2]), memory=())
    state = start.complete(problem, [rows], 0, state, None, start.Change.NONE)
    settings = {"tol": None, "scale": None, "rows": [rows], "rule": Times(factor)} | policy
    bounds = np.float32([[0], [np.inf]])
    return Job(problem, Policy(bounds, np.float32([0]), np.float32(alpha), **settings), state)


def by_hand(count, factor=1.0, alpha=1.0, rows=1.0):
    """Return x, z and the unscaled multipliers."""
    z, y, rho = np.zeros(4), np.zeros(4), 2.0 * rows
    for _ in range(count):
        x = np.linalg.solve(np.eye(3) + (A.T * rho) @ A, Y + A.T @ (rho * (z + C) - y))
        relaxed = alpha * (A @ x - C) + (1 - alpha) * z
        z = sp.soft(relaxed + y / rho, 0.3 / rho)
        y, rho = y + rho * (relaxed - z), rho * factor
    return x, z, y


run = jax.jit(loop.run, static_argnames="capacity")


def after(count, job):
    return run(job.problem, job.policy, Wanted(), job.state, count, capacity=8)


@pytest.mark.parametrize("weights", [None, np.float32([0.2, 1, 3, 9])])
def test_relaxation_a_changing_penalty_and_weighted_rows(weights):
    state, _, table = after(6, job(1.3, 1.6, RowPlan(weights)))
    right = by_hand(6, 1.3, 1.6, 1.0 if weights is None else weights)
    for ours, theirs in zip((state.x, state.z[0], state.u[0] * state.rho), right, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_allclose(table[:6, -1], 2 * 1.3 ** np.arange(6), rtol=1e-5)


def test_stage_by_stage_is_the_same_and_gives_scicos_figures():
    batch = Engine(jit=False).advance(job(), Wanted(("dual",)), most=5)
    x, z, _ = by_hand(1)
    assert len(batch.rho) == 1 and sp.distance(batch.state.x, x) < 1e-5
    assert batch.figures["primal"][0] == pytest.approx(2**0.5 * np.linalg.norm(A @ x - z - C), 1e-5)
    assert batch.figures["dual"][0] == pytest.approx(2 * np.linalg.norm(A.T @ z), 1e-5)


def test_the_loop_ends_at_an_unusable_answer_and_keeps_the_penalty():
    state, verdict, _ = after(6, job(-1.0))
    assert state.k == 1 and not verdict.usable and state.rho == 2


@pytest.mark.parametrize(("factor", "dropped"), [(0.01, True), (0.2, False)])
def test_the_multipliers_go_with_a_start_that_the_rule_doubts(factor, dropped):
    doubting = job(factor, needs=Needs(doubted_iterations=1, doubted_factor=10))
    state = after(1, doubting).state
    right = by_hand(1)[2] * (factor if dropped else 1)
    assert sp.distance(state.u[0] * state.rho, right) < 1e-5


def test_adapting_rows_stay_within_their_span_and_keep_the_minimizer():
    state = after(200, job(rows=RowPlan(axes=(), step=3.0, span=5.0))).state
    weights, (x, z, _) = np.asarray(state.rows[0]), by_hand(2000)
    assert sp.distance(state.x, x) < 1e-4 and np.all((weights > 0.199) & (weights < 5.01))
    early = np.asarray(after(6, job(rows=RowPlan(axes=(), step=3.0, span=5.0))).state.rows[0])
    assert early[z == 0].min() > 1 > early[z != 0].max()  # high at a kink, and low elsewhere


def test_adapting_rows_drift_around_the_weights_that_they_start_with():
    even = np.float32([1e-3, 1, 1, 1e3])
    weights = after(6, job(rows=RowPlan(even, (), 3.0, 5.0))).state.rows[0]
    assert np.all(abs(np.log(weights / even)) < np.log(5.01))


def test_the_relative_residuals_and_the_test_of_optimality():
    problem, policy, state, _ = job(tol=np.float32(1e-4), scale=SCALE)
    (x, z, y), z_old = by_hand(1), np.zeros(4)

    def at(x, z, z_old, y):
        x, z, z_old, u = (np.float32(v) for v in (x, z, z_old, y / 2))
        return state._replace(x=x, z=[z], z_old=[z_old], u=Blocks([u]))

    norm, optimal = np.linalg.norm, jax.jit(is_optimal)
    right = norm(A @ x - z - C) / max(norm(A @ x), norm(z)), 2 * norm(z - z_old) / norm(y)
    found = jax.jit(relative_residuals)(problem, policy, at(x, z, z_old, y), [np.float32(A @ x)])
    np.testing.assert_allclose(found, right, rtol=1e-4)
    x, z, y = by_hand(2000)
    assert optimal(problem.for_optimality(), policy, at(x, z, z, y))
    assert not optimal(problem.for_optimality(), policy, at(x, z, z, 1.01 * y))


def test_the_derivative_of_the_minimizer_is_a_projection():
    def minimizer(y):
        problem, policy, state, _ = job(y=y)
        return implicit.solve(problem, replace(policy, scale=SCALE), SCALE, state, 400)[0].x

    active = A[by_hand(2000)[1] == 0]
    right = (np.eye(3) - np.linalg.pinv(active) @ active) @ Y
    assert 0 < len(active) < 3
    assert sp.distance(jax.jvp(minimizer, (Y,), (Y,))[1], right) < 1e-2


def test_only_the_memories_that_no_longer_hold_start_afresh():
    first = job(rows=RowPlan(axes=(), step=3.0, span=5.0))
    last = after(3, first).state

    def completed(change):
        return start.complete(first.problem, first.policy.rows, 0, last, last, change)

    assert completed(start.Change.NONE).since == 0 and completed(start.Change.VALUES).since == 3
    assert completed(start.Change.VALUES).rows is last.rows
    assert np.all(completed(start.Change.LAYOUT).rows[0] == 1)
    assert np.isnan(completed(start.Change.LAYOUT).x_memory.scales).all()
