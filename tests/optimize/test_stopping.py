"""Stopping on the relative residuals."""

import imaging_problems as ip
import numpy as np
import pytest
import small_problems as sp
from scico import functional, loss

from scico_mpadmm import ADMM, ConvergenceWarning


def test_off_by_default():
    solver = ADMM(**sp.shrinkage(), maxiter=200)
    solver.solve()
    assert solver.itnum == 200 and not solver.converged


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_stops_near_the_minimizer(tol):
    solver = ADMM(**sp.shrinkage(), tol=tol, maxiter=500)
    assert sp.distance(solver.solve(), sp.soft(solver.f.y, 0.5)) < 10 * tol
    assert solver.converged and solver.itnum == len(solver.history()) < 50


def test_a_missed_tolerance_warns():
    solver = ADMM(**sp.lasso(), tol=1e-6, maxiter=3)
    with pytest.warns(ConvergenceWarning, match="tol=1e-06 in maxiter=3"):
        solver.solve()
    assert not solver.converged


@pytest.mark.parametrize("rho", [1e-5, 1e5])
def test_slow_progress_is_not_taken_for_convergence(rho):
    with pytest.warns(ConvergenceWarning):
        ADMM(**sp.lasso(), rho_list=rho, penalty="fixed", tol=1e-3, maxiter=200).solve()


@pytest.mark.long
def test_independent_of_units():
    problem = ip.nonnegative_lasso()
    scaled = ip.in_units(problem, 2.0**10, [2.0**-10, 2.0**10])
    solvers = [ADMM(**p.arguments(), tol=1e-3, maxiter=500) for p in (problem, scaled)]
    for solver in solvers:
        solver.solve()
    assert solvers[0].itnum == solvers[1].itnum < 500


@pytest.mark.parametrize("rho", [None, 1e-6, 1e6])
def test_a_zero_solution(rho):
    solver = ADMM(**sp.shrinkage(weight=50.0), rho_list=rho, tol=1e-4, maxiter=300)
    assert np.abs(solver.solve()).max() < 1e-3 and solver.converged


@pytest.mark.parametrize("rho", [None, 1e-6, 1e6])
def test_a_zero_multiplier(rho):
    y = 5 + sp.draw(0, (12,))
    inactive = {"f": loss.SquaredL2Loss(y=y), "g_list": [functional.NonNegativeIndicator()]}
    solver = ADMM(**sp.shrinkage() | inactive, rho_list=rho, tol=1e-4, maxiter=300)
    assert sp.distance(solver.solve(), y) < 1e-3 and solver.converged


def test_data_that_are_all_zero():
    solver = ADMM(**sp.shrinkage() | {"f": loss.SquaredL2Loss(y=0 * sp.draw(0, (12,)))}, tol=1e-4)
    assert not solver.solve().any() and solver.itnum == 1


@pytest.mark.parametrize("history", ["larger data", "a large start"])
def test_what_came_before_does_not_flatter_the_stop(history):
    y = sp.draw(0, (12,))
    if history == "larger data":
        larger = sp.shrinkage(weight=0.5e6) | {"f": loss.SquaredL2Loss(y=1e6 * y)}
        (solver := ADMM(**larger, tol=1e-3)).solve()
        solver.f.y, solver.g_list[0].scale = y, 0.5
    else:
        solver = ADMM(**sp.shrinkage(), x0=1e6 * y, tol=1e-3)
    assert sp.distance(solver.solve(), sp.soft(y, 0.5)) < 1e-2 and solver.converged


def test_nan_ends_the_run_at_once():
    class Root(functional.L1Norm):
        def prox(self, v, lam=1.0, **kwargs):
            return v**0.5

    solver = ADMM(**sp.shrinkage() | {"g_list": [Root()]})
    with pytest.warns(ConvergenceWarning, match="NaN or Inf.*iteration 0"):
        solver.solve()
    assert solver.itnum == 1 and not solver.converged
