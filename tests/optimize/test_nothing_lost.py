"""What SCICO takes in passing is solved as it is meant, or else warned of by name."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM, ct

SIZE = 12
IDENTITY = linop.Identity((SIZE,))


def plus(constant):
    return linop.LinearOperator((SIZE,), eval_fn=lambda x: x + constant)


def test_float64_data_beside_a_float32_operator_are_warned_of(x64):
    f, g_list = loss.SquaredL2Loss(sp.draw(0, (SIZE,), np.float64)), [functional.L1Norm()]
    with pytest.warns(UserWarning, match=r"float32 only, which is the type of C_list\[0\]"):
        ADMM(f, g_list, [linop.FiniteDifference((SIZE,))])
    with warnings.catch_warnings(action="error"):
        solver = ADMM(f, g_list, [linop.FiniteDifference((SIZE,), np.float64)])
    assert solver.x.dtype == np.float64


def test_an_affine_operator_in_the_loss_is_differentiated():
    y = sp.draw(0, (SIZE,))
    solver = ADMM(loss.SquaredL2Loss(y, plus(0.3)), [0.5 * functional.L1Norm()], [IDENTITY])
    np.testing.assert_allclose(solver.solve(), sp.soft(y - 0.3, 0.5), atol=1e-3)


@pytest.mark.long
def test_an_affine_constraint_is_differentiated():
    y = sp.draw(0, (SIZE,))
    solver = ADMM(
        loss.SquaredL2Loss(y), [0.5 * functional.L1Norm()], [plus(0.3)], [1.0], maxiter=40
    )
    np.testing.assert_allclose(solver.solve(), sp.soft(y + 0.3, 0.5) - 0.3, atol=1e-3)


@pytest.mark.long
def test_an_affine_operator_is_named_to_a_solver_that_needs_a_linear_one():
    f, g_list = loss.SquaredL2Loss(sp.draw(0, (SIZE,)), plus(0.3)), [functional.L1Norm()]
    with pytest.warns(UserWarning, match=r"f\.A is not linear"):
        ADMM(
            f, g_list, [IDENTITY], subproblem_solver=admm.LinearSubproblemSolver(), maxiter=1
        ).solve()
    with pytest.raises(TypeError, match="requires f.A and each of C_list to be linear"):
        ADMM(f, g_list, [IDENTITY], subproblem_solver=ct.PreconditionedCGSolver()).solve()


@pytest.mark.parametrize("A", quick([IDENTITY, linop.Diagonal(jnp.ones(SIZE))], 0))
def test_frames_are_fitted_by_one_x(A):
    frames = sp.draw(0, (3, SIZE))
    x = ADMM(loss.SquaredL2Loss(frames, A), [0.6 * functional.L1Norm()], [IDENTITY]).solve()
    np.testing.assert_allclose(x, sp.soft(frames.mean(0), 0.2), atol=1e-3)


def test_data_are_repeated_to_fit_x():
    row, both = sp.draw(0, (SIZE,)), linop.Identity((2, SIZE))
    x = ADMM(loss.SquaredL2Loss(row, both), [0.2 * functional.L1Norm()], [both]).solve()
    np.testing.assert_allclose(x, 2 * [sp.soft(row, 0.2)], atol=1e-3)


def test_terms_are_added_and_removed_between_solves():
    solver = ADMM(**sp.shrinkage(), rho_list=[2.0], pinned=[0])
    y, x = solver.f.y, solver.solve()
    term = {"g_list": functional.NonNegativeIndicator(), "C_list": IDENTITY, "rho_list": 1e3}
    term |= {"z_list": x, "u_list": 0 * x}
    for name, item in term.items():
        getattr(solver, name).insert(0, item)
    np.testing.assert_allclose(solver.solve(), np.maximum(y - 0.5, 0), atol=1e-3)
    assert solver.rho_list[0] != 1e3 and solver.rho_list[1] == 2  # the pin went with its term
    assert solver.rho_history.shape == (200, 2) and np.isnan(solver.rho_history[:100, 0]).all()

    for name in term:
        getattr(solver, name).pop()
    np.testing.assert_allclose(solver.solve(), np.maximum(y, 0), atol=1e-3)


def test_a_term_that_is_missing_from_a_list_is_named():
    solver = ADMM(**sp.shrinkage())
    solver.g_list.append(functional.NonNegativeIndicator())
    solver.C_list.append(IDENTITY)
    with pytest.raises(ValueError, match=r"len\(z_list\)=1 is not len\(g_list\)=2"):
        solver.solve()


def test_the_penalties_shown_follow_the_terms():
    solver = ADMM(**sp.lasso(), show_rho=True, maxiter=3)
    solver.solve()
    for name in ("g_list", "C_list", "rho_list", "z_list", "u_list"):
        getattr(solver, name).pop()
    solver.solve()
    assert len(solver.history()) == 6


@pytest.mark.parametrize("copy", [lambda u: u, jnp.copy, np.array])
def test_a_warm_start_by_copying_the_lists_stays_at_the_minimizer(copy):
    first = ADMM(**sp.deblur(), rho_list=[30.0, 30.0], maxiter=200)
    best = first.solve()
    second = ADMM(**sp.deblur(), rho_list=[30.0, 30.0], x0=best, maxiter=1)
    second.z_list, second.u_list = list(first.z_list), [*map(copy, first.u_list)]
    assert max(first.rho_list) < 15
    assert max(sp.distance(second.solve(), best) for _ in range(5)) < 1e-3
