"""The iteration matrix, its dominant eigenvalue and the best fixed penalty."""

import jax.numpy as jnp
import numpy as np
import pytest
from scico import functional, linop, loss
from scico.optimize.admm import MatrixSubproblemSolver

from scico_mpadmm import ADMM, MulticonstraintADMM, Quadratic, analysis
from scico_mpadmm.experiments._quadratics import complex_quadratic, scaled_quadratic

pytestmark = pytest.mark.usefixtures("x64")


def assert_multipliers_follow_the_matrix(solver):
    """From the first iteration on, each change of y is the matrix times the one before."""
    y = []
    for _ in range(3):
        solver.step()
        pairs = zip(solver.rho_list, solver.u_list, strict=True)
        y.append(np.concatenate([rho * np.ravel(u) for rho, u in pairs]))
    first, second = np.diff(y, axis=0)
    assert np.linalg.norm(second) > 1e-3
    np.testing.assert_allclose(analysis.iteration_matrix(solver) @ first, second, atol=1e-10)


def test_matrix_is_the_papers_formula():
    p, rho = scaled_quadratic(1, seed=0), np.geomspace(0.1, 10, 8)
    DF, DG = (np.diag(rho) @ C @ np.linalg.solve(M, C.T) for C, M in ((p.A, p.Q), (p.B, p.R)))
    eye = np.eye(8)
    expected = np.linalg.inv(eye + DG) @ np.linalg.inv(eye + DF) @ (eye + DF @ DG)
    np.testing.assert_allclose(
        analysis.iteration_matrix(p.solver("fixed", rho, 0)), expected, atol=1e-8
    )


@pytest.mark.parametrize("rho", [(0.05, 0.02), (30.0, 100.0)])
def test_predicted_rate_is_observed(rho):
    problem = complex_quadratic()
    solver = problem.solver("fixed", rho, 100)
    early, late = (np.linalg.norm(solver.solve() - problem.minimizer) for _ in range(2))
    rate = abs(analysis.dominant_eigenvalue(solver))
    assert (late / early) ** (1 / 100) == pytest.approx(rate, rel=1e-4)


def test_complex_eigenvalue_is_observed():
    solver = complex_quadratic().solver("fixed", 1.0, 1)
    value = analysis.dominant_eigenvalue(solver)
    a, b, c = np.diff([solver.solve() for _ in range(5)][1:], axis=0)
    assert value.imag > 0.1
    np.testing.assert_allclose(c, 2 * value.real * b - abs(value) ** 2 * a, atol=1e-12)


def test_admm_with_relaxation_and_a_singular_hessian():
    rng = np.random.default_rng(0)
    A, C = (linop.MatrixOperator(jnp.asarray(rng.normal(size=(n, 4)))) for n in (2, 3))
    solver = ADMM(
        loss.SquaredL2Loss(y=jnp.asarray(rng.normal(size=2)), A=A),
        [0.3 * functional.SquaredL2Norm(), loss.SquaredL2Loss(y=jnp.ones(4))],
        [C, linop.MatrixOperator(jnp.eye(4))],
        [0.5, 3.0],
        alpha=1.5,
        subproblem_solver=MatrixSubproblemSolver(),
        penalty="fixed",
    )
    assert_multipliers_follow_the_matrix(solver)


def test_complex_data_with_a_shared_z():
    rng = np.random.default_rng(0)
    Q, A0, A1, B0, B1, c0 = (
        rng.normal(size=shape) + 1j * rng.normal(size=shape)
        for shape in ((4, 4), (2, 4), (1, 4), (2, 3), (1, 3), 2)
    )
    f, g = Quadratic(Q.conj().T @ Q), functional.SquaredL2Norm()
    solver = MulticonstraintADMM(f, g, [A0, A1], [B0, B1], [c0, None], [0.3, 2], penalty="fixed")
    assert_multipliers_follow_the_matrix(solver)


def test_best_rho_beats_a_grid():
    solver, rho = complex_quadratic().solver("fixed", 1.0, 0), np.geomspace(1e-3, 1e3, 41)
    grid = np.abs(analysis.dominant_eigenvalue(solver, np.dstack(np.meshgrid(rho, rho))))
    best, common = analysis.best_fixed_rho(solver), analysis.best_fixed_rho(solver, common=True)
    assert grid.shape == (41, 41)
    assert abs(analysis.dominant_eigenvalue(solver, best)) <= grid.min()
    assert abs(analysis.dominant_eigenvalue(solver, common)) <= grid.diagonal().min() + 1e-6
    assert common[0] == common[1]
    assert solver.rho_list == [1, 1]


def test_best_rho_of_a_ridge_problem_is_the_known_one():
    # With g = |z|^2 and A = I, rho = 2 makes the rate 1/2 whatever the spectrum of Q.
    solver = MulticonstraintADMM(
        Quadratic(np.diag([0.1, 1.0, 50.0])), functional.SquaredL2Norm(), 1, -1
    )
    best = analysis.best_fixed_rho(solver)
    assert best == pytest.approx([2], rel=1e-3)
    assert abs(analysis.dominant_eigenvalue(solver, best)) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    "f, g, rho, message",
    [
        (np.eye(2), functional.L1Norm(), 1, "needs g to be a Quadratic.*L1Norm"),
        (np.eye(2), None, 1, "positive definite"),
        (np.zeros((2, 2)), functional.SquaredL2Norm(), 1, "no unique solution"),
        (np.eye(2), functional.SquaredL2Norm(), [1, 2], "last axis of length 1"),
        (np.eye(2), functional.SquaredL2Norm(), -1, "positive, finite"),
    ],
)
def test_bad_input_is_named(f, g, rho, message):
    solver = MulticonstraintADMM(Quadratic(f), g, np.ones((1, 2)), -1, rho_list=1)
    with pytest.raises(ValueError, match=message):
        analysis.dominant_eigenvalue(solver, rho)


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="got ndarray"):
        analysis.best_fixed_rho(np.eye(2))
