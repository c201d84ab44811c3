"""The five ways in which MpSRA fails in single precision, and what else "auto" promises."""

import imaging_problems as ip
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM, ct, rules


def run(problem, **settings):
    solver = ADMM(**problem.arguments(), **settings)
    solver.solve()
    return solver


@pytest.mark.long
def test_a_constraint_that_is_never_active():
    problem = ip.nonnegative_deblur(background=0.5)
    solver = run(problem, maxiter=1000)
    assert solver.rho_history[:, 1].min() > np.exp(-10) * solver.rho_history[0, 1]
    free = ip.Problem(problem.f, problem.g_list[:1], problem.C_list[:1])
    assert sp.distance(solver.x, run(free, maxiter=1000).x) < 1e-4


def test_running_on_after_convergence():
    problem = ip.nonnegative_lasso()
    A, y = np.asarray(problem.f.A.A, float), np.asarray(problem.f.y, float)
    solver = run(problem, rho_list=1.0, maxiter=200)
    support = np.asarray(solver.z_list[0]) > 1e-4
    exact, weight, S = np.zeros(128), problem.g_list[0].scale, A[:, support]
    exact[support] = np.linalg.solve(S.T @ S, S.T @ y - weight)
    assert exact.min() >= 0 and (A.T @ (y - A @ exact)).max() <= weight * (1 + 1e-9)  # optimal
    for _ in range(9):
        assert sp.distance(solver.solve(), exact) < 1e-5


class StockCG(admm.LinearSubproblemSolver):
    """A subclass runs SCICO's own CG, which stalls."""


@pytest.mark.long
def test_ct_with_scicos_default_cg():
    A = ct.Radon((32, 32), np.linspace(0, np.pi, 10, endpoint=False))
    y = jnp.asarray(ct.salt_and_pepper(A(ct.siemens_star(32)), 0.1))
    g_list = [loss.Loss(y=y, f=functional.L1Norm()), 3.0 * functional.L21Norm()]
    C_list = [A, linop.FiniteDifference((32, 32), append=0)]
    best, default, stalling = (
        run(ip.Problem(None, g_list, C_list, kind), rho_list=1.0, maxiter=count)
        for kind, count in [
            (ct.PreconditionedCGSolver, 1500),
            (admm.LinearSubproblemSolver, 600),
            (StockCG, 300),
        ]
    )
    assert sp.distance(default.x, best.x) < 3e-3
    assert sp.distance(stalling.x, best.x) < 3e-2
    assert stalling.rho_history.max() < 10 * best.rho_history[:300].max()


def test_an_x_step_that_has_stopped():
    class Stuck(admm.SubproblemSolver):
        def solve(self, x0):
            return x0

    solver = ADMM(**sp.shrinkage(Stuck(), weight=1e4), x0=sp.draw(1, (12,)), maxiter=100)
    solver.solve()
    assert np.all(np.diff(solver.rho_history[:, 0]) <= 0)


@pytest.mark.parametrize("start", quick([1e-6, 1e6], 1))
@pytest.mark.optimized
def test_l1_tv_from_far_off(start):
    problem = ip.l1_tv_denoise()
    tuned = {"rho_list": [11.0, 9.0], "penalty": "fixed"}  # the best that a search finds
    best = run(problem, **tuned, maxiter=5000).x
    assert sp.distance(run(problem, **tuned, maxiter=190).x, best) > 1e-3
    assert sp.distance(run(problem, rho_list=start, maxiter=2 * 190 + 25).x, best) < 1e-3


def test_a_lasso_whose_solution_is_zero():
    solver = ADMM(**sp.lasso(weight=100.0), maxiter=2000)
    assert np.abs(solver.solve()).max() < 1e-6
    assert np.all(solver.rho_history < 1e7) and len(set(solver.rho_history[100:, 0])) == 1


@pytest.mark.parametrize(
    "build", quick([ip.nonnegative_deblur, ip.l1_tv_denoise, ip.nonnegative_lasso], 0)
)
def test_the_start_and_the_iterates_do_not_depend_on_units(build):
    problem, data = build(), 2.0**10
    plain = run(ip.in_units(problem, 1.0, [1.0, 1.0]), maxiter=30)
    scaled = run(ip.in_units(problem, data, [2.0**-10, 2.0**7]), maxiter=30)
    assert sp.distance(scaled.x / data, plain.x) < 1e-4


def test_the_total_change_is_bounded():
    solver = run(ip.l1_tv_denoise(), penalty=rules.Auto(budget=4.0), maxiter=1000)
    change = np.abs(np.diff(np.log(solver.rho_history), axis=0)).sum(axis=0)
    assert np.all((change > 1) & (change <= 4))


def test_it_wakes_up_for_a_changed_problem():
    solver = run(ip.tv_denoise(), maxiter=3000)
    solver.g_list[0].scale *= 5
    solver.maxiter = 40
    solver.solve()
    assert len(set(solver.rho_history[-40:, 0])) > 3


@pytest.mark.long
def test_a_good_start_is_not_thrown_away():
    A = ct.Radon((32, 32), np.linspace(0, np.pi, 24, endpoint=False))
    y = A(ct.siemens_star(32)) + sp.draw(0, A.output_shape)
    f, g = loss.SquaredL2Loss(y=y, A=A), 10 * functional.L21Norm()
    D, x0 = linop.FiniteDifference((32, 32), append=0), jnp.clip(A.fbp(y), 0, 1)

    def objectives(rho, penalty):
        values, step = [], sp.tight_cg()
        solver = ADMM(f, [g], [D], rho, x0=x0, subproblem_solver=step, penalty=penalty, maxiter=30)
        solver.solve(lambda s: values.append(f(s.x) + g(D(s.x))))
        return np.array(values)

    fixed = {rho: objectives(rho, "fixed") for rho in (10.0, 30.0, 100.0, 300.0, 1000.0)}
    best = min(fixed, key=lambda rho: fixed[rho][-1])
    assert np.all(objectives(best, "auto")[4:] < 1.02 * fixed[best][4:])
